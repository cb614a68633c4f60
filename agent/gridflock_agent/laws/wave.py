"""Law `wave`: relaxed Peaceman-Rachford splitting between buses and lines.

Each link has a wave `a` coming into the bus and a wave `b` going out of it, both (mu, psi) pairs.
The bus turns a into b, the line's owner turns the two b back into two a, and the virtual flow out
of the bus is Y (mu - a_mu). Neither turn amplifies a wave, which is why late and lost messages slow
the law down but do not excite it. docs/control-laws.md numbers the steps as they are here.
"""

from collections import deque
from collections.abc import Mapping
from typing import Generic

from gridflock_agent.config import BusConfig, Gains, Link
from gridflock_agent.laws.base import Decision, Message, Reading
from gridflock_agent.laws.filters import Number, larger
from gridflock_agent.laws.limits import FlowLimits
from gridflock_agent.laws.local import Bus

TAIL_SHARE = 0.1
TAIL_KEPT = 0.95
MOST_PUSH = 0.1
"""Of Y times the price cap. It bounds the harm of urging a limit that cannot be met."""
REMEMBERED_TICKS = 4096


def reflect(x: Number, a: Number) -> Number:
    return x + x - a


def absorb(a: Number, tail: Number, arriving: Number, beta: float) -> tuple[Number, Number]:
    """Move `a` towards an arriving wave, and return it with its new tail.

    A small share takes the slow way, through the tail. That costs little time, and damps the
    waves that would otherwise ring between buses whose loads are too small to absorb them.
    """
    lag = TAIL_KEPT * (tail - arriving)
    return a + beta * (arriving + TAIL_SHARE * lag - a), arriving + lag


class LineSolver(Generic[Number]):
    """The line from i, its owner, to j."""

    def __init__(self, B: Number, Y: Number, W: Number) -> None:
        self.B: Number = B
        self.Y: Number = Y
        self._half_Y: Number = Y / 2
        self._psi_weight: Number = W / (2 * B)
        self._impedance: Number = 2 / Y + W / (2 * B * B)

    def free_flow(self, b_i: tuple[Number, ...], b_j: tuple[Number, ...]) -> Number:
        """The virtual flow if the line had no limit."""
        return (b_i[0] - b_j[0] + self._psi_weight * (b_i[1] - b_j[1])) / self._impedance

    def dearer_end(self, b_i: tuple[Number, ...], b_j: tuple[Number, ...], f: Number) -> Number:
        """The larger |mu| of the two buses, if the line carries f."""
        return larger(abs(b_i[0] - f / self.Y), abs(b_j[0] + f / self.Y))

    def scatter(
        self, b_i: tuple[Number, ...], b_j: tuple[Number, ...], f: Number
    ) -> tuple[tuple[Number, Number], tuple[Number, Number]]:
        """The waves that the line, carrying f, returns to i and to j."""
        drop, angle = f / self._half_Y, f / self.B
        return (b_i[0] - drop, b_j[1] + angle), (b_j[0] + drop, b_i[1] - angle)


class _Meter:
    """Cancels the disagreement between the two meters of a line.

    The sender takes its P / Y off the mu of a wave, and the receiver its own of the same tick.
    True meters read opposite flows, so nothing changes. Biased ones leave just the sum of their
    errors, which makes the line swallow the power that they invented.
    """

    def __init__(self) -> None:
        self._sent: deque[tuple[int, float]] = deque(maxlen=REMEMBERED_TICKS)

    def send(self, wave: Message, tick: int, shift: float) -> Message:
        self._sent.append((tick, shift))
        return wave[0] - shift, wave[1]

    def receive(self, wave: Message, sent_in: int, shift_now: float) -> Message:
        sent = self._sent
        while len(sent) > 1 and sent[1][0] <= sent_in:
            sent.popleft()
        return wave[0] - (sent[0][1] if sent else shift_now), wave[1]


class _End:
    """This bus's end of one link."""

    def __init__(self, link: Link, gains: Gains) -> None:
        self.B, self.Y, self.W = link.susceptance_pu, link.admittance, link.angle_weight
        self.owner = link.owner
        self.line = LineSolver(self.B, self.Y, self.W)
        self.meter = _Meter() if link.cancels_meters else None
        self.limits: FlowLimits[float] | None = None
        if link.is_limited:
            most_push = MOST_PUSH * self.Y * gains.price_cap
            self.limits = FlowLimits(*link.limits_pu, gains.offset_filter_s, most_push)
        self.hold(0.0, 0.0)

    def hold(self, mu: float, psi: float) -> None:
        self.a_mu = self._tail_mu = mu
        self.a_psi = self._tail_psi = psi

    def take(self, wave: Message, beta: float) -> None:
        self.a_mu, self._tail_mu = absorb(self.a_mu, self._tail_mu, wave[0], beta)
        self.a_psi, self._tail_psi = absorb(self.a_psi, self._tail_psi, wave[1], beta)


class Wave:
    def __init__(self, config: BusConfig) -> None:
        self.mu = self.psi = 0.0
        self._bus = Bus(config)
        self._beta, self._price_cap = config.gains.relaxation, config.gains.price_cap
        self._ends = {j: _End(link, config.gains) for j, link in config.links.items()}
        self._alone = True

    def step(self, reading: Reading, heard: Mapping[int, Message]) -> Decision:
        ends, tick, sent_in = self._ends, reading.tick, reading.sent_in

        # 1. Estimate the injection.
        p, flows = self._bus.estimate(reading, heard), self._bus.flows

        # 2. Take in the waves that the lines' owners have sent.
        received = {}
        Y_sum = Y_a = W_sum = W_a = 0.0
        for j, wave in heard.items():
            end, P = ends[j], flows[j].value
            if end.meter:
                wave = end.meter.receive(wave, sent_in.get(j, tick - 1), P / end.Y)
            received[j] = wave
            if self._alone:
                # A bus on its own knows neither the price nor the angles, so it takes the area's.
                end.hold(wave[0], wave[1] + (P / end.B if end.owner else 0.0))
            elif not end.owner:
                end.take(wave, self._beta)
            Y_sum, Y_a = Y_sum + end.Y, Y_a + end.Y * end.a_mu
            W_sum, W_a = W_sum + end.W, W_a + end.W * end.a_psi
        self._alone = not heard

        # 3. Solve d + sum of Y (mu - a_mu) = p.
        d, self.mu = self._bus.balance(reading, p, Y_sum, Y_a, self.mu)
        if heard:
            self.psi = W_a / W_sum

        outgoing = {}
        for j, end in ends.items():
            P = flows[j].value
            if j in received:
                # 4. Reflect.
                wave = reflect(self.mu, end.a_mu), reflect(self.psi, end.a_psi)
                if end.owner:
                    wave = self._solve_line(end, wave, received[j], P, reading.elapsed_s)
            else:
                wave = self._stand_by(end, P)
            outgoing[j] = end.meter.send(wave, tick, P / end.Y) if end.meter else wave
        return Decision(d, outgoing)

    def _solve_line(self, end: _End, b_i: Message, b_j: Message, P: float, T: float) -> Message:
        """5. The line's sigma is the part of the free flow that its limits cut off."""
        f = end.line.free_flow(b_i, b_j)
        if end.limits:
            f = end.limits.hold(f, P, T)
            if end.limits.binds:
                end.limits.give_way(end.line.dearer_end(b_i, b_j, f) / self._price_cap, T)
        returned, onward = end.line.scatter(b_i, b_j, f)
        end.take(returned, self._beta)
        return onward

    def _stand_by(self, end: _End, P: float) -> Message:
        """Hold a silent link at the waves that carry its real flow, to return without a jolt."""
        end.hold(self.mu - P / end.Y, self.psi)
        if end.limits:
            end.limits.forget_unless(0)
        return self.mu + P / end.Y, self.psi - (P / end.B if end.owner else 0.0)
