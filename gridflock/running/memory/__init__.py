"""The controllers of a `sim` run, joined to the plant in memory."""

from collections.abc import Callable

from gridflock.control.laws import check_law
from gridflock.problem.grid import Grid
from gridflock.running.memory.agents import AgentFleet
from gridflock.running.memory.base import Fleet
from gridflock.running.memory.batch import BatchWave
from gridflock.running.memory.buses import fits_in_arrays
from gridflock.running.memory.central_agc import CentralAgc
from gridflock.running.memory.laws import LawFleet
from gridflock.running.memory.paper import PaperFleet

_WITHOUT_AGENTS: dict[str, Callable[[Grid], Fleet]] = {
    "paper": PaperFleet,
    "central-agc": CentralAgc,
}


def new_fleet(grid: Grid) -> Fleet:
    check_law(grid, over_mqtt=False)
    if build := _WITHOUT_AGENTS.get(grid.scenario.control.law):
        return build(grid)
    if not fits_in_arrays(grid.faults):
        return AgentFleet(grid)
    return BatchWave(grid) if BatchWave.suits(grid) else LawFleet(grid)
