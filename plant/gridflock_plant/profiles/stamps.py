"""One timestamp: a date, a time of day or both, with or without a zone."""

import re
from datetime import date
from typing import Literal, NamedTuple

DateOrder = Literal["day-first", "month-first"]

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for length in (3, 4, None)
}
_STAMP = re.compile(
    r"""
    (?:
        (?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ )?
        (?P<first>\d{4}|\d\d?|[a-z]{3,9}) (?:st|nd|rd|th)? [-/.\ ]\ ?
        (?P<second>\d\d?|[a-z]{3,9}) (?:st|nd|rd|th)? [-/.,\ ]\ ?
        (?P<third>\d{4}|\d\d?) (?:$|t|,?\ |_)
    )?
    (?:
        (?P<hour>\d{1,3}) : (?P<minute>[0-5]\d) (?::(?P<second_of_minute>[0-5]\d))?
        (?:[.,](?P<fraction>\d{1,9}))?
        \ ?(?P<half>[ap]\.?m\.?)?
        \ ?(?P<zone>[a-z]{1,5})?
        \ ?(?:(?P<sign>[+-])(?P<zone_hour>\d\d?)(?::?(?P<zone_minute>[0-5]\d))?)?
    )?
    """,
    re.VERBOSE | re.ASCII,
)
_COMPACT = re.compile(
    r"((?:19|20)\d\d)(\d\d)(\d\d)[t _]?(\d\d)(\d\d)(\d\d)?(?!\d)(.*)", re.ASCII | re.DOTALL
)
NS_PER_S = 10**9
_NS_PER_DAY = 86_400 * NS_PER_S


class Stamp(NamedTuple):
    date: tuple[str, str, str] | None
    """As written, since the order of day and month is a matter for the whole column."""
    clock_ns: int
    """Since midnight, less the zone's offset."""
    zone: str
    """The zone's name, which is "utc" whenever the offset is known, or blank."""

    def instant_ns(self, order: DateOrder) -> int | None:
        """None if there is no such date in this order."""
        if self.date is None:
            return self.clock_ns
        first, second, third = self.date
        if len(first) == 4 and first.isdigit():
            year, month, day = first, second, third
        elif first.isalpha() or (order == "month-first" and second.isdigit()):
            month, day, year = first, second, third
        else:
            day, month, year = first, second, third
        try:
            full_year = int(year) + (2000 if len(year) <= 2 else 0)
            days = date(full_year, _MONTHS.get(month) or int(month), int(day)).toordinal()
        except ValueError:
            return None
        return days * _NS_PER_DAY + self.clock_ns


def parse_stamp(cell: str) -> Stamp | None:
    text = " ".join(cell.lower().split())
    if compact := _COMPACT.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}{}".format(*compact.groups("00"))
    found = _STAMP.fullmatch(text)
    if not text or not found:
        return None
    day = (found["first"], found["second"], found["third"]) if found["first"] else None
    if day and not all(part.isdigit() or part in _MONTHS for part in day):
        return None
    hour, minute, second = (int(found[key] or 0) for key in ("hour", "minute", "second_of_minute"))
    if found["fraction"] and not found["second_of_minute"]:
        hour, minute, second = 0, hour, minute  # A spreadsheet's mm:ss.0
    if hour > (12 if found["half"] else 24 if day else 999):
        return None
    if found["half"]:
        hour = hour % 12 + (12 if found["half"].startswith("p") else 0)
    offset_min = 60 * int(found["zone_hour"] or 0) + int(found["zone_minute"] or 0)
    minute += offset_min if found["sign"] == "-" else -offset_min
    fraction_ns = int((found["fraction"] or "").ljust(9, "0"))
    zone = "utc" if found["sign"] or found["zone"] in ("z", "gmt") else found["zone"] or ""
    return Stamp(day, (3600 * hour + 60 * minute + second) * NS_PER_S + fraction_ns, zone)


def is_stamp(cell: str) -> bool:
    return parse_stamp(cell) is not None
