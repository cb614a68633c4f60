"""A set point in a Modbus holding register."""

from typing import Literal, Self

from pydantic import model_validator

from gridflock_agent.hardware.modbus import Client, Register, Server


class RegisterSettings(Server):
    kind: Literal["modbus"]
    setpoint: Register
    readback: Register | None = None
    """Where the device says what it really does, on the same scale. By default the set point."""
    low: float
    high: float
    """The register's values at the bus's least and greatest consumption."""
    safe: float

    @model_validator(mode="after")
    def _can_be_written(self) -> Self:
        if self.setpoint.table != "holding":
            raise ValueError("the set point must be a holding register")
        if self.low == self.high:
            raise ValueError("low and high must differ")
        for value in (self.low, self.high, self.safe):
            self.setpoint.encode(value)
        return self

    def open(self) -> "Setpoint":
        return Setpoint(self)


class Setpoint:
    def __init__(self, settings: RegisterSettings) -> None:
        self._settings, self._client = settings, Client(settings)

    def apply(self, level: float) -> float:
        settings = self._settings
        span = settings.high - settings.low
        self._client.write(settings.setpoint, settings.low + level * span)
        [actual] = self._client.read([settings.readback or settings.setpoint])
        return (actual - settings.low) / span

    def make_safe(self) -> None:
        self._client.write(self._settings.setpoint, self._settings.safe)
