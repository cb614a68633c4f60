"""A line's limits, as its owner applies them to the virtual flow."""

from typing import Generic

from gridflock_agent.laws.filters import Number, anywhere, clip, relax, smoothing

URGENCY_PER_S = 0.1
URGENCY_PER_TICK = 0.005
"""It grows at the lower of these two rates: the filters set the one, and the waves the other."""
MOST_URGENCY = 10.0
NEVER_S = 1e12
"""An offset that is filtered over this long stays at zero."""

AT_CAP = 0.98
RELIEVED = 0.7
"""Both are shares of the price cap."""
PATIENCE_S = 2.0
YIELD_PER_S = 0.2
UNBOUNDED_PU = 1e9


class FlowLimits(Generic[Number]):
    def __init__(
        self, low: Number, high: Number, offset_filter_s: Number, most_push: Number
    ) -> None:
        self._limits: tuple[Number, Number] = low, high
        self.low: Number = low
        self.high: Number = high
        """Both are moved by the offset, so that they bind on the real flow."""
        self._offset_filter_s: Number = offset_filter_s
        self.has_offset = anywhere(offset_filter_s < NEVER_S)
        self._most_push: Number = most_push
        self._zero: Number = 0 * most_push
        self._offset: Number = self._zero
        self._cut: Number = self._zero
        self._is_held: Number = self._zero
        self._release()

    def _release(self) -> None:
        self.binds = False
        self._overload: Number = self._zero
        self._urgency: Number = self._zero
        self._strained_s: Number = self._zero
        self._most_cut: Number = self._zero + UNBOUNDED_PU

    def observe(self, real: Number, virtual: Number, T: float) -> None:
        self._move(relax(self._offset, real - virtual, smoothing(T, self._offset_filter_s)))

    def _move(self, offset: Number) -> None:
        # Bounded, or it would wind up on a limit that cannot be met.
        low, high = self._limits
        self._offset = offset = clip(offset, low - high, high - low)
        self.low, self.high = low - offset, high - offset

    def are_passed(self, flow: Number) -> bool:
        if isinstance(flow, float):
            return flow < self.low or flow > self.high
        return anywhere((flow < self.low) | (flow > self.high))

    def hold(self, free: Number, real: Number, T: float) -> Number:
        """The virtual flow, given what it would be with no limit."""
        virtual = free
        if self.are_passed(free):
            virtual = self._pushed_back(free, real, T)
        elif self.binds:
            self._release()
        if self.has_offset:
            self.observe(real, virtual, T)
        return virtual

    def _pushed_back(self, free: Number, real: Number, T: float) -> Number:
        """A line's price moves in proportion to its overload, and so only creeps where the loads
        have little sway over it. An overload that keeps its sign is made to count for more."""
        held = clip(free, self.low, self.high)
        self.binds, self._is_held = True, 1.0 * (held != free)
        overload = self._is_held * (real - self._offset - held)
        lasts = overload * self._overload > 0
        grown = clip(self._urgency + min(URGENCY_PER_S * T, URGENCY_PER_TICK), 0, MOST_URGENCY)
        self._urgency = self._is_held * relax(self._urgency / 2, grown, 1.0 * lasts)
        self._overload = overload
        push = clip(self._urgency * overload, -self._most_push, self._most_push)
        self._cut = free - clip(free, self.low - push, self.high - push)
        return free - clip(self._cut, -self._most_cut, self._most_cut)

    def give_way(self, strain: Number, T: float) -> None:
        """Frequency comes before a limit that the loads cannot meet. Call it while one `binds`.

        `strain` is the price at the line's dearer end over the cap, at which a bus no longer
        balances. While it stays there, the line's own price is brought down.
        """
        strain = strain * self._is_held
        self._strained_s = (self._strained_s + T) * (strain > AT_CAP)
        if anywhere((self._strained_s > PATIENCE_S) | (self._most_cut < UNBOUNDED_PU)):
            yields, relieved = 1.0 * (self._strained_s > PATIENCE_S), 1.0 * (strain < RELIEVED)
            eased = clip(abs(self._cut), 0, self._most_cut) * (1 - YIELD_PER_S * T)
            most_cut = yields * eased + (1 - yields) * self._most_cut
            self._most_cut = clip(most_cut, relieved * UNBOUNDED_PU, UNBOUNDED_PU)

    def forget_unless(self, live: Number) -> None:
        """`live` is 1 or 0."""
        if self.has_offset:
            self._move(self._offset * live)
        if self.binds:
            self._overload, self._urgency = self._overload * live, self._urgency * live
            self._strained_s = self._strained_s * live
            self._most_cut = clip(self._most_cut, (1 - live) * UNBOUNDED_PU, UNBOUNDED_PU)
