"""The messages of the control loop, as JSON. docs/protocol.md is their reference.

Power is a change from the base case, in p.u. on the case's base.
"""

import json
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, ValidationError

from gridflock_broker.faults import AgentFaults, Tick
from gridflock_broker.schema import Model, Positive
from gridflock_broker.topics import Token

VERSION = 1
PACKET_LIMIT_BYTES = 2**20
VALUE_LIMIT = 1e12

SILENCE_S = 2.0
"""How long a neighbour, an agent or the plant may say nothing before it is given up."""

Value = Annotated[float, Field(ge=-VALUE_LIMIT, le=VALUE_LIMIT)]
Count = Annotated[int, Field(ge=0, lt=2**53)]


def silence_ticks(period_s: float) -> int:
    return max(3, round(SILENCE_S / period_s))


class Malformed(ValueError):
    """A payload is not the message that its topic calls for."""


class WrongVersion(Malformed):
    def __init__(self, version: int) -> None:
        super().__init__(
            f"speaks protocol version {version}, but this gridflock speaks version {VERSION}; "
            "install the same release at both ends"
        )


class Message(Model):
    # Unknown fields are passed over, so that a later release can add some.
    model_config = ConfigDict(extra="ignore")

    v: Literal[1] = 1

    def encode(self) -> bytes:
        return self.__pydantic_serializer__.to_json(self, exclude_none=True)

    @classmethod
    def decode(cls, payload: bytes) -> Self:
        try:
            message = cls.model_validate_json(payload, strict=True)
        except ValidationError as error:
            raise _explain(payload, error) from None
        if "v" not in message.model_fields_set:
            raise Malformed("v: the protocol version is missing")
        return message


def _explain(payload: bytes, error: ValidationError) -> Malformed:
    for problem in error.errors():
        if problem["loc"] == ("v",):
            version = json.loads(payload)["v"]
            if type(version) is int:
                return WrongVersion(version)
    first = error.errors()[0]
    return Malformed(f"{'.'.join(map(str, first['loc']))}: {first['msg']}"[:200])


class Stamped(Message):
    run: Token
    """New each time the plant starts, so that old messages cannot touch a new run."""
    tick: Tick


class Setup(Message):
    """Plant to agent: all that the agent is told, sent when it asks and when its faults change."""

    run: Token
    revision: Count
    period_s: Positive
    actuation_ticks: Annotated[int, Field(ge=1)] = 1
    base_mva: Positive
    nominal_hz: Positive
    lockstep: bool = False
    controller: dict[str, Any]
    """The bus's own data, which the plant passes on unread."""
    faults: AgentFaults = Field(default_factory=AgentFaults)


class Measurement(Stamped):
    """Plant to agent, every tick."""

    revision: Count
    """Of the agent's newest `Setup`, so that it notices one that it missed."""
    omega_rad_s: Value
    flows_pu: tuple[Value, ...]
    """Out of the bus, in the order of the lines in its setup."""
    load_pu: Value
    report: bool | None = None
    """Asks for a `Status`."""
    skipped: tuple[int, ...] | None = None
    """In lockstep, the neighbours that sent nothing last tick and must not be waited for."""


class Command(Stamped):
    """Agent to plant, answering the measurement of the same tick."""

    model_config = ConfigDict(extra="forbid")

    load_pu: Value | None = None
    """Absent only in lockstep, from an agent that a fault has kept from acting."""


class Exchange(Stamped):
    """Agent to neighbour, every tick."""

    model_config = ConfigDict(extra="forbid")

    hears: bool
    """Whether the sender has heard the receiver lately."""
    mu: Value
    psi: Value


class Traffic(Model):
    """What a receiver has seen on one path."""

    received: Count = 0
    dropped: Count = 0
    """Lost to an injected fault."""
    duplicated: Count = 0
    delivered: Count = 0
    delayed: Count = 0
    delay_ticks: Count = 0
    """Summed over those delivered."""
    overtaken: Count = 0
    """Delivered after a newer message, and so ignored."""
    rejected: Count = 0
    """Malformed, out of order or from another run."""


class LinkStatus(Model):
    live: bool
    sent: Count
    """To the neighbour; the rest is about messages from it."""
    inbound: Traffic


class Status(Message):
    """Agent to plant: a request for a `Setup`, the answer to one, or a report."""

    instance: Token
    """New whenever the counters start again from zero."""
    run: Token | None = None
    revision: Count | None = None
    tick: Tick | None = None
    mu: Value = 0
    psi: Value = 0
    links: dict[int, LinkStatus] = Field(default_factory=dict)
    measurements: Traffic = Field(default_factory=Traffic)
    problem: Annotated[str, Field(max_length=500)] | None = None
    """What keeps the agent or its device from working."""
