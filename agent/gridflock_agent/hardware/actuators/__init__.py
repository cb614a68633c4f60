"""The kinds of actuator. A new one is a file with a `Section` that can `open`, listed here."""

from typing import Annotated

from pydantic import Field

from gridflock_agent.hardware.actuators.custom import CustomSettings
from gridflock_agent.hardware.actuators.pwm import PwmSettings
from gridflock_agent.hardware.actuators.register import RegisterSettings
from gridflock_agent.hardware.actuators.relays import RelaySettings

ActuatorSettings = Annotated[
    PwmSettings | RelaySettings | RegisterSettings | CustomSettings, Field(discriminator="kind")
]
