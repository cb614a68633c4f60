"""pydantic's findings in plain words."""

from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError
from pydantic_core import ErrorDetails

from gridflock.scenario.places import Keys, Mistake
from gridflock_broker.errors import suggestion

T = TypeVar("T")

_WORDING = {
    "missing": "is missing",
    "finite_number": "must be a finite number",
    "float_type": "must be a number",
    "int_type": "must be a whole number",
    "bool_type": "must be true or false",
    "string_type": "must be text in quotes",
    "list_type": "must be a list; a list of tables is written with double brackets",
    "model_type": "must be a table",
    "model_attributes_type": "must be a table",
    "greater_than": "must be more than {gt:g}",
    "greater_than_equal": "must be at least {ge:g}",
    "less_than": "must be less than {lt:g}",
    "less_than_equal": "must be at most {le:g}",
    "too_long": "may have at most {max_length} entries",
    "too_short": "needs at least {min_length} entries",
}


def validated(kind: TypeAdapter[T], data: object) -> T:
    """Raise a `Mistake` for the first thing that is wrong."""
    try:
        return kind.validate_python(data)
    except ValidationError as error:
        raise _mistake(error.errors()[0], data) from None


def _mistake(error: ErrorDetails, data: object) -> Mistake:
    keys, context = _keys(error["loc"], data), error.get("ctx", {})
    match error["type"]:
        case "unknown_key":
            return Mistake(error["msg"], (*keys, str(context["key"])))
        case "union_tag_not_found":
            return Mistake("is missing", (*keys, "kind"))
        case "union_tag_invalid":
            kinds = context["expected_tags"].replace("'", "").split(", ")
            hint = suggestion(context["tag"], kinds)
            return Mistake(f"unknown kind {context['tag']!r}; {hint}", (*keys, "kind"))
        case "value_error":
            return Mistake(str(context["error"]), keys)
    known = _WORDING.get(error["type"])
    cause = known.format(**context) if known else error["msg"].replace("Input should", "must")
    if isinstance(error["input"], str | int | float):
        cause += f", not {error['input']!r:.60}"
    return Mistake(cause, keys)


def _keys(location: Keys, data: Any) -> Keys:
    """Leave out the steps that are pydantic's choice of a `kind`, and not keys."""
    keys = []
    for key in location:
        if isinstance(data, Mapping) and key == data.get("kind"):
            data = {**data, "kind": None}
            continue
        keys.append(key)
        data = data.get(key) if isinstance(data, Mapping) else data
        if isinstance(data, list) and isinstance(key, int):
            data = data[key]
    return tuple(keys)
