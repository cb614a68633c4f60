"""Splits a RAW file into its sections, which the format marks only by their order."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from gridflock_plant.cases.checks import check_size
from gridflock_plant.cases.network import CaseError
from gridflock_plant.cases.psse_records import Record, split

REVISIONS = range(30, 36)

# Each section, with the revisions that have it where not all do.
_ORDER = (
    ("bus", REVISIONS),
    ("load", REVISIONS),
    ("fixed shunt", REVISIONS[1:]),
    ("generator", REVISIONS),
    ("branch", REVISIONS),
    ("system switching device", (34, 35)),
    ("transformer", REVISIONS),
    ("area", REVISIONS),
    ("two-terminal DC", REVISIONS),
    ("VSC DC", REVISIONS),
    ("switched shunt", (30,)),
    ("impedance correction", REVISIONS),
    ("multi-terminal DC", REVISIONS),
    ("multi-section line", REVISIONS),
    ("zone", REVISIONS),
    ("inter-area transfer", REVISIONS),
    ("owner", REVISIONS),
    ("FACTS", REVISIONS),
    ("switched shunt", REVISIONS[1:]),
    ("GNE", REVISIONS[2:]),
    ("induction machine", REVISIONS[3:]),
)


@dataclass(frozen=True)
class Raw:
    revision: int
    base_mva: float
    frequency_hz: float | None
    sections: defaultdict[str, list[Record]]


def read_sections(text: str) -> Raw:
    lines = (
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if not line.lstrip().startswith("@!")
    )
    header = split(*next((each for each in lines if each[1].strip()), (1, "")))
    if header.text(0) == "1":
        raise CaseError(f"line {header.line}: holds changes to another case, not a whole case")
    if header.text(0) != "0":
        raise CaseError(f"line {header.line}: is not the first line of a PSS/E RAW file")
    revision = _revision(header)
    for _title in range(2):
        next(lines, None)
    records = (record for each in lines if (record := split(*each)).fields)
    names = [name for name, revisions in _ORDER if revision in revisions]
    frequency_hz = header.number(5, 0.0) or None
    return Raw(revision, header.number(1, 100.0), frequency_hz, _sections(records, names))


def _revision(header: Record) -> int:
    stamp = re.search(r"PSS\S{1,4}E[- ](\d\d)\b", header.comment or "")
    revision = header.integer(2, int(stamp[1]) if stamp else 0)
    if revision not in REVISIONS:
        raise CaseError(
            f"line {header.line}: the RAW revision, in field 3, is {revision or 'missing'}; "
            f"save the case as revision {REVISIONS[0]} to {REVISIONS[-1]}"
        )
    return revision


def _sections(records: Iterator[Record], names: list[str]) -> defaultdict[str, list[Record]]:
    sections: defaultdict[str, list[Record]] = defaultdict(list)
    current, is_open = 0, False
    for record in records:
        first = record.text(0)
        if first == "Q":
            return sections
        is_open = first != "0" or any(record.fields[1:])
        if not sections and (not is_open or first[:1].isalpha()):
            continue  # Solver settings may come before the buses.
        if is_open:
            sections[names[current]].append(record)
            check_size(len(sections["bus"]))
        elif (current := _next_section(record, names, current)) == len(names):
            return sections
    if is_open or current <= names.index("transformer"):
        raise CaseError(f"ends in the {names[current]} data; the file may be cut short")
    return sections


def _next_section(end: Record, names: list[str], current: int) -> int:
    """Some programs leave out an empty section, and only their comment shows it."""
    comment = " ".join((end.comment or "").upper().split())
    for index, name in enumerate(names):
        if f"END OF {name.upper()} DATA" in comment and index != current <= names.index("area"):
            raise CaseError(
                f"line {end.line}: says that it ends the {name} data, "
                f"but stands at the end of the {names[current]} data"
            )
    later = range(current + 1, len(names))
    return next((at for at in later if f"BEGIN {names[at].upper()} DATA" in comment), current + 1)
