"""Law `wave` for all buses at once in NumPy.

The arithmetic is the agents' own, and a test holds the two equal. An array over links has a row for
the owner's end and a row for the other; an array of waves has such an array for mu and one for psi.
"""

import numpy as np

from gridflock import gains
from gridflock.fleets.base import Counts, new_emulator
from gridflock.fleets.batch_links import CleanLinks, FaultyLinks, Links
from gridflock.grid import Grid
from gridflock_agent.laws.local import injection, relax, smoothing
from gridflock_agent.laws.wave import LineSolver, reflect
from gridflock_plant.arrays import Bools, Floats, Ints

MOST_IN_FLIGHT = 5_000_000


class BatchWave:
    @staticmethod
    def suits(grid: Grid) -> bool:
        """Every agent must act in every tick, and no message may arrive twice."""
        faults = grid.faults
        return (
            grid.scenario.control.law == "wave"
            and grid.loads.is_quadratic
            and not (faults.outages or faults.broker_outages)
            and faults.impairments.keys() <= faults.links
            and not any(fault.duplicate for on in faults.impairments.values() for fault in on)
            and FaultyLinks.slots(grid) * len(faults.links) <= MOST_IN_FLIGHT
        )

    def __init__(self, grid: Grid) -> None:
        self.emulator = new_emulator(grid)
        self._grid, self._gains = grid, gains.derive(grid)
        self._links: Links = FaultyLinks(grid) if grid.faults.impairments else CleanLinks(grid)
        case, lines = grid.case, np.flatnonzero(grid.areas.inside)
        self._lines, self._count = lines, len(case.buses)
        self._line_ends = np.array([case.line_from, case.line_to])
        self._ends = self._line_ends[:, lines]
        self._wave_slots = np.array([self._ends, self._ends + self._count])
        Y, W = self._gains.admittance[lines], self._gains.angle_weight[lines]
        self._line = LineSolver(case.susceptance_pu[lines], Y, W)
        self._weights = np.array([[Y, Y], [W, W]])
        self._full_sums = self._per_bus(self._weights)
        self._all_linked = bool(self._full_sums.all())
        self._curvature = 2 * grid.loads.quadratic
        self._low, self._high = grid.flow_low[lines], grid.flow_high[lines]
        self._offset_step = smoothing(grid.period_s, self._gains.offset_filter_s[self._ends[0]])
        self._offset_range = self._low - self._high, self._high - self._low

        self._x = np.zeros((2, self._count))
        """mu and psi."""
        self._omega, self._p, self._d = np.zeros((3, self._count))
        self._offset = np.zeros(len(lines))
        self._a = np.zeros((2, *self._ends.shape))
        self._alone: Bools | None = np.ones(self._count, bool)
        """None while every link is live."""

    def exchange(self, *, last: bool) -> None:
        emulator, grid, tick = self.emulator, self._grid, self.emulator.tick
        omega, flow_out, applied = emulator.sense()
        received, live = self._links.receive(tick)
        M, D = grid.physics.inertia, grid.physics.bias
        if grid.faults.damping:
            D = D * grid.faults.damping_factors(tick)
        out = _sum_at(self._line_ends, flow_out, self._count)
        p = injection(M, D, grid.period_s, omega, self._omega if tick else omega, out, applied)
        self._omega, self._p = omega, self._filtered(self._p, p)

        flow = flow_out.take(self._lines, axis=1)
        self._take_in(received, live, flow)
        self._balance_buses(live, flow)
        sent = self._solve_lines(received, flow[0])
        if live is not None:
            sent = self._stand_by(sent, live, flow)
        self._links.send(tick, sent)
        emulator.command(slice(None), self._d, tick)

    def counts(self) -> Counts:
        return self._links.counts(self.emulator.tick)

    def _take_in(self, received: Floats, live: Bools | None, flow: Floats) -> None:
        a = self._a
        a[:, 1] = relax(a[:, 1], received[:, 1], self._gains.relaxation)
        if self._alone is not None:
            adopted = received.copy()
            adopted[1, 0] += flow[0] / self._line.B
            self._a = np.where(self._alone[self._ends], adopted, a)
        self._alone = None if live is None else _sum_at(self._ends, live, self._count) == 0

    def _balance_buses(self, live: Bools | None, flow: Floats) -> None:
        loads, cap = self._grid.loads, self._gains.price_cap
        p, weights, sums = self._p, self._weights, self._full_sums
        if live is not None:
            p, weights = p - _sum_at(self._ends, flow * ~live, self._count), weights * live
            sums = self._per_bus(weights)
        weighted = self._per_bus(weights * self._a)
        Y, Y_a, W, W_a = sums[0], weighted[0], sums[1], weighted[1]
        q, droop = p + Y_a, self._gains.frequency_weight * self._omega
        d = (q + Y * (droop - loads.linear)) / (1.0 + self._curvature * Y)
        d = _clip(d, loads.low, loads.high)

        x = self._x
        if live is None and self._all_linked:
            x[0], x[1] = (q - d) / Y, W_a / W
        else:
            x[0, loads.positions] = (loads.marginal_cost(d) - droop)[loads.positions]
            np.divide([q - d, W_a], [Y, W], out=x, where=Y > 0)
        if np.count_nonzero(capped := np.abs(x[0]) > cap):
            x[0] = _clip(x[0], -cap, cap)
            at_price = (x[0] + droop - loads.linear) / self._curvature
            d = np.where(capped, _clip(at_price, loads.low, loads.high), d)
        self._d = self._filtered(self._d, d)

    def _solve_lines(self, received: Floats, flow: Floats) -> Floats:
        a, offset = self._a, self._offset
        b = reflect(self._x.take(self._wave_slots), a)
        b_i, b_j = (b[0, 0], b[1, 0]), (received[0, 0], received[1, 0])
        f = _clip(self._line.free_flow(b_i, b_j), self._low - offset, self._high - offset)
        offset = relax(offset, flow - f, self._offset_step)
        self._offset = _clip(offset, *self._offset_range)
        returned, (b[0, 0], b[1, 0]) = self._line.scatter(b_i, b_j, f)
        a[:, 0] = relax(a[:, 0], np.array(returned), self._gains.relaxation)
        return b

    def _stand_by(self, sent: Floats, live: Bools, flow: Floats) -> Floats:
        held = self._x.take(self._wave_slots)
        waiting = held.copy()
        held[0] -= flow / self._line.Y
        waiting[0] += flow / self._line.Y
        waiting[1, 0] -= flow[0] / self._line.B
        self._a, self._offset = np.where(live, self._a, held), self._offset * live[0]
        return np.where(live, sent, waiting)

    def _filtered(self, state: Floats, sample: Floats) -> Floats:
        if not (self._gains.filter_s and self.emulator.tick):
            return sample
        return relax(state, sample, smoothing(self._grid.period_s, self._gains.filter_s))

    def _per_bus(self, waves: Floats) -> Floats:
        return _sum_at(self._wave_slots, waves, 2 * self._count).reshape(2, -1)


def _sum_at(slots: Ints, values: Floats | Bools, count: int) -> Floats:
    return np.bincount(slots.ravel(), values.ravel(), count)  # type: ignore[return-value]


def _clip(values: Floats, low: Floats, high: Floats) -> Floats:
    """Several times quicker than `np.clip` on short arrays."""
    return np.minimum(np.maximum(values, low), high)
