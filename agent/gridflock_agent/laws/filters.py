"""The arithmetic that the laws share.

Whatever takes a `Number` holds for floats and for NumPy arrays alike, so the batched simulator
runs the agents' own code.
"""

from typing import TYPE_CHECKING, Generic, TypeVar

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

Number = TypeVar("Number", float, "NDArray[np.float64]")


def clip(value: Number, low: "Number | float", high: "Number | float") -> Number:
    if isinstance(value, float) or isinstance(value, int):  # noqa: SIM101 (it is quicker)
        return low if value < low else high if value > high else value
    return value.clip(low, high)


def larger(a: Number, b: Number) -> Number:
    if isinstance(a, float):
        return a if a > b else b
    return a.__array_namespace__().maximum(a, b)  # type: ignore[no-any-return]


def anywhere(condition: "bool | NDArray[np.bool_]") -> bool:
    # Looking through its bytes takes a tenth of the time of an array's `any`.
    return condition if isinstance(condition, bool) else 1 in condition.tobytes()


def smoothing(T: float, time_constant_s: Number) -> Number:
    """The step of `relax` that makes it a first-order low-pass filter."""
    return T / (T + time_constant_s)


def relax(state: Number, towards: Number, step: "Number | float") -> Number:
    return state + step * (towards - state)


class LowPass(Generic[Number]):
    """Two equal first-order stages, which together pass far less of a swing than one."""

    def __init__(self, stage_s: float, start: Number) -> None:
        self._stage_s = stage_s
        self.between: Number = start
        self.value: Number = start

    def follow(self, sample: Number, T: float) -> Number:
        step = T / (T + self._stage_s)
        self.between = between = self.between + step * (sample - self.between)
        self.value = value = self.value + step * (between - self.value)
        return value

    def jump(self, by: Number) -> None:
        self.between, self.value = self.between + by, self.value + by
