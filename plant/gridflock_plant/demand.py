"""The disturbance: extra demand at each bus, in p.u. No agent ever sees it."""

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
    """Samples by buses."""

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
    def __init__(self, buses: int, period_s: float) -> None:
        self._period_s = period_s
        self._stepped = np.zeros(buses)
        self._steps: defaultdict[int, list[tuple[Ints, float]]] = defaultdict(list)
        self._curves: list[Curve] = []

    def add_step(self, tick: int, positions: Ints, demand: float) -> None:
        self._steps[tick].append((positions, demand))

    def add_curve(self, curve: Curve) -> None:
        self._curves.append(curve)

    def during(self, tick: int) -> Floats:
        """The demand to hold through a tick. Ticks must be asked for in rising order."""
        for due in sorted(due for due in self._steps if due <= tick):
            self._stepped = self._stepped.copy()
            for positions, step in self._steps.pop(due):
                self._stepped[positions] += step
        demand = self._stepped.copy() if self._curves else self._stepped
        for curve in self._curves:
            demand[curve.positions] += curve.at((tick + 0.5) * self._period_s)
        return demand
