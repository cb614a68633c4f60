"""Law `wave` for all buses at once in NumPy.

The arithmetic is the agents' own, and a test holds the two equal. An array over links has a row for
the owner's end and a row for the other; an array of waves has such an array for mu and one for psi.
"""

import numpy as np

from gridflock.control import gains
from gridflock.problem.grid import Grid
from gridflock.running.memory.batch_estimator import Estimator
from gridflock.running.memory.buses import Buses, impairs, upsets
from gridflock.running.memory.channels import slots
from gridflock.running.memory.links import CleanLinks, FaultyLinks, Links, end_positions
from gridflock_agent.laws.filters import anywhere, clip, relax, smoothing
from gridflock_agent.laws.limits import FlowLimits
from gridflock_agent.laws.local import AT_LIMIT_PU
from gridflock_agent.laws.wave import MOST_PUSH, REMEMBERED_TICKS, LineSolver, absorb, reflect
from gridflock_plant.agent_reports import Counts
from gridflock_plant.arrays import Bools, Floats, Ints
from gridflock_plant.emulator import Sensed
from gridflock_plant.models.in_service import InService


class BatchWave:
    @staticmethod
    def suits(grid: Grid) -> bool:
        """An agent must act on every tick's own measurement, or else have lost its memory."""
        faults = grid.faults
        return (
            grid.scenario.control.law == "wave"
            and grid.loads.is_quadratic
            and not faults.broker_outages
            and all(fault.effect.crash for fault in faults.outages)
            and not impairs(faults, faults.paths.measurements)
            and slots(faults) <= REMEMBERED_TICKS // 2
        )

    def __init__(self, grid: Grid) -> None:
        self.emulator = grid.new_emulator()
        self._grid, faults = grid, grid.faults
        self._gains = derived = gains.derive(grid)
        self._buses, self._estimator = Buses(faults, self.emulator), Estimator(grid, derived)
        self._links: Links = (FaultyLinks if upsets(faults, faults.paths.links) else CleanLinks)(
            grid, 3 if faults.outages else 2
        )
        """A message is a wave. With crashes, a third part says that its receiver was down."""
        self._meters_differ, self._has_crashes = bool(faults.sensors), bool(faults.outages)
        case, lines = grid.case, np.flatnonzero(grid.areas.inside)
        self._lines, self._count, self._ends = lines, len(case.buses), end_positions(grid)
        self._wave_slots = np.array([self._ends, self._ends + self._count])
        Y, W = derived.admittance[lines], derived.angle_weight[lines]
        self._line = LineSolver(case.susceptance_pu[lines], Y, W)
        self._weights = np.array([[Y, Y], [W, W]])
        self._linear = grid.loads.linear - grid.rest_price
        self._curvature = 2 * grid.loads.quadratic
        self._full_sums = self._per_bus(self._weights)
        self._full_stiffness = 1 + self._curvature * self._full_sums[0]
        self._all_linked = bool(self._full_sums.all())
        self._low, self._high = grid.loads.range_now()
        self._limits: FlowLimits[Floats] | None = None
        if np.isfinite(grid.flow_high[lines]).any():
            owners = self._ends[0]
            self._line_caps = derived.price_cap[owners]
            self._limits = FlowLimits(
                grid.flow_low[lines],
                grid.flow_high[lines],
                derived.offset_filter_s[owners],
                MOST_PUSH * Y * self._line_caps,
            )

        self._x = np.zeros((2, self._count))
        """mu and psi."""
        self._p, self._d = np.zeros((2, self._count))
        self._a, self._tail, self._arriving = np.zeros((3, 2, *self._ends.shape))
        """An owner's own wave waits for the next tick, to be absorbed together with the others'."""
        self._first_flow = np.zeros(self._ends.shape)
        self._alone: Bools | None = np.ones(self._count, bool)
        """None while every link is live."""
        self._blank: Bools | None = np.ones(self._count, bool)
        """The agents that have yet to take a first step, if there are any."""
        self._believed: tuple[InService | None, object] = None, None

    def exchange(self, *, last: bool) -> None:
        emulator, buses, tick = self.emulator, self._buses, self.emulator.tick
        now, sensed = emulator.breakers.in_service, emulator.sense()
        buses.begin(tick)
        slow_omega, flow = self._estimate(sensed, now)
        received, live = self._links.receive(tick, buses.crashed)
        if self._has_crashes:
            received = self._less_first_meters(received, flow)
        p = self._p
        if not now.is_whole:
            live = np.tile(now.live_lines[self._lines], (2, 1)) & (live is None or live)
            p = p - self._lapsed_schedules(sensed.flow_out)
        self._take_in(received, live, flow)
        self._balance_buses(p, slow_omega, live, flow)
        sent = self._solve_lines(received, flow[0])
        if live is not None:
            sent = self._stand_by(sent, live, flow)
        self._send(tick, sent, flow)
        buses.command(tick, self._d)
        if emulator.published:
            said = np.where(buses.acting is None or buses.acting, [self._d, *self._x], np.nan)
            emulator.published.put_all(said[0], mu=said[1], psi=said[2])
        self._blank = buses.crashed
        if self._blank is not None:
            # A crashed bus is worked out with the rest, and then wiped.
            self._x[:, self._blank] = 0

    def counts(self) -> Counts:
        return {**self._links.counts(), **self._buses.counts()}

    def _estimate(self, sensed: Sensed, now: InService) -> tuple[Floats, Floats]:
        """Find p, and return the filtered omega and the filtered flow out of each end."""
        grid, tick = self._grid, self.emulator.tick
        wrong = grid.faults.damping.at(tick)
        if now is not self._believed[0] or wrong is not self._believed[1]:
            D = np.where(now.generating, self._gains.bias, grid.physics.damping)
            self._estimator.believe(D * grid.faults.damping_factors(tick), now.generating)
            self._believed = now, wrong
        p, slow_omega, flow = self._estimator.step(sensed, self._blank)
        self._p = self._filtered(self._p, p) if self._gains.filter_s else p
        return slow_omega, flow

    def _lapsed_schedules(self, flow_out: Floats) -> Floats:
        case, parted_ties = (
            self._grid.case,
            self.emulator.breakers.slipped & ~self._grid.areas.inside,
        )
        return _sum_at(
            np.array([case.line_from, case.line_to]), flow_out * parted_ties, self._count
        )

    def _send(self, tick: int, waves: Floats, flow: Floats) -> None:
        """Both meters are taken off now, which spares remembering one. True meters cancel."""
        if self._has_crashes:
            acting = self._buses.acting
            up = np.ones(flow.shape, bool) if acting is None else acting[self._ends]
            waves[0] -= (flow + (flow * up)[::-1]) / self._line.Y
            self._links.send(tick, np.concatenate([waves, [~up[::-1]]]), up)
            return
        if self._meters_differ:
            waves[0] -= (flow[0] + flow[1]) / self._line.Y
        self._links.send(tick, waves, None)

    def _less_first_meters(self, received: Floats, flow: Floats) -> Floats:
        """A bus that was down when a wave was sent takes off the first flow that it measured."""
        if self._blank is not None:
            np.copyto(self._first_flow, flow, where=self._blank[self._ends])
        waves = received[:2].copy()
        waves[0] -= received[2] * self._first_flow / self._line.Y
        return waves

    def _take_in(self, received: Floats, live: Bools | None, flow: Floats) -> None:
        self._arriving[:, 1] = received[:, 1]
        self._a, self._tail = absorb(self._a, self._tail, self._arriving, self._gains.relaxation)
        if self._alone is not None:
            adopted = received.copy()
            adopted[1, 0] += flow[0] / self._line.B
            self._hold(self._alone[self._ends], adopted)
        self._alone = None if live is None else _sum_at(self._ends, live, self._count) == 0

    def _balance_buses(
        self, p: Floats, slow_omega: Floats, live: Bools | None, flow: Floats
    ) -> None:
        if self._grid.trips or self.emulator.reach is not None:
            self._low, self._high = self._grid.loads.range_now(reach=self.emulator.reach)
        weights, sums, stiffness = self._weights, self._full_sums, self._full_stiffness
        if live is not None:
            p, weights = p - _sum_at(self._ends, flow * ~live, self._count), weights * live
            sums = self._per_bus(weights)
            stiffness = 1 + self._curvature * sums[0]
        pulls, x, Y = self._per_bus(weights * self._a), self._x, sums[0]
        q, droop = pulls[0], self._gains.frequency_weight * slow_omega
        q += p
        d = self._within_range((q + Y * (droop - self._linear)) / stiffness)
        q -= d

        mu, cap = x[0], self._gains.price_cap
        if live is None and self._all_linked:
            np.divide(pulls, sums, x)
        else:
            moved = np.abs(self._at_price(mu + droop) - d) > AT_LIMIT_PU
            np.copyto(mu, self._linear + self._curvature * d - droop, where=moved)
            np.divide(pulls, sums, out=x, where=Y > 0)
        if anywhere(np.abs(mu) > cap):
            cap = cap + np.divide(np.abs(p), Y, out=np.zeros_like(Y), where=Y > 0)
            capped = np.abs(mu) > cap
            mu[:] = clip(mu, -cap, cap)
            d = np.where(capped, self._at_price(mu + droop), d)
        self._d = self._within_range(self._filtered(self._d, d)) if self._gains.filter_s else d

    def _at_price(self, price: Floats) -> Floats:
        return self._within_range((price - self._linear) / self._curvature)

    def _within_range(self, d: Floats) -> Floats:
        return np.minimum(np.maximum(d, self._low), self._high)

    def _solve_lines(self, received: Floats, flow: Floats) -> Floats:
        b = reflect(self._x.take(self._wave_slots), self._a)
        b_i, b_j = (b[0, 0], b[1, 0]), (received[0, 0], received[1, 0])
        f = self._line.free_flow(b_i, b_j)
        if self._limits:
            f = self._limits.hold(f, flow, self._grid.period_s)
            if self._limits.binds:
                strain = self._line.dearer_end(b_i, b_j, f) / self._line_caps
                self._limits.give_way(strain, self._grid.period_s)
        (self._arriving[0, 0], self._arriving[1, 0]), (b[0, 0], b[1, 0]) = self._line.scatter(
            b_i, b_j, f
        )
        return b

    def _stand_by(self, sent: Floats, live: Bools, flow: Floats) -> Floats:
        held = self._x.take(self._wave_slots)
        waiting = held.copy()
        held[0] -= flow / self._line.Y
        waiting[0] += flow / self._line.Y
        waiting[1, 0] -= flow[0] / self._line.B
        self._hold(~live, held)
        np.copyto(self._arriving, held, where=~live)
        if self._limits:
            self._limits.forget_unless(live[0].astype(float))
        return np.where(live, sent, waiting)

    def _hold(self, ends: Bools, waves: Floats) -> None:
        self._a, self._tail = np.where(ends, waves, self._a), np.where(ends, waves, self._tail)

    def _filtered(self, state: Floats, sample: Floats) -> Floats:
        after = relax(state, sample, smoothing(self._grid.period_s, self._gains.filter_s))
        return after if self._blank is None else np.where(self._blank, sample, after)

    def _per_bus(self, waves: Floats) -> Floats:
        return _sum_at(self._wave_slots, waves, 2 * self._count).reshape(2, -1)


def _sum_at(slots: Ints, values: Floats | Bools, count: int) -> Floats:
    return np.bincount(slots.ravel(), values.ravel(), count)  # type: ignore[return-value]
