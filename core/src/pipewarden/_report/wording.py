"""Results in words and tables, the same on the terminal and on the page."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

from pipewarden._kernel.clock import time_text
from pipewarden._kernel.errors import listed
from pipewarden._kernel.json import plain
from pipewarden._kernel.results import Finding, Plan, Result
from pipewarden.figures import Table

_HEADLINES = {
    "leak": "a leak",
    "sensor": "a faulty sensor",
    "anomaly": "an anomaly",
    "actuator": "a faulty actuator",
    "topology": "a valve in another state than believed",
}


def cell_text(value: object, digits: int = 4) -> str:
    """Write a value for people: few digits, and nothing for what is unknown."""
    value = plain(value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        whole = math.floor(math.log10(abs(value))) + 1 if value else 0
        return f"{value:.0f}" if digits < whole < 10 else f"{value:.{digits}g}"
    if isinstance(value, list):
        return listed([cell_text(item) for item in value], 8)
    if isinstance(value, dict):
        return listed([f"{key}: {cell_text(item)}" for key, item in value.items()], 8)
    return "" if value is None else str(value)


def _place(place: str | float | None) -> str:
    return place if isinstance(place, str) else "" if place is None else f"{cell_text(place)} m"


def _size(finding: Finding) -> str:
    if not (size := cell_text(finding.size, 3)):
        return ""
    if finding.size is not None and 0 < (spread := finding.size_sd or 0) < math.inf:
        decimals = max(0, -math.floor(math.log10(spread / 3)))
        size = f"{finding.size:.{decimals}f} ± {spread:.{decimals}f}" if decimals < 7 else size
    return f"{size} {finding.unit or ''}".strip()


def _p_value(p: float | None) -> str:
    return "" if p is None else "< 1e-15" if p < 1e-15 else f"{p:.1g}"


def verdict(result: Result) -> str:
    """Sum a result up in a sentence."""
    if not result.findings:
        return "Nothing was found."
    first, count = result.findings[0], len(result.findings)
    words = _HEADLINES.get(first.kind, first.kind.replace("-", " "))
    if first.kind == "leak" and _size(first):
        words += f" of {_size(first)}"
    if first.location is not None:
        words += f" {'near' if first.kind == 'leak' else 'at'} {_place(first.location)}"
    elif first.note:
        words += f" ({first.note})"
    if count == 1:
        return f"Found {words}."
    return f"{count} findings; the {'first' if result.causal else 'strongest'} is {words}."


def assurance(result: Result) -> str:
    """Say what judged the readings, and how often it cries wolf."""
    judged = f"{result.note} Method {result.method}".strip()
    if result.case is not None:
        judged += f" on {result.case.network.name}, {result.case.readings.extent()}"
    if result.pfa is None:
        return f"{judged}. It promises no false alarm rate."
    per = " per day" if result.causal else ""
    return f"{judged}. The chance of a false alarm is at most {100 * result.pfa:g} %{per}."


def compact(title: str, rows: Sequence[Mapping[str, object]]) -> Table:
    """Return a table without the columns that are empty throughout."""
    keys = dict.fromkeys(key for row in rows for key in row)
    columns = [key for key in keys if any(cell_text(row.get(key)) for row in rows)]
    return Table(title, columns, [[cell_text(row.get(key)) for key in columns] for row in rows])


def findings_table(result: Result) -> Table:
    """Return the findings, numbered as on the map."""
    rows = [
        {
            "#": number,
            "Kind": finding.kind,
            "Location": _place(finding.location),
            "Size": _size(finding),
            "p-value": _p_value(finding.p_value),
            "Start": time_text(finding.start),
            "Detected": time_text(finding.detected),
            "End": time_text(finding.end),
            "Candidates": listed([_place(place) for place in finding.candidates], 3)
            if list(finding.candidates) != [finding.location]
            else "",
            "Note": finding.note,
        }
        for number, finding in enumerate(result.findings, start=1)
    ]
    return compact("Findings", rows)


def plan_verdict(plan: Plan) -> str:
    """Sum a placement up in a sentence."""
    count, on = len(plan.sensors), f" on {plan.network.name}" if plan.network else ""
    return f"A layout of {count} sensor{'s' * (count != 1)}{on}."


def _flat(values: Mapping[str, object], prefix: str = "") -> Iterator[list[str]]:
    for key, value in values.items():
        name = f"{prefix}{key}".replace("_", " ")
        if isinstance(value, Mapping) and 0 < len(value) <= 12:
            yield from _flat(value, f"{name}: ")
        else:
            yield [name, cell_text(value) or "none"]


def values_table(title: str, values: Mapping[str, object]) -> Table:
    """Return named values, such as metrics or options, one to a row."""
    return Table(title, ["Name", "Value"], list(_flat(values)))
