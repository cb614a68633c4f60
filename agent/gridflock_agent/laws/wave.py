"""Law `wave`: relaxed Peaceman-Rachford splitting between buses and lines.

Each link has a wave `a` coming into the bus and a wave `b` going out of it, both (mu, psi) pairs.
The bus turns a into b, the line's owner turns the two b back into two a, and the virtual flow out
of the bus is Y (mu - a_mu). Neither turn amplifies a wave, which is why late and lost messages slow
the law down but do not excite it. docs/control-laws.md numbers the steps as they are here.
"""

from collections.abc import Mapping
from typing import Generic

from gridflock_agent.config import BusConfig, Link
from gridflock_agent.laws.base import Decision, Pair, Reading
from gridflock_agent.laws.local import Bus, FlowLimits, Number, clip, relax


def reflect(x: Number, a: Number) -> Number:
    return 2 * x - a


class LineSolver(Generic[Number]):
    """The line from i, its owner, to j."""

    def __init__(self, B: Number, Y: Number, W: Number) -> None:
        self.B: Number = B
        self.Y: Number = Y
        self._half_Y: Number = Y / 2
        self._psi_weight: Number = W / (2 * B)
        self._impedance: Number = 2 / Y + W / (2 * B * B)

    def free_flow(self, b_i: tuple[Number, Number], b_j: tuple[Number, Number]) -> Number:
        """The virtual flow if the line had no limit."""
        return (b_i[0] - b_j[0] + self._psi_weight * (b_i[1] - b_j[1])) / self._impedance

    def scatter(
        self, b_i: tuple[Number, Number], b_j: tuple[Number, Number], f: Number
    ) -> tuple[tuple[Number, Number], tuple[Number, Number]]:
        """The waves that the line, carrying f, returns to i and to j."""
        drop, angle = f / self._half_Y, f / self.B
        return (b_i[0] - drop, b_j[1] + angle), (b_j[0] + drop, b_i[1] - angle)


class _End:
    """This bus's end of one link."""

    def __init__(self, link: Link, offset_filter_s: float) -> None:
        self.B, self.Y, self.W = link.susceptance_pu, link.admittance, link.angle_weight
        self.owner = link.owner
        self.line, self.limits = (
            LineSolver(self.B, self.Y, self.W),
            FlowLimits(link, offset_filter_s),
        )
        self.a_mu = self.a_psi = 0.0

    def take(self, wave: Pair, beta: float) -> None:
        self.a_mu, self.a_psi = relax(self.a_mu, wave[0], beta), relax(self.a_psi, wave[1], beta)


class Wave:
    def __init__(self, config: BusConfig) -> None:
        self.mu = self.psi = 0.0
        self._bus = Bus(config)
        self._beta = config.gains.relaxation
        self._ends = {
            j: _End(link, config.gains.offset_filter_s) for j, link in config.links.items()
        }
        self._alone = True

    def step(self, reading: Reading, heard: Mapping[int, Pair]) -> Decision:
        # 1. Take in the waves that the lines' owners have sent.
        Y_sum = Y_a = W_sum = W_a = 0.0
        for j, received in heard.items():
            end = self._ends[j]
            if self._alone:
                # A bus on its own knows neither the price nor the angles, so it takes the area's.
                angle = reading.flows[j] / end.B if end.owner else 0.0
                end.a_mu, end.a_psi = received[0], received[1] + angle
            elif not end.owner:
                end.take(received, self._beta)
            Y_sum, Y_a = Y_sum + end.Y, Y_a + end.Y * end.a_mu
            W_sum, W_a = W_sum + end.W, W_a + end.W * end.a_psi
        self._alone = not heard

        # 2 and 3. Solve d + sum of Y (mu - a_mu) = p.
        p = self._bus.estimate(reading, heard)
        d, self.mu = self._bus.balance(reading, Y_sum, p + Y_a, self.mu)
        if heard:
            self.psi = W_a / W_sum

        outgoing = {}
        for j, end in self._ends.items():
            if j not in heard:
                outgoing[j] = self._stand_by(end, reading.flows[j])
                continue
            # 4. Reflect.
            outgoing[j] = b = reflect(self.mu, end.a_mu), reflect(self.psi, end.a_psi)
            if end.owner:
                # 5. Solve the line. Its sigma is the part of the free flow that is clipped off.
                f = clip(end.line.free_flow(b, heard[j]), end.limits.low, end.limits.high)
                end.limits.observe(reading.flows[j], f, reading.elapsed_s)
                returned, outgoing[j] = end.line.scatter(b, heard[j], f)
                end.take(returned, self._beta)
        return Decision(d, outgoing)

    def _stand_by(self, end: _End, flow: float) -> Pair:
        """Hold a silent link at the waves that carry its real flow, to return without a jolt."""
        end.a_mu, end.a_psi = self.mu - flow / end.Y, self.psi
        end.limits.reset()
        return self.mu + flow / end.Y, self.psi - (flow / end.B if end.owner else 0.0)
