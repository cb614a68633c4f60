"""A GPIO pin whose duty cycle is the level."""

from typing import Annotated, Literal

from pydantic import Field

from gridflock_agent.hardware.settings import Pin, library
from gridflock_broker.schema import Section


class PwmSettings(Section):
    kind: Literal["pwm"]
    pin: Pin
    frequency_hz: Annotated[int, Field(ge=1, le=10_000)] = 200
    active_high: bool = True

    def open(self) -> "Pwm":
        return Pwm(self)


class Pwm:
    def __init__(self, settings: PwmSettings) -> None:
        self._output = library("gpiozero", "gpio").PWMOutputDevice(
            settings.pin, active_high=settings.active_high, frequency=settings.frequency_hz
        )

    def apply(self, level: float) -> float:
        self._output.value = level
        # Read back, because some pin drivers keep only whole percents.
        return float(self._output.value)

    def make_safe(self) -> None:
        self._output.off()
