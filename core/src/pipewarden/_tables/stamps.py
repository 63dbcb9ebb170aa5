"""One date or time of day, in the forms that people and spreadsheets write."""

from __future__ import annotations

import calendar
import re
from datetime import date
from functools import lru_cache

from pipewarden._kernel.clock import EPOCH

_NAME = r"[^\W\d_]{3,10}\.?"
_DATE = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[,.]? )?"
    r"(?P<date>\d{1,4}(?P<mark>[-/.]) ?\d{1,2}(?P=mark) ?\d{1,4}\.?"
    rf"|\d{{1,2}}(?:st|nd|rd|th|\.)?[-/ ]?{_NAME}[-/, ]*(?:\d{{4}}|\d\d)"
    rf"|{_NAME} \d{{1,2}}(?:st|nd|rd|th)?,? \d{{4}}"
    r"|(?:19|20)\d\d[01]\d[0-3]\d(?=[t_ ]\d|$))"
)
_CLOCK = (
    r"(?P<hour>\d{1,6}(?=:)|\d{1,2}(?=(?:\d\d){0,2}(?!\d)))(?:[:.h]?(?P<minute>[0-5]\d)"
    r"(?:[:.]?(?P<second>[0-5]\d(?:[.,]\d+)?))?)? ?(?:(?P<half>[ap])\.?m\.?)?"
)
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2}
_ZONES |= {"bst": 1, "eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5}
_ZONES |= {"mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ZONE = rf" ?(?P<zone>{'|'.join(_ZONES)})?(?P<offset>[-+]\d\d?(?::?\d\d)?)?"
_STAMP = re.compile(rf"{_DATE}(?:(?:,? |[t_:])(?P<clock>\d.*))?")
_CLOCK_AND_ZONE = re.compile(_CLOCK + _ZONE)
_MONTHS = (
    *("jan gen ene", "feb fév fev", "mar mär mrz mrt", "apr avr abr", "may mai mei mag"),
    *("jun juin giu", "jul juil lug", "aug aoû ago", "sep set", "oct okt ott out", "nov"),
    "dec dez déc dic",
)


def _normal(text: str) -> str:
    return " ".join(text[:80].casefold().split()).removeprefix("'")


def looks_like_date(text: str) -> bool:
    """Tell whether the text has the form of a date, with or without a time of day."""
    match = _STAMP.fullmatch(_normal(text))
    return bool(match and (not re.search(_NAME, match["date"]) or _month_named(match["date"])))


def looks_like_clock(text: str) -> bool:
    """Tell whether the text has the form of a time of day, or of elapsed hours and minutes."""
    return ":" in text and clock_seconds(text) is not None


def split_stamp(text: str) -> tuple[str, str] | None:
    """Return the date and the time of day, which may be empty."""
    match = _STAMP.fullmatch(_normal(text))
    return (match["date"], match["clock"] or "") if match else None


@lru_cache(maxsize=4096)
def clock_seconds(text: str) -> tuple[float, float | None] | None:
    """Return the seconds since midnight, and the offset from UTC in seconds if one is given."""
    match = _CLOCK_AND_ZONE.fullmatch(_normal(text) or "0")
    if not match:
        return None
    hour = int(match["hour"])
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (match["half"] == "p")
    second = float((match["second"] or "0").replace(",", "."))
    offset = 3600.0 * _ZONES[match["zone"]] if match["zone"] else None
    if written := match["offset"]:
        hours, minutes = divmod(
            int(written[1:].replace(":", "").ljust(len(written[:3]) + 1, "0")), 100
        )
        offset = (3600.0 * hours + 60 * minutes) * (-1 if written[0] == "-" else 1)
    return 3600 * hour + 60 * int(match["minute"] or 0) + second, offset


def _month_named(text: str) -> int | None:
    words = re.findall(r"[^\W\d_]{3,}", text)
    for number, starts in enumerate(_MONTHS, start=1):
        if words and words[0].startswith(tuple(starts.split())):
            return number
    return None


def date_seconds(text: str, order: str) -> float | None:
    """Return midnight of a date in seconds since `EPOCH`, or `None` if there is no such day."""
    parts = re.findall(r"\d+", text)
    if len(parts) == 1:
        year, month, day = parts[0][:4], int(parts[0][4:6]), int(parts[0][6:])
    elif len(parts) == 2:
        year, month, day = parts[1], _month_named(text) or 0, int(parts[0])
    elif len(parts[0]) == 4 or order == "year-first":
        year, month, day = parts[0], int(parts[1]), int(parts[2])
    else:
        first, second = int(parts[0]), int(parts[1])
        year, (day, month) = parts[2], (first, second) if order == "day-first" else (second, first)
    full = int(year) + (0 if len(year) != 2 else 2000 if int(year) < 70 else 1900)
    if not (1800 < full < 2300 and 1 <= month <= 12):
        return None
    if not 1 <= day <= calendar.monthrange(full, month)[1]:
        return None
    return (date(full, month, day) - EPOCH.date()).days * 86_400.0
