"""Faults as the wire carries them: in ticks, and cut down to what one receiver needs.

Nothing here keeps state or draws from a generator. Each decision is a hash of the run's seed, the
fault, the path and the tick, so it comes out the same in every mode and on every host.
"""

from typing import Annotated

from pydantic import Field

from gridflock_broker.schema import Model, NonNegative, Probability

Tick = Annotated[int, Field(ge=0, lt=2**53)]

PLANT = -1
"""Stands for the plant at one end of a measurement or command path."""

_MASK = 2**64 - 1
_DRAW_BITS = 21
_DRAW_RANGE = 2**_DRAW_BITS


def mix(key: int, value: int) -> int:
    """Fold a value into a 64-bit key, with the SplitMix64 function of Steele, Lea and Flood."""
    z = (key + (value + 1) * 0x9E3779B97F4A7C15) & _MASK
    z = ((z ^ z >> 30) * 0xBF58476D1CE4E5B9) & _MASK
    z = ((z ^ z >> 27) * 0x94D049BB133111EB) & _MASK
    return z ^ z >> 31


class Window(Model):
    from_tick: Tick = 0
    until_tick: Tick | None = None

    def covers(self, tick: int) -> bool:
        return self.from_tick <= tick and (self.until_tick is None or tick < self.until_tick)


class Impairment(Window):
    """What one fault does to the messages sent on one path while it lasts."""

    key: int = 0
    """The hash of the seed, the fault's number and the path's two ends."""
    delay_ticks: NonNegative = 0
    jitter_ticks: NonNegative = 0
    loss: Probability = 0
    burst_ticks: Annotated[int, Field(ge=1)] = 1
    duplicate: Probability = 0

    def delays(self, tick: int) -> tuple[float, ...]:
        """The delay of each copy that arrives: none for a lost message, two for a duplicate."""
        bits = mix(self.key, tick)
        # Loss is decided for a block of ticks at once; the key staggers the blocks between paths.
        block = mix(~self.key, (tick + self.key) // self.burst_ticks)
        if block % _DRAW_RANGE < self.loss * _DRAW_RANGE:
            return ()
        if bits >> 2 * _DRAW_BITS & _DRAW_RANGE - 1 < self.duplicate * _DRAW_RANGE:
            return self._delay(bits), self._delay(bits >> _DRAW_BITS)
        return (self._delay(bits),)

    def _delay(self, bits: int) -> float:
        spread = 2 * (bits % _DRAW_RANGE) / _DRAW_RANGE - 1
        return max(0.0, self.delay_ticks + self.jitter_ticks * spread)


class Outage(Window):
    """The agent does nothing. After a crash it has lost its memory; after a freeze it has not."""

    crash: bool


class WrongDamping(Window):
    factor: NonNegative


class AgentFaults(Model):
    """One agent's own fault settings."""

    links: dict[int, tuple[Impairment, ...]] = Field(default_factory=dict)
    """By the neighbour that sends."""
    measurements: tuple[Impairment, ...] = ()
    outages: tuple[Outage, ...] = ()
    damping: tuple[WrongDamping, ...] = ()
