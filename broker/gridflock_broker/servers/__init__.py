"""The brokers that gridflock can configure and start, by the name that `--broker` gives them."""

from collections.abc import Callable
from pathlib import Path

from gridflock_broker.servers import mosquitto, nats
from gridflock_broker.servers.settings import ServerSettings

SERVERS: dict[str, Callable[[Path, ServerSettings], list[str]]] = {
    "embedded": nats.prepare,
    "mosquitto": mosquitto.prepare,
}
