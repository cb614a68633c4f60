"""The injection p at a bus that has a machine.

The swing equation gives p = M omega' + D omega + flows out + d. Any error in M, in the governor's
response or in the sampled derivative swings with the rotor, at 0.5 to 10 Hz. Handed on to the loads
it would arrive late, and so feed the swing. It is therefore made small, and then filtered.
"""

from typing import Generic

from gridflock_agent.laws.filters import LowPass, Number, anywhere, clip, larger

SWING_FILTER_S = 0.75
SWING_FILTER_TICKS = 15
"""A long tick makes the error large, and aliases it to a low frequency."""
GOVERNOR_LAG_S = 2.0
GOVERNOR_DELAYED = 0.45
"""A governor gives the rest of its 1/R at once, and this share through the lag."""

SUDDEN_RAD_S2 = 0.4
"""A change of p that accelerates the rotor by less than this is not sudden."""
SUDDEN_OVER_SCATTER = 3.0
SCATTER_MEMORY_S = 2.0


def swing_filter_s(T: float) -> float:
    return max(SWING_FILTER_S, SWING_FILTER_TICKS * T)


class Rotor(Generic[Number]):
    def __init__(self, M: Number, governor_share: Number, omega: Number, out: Number) -> None:
        self._M: Number = M
        self._delayed_share: Number = GOVERNOR_DELAYED * governor_share
        self.omega: Number = omega
        self.ahead: Number = 0 * M
        """How far omega is ahead of its lagged self."""
        self.out: Number = out

    def injection(
        self, T: float, D: Number, omega: Number, out: Number, d: Number
    ) -> tuple[Number, Number]:
        """p by the swing equation, and how much the flows out have changed in this tick."""
        speed_change, flow_change = omega - self.omega, out - self.out
        self.omega, self.out = omega, out
        self.ahead = (self.ahead + speed_change) * (GOVERNOR_LAG_S / (T + GOVERNOR_LAG_S))
        response = D * (omega - self._delayed_share * self.ahead)
        # The difference of omega is a mean over the tick, so the flows must be one too.
        return self._M * speed_change / T + response + (out - 0.5 * flow_change) + d, flow_change


class SuddenSteps(Generic[Number]):
    """Finds the part of a surprise in p that is a step at this very bus.

    A swing or noise never is, because it does not triple from one tick to the next. Nor is a
    step elsewhere, whose error in p is less than the change of flow that it brings.
    """

    def __init__(self, M: Number) -> None:
        self._sudden_pu: Number = SUDDEN_RAD_S2 * M
        self._scatter: Number = 0 * M

    def within(self, surprise: Number, flow_change: Number, T: float) -> Number | None:
        size, scatter = abs(surprise), self._scatter
        self._scatter = larger(size, scatter * (SCATTER_MEMORY_S / (T + SCATTER_MEMORY_S)))
        if anywhere(size > self._sudden_pu):
            explained = self._sudden_pu + SUDDEN_OVER_SCATTER * scatter + abs(flow_change)
            if anywhere(size > explained):
                return surprise - clip(surprise, -explained, explained)
        return None

    def forget_unless(self, kept: Number) -> None:
        """`kept` is 1 or 0."""
        self._scatter = self._scatter * kept


class Machine:
    def __init__(self, M: float, governor_share: float, omega: float, out: float) -> None:
        self._rotor, self._sudden = Rotor(M, governor_share, omega, out), SuddenSteps(M)
        self._p: LowPass[float] | None = None

    def injection(self, T: float, D: float, omega: float, out: float, d: float) -> float:
        """p, filtered but for any sudden step."""
        p, flow_change = self._rotor.injection(T, D, omega, out, d)
        if self._p is None:
            self._p = LowPass(swing_filter_s(T), p)
        if step := self._sudden.within(p - self._p.value, flow_change, T):
            self._p.jump(step)
        return self._p.follow(p, T)
