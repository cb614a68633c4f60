"""The laws that an agent can run, by the name that `control.law` gives them. Register one here."""

from collections.abc import Callable
from typing import NamedTuple

from gridflock_agent.config import BusConfig
from gridflock_agent.laws.base import Law
from gridflock_agent.laws.baselines import Droop, NoControl
from gridflock_agent.laws.primal_dual import PrimalDual
from gridflock_agent.laws.wave import Wave


class LawKind(NamedTuple):
    build: Callable[[BusConfig], Law]
    talks: bool


LAWS = {
    "wave": LawKind(Wave, talks=True),
    "primal-dual": LawKind(PrimalDual, talks=True),
    "droop": LawKind(Droop, talks=False),
    "none": LawKind(NoControl, talks=False),
}
