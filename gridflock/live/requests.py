"""What an operator and the plant say to each other."""

from typing import Any, Literal

from pydantic import Field

from gridflock_broker.messages import Message
from gridflock_broker.topics import Token

Action = Literal["list", "add-fault", "clear-faults", "add-event"]


class Request(Message):
    id: Token
    action: Action
    entry: dict[str, Any] = Field(default_factory=dict)
    """A fault or an event as a scenario has it, with times counted from now."""
    numbers: tuple[int, ...] | None = None
    """The faults to clear; absent for all."""


class Reply(Message):
    id: Token
    error: str | None = None
    result: dict[str, Any] = Field(default_factory=dict)
