"""All that an agent knows: its own bus, the lines that touch it, and its area's gains."""

from typing import Annotated

from pydantic import Field

from gridflock_agent.costs import Load
from gridflock_broker.schema import Model, NonNegative, Positive


class Link(Model):
    """The controller's view of a line to a bus of the same area."""

    susceptance_pu: Positive
    owner: bool
    """One end alone keeps the line's state, because two copies drift apart on a lost message."""
    low_pu: float | None = None
    high_pu: float | None = None
    """Limits on the change of flow out of the owner; absent where there is none."""
    admittance: Positive
    """Y: virtual flow per unit of mu."""
    angle_weight: Positive
    """W: how hard the line's virtual flow is held to its virtual angles."""


class Line(Model):
    neighbour: int
    link: Link | None = None
    """Absent on a tie line, and for a law that does not talk."""


class Gains(Model):
    relaxation: Annotated[float, Field(gt=0, le=1)]
    """beta"""
    frequency_weight: NonNegative
    """kappa: the price that the load sees is mu + kappa omega."""
    price_cap: Positive
    price_scale: Positive
    """The area's costs relative to those of the paper's example."""
    median_susceptance_pu: Positive
    filter_s: NonNegative
    """On the injection and the load, against noise."""
    offset_filter_s: Positive
    """On the gap between a line's real and virtual flows."""


class BusConfig(Model):
    bus: int
    law: str
    inertia: NonNegative
    """M, p.u. per rad/s^2."""
    damping: NonNegative
    """D, with any governor's 1/R, p.u. per rad/s."""
    load: Load | None = None
    lines: tuple[Line, ...]
    gains: Gains

    @property
    def links(self) -> dict[int, Link]:
        """By neighbour."""
        return {line.neighbour: line.link for line in self.lines if line.link}
