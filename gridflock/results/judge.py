"""Measures each tick against the optimum. Nothing here reaches an agent."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridflock.grid import Grid
from gridflock.optimum import Infeasible, Optimum, Solver
from gridflock_plant.arrays import Floats
from gridflock_plant.emulator import Emulator

FREQUENCY_BAND_HZ = 0.001
LOAD_BAND_MW = 0.4
COST_BAND = 0.01
LINE_MARGIN_MW = 0.2
OPTIMUM_INTERVAL_S = 0.25
"""How often a moving optimum is solved again, and the tracking error sampled."""


class Snapshot(NamedTuple):
    """One tick in people's units. The optimum is NaN while there is none."""

    time_s: float
    frequency_hz: float
    uncontrolled_hz: float
    cost: float
    optimal_cost: float
    loads_mw: Floats
    optimal_loads_mw: Floats
    """Both are of the controllable loads alone."""
    exports_mw: Floats
    flows_mw: Floats
    loading: Floats
    voltage_pu: Floats | None


@dataclass
class Spell:
    """A time during which the problem had no solution."""

    from_s: float
    until_s: float | None
    worst: Infeasible


class Judge:
    def __init__(self, grid: Grid, emulator: Emulator) -> None:
        self._grid, self._emulator, self._solver = grid, emulator, Solver(grid)
        self._weights = grid.physics.inertia / grid.physics.inertia.sum() / math.tau
        self._interval = max(1, round(OPTIMUM_INTERVAL_S / grid.period_s))
        self._solved_for, self._solved_at = b"", -self._interval
        self.optimum: Optimum | Infeasible
        self.infeasible_spells: list[Spell] = []
        self.settled_s: dict[str, float | None] = dict.fromkeys(["frequency", "loads", "cost"], 0.0)
        """Since when each has been within its band."""
        self.peak_deviation_hz = 0.0
        self.peak_loading = np.zeros(len(grid.line_names))
        self._frequency_squares = self._tracking_squares = 0.0
        self._tracking_samples = 0
        self.observe()

    def frequency_hz(self, omega: Floats) -> float:
        """Weighted by inertia."""
        return self._grid.case.frequency_hz + float(self._weights @ omega)

    def observe(self, uncontrolled_hz: float = math.nan, *, last: bool = False) -> Snapshot:
        grid, state, tick = self._grid, self._emulator.model.state, self._emulator.tick
        time_s, base_mva = round(tick * grid.period_s, 9), grid.case.base_mva
        if last or tick - self._solved_at >= self._interval:
            self._solve(time_s)
        flows_mw = state.flow * base_mva
        self.latest = snapshot = Snapshot(
            time_s,
            self.frequency_hz(state.omega),
            uncontrolled_hz,
            grid.loads.cost(state.load),
            self._optimal_cost,
            state.load[grid.loads.positions] * base_mva,
            self._optimal_loads_mw,
            grid.areas.export_of_flow @ flows_mw,
            flows_mw,
            grid.loading(state.flow),
            state.voltage,
        )
        self._score(snapshot, sample=tick % self._interval == 0)
        return snapshot

    @property
    def rms_frequency_error_hz(self) -> float:
        return math.sqrt(self._frequency_squares / max(1, self._emulator.tick))

    @property
    def rms_tracking_error_mw(self) -> float | None:
        samples = self._tracking_samples
        return math.sqrt(self._tracking_squares / samples) if samples else None

    def overloads_mw(self) -> dict[int, float]:
        """By line, how far each is beyond its limit now."""
        over_mw = self._grid.overload(self._emulator.model.state.flow) * self._grid.case.base_mva
        return {
            int(line): float(over_mw[line]) for line in np.flatnonzero(over_mw > LINE_MARGIN_MW)
        }

    def _solve(self, time_s: float) -> None:
        """A load whose agent is silent cannot help, so the optimum does without it."""
        grid, demand, silent = self._grid, self._emulator.demand_now, self._emulator.silent
        problem = demand.tobytes() + silent.tobytes()
        if problem == self._solved_for:
            return
        if self._solved_for:
            self._solved_at = self._emulator.tick
        self._solved_for = problem
        self.optimum = optimum = self._solver.solve(demand, ~silent)
        feasible = isinstance(optimum, Optimum)
        load, self._optimal_cost = (
            optimum if isinstance(optimum, Optimum) else (demand * math.nan, math.nan)
        )
        self._optimal_loads_mw = load[grid.loads.positions] * grid.case.base_mva
        # A tiny optimum is judged by the cost of an error as large as the band for loads.
        self._cost_band = max(
            COST_BAND * abs(self._optimal_cost) if feasible else 0,
            float(grid.loads.quadratic.min()) * (LOAD_BAND_MW / grid.case.base_mva) ** 2,
        )
        self._note_feasibility(optimum, time_s)

    def _note_feasibility(self, optimum: Optimum | Infeasible, time_s: float) -> None:
        spells = self.infeasible_spells
        current = spells[-1] if spells and spells[-1].until_s is None else None
        if isinstance(optimum, Optimum):
            if current:
                current.until_s = time_s
        elif current is None:
            spells[:] = [*spells[-99:], Spell(time_s, None, optimum)]
        elif optimum.shortfalls[0].mw > current.worst.shortfalls[0].mw:
            current.worst = optimum

    def _score(self, snapshot: Snapshot, *, sample: bool) -> None:
        deviation_hz = abs(snapshot.frequency_hz - self._grid.case.frequency_hz)
        error_mw = np.abs(snapshot.loads_mw - snapshot.optimal_loads_mw)
        within = {
            "frequency": deviation_hz <= FREQUENCY_BAND_HZ,
            "loads": error_mw.max(initial=0) <= LOAD_BAND_MW,
            "cost": abs(snapshot.cost - snapshot.optimal_cost) <= self._cost_band,
        }
        for name, inside in within.items():
            if not inside:
                self.settled_s[name] = None
            elif self.settled_s[name] is None:
                self.settled_s[name] = snapshot.time_s
        self.peak_deviation_hz = max(self.peak_deviation_hz, deviation_hz)
        np.maximum(self.peak_loading, snapshot.loading, out=self.peak_loading)
        self._frequency_squares += deviation_hz**2
        if sample and isinstance(self.optimum, Optimum):
            self._tracking_squares += float(error_mw @ error_mw)
            self._tracking_samples += len(error_mw)
