"""What all parts of a scenario have in common."""

import math
from typing import Annotated, Any

from pydantic import ConfigDict, Field, model_validator
from pydantic_core import PydanticCustomError

from gridflock_broker.errors import suggestion
from gridflock_broker.schema import Model

Seconds = Annotated[float, Field(ge=0, le=1e9)]
Megawatts = Annotated[float, Field(ge=-1e6, le=1e6)]
PositiveMegawatts = Annotated[float, Field(gt=0, le=1e6)]


class Section(Model):
    model_config = ConfigDict(strict=True)

    @model_validator(mode="before")
    @classmethod
    def _has_known_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                hint = suggestion(str(key), cls.model_fields)
                raise PydanticCustomError(
                    "unknown_key", "unknown key; {hint}", {"key": key, "hint": hint}
                )
        return data


def first_tick(time_s: float, period_s: float) -> int:
    """The first tick that begins at or after a time, allowing for rounding."""
    return math.ceil(time_s / period_s - 1e-6)
