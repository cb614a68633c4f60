"""A user's own class, from a Python file."""

import sys
from pathlib import Path
from types import ModuleType
from typing import Annotated, Literal

from pydantic import Field, JsonValue

from gridflock_agent.hardware.actuators.base import Actuator
from gridflock_broker.errors import InputError
from gridflock_broker.schema import Section
from gridflock_broker.textfiles import read_text

SIZE_LIMIT_MB = 1


class CustomSettings(Section):
    kind: Literal["python"]
    file: Annotated[str, Field(min_length=1)]
    class_name: str
    options: dict[str, JsonValue] = Field(default_factory=dict)
    """The keyword arguments of the class."""

    def source(self) -> str:
        return read_text(Path(self.file), SIZE_LIMIT_MB)

    def open(self) -> Actuator:
        # Registered as a module, because dataclasses and pickle look their classes up there.
        module = sys.modules["gridflock_user_actuator"] = ModuleType("gridflock_user_actuator")
        module.__file__ = self.file
        exec(compile(self.source(), self.file, "exec"), vars(module))
        kind = getattr(module, self.class_name, None)
        if not (isinstance(kind, type) and issubclass(kind, Actuator)):
            raise InputError(
                f"{self.file}: has no class {self.class_name} with apply() and make_safe()"
            )
        return kind(**self.options)
