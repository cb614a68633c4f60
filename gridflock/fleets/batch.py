"""Law `wave` for all buses at once in NumPy, on a network that loses nothing.

The arithmetic is the agents' own, and a test holds the two equal. Arrays over links have two rows:
the owner's end, then the other end.
"""

from collections import Counter

import numpy as np

from gridflock import gains
from gridflock.fleets.base import Counts, new_emulator
from gridflock.grid import Grid
from gridflock_agent.laws.local import OFFSET_FILTER_S, injection, low_pass
from gridflock_agent.laws.wave import free_flow, reflect, relax, scatter
from gridflock_plant.arrays import Floats

HANDSHAKE_TICKS = 2
"""A link goes live once each end has heard the other say that it hears."""


class BatchWave:
    @staticmethod
    def suits(grid: Grid) -> bool:
        faults = grid.faults
        return (
            grid.scenario.control.law == "wave"
            and grid.loads.is_quadratic
            and not (faults.touches_agents or faults.damping)
        )

    def __init__(self, grid: Grid) -> None:
        self.emulator = new_emulator(grid)
        self._grid, self._gains = grid, gains.derive(grid)
        case, self._links = grid.case, np.flatnonzero(grid.areas.inside)
        self._count = len(case.buses)
        self._line_ends = np.concatenate([case.line_from, case.line_to])
        self._ends = np.array([case.line_from, case.line_to])[:, self._links]
        self._B = case.susceptance_pu[self._links]
        self._Y, self._W = (
            self._gains.admittance[self._links],
            self._gains.angle_weight[self._links],
        )
        self._Y_sum = self._at_buses(np.array([self._Y, self._Y]))
        W_sum = self._at_buses(np.array([self._W, self._W]))
        self._psi_share = self._W / W_sum[self._ends]
        self._low, self._high = grid.flow_low[self._links], grid.flow_high[self._links]
        self._span = self._high - self._low

        self._mu, self._psi, self._omega, self._p, self._d = np.zeros((5, self._count))
        self._offset = np.zeros(len(self._links))
        self._a, self._sent = np.zeros((2, 2, *self._ends.shape))
        """Each is (mu, psi) by ends by links."""

    def exchange(self, *, last: bool) -> None:
        emulator, T = self.emulator, self._grid.period_s
        omega, flow_out, applied = emulator.sense()
        physics, first = emulator.physics, emulator.tick == 0
        out = np.bincount(self._line_ends, flow_out.ravel(), self._count)
        before = omega if first else self._omega
        p = injection(physics.inertia, physics.bias, T, omega, before, out, applied)
        self._omega, self._p = omega, self._filtered(self._p, p)
        if emulator.tick < HANDSHAKE_TICKS:
            self._stand_by(flow_out[:, self._links])
        else:
            self._talk(flow_out)
        emulator.command(slice(None), self._d, emulator.tick)

    def counts(self) -> Counts:
        sent = self.emulator.tick
        arrived = max(0, sent - 1)
        return {
            (i, j): Counter(sent=sent, received=arrived, delivered=arrived)
            for i, j in self._grid.faults.links
        }

    def _stand_by(self, flow: Floats) -> None:
        self._balance(np.zeros(self._count), self._p - self._at_buses(flow))
        self._sent[0] = self._mu[self._ends] + flow / self._Y
        self._sent[1, 0] = -flow[0] / self._B

    def _talk(self, flow_out: Floats) -> None:
        a, sent, beta = self._a, self._sent, self._gains.relaxation
        B, Y, flow = self._B, self._Y, flow_out[0, self._links]
        if self.emulator.tick == HANDSHAKE_TICKS:
            a[:] = sent[:, ::-1]
            a[1, 0] += flow / B
        else:
            a[:, 1] = relax((a[0, 1], a[1, 1]), (sent[0, 0], sent[1, 0]), beta)

        self._balance(self._Y_sum, self._p + self._at_buses(Y * a[0]))
        self._psi = self._at_buses(self._psi_share * a[1])

        b_mu, b_psi = reflect(self._mu[self._ends], self._psi[self._ends], (a[0], a[1]))
        b_i, b_j = (b_mu[0], b_psi[0]), (sent[0, 1], sent[1, 1])
        f = free_flow(b_i, b_j, B, Y, self._W)
        f = _clip(f, self._low - self._offset, self._high - self._offset)
        offset = low_pass(self._offset, flow - f, self._grid.period_s, OFFSET_FILTER_S)
        self._offset = _clip(offset, -self._span, self._span)
        returned, to_j = scatter(b_i, b_j, f, B, Y)
        a[:, 0] = relax((a[0, 0], a[1, 0]), returned, beta)
        sent[:, 0], sent[:, 1] = to_j, (b_mu[1], b_psi[1])

    def _balance(self, Y: Floats, q: Floats) -> None:
        loads, cap = self._grid.loads, self._gains.price_cap
        droop = self._gains.frequency_weight * self._omega
        d = (q + Y * (droop - loads.linear)) / (1 + 2 * loads.quadratic * Y)
        d = _clip(d, loads.low, loads.high)
        if Y.all():
            mu = (q - d) / Y
        else:
            mu = self._mu.copy()
            mu[loads.positions] = (loads.marginal_cost(d) - droop)[loads.positions]
            np.divide(q - d, Y, out=mu, where=Y > 0)
        if (capped := np.abs(mu) > cap).any():
            mu = _clip(mu, -cap, cap)
            at_price = (mu + droop - loads.linear) / (2 * loads.quadratic)
            d = np.where(capped, _clip(at_price, loads.low, loads.high), d)
        self._mu, self._d = mu, self._filtered(self._d, d)

    def _filtered(self, state: Floats, sample: Floats) -> Floats:
        if self.emulator.tick == 0 or not self._gains.filter_s:
            return sample
        return low_pass(state, sample, self._grid.period_s, self._gains.filter_s)

    def _at_buses(self, at_ends: Floats) -> Floats:
        return np.bincount(self._ends.ravel(), at_ends.ravel(), self._count).astype(
            float, copy=False
        )


def _clip(values: Floats, low: Floats, high: Floats) -> Floats:
    """Several times quicker than `np.clip` on short arrays."""
    return np.minimum(np.maximum(values, low), high)
