"""Measures each tick against the optimum. Nothing here reaches an agent.

Ticks are judged several at a time, because NumPy costs more to call than to run on a small grid.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridflock.grid import Grid
from gridflock.results.target import Target
from gridflock_plant.arrays import Bools, Floats
from gridflock_plant.models.base import GridState

FREQUENCY_BAND_HZ = 0.001
LOAD_BAND_MW = 0.4
LOAD_BAND_SHARE = 0.01
"""Of the largest load limit, which is the band on a grid too small for 0.4 MW to mean anything."""
COST_BAND = 0.01


class Sample(NamedTuple):
    """The plant at the end of one tick."""

    tick: int
    state: GridState
    demand: Floats
    silent: Bools
    frequency_hz: float
    uncontrolled_hz: float = math.nan


class Snapshot(NamedTuple):
    """One tick in people's units. The optimum is NaN while there is none."""

    time_s: float
    frequency_hz: float
    uncontrolled_hz: float
    cost: float
    optimal_cost: float
    highest_loading: float
    loads_mw: Floats
    optimal_loads_mw: Floats
    """Both are of the controllable loads alone."""
    exports_mw: Floats
    flows_mw: Floats
    loading: Floats
    voltage_pu: Floats | None


class Judge:
    def __init__(self, grid: Grid, start: Sample) -> None:
        self._grid, self.target = grid, Target(grid)
        self.settled_s: dict[str, float | None] = dict.fromkeys(["frequency", "loads", "cost"], 0.0)
        """Since when each has been within its band."""
        self.peak_deviation_hz = 0.0
        self._frequency_squares = self._tracking_squares = 0.0
        self._ticks = self._tracking_samples = 0
        largest_mw = np.maximum(grid.loads.high, -grid.loads.low).max() * grid.case.base_mva
        self.load_band_mw = min(LOAD_BAND_MW, round(LOAD_BAND_SHARE * float(largest_mw), 12) or 1)
        # An optimum near zero is judged by the cost of an error as large as the band for loads.
        cheapest = float(grid.loads.quadratic.min())
        self._least_cost_band = cheapest * (self.load_band_mw / grid.case.base_mva) ** 2
        self.observe([start])

    def observe(self, samples: Sequence[Sample], *, last: bool = False) -> list[Snapshot]:
        grid, target, base_mva = self._grid, self.target, self._grid.case.base_mva
        optimal_cost, optimal_mw = [], []
        for sample in samples:
            now = last and sample is samples[-1]
            target.follow(sample.tick, sample.demand, sample.silent, now=now)
            optimal_cost.append(target.cost)
            optimal_mw.append(target.loads_mw)

        ticks, states, _, _, frequency_hz, uncontrolled_hz = zip(*samples, strict=True)
        _, flows, loads, voltages = zip(*states, strict=True)
        flow, load, tick = np.array(flows), np.array(loads), np.array(ticks)
        time_s = (tick * grid.period_s).round(9)
        cost, loading = grid.loads.costs(load), grid.loading(flow)
        loads_mw, flows_mw = load[:, grid.loads.positions] * base_mva, flow * base_mva

        deviation_hz = np.abs(np.array(frequency_hz) - grid.case.frequency_hz)
        error_mw = np.abs(loads_mw - np.array(optimal_mw))
        cost_band = np.maximum(COST_BAND * np.abs(optimal_cost), self._least_cost_band)
        self._settle("frequency", time_s, deviation_hz <= FREQUENCY_BAND_HZ)
        self._settle("loads", time_s, error_mw.max(axis=1, initial=0) <= self.load_band_mw)
        self._settle("cost", time_s, np.abs(cost - optimal_cost) <= cost_band)
        self.peak_deviation_hz = max(self.peak_deviation_hz, float(deviation_hz.max()))
        self._frequency_squares += float(deviation_hz @ deviation_hz)
        tracked_mw = error_mw[(tick % target.interval_ticks == 0) & np.isfinite(optimal_cost)]
        self._tracking_squares += float(np.square(tracked_mw).sum())
        self._tracking_samples += tracked_mw.size
        self._ticks = ticks[-1]

        snapshots = list(
            map(
                Snapshot,
                time_s.tolist(),
                frequency_hz,
                uncontrolled_hz,
                cost.tolist(),
                optimal_cost,
                loading.max(axis=1, initial=0).tolist(),
                loads_mw,
                optimal_mw,
                (grid.areas.export_of_flow @ flows_mw.T).T,
                flows_mw,
                loading,
                voltages,
            )
        )
        self.latest = snapshots[-1]
        return snapshots

    @property
    def rms_frequency_error_hz(self) -> float:
        return math.sqrt(self._frequency_squares / max(1, self._ticks))

    @property
    def rms_tracking_error_mw(self) -> float | None:
        samples = self._tracking_samples
        return math.sqrt(self._tracking_squares / samples) if samples else None

    def overloads_mw(self) -> dict[int, float]:
        """By line, how far each is beyond its limit now."""
        base_mva = self._grid.case.base_mva
        over_mw = self._grid.overload(self.latest.flows_mw / base_mva) * base_mva
        lines = np.flatnonzero(over_mw > self.load_band_mw / 2).tolist()
        return {line: float(over_mw[line]) for line in lines}

    def _settle(self, name: str, time_s: Floats, within: Bools) -> None:
        if not within[-1]:
            self.settled_s[name] = None
        elif not within.all():
            self.settled_s[name] = float(time_s[np.flatnonzero(~within)[-1] + 1])
        elif self.settled_s[name] is None:
            self.settled_s[name] = float(time_s[0])
