"""What a reader takes from a file, before any of it is merged, repaired or assumed.

Readers list only equipment in service, and name buses by the file's own numbers.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

NAMED_AT_MOST = 5


class CaseError(Exception):
    """A cause for refusing a case. `load_case` puts the file's name before it."""


class Bus(NamedTuple):
    number: int
    area: int = 1
    voltage_pu: float = 1.0
    angle_deg: float = 0.0
    is_slack: bool = False


class Branch(NamedTuple):
    """One circuit. Its DC flow is (angle at start - angle at end - shift) / (reactance * tap)."""

    start: int
    end: int
    reactance_pu: float
    rating_mw: float = 0.0
    """Zero or infinite where there is no limit."""
    tap: float = 1.0
    shift_deg: float = 0.0


class Machine(NamedTuple):
    bus: int
    output_mw: float
    max_mw: float
    base_mva: float
    label: str = "1"
    """Tells the machines of one bus apart."""
    inertia_s: float | None = None
    """H on the machine's own base, or None where the file does not say."""
    governor_gain_pu: float | None = None
    """1/R on the machine's own base, or None where the file does not say."""


class Draw(NamedTuple):
    bus: int
    mw: float


@dataclass
class Network:
    base_mva: float
    frequency_hz: float | None = None
    buses: list[Bus] = field(default_factory=list)
    branches: list[Branch] = field(default_factory=list)
    machines: list[Machine] = field(default_factory=list)
    loads: list[Draw] = field(default_factory=list)
    other_draws: list[Draw] = field(default_factory=list)
    """Shunts, DC terminals and inverters: they shape the base flows, but are not load."""
    warnings: list[str] = field(default_factory=list)

    def switch_off(self, buses: set[int]) -> None:
        """Take out buses that the file marks as dead, with everything attached to them."""
        if not buses:
            return
        lost_mw = sum(load.mw for load in self.loads if load.bus in buses)
        self.warnings.append(
            f"Left out {some('bus', sorted(buses))}: out of service, with {lost_mw:g} MW of load."
        )
        self.remove(buses)

    def remove(self, buses: set[int]) -> None:
        self.buses = [bus for bus in self.buses if bus.number not in buses]
        self.branches = [each for each in self.branches if buses.isdisjoint(each[:2])]
        self.machines = [each for each in self.machines if each.bus not in buses]
        self.loads = [each for each in self.loads if each.bus not in buses]
        self.other_draws = [each for each in self.other_draws if each.bus not in buses]


def some(noun: str, items: Iterable[object]) -> str:
    """Name the first few items and count the rest: "buses 1, 2, 3, 4, 5 and 7 more"."""
    names = [str(item) for item in items]
    if len(names) != 1:
        noun += "es" if noun.endswith(("s", "ch")) else "s"
    rest = len(names) - NAMED_AT_MOST
    return f"{noun} {', '.join(names[:NAMED_AT_MOST])}" + (f" and {rest} more" if rest > 0 else "")
