"""An MQTT connection for asyncio that stays up by itself.

asyncio owns the socket and TLS, and paho speaks MQTT to a buffer in memory. So nothing blocks the
loop, and a tick's messages cost one read and one write instead of four system calls each.
"""

import asyncio
import contextlib
import io
import logging
import random
import ssl
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self, cast

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from gridflock_broker.access import Access
from gridflock_broker.errors import InputError

CONNECT_TIMEOUT_S = 15.0
KEEPALIVE_S = 10
FIRST_RETRY_S = 0.1
LONGEST_RETRY_S = 2.0

log = logging.getLogger("gridflock")


class Unreachable(InputError):
    """The broker is not there, or not yet."""


class Refused(InputError):
    """The broker is there, but it and this client do not trust each other."""


class Connection:
    """Publishes and subscribes at QoS 0. While it is down, what is published is lost.

    `on_message` gets each topic and payload. `on_idle` is called once all that has arrived has been
    handed over, which is the moment to act on the newest. `on_connect` follows every connection.
    """

    def __init__(
        self,
        access: Access,
        role: str,
        subscriptions: Sequence[str],
        on_message: Callable[[str, bytes], None],
        *,
        on_idle: Callable[[], None] = lambda: None,
        on_connect: Callable[[], None] = lambda: None,
        wait_for_broker: bool = False,
    ) -> None:
        self.access, self.role, self.subscriptions = access, role, subscriptions
        self.on_message, self.on_idle, self.on_connect = on_message, on_idle, on_connect
        self._wait_for_broker = wait_for_broker
        self._line: _Line | None = None
        self._tls = _tls_context(access)

    async def __aenter__(self) -> Self:
        if self._wait_for_broker:
            await self._retry(Unreachable)
        else:
            await self._connect()
        self._keeper = asyncio.create_task(self._keep_up())
        return self

    async def __aexit__(self, *_: object) -> None:
        self._keeper.cancel()
        await asyncio.wait([self._keeper])
        if self._line:
            await self._line.close()

    @property
    def connected(self) -> bool:
        return self._line is not None and not self._line.closed.is_set()

    def publish(self, topic: str, payload: bytes) -> None:
        if self._line:
            self._line.publish(topic, payload)

    async def _keep_up(self) -> None:
        while self._line:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._line.closed.wait(), KEEPALIVE_S / 4)
            if self.connected:
                self._line.keep_alive()
            else:
                log.warning("%s: lost the broker at %s", self.role, self.access.broker)
                await asyncio.sleep(FIRST_RETRY_S)
                await self._retry(InputError)
                log.warning("%s: connected again", self.role)

    async def _retry(self, passing: type[InputError]) -> None:
        pause_s, last_cause = FIRST_RETRY_S, ""
        while True:
            try:
                return await self._connect()
            except passing as error:
                if str(error) != last_cause:
                    last_cause = str(error)
                    log.warning("%s: %s; still trying", self.role, error)
            # Spread out, so that a whole fleet does not knock at once.
            await asyncio.sleep(pause_s * random.uniform(0.5, 1))
            pause_s = min(2 * pause_s, LONGEST_RETRY_S)

    async def _connect(self) -> None:
        address, line = self.access.address, _Line(self)
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                await asyncio.get_running_loop().create_connection(
                    lambda: line, address.host, address.port, ssl=self._tls
                )
                await line.settled.wait()
            if line.failure:
                raise line.failure
        except ssl.SSLCertVerificationError as error:
            raise Refused(
                f"the certificate of the broker at {address} is not trusted: {error.verify_message}"
            ) from None
        except ssl.SSLError as error:
            raise Refused(f"TLS with the broker at {address} failed: {error.reason}") from None
        except OSError as error:
            raise Unreachable(f"cannot reach the broker at {address}: {_cause(error)}") from None
        else:
            self._line = line
        finally:
            if self._line is not line:
                line.abort()
        self.on_connect()


def _cause(error: OSError) -> str:
    if isinstance(error, TimeoutError):
        return f"no answer in {CONNECT_TIMEOUT_S:g} s"
    if isinstance(error, ConnectionRefusedError):
        return "nothing is listening there"
    return error.strerror or str(error) or "it closed the connection"


def _tls_context(access: Access) -> ssl.SSLContext | None:
    address = access.address
    if address.tls:
        try:
            return ssl.create_default_context(cadata=access.ca)
        except (ssl.SSLError, TypeError, ValueError):
            raise Refused(f"the CA given for {address} is not a PEM certificate") from None
    if access.password and not (address.is_loopback or access.private_network):
        raise Refused(f"{address} is beyond this machine, so a password needs TLS: use mqtts://")
    return None


class _Buffer:
    """What paho takes for its socket."""

    def __init__(self) -> None:
        self.incoming = io.BytesIO()
        self.outgoing = bytearray()
        self.open = True

    def recv(self, size: int) -> bytes:
        if data := self.incoming.read(size):
            return data
        raise BlockingIOError

    def send(self, data: bytes) -> int:
        self.outgoing += data
        return len(data)

    def setblocking(self, _: bool) -> None:
        """A buffer never blocks."""

    def close(self) -> None:
        self.open = False


class _BufferedClient(Client):
    buffer: _Buffer

    def _create_socket(self) -> Any:
        # paho's one private hook that is used here, and the reason that its version has a ceiling.
        self.buffer = _Buffer()
        return self.buffer


class _Line(asyncio.Protocol):
    """One TCP connection to the broker, from CONNECT to its end."""

    def __init__(self, owner: Connection) -> None:
        self.settled, self.closed = asyncio.Event(), asyncio.Event()
        self.failure: Exception | None = ConnectionError(
            "it closed the connection; is it an MQTT broker, and does it expect mqtts://?"
        )
        self._owner = owner
        self._transport: asyncio.Transport | None = None
        self._flush_due = False
        self._held: dict[str, bytes] | None = None
        self._mqtt = _BufferedClient(
            CallbackAPIVersion.VERSION2,
            owner.access.client_id(owner.role),
            reconnect_on_failure=False,
        )
        self._mqtt.username_pw_set(owner.access.username, owner.access.password)
        self._mqtt.on_connect = self._on_connack
        self._mqtt.on_subscribe = self._on_suback
        self._mqtt.on_message = self._on_publish

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        # asyncio sets TCP_NODELAY, without which a round of messages misses a 50 ms tick.
        self._transport = cast(asyncio.Transport, transport)
        with self._writing():
            self._mqtt.connect("in-memory", keepalive=KEEPALIVE_S)

    def connection_lost(self, _: Exception | None) -> None:
        self.closed.set()
        self.settled.set()

    def data_received(self, data: bytes) -> None:
        buffer = self._mqtt.buffer
        buffer.incoming = incoming = io.BytesIO(data)
        with self._writing():
            while buffer.open and incoming.tell() < len(data):
                self._mqtt.loop_read()
            self._owner.on_idle()

    def pause_writing(self) -> None:
        # The broker has stopped reading: from here on, keep only the newest of each topic.
        self._held = {}

    def resume_writing(self) -> None:
        held, self._held = self._held or {}, None
        for topic, payload in held.items():
            self.publish(topic, payload)

    def publish(self, topic: str, payload: bytes) -> None:
        if self.closed.is_set():
            return
        if self._held is not None:
            self._held[topic] = payload
            return
        self._mqtt.publish(topic, payload)
        if not self._flush_due:
            self._flush_due = True
            asyncio.get_running_loop().call_soon(self._flush)

    def keep_alive(self) -> None:
        with self._writing():
            self._mqtt.loop_misc()

    def abort(self) -> None:
        if self._transport:
            self._transport.abort()

    async def close(self) -> None:
        if self._transport and not self.closed.is_set():
            self._mqtt.disconnect()
            self._transport.write(bytes(self._mqtt.buffer.outgoing))
            self._transport.close()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self.closed.wait(), 1)
            self.abort()

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        self._flush_due = True
        try:
            yield
        finally:
            self._flush()

    def _flush(self) -> None:
        self._flush_due = False
        buffer = self._mqtt.buffer
        if self._mqtt.want_write():
            self._mqtt.loop_write()
        if not buffer.open:
            self.abort()
        elif buffer.outgoing and self._transport and not self._transport.is_closing():
            self._transport.write(bytes(buffer.outgoing))
            buffer.outgoing.clear()

    def _on_connack(
        self, _client: Client, _data: Any, _flags: Any, code: ReasonCode, _: Any
    ) -> None:
        access = self._owner.access
        if not code.is_failure:
            self._mqtt.subscribe([(topic, 0) for topic in self._owner.subscriptions])
        elif code in ("Bad user name or password", "Not authorized"):
            cause = (
                f"wrong password or unknown user {access.username!r}"
                if access.username
                else "it needs a user name and password"
            )
            self._settle(Refused(f"the broker at {access.broker} refused the login: {cause}"))
        else:
            self._settle(ConnectionError(f"it answered: {code}"))

    def _on_suback(
        self, _client: Client, _data: Any, _id: int, codes: list[ReasonCode], _: Any
    ) -> None:
        topics = self._owner.subscriptions
        denied = [topic for topic, code in zip(topics, codes, strict=False) if code.is_failure]
        self._settle(Refused(f"the broker's access rules deny {denied[0]}") if denied else None)

    def _on_publish(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        self._owner.on_message(message.topic, bytes(message.payload))

    def _settle(self, failure: Exception | None) -> None:
        self.failure = failure
        self.settled.set()
