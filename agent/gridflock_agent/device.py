"""The seam between an agent and a real load."""

from typing import Protocol

from gridflock_agent.config import BusConfig
from gridflock_broker.messages import Setup


class Device(Protocol):
    """No method may block or raise: the control loop calls them."""

    @property
    def problem(self) -> str | None:
        """Why the device is not doing as it is told."""

    def configure(self, config: BusConfig, setup: Setup) -> None:
        """A run begins."""

    def request(self, load_pu: float, tick: int) -> float:
        """Ask for a load, and return the one that is really in force."""

    def release(self) -> None:
        """Go to the safe state."""


class VirtualLoad:
    """A load that exists only in the plant, and so does exactly as it is told."""

    problem = None

    def configure(self, config: BusConfig, setup: Setup) -> None:
        """There is nothing to scale."""

    def request(self, load_pu: float, tick: int) -> float:
        return load_pu

    def release(self) -> None:
        """The plant releases a silent agent's load by itself."""
