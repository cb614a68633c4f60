"""The disturbance: extra demand at each bus, in p.u. No agent ever sees it."""

import heapq
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from gridflock_plant.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Curve:
    """Demand that is linear between samples, zero before the first and held after the last."""

    positions: Ints
    time_s: Floats
    demand: Floats
    """Samples by buses, or one column for them all."""

    def __deepcopy__(self, _: object) -> "Curve":
        """Nothing changes a curve, so copies of a `Demand` share it."""
        return self

    def at(self, time_s: float) -> Floats:
        after = int(np.searchsorted(self.time_s, time_s, side="right"))
        if after == 0:
            return np.zeros(len(self.positions))
        if after == len(self.time_s):
            return np.asarray(self.demand[-1])
        start_s, end_s = self.time_s[after - 1], self.time_s[after]
        share = (time_s - start_s) / (end_s - start_s)
        return np.asarray((1 - share) * self.demand[after - 1] + share * self.demand[after])


class Demand:
    """The steps so far, plus the curves in the order in which they were added.

    That order is kept to the last bit, so that a run repeats. A curve is evaluated only while it
    moves, and those at the front that have ended are added up once.
    """

    def __init__(self, buses: int, period_s: float) -> None:
        self._period_s = period_s
        self._stepped = np.zeros(buses)
        self._steps: defaultdict[int, list[tuple[Ints, float]]] = defaultdict(list)
        self._step_ticks: list[int] = []
        """A heap, as is `_waiting`."""
        self._curves: list[Curve] = []
        self._waiting: list[tuple[float, int]] = []
        self._moving: set[int] = set()
        self._ended: set[int] = set()
        self._offsets = [0]
        """Where each curve's buses begin in `_positions`, and its latest demand in `_values`."""
        self._positions, self._values = np.zeros(0, np.int64), np.zeros(0)
        self._begun = self._summed = 0
        """No curve from `_begun` on has begun. Those before `_summed` are in `_sum`."""
        self._sum, self._total = np.zeros((2, buses))

    def add_step(self, tick: int, positions: Ints, demand: float) -> None:
        if tick not in self._steps:
            heapq.heappush(self._step_ticks, tick)
        self._steps[tick].append((positions, demand))

    def add_curve(self, curve: Curve) -> None:
        heapq.heappush(self._waiting, (float(curve.time_s[0]), len(self._curves)))
        self._curves.append(curve)
        self._offsets.append(self._offsets[-1] + len(curve.positions))

    def during(self, tick: int) -> Floats:
        """The demand to hold through a tick. Ticks must be asked for in rising order."""
        stepped = bool(self._step_ticks) and self._take_steps(tick)
        moved = bool(self._waiting or self._moving) and self._move_curves(
            (tick + 0.5) * self._period_s
        )
        if stepped or moved:
            first = self._summed
            while self._summed in self._ended:
                self._summed += 1
            self._add_curves(self._sum, first, self._summed)
            self._total = self._sum.copy()
            self._add_curves(self._total, self._summed, self._begun)
        return self._total

    def _take_steps(self, tick: int) -> bool:
        stepped = False
        while self._step_ticks and self._step_ticks[0] <= tick:
            for positions, step in self._steps.pop(heapq.heappop(self._step_ticks)):
                self._stepped[positions] += step
            self._sum, self._summed, stepped = self._stepped.copy(), 0, True
        return stepped

    def _move_curves(self, time_s: float) -> bool:
        if len(self._values) < self._offsets[-1]:
            self._positions = np.concatenate([curve.positions for curve in self._curves])
            self._values = np.pad(self._values, (0, self._offsets[-1] - len(self._values)))
        while self._waiting and self._waiting[0][0] <= time_s:
            number = heapq.heappop(self._waiting)[1]
            self._moving.add(number)
            self._begun = max(self._begun, number + 1)
        moving = list(self._moving)
        for number in moving:
            curve = self._curves[number]
            self._values[self._offsets[number] : self._offsets[number + 1]] = curve.at(time_s)
            if time_s >= curve.time_s[-1]:
                self._moving.remove(number)
                self._ended.add(number)
        return bool(moving)

    def _add_curves(self, demand: Floats, first: int, end: int) -> None:
        span = slice(self._offsets[first], self._offsets[end])
        np.add.at(demand, self._positions[span], self._values[span])
