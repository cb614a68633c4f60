"""The part of a law that needs no neighbour: estimate the injection, then balance the bus.

Functions that take `Number` hold for floats and for NumPy arrays alike, so the batched simulator
runs this same arithmetic.
"""

from collections.abc import Container
from typing import TYPE_CHECKING, TypeVar

from gridflock_agent.config import BusConfig, Link
from gridflock_agent.laws.base import Reading

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

Number = TypeVar("Number", float, "NDArray[np.float64]")


def injection(
    M: Number, D: Number, T: float, omega: Number, omega_before: Number, out: Number, d: Number
) -> Number:
    """P_in from the swing equation: the paper's r substitution, sampled."""
    return M * (omega - omega_before) / T + D * omega + out + d


def smoothing(T: float, time_constant_s: Number) -> Number:
    """The step of `relax` that makes it a first-order low-pass filter."""
    return T / (T + time_constant_s)


def relax(state: Number, towards: Number, step: "Number | float") -> Number:
    return state + step * (towards - state)


def clip(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


class Bus:
    """The estimator and the load of one bus."""

    def __init__(self, config: BusConfig) -> None:
        self._config = config
        self._neighbours = list(config.links)
        self._omega: float | None = None
        self._p: float | None = None
        self._d: float | None = None

    def estimate(self, reading: Reading, live: Container[int]) -> float:
        """p, the power that the load and the live links must carry away."""
        T, omega, flows, d, D = reading
        before = omega if self._omega is None else self._omega
        p = injection(self._config.inertia, D, T, omega, before, sum(flows.values()), d)
        if self._config.gains.filter_s and self._p is not None:
            p = relax(self._p, p, smoothing(T, self._config.gains.filter_s))
        self._omega, self._p = omega, p
        # Both ends of a silent link take its flow as given, and so agree without talking.
        for j in self._neighbours:
            if j not in live:
                p -= flows[j]
        return p

    def balance(self, reading: Reading, Y: float, q: float, mu: float) -> tuple[float, float]:
        """Solve d + Y mu = q with d = clip(inverse of c' at mu + kappa omega), for (d, mu).

        The `mu` passed in stands where the equation leaves it free.
        """
        load, gains = self._config.load, self._config.gains
        droop = gains.frequency_weight * reading.omega
        d = load.solve(1, Y, q + Y * droop) if load else 0.0
        if Y:
            mu = (q - d) / Y
        elif load:
            mu = load.marginal_cost(d) - droop
        if abs(mu) > gains.price_cap:
            # In a shortage mu would wind up without bound, and take as long to come back.
            mu = clip(mu, -gains.price_cap, gains.price_cap)
            d = load.at_price(mu + droop) if load else 0.0
        if load and gains.filter_s and self._d is not None:
            d = load.clip(relax(self._d, d, smoothing(reading.elapsed_s, gains.filter_s)))
        self._d = d
        return d, mu


class FlowLimits:
    """A line's limits, moved so that they bind on the real flow and not on the virtual one."""

    def __init__(self, link: Link, filter_s: float) -> None:
        self._filter_s = filter_s
        self._low = -float("inf") if link.low_pu is None else link.low_pu
        self._high = float("inf") if link.high_pu is None else link.high_pu
        self.reset()

    def reset(self) -> None:
        self._offset, self.low, self.high = 0.0, self._low, self._high

    def observe(self, real: float, virtual: float, T: float) -> None:
        offset = relax(self._offset, real - virtual, smoothing(T, self._filter_s))
        # Bounded, or it would wind up on a limit that cannot be met.
        span = self._high - self._low
        self._offset = clip(offset, -span, span)
        self.low, self.high = self._low - self._offset, self._high - self._offset
