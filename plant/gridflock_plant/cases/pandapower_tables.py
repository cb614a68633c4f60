"""The tables in a file from `pandapower.to_json`, read as plain data.

pandapower's own loader imports whichever classes the file names, so it is not used.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from gridflock_plant.cases.checks import whole
from gridflock_plant.cases.network import CaseError, quoted


@dataclass(frozen=True)
class Row:
    place: str
    index: int
    cells: dict[str, Any]

    def number(self, column: str, default: float | None = None) -> float:
        value = self.cells.get(column)
        if isinstance(value, dict):  # How NumPy's scalars are saved.
            value = value.get("_object")
        if value is None or (isinstance(value, float) and math.isnan(value)):
            if default is None:
                raise CaseError(f"{self.place}: {column} is missing")
            return default
        try:
            return float(value)
        except (TypeError, ValueError, OverflowError):
            raise CaseError(
                f"{self.place}: {column}, {quoted(str(value))}, is not a number"
            ) from None

    def positive(self, column: str, default: float | None = None) -> float:
        if not 1e-12 < (value := self.number(column, default)) < 1e12:
            raise CaseError(f"{self.place}: {column} is {value:g}; it must be a positive number")
        return value

    def integer(self, column: str) -> int:
        return whole(self.number(column), f"{self.place}: {column}")

    def flag(self, column: str, default: bool = False) -> bool:
        return bool(self.number(column, default))


class Tables:
    def __init__(self, text: str) -> None:
        document = _parse(text)
        net = document.get("_object") if document.get("_class") == "pandapowerNet" else None
        if not isinstance(net, dict):
            raise CaseError("is not a network saved by to_json of pandapower 2 or later")
        self.settings = Row("the network", 0, net)

    def rows(self, name: str) -> Iterator[Row]:
        if (table := self.settings.cells.get(name)) is None:
            return
        try:
            frame = _parse(table["_object"])
            for index, values in zip(frame["index"], frame["data"], strict=True):
                cells = dict(zip(frame["columns"], values, strict=True))
                yield Row(f"{name} {index}", whole(index, f"an index of {name}"), cells)
        except (CaseError, KeyError, OverflowError, TypeError, ValueError):
            raise CaseError(f"the {name} table is damaged") from None

    def in_service(self, name: str) -> Iterator[Row]:
        return (row for row in self.rows(name) if row.flag("in_service", default=True))


def _parse(text: str) -> dict[str, Any]:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise CaseError(f"line {error.lineno}: is not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise CaseError("is JSON that no network would be saved as") from None
    return document if isinstance(document, dict) else {}
