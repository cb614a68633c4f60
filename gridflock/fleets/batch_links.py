"""All neighbour links at once in NumPy: what `Channel` and `Node` do for each one.

Arrays have two rows, by the end that receives: the line's owner, then the other end.
"""

from collections import Counter
from typing import Protocol

import numpy as np

from gridflock.fleets.base import Counts
from gridflock.grid import Grid
from gridflock_broker.faults import Impairment, fate
from gridflock_broker.messages import silence_ticks
from gridflock_plant.arrays import Bools, Floats, Ints
from gridflock_plant.ledger import Path

HANDSHAKE_TICKS = 2
"""A link goes live once each end has heard the other say that it hears."""
_PLANNED_MESSAGES = 50_000
_NEVER = -(2**40)


class Links(Protocol):
    def receive(self, tick: int) -> tuple[Floats, Bools | None]:
        """The last (mu, psi) at each end, and which ends are live; None where all are."""

    def send(self, tick: int, pairs: Floats) -> None:
        """Take the (mu, psi) that each end sends."""

    def counts(self, ticks: int) -> Counts: ...


def paths(grid: Grid) -> list[Path]:
    """(sender, receiver) for each end, in the order of the flattened arrays."""
    lines = [grid.case.line_ends[line] for line in np.flatnonzero(grid.areas.inside)]
    return [(j, i) for i, j in lines] + lines


class CleanLinks:
    def __init__(self, grid: Grid) -> None:
        self._paths = paths(grid)
        self._pairs = np.zeros((2, 2, len(self._paths) // 2))

    def receive(self, tick: int) -> tuple[Floats, Bools | None]:
        return self._pairs, np.zeros(
            self._pairs.shape[1:], bool
        ) if tick < HANDSHAKE_TICKS else None

    def send(self, tick: int, pairs: Floats) -> None:
        self._pairs = pairs[:, ::-1]

    def counts(self, ticks: int) -> Counts:
        arrived = max(0, ticks - 1)
        return {
            path: Counter(sent=ticks, received=arrived, delivered=arrived) for path in self._paths
        }


class FaultyLinks:
    """Every message in flight has a slot in a ring, by the tick in which it was sent."""

    def __init__(self, grid: Grid) -> None:
        self._paths = paths(grid)
        count, slots = len(self._paths), self.slots(grid)
        self._faults = _by_fault(grid, self._paths)
        self._silence = silence_ticks(grid.period_s)
        self._ring = np.zeros((3, slots, count))
        """mu, psi and `hears`."""
        self._sent_in = np.zeros((slots, 1), np.int64)
        self._due = np.full((slots, count), _NEVER)
        self._last = np.zeros((3, count))
        self._newest, self._heard_at = np.full((2, count), _NEVER)
        self._hears = np.zeros(count, bool)
        self._planned: Ints = np.zeros((0, count), np.int64)
        names = ("dropped", "delivered", "delayed", "delay_ticks", "overtaken")
        self._totals = dict(zip(names, np.zeros((len(names), count), np.int64), strict=True))

    @staticmethod
    def slots(grid: Grid) -> int:
        longest = (
            sum(f.delay_ticks + f.jitter_ticks for f in on)
            for on in grid.faults.impairments.values()
        )
        return int(max(longest, default=0)) + 2

    def receive(self, tick: int) -> tuple[Floats, Bools | None]:
        now, totals, slots = tick - 1, self._totals, len(self._due)
        if tick:
            totals["dropped"] += self._due[now % slots] == _NEVER
        arriving = self._due == now
        delays = arriving * (now - self._sent_in)
        totals["delivered"] += arriving.sum(axis=0)
        totals["delayed"] += np.count_nonzero(delays, axis=0)
        totals["delay_ticks"] += delays.sum(axis=0)
        totals["overtaken"] += (arriving & (self._sent_in <= self._newest)).sum(axis=0)

        newest = np.where(arriving, self._sent_in, _NEVER).max(axis=0)
        fresh = np.flatnonzero(newest > self._newest)
        self._newest[fresh], self._heard_at[fresh] = newest[fresh], tick
        self._last[:, fresh] = self._ring[:, newest[fresh] % slots, fresh]
        self._hears = tick - self._heard_at < self._silence
        live = self._hears & (self._last[2] > 0)
        return self._last[:2].reshape(2, 2, -1), None if live.all() else live.reshape(2, -1)

    def send(self, tick: int, pairs: Floats) -> None:
        if not len(self._planned):
            self._planned = self._plan(tick)
        slot = tick % len(self._due)
        self._ring[:2, slot] = pairs[:, ::-1].reshape(2, -1)
        self._ring[2, slot] = self._hears.reshape(2, -1)[::-1].ravel()
        self._sent_in[slot], self._due[slot] = tick, self._planned[0]
        self._planned = self._planned[1:]

    def counts(self, ticks: int) -> Counts:
        return {
            path: Counter(
                sent=ticks,
                received=max(0, ticks - 1),
                **{name: int(total[n]) for name, total in self._totals.items()},
            )
            for n, path in enumerate(self._paths)
        }

    def _plan(self, first: int) -> Ints:
        """When the messages of the next few ticks are due."""
        ticks = first + np.arange(1 + _PLANNED_MESSAGES // len(self._paths))[:, np.newaxis]
        delay = np.zeros((len(ticks), len(self._paths)))
        for fault, on, keys in self._faults:
            during = np.flatnonzero([fault.covers(tick) for tick in ticks.ravel().tolist()])
            lost, _, by, _ = fate(fault, keys, ticks[during].astype(np.uint64))
            delay[np.ix_(during, on)] += np.where(lost, np.inf, by)
        return np.where(np.isfinite(delay), ticks + np.floor(delay + 0.5), _NEVER).astype(np.int64)


def _by_fault(grid: Grid, order: list[Path]) -> list[tuple[Impairment, Ints, np.ndarray]]:
    """Each fault once, with the paths that it is on and its key on each."""
    position = {path: n for n, path in enumerate(order)}
    return [
        (
            next(iter(on.values())),
            np.array([position[path] for path in on]),
            np.array([impairment.key for impairment in on.values()], np.uint64),
        )
        for on in grid.faults.impairments_by_fault
    ]
