"""One date or time of day, in the forms that people and spreadsheets write."""

from __future__ import annotations

import re
from functools import lru_cache

_NAME = r"[^\W\d_]{3,10}\.?"
_DATE = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[,.]? )?"
    r"(?P<date>\d{1,4}(?P<mark>[-/.]) ?\d{1,2}(?P=mark) ?\d{1,4}\.?"
    rf"|\d{{1,2}}(?:st|nd|rd|th|\.)?[-/ ]?{_NAME}[-/, ]*(?:\d{{4}}|\d\d)"
    rf"|{_NAME} \d{{1,2}}(?:st|nd|rd|th)?,? \d{{4}}"
    r"|(?:19|20)\d\d[01]\d[0-3]\d(?=[-t_ ]\d|[0-2]\d[0-5]\d(?:[0-5]\d)?(?!\d)|$))"
)
_CLOCK = (
    r"(?P<hour>\d{1,6}(?=:)|\d{1,2}(?=(?:\d\d){0,2}(?!\d)))(?:[:.h]?(?P<minute>[0-5]\d)"
    r"(?:[:.]?(?P<second>[0-5]\d(?:[.,]\d+|(?<=:\d\d):\d{3})?))?)? ?(?:(?P<half>[ap])\.?m\.?)?"
)
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2}
_ZONES |= {"bst": 1, "eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5}
_ZONES |= {"mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ZONE = rf" ?(?P<zone>{'|'.join(_ZONES)})? ?(?P<offset>[-+]\d\d?(?::?\d\d)?)?"
_STAMP = re.compile(rf"{_DATE}(?:(?:,? |[-t_:]|(?<=\d{{8}}))(?P<clock>\d.*))?")
_YEAR_LAST = re.compile(r"(\w{3} \w{3} \d+) (\d+:.*) (\d{4})")
_CLOCK_AND_ZONE = re.compile(_CLOCK + _ZONE)
_MONTHS = (
    *("jan gen ene", "feb fév fev", "mar mär mrz mrt", "apr avr abr", "may mai mei mag"),
    *("jun juin giu", "jul juil lug", "aug aoû ago", "sep set", "oct okt ott out", "nov"),
    "dec dez déc dic",
)


def _normal(text: str) -> str:
    text = " ".join(text[:80].casefold().split()).removeprefix("'").partition("[")[0]
    java = _YEAR_LAST.fullmatch(text)
    return f"{java[1]} {java[3]} {java[2]}" if java else text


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
    second = float((match["second"] or "0").replace(",", ".").replace(":", "."))
    offset = 3600.0 * _ZONES[match["zone"]] if match["zone"] else None
    if written := match["offset"]:
        hours, minutes = divmod(
            int(written[1:].replace(":", "").ljust(len(written[:3]) + 1, "0")), 100
        )
        offset = (3600.0 * hours + 60 * minutes) * (-1 if written[0] == "-" else 1)
    return 3600 * hour + 60 * int(match["minute"] or 0) + second, offset


def stated_offset(heading: str) -> float | None:
    """Return the offset from UTC in a heading such as `time (UTC)` or `Date Time, GMT+01:00`."""
    zone = re.search(r"(?i)(?<![a-z])(utc|gmt)(?![a-z]) ?([-+] ?\d\d?(:?\d\d)?)?", heading)
    # Windows calls a zone "(UTC+01:00) Amsterdam, Berlin" all year, whatever its clocks show.
    if zone and re.match(r"\) *[A-Z][a-z]+(,| Time|$)", heading[zone.end() :]):
        return None
    clock = clock_seconds(f"0:00 utc{(zone[2] or '').replace(' ', '')}") if zone else None
    return clock[1] if clock else None


def _month_named(text: str) -> int | None:
    words = re.findall(r"[^\W\d_]{3,}", text)
    for number, starts in enumerate(_MONTHS, start=1):
        if words and words[0].startswith(tuple(starts.split())):
            return number
    return None


def date_fields(text: str) -> str:
    """Return a date as three numbers with spaces; with a named month, the year comes first."""
    parts = re.findall(r"\d+", text)
    if len(parts) == 1:
        return f"{parts[0][:4]} {parts[0][4:6]} {parts[0][6:]}"
    if len(parts) == 2:
        century = "" if len(parts[1]) > 2 else "20" if parts[1] < "70" else "19"
        return f"{century}{parts[1]} {_month_named(text) or 0} {parts[0]}"
    return " ".join(parts)
