"""Results in words and tables, the same on the terminal and on the page."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import attrs

from pipewarden._kernel.clock import time_text
from pipewarden._kernel.errors import listed
from pipewarden._kernel.json import plain
from pipewarden._kernel.results import Finding, Plan, Result
from pipewarden._report.places import current_candidates, current_place, layout_of, network_of
from pipewarden._report.survey import (
    CHANCES,
    SearchList,
    SearchPipe,
    by_urgency,
    is_running_leak,
    search_list,
    state,
)
from pipewarden.figures import Table

_NOUNS = {
    "sensor": "faulty sensor",
    "actuator": "faulty actuator",
    "feed": "stopped feed",
    "topology": "wrong valve state",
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


def counted(count: int, noun: str) -> str:
    """Write a number of things."""
    return f"{count} {noun if count == 1 else re.sub(r'(?<![aeou])y$', 'ie', noun) + 's'}"


def place_text(place: str | float | None) -> str:
    """Write an id, or a distance along a pipe."""
    if place is None or isinstance(place, str):
        return place or ""
    return f"{cell_text(place)} m" if abs(place) < 10_000 else f"{cell_text(place / 1000)} km"


def length_text(metres: float | None) -> str:
    """Write a length to walk."""
    if metres is None:
        return ""
    return f"{metres:.0f} m" if metres < 999.5 else f"{metres / 1000:.{int(metres < 99_950)}f} km"


def percent_text(share: float | None) -> str:
    """Write a probability, which is never rounded to nothing or to certainty."""
    if share is None:
        return ""
    if share < 0.001 or share >= 0.995:
        return "< 0.1 %" if share < 0.001 else "> 99 %"
    return f"{100 * share:.{int(share < 0.0995)}f} %"


def size_text(finding: Finding) -> str:
    """Write a finding's size to the digits that its standard deviation supports."""
    if not (size := cell_text(finding.size, 3)):
        return ""
    if finding.size is not None and 0 < (spread := finding.size_sd or 0) < math.inf:
        decimals = max(0, -math.floor(math.log10(spread / 3)))
        size = f"{finding.size:.{decimals}f} ± {spread:.{decimals}f}" if decimals < 7 else size
    return f"{size} {finding.unit or ''}".strip()


def volume_text(finding: Finding) -> str:
    """Write what a leak has lost so far, if the detector says."""
    volume = finding.details.get("volume_lost")
    text = cell_text(volume, 3) if isinstance(volume, int | float) else ""
    return text and f"{text} {finding.details.get('volume_unit', '')}".strip()


def _p_value(p: float | None) -> str:
    return "" if p is None else "< 1e-15" if p < 1e-15 else f"{p:.1g}"


def _noun(finding: Finding) -> str:
    noun = _NOUNS.get(finding.kind, finding.kind.replace("-", " "))
    return f"{state(finding)} {noun}" if state(finding) in ("repaired", "withdrawn") else noun


def describe(finding: Finding) -> str:
    """Say what and where a finding is, as in "leak of 2 L/s near p2"."""
    words, place = _noun(finding), current_place(finding)
    if finding.kind == "leak" and size_text(finding):
        words += f" of {size_text(finding)}"
    if finding.kind == "leak" and place is not None and place == finding.details.get("district"):
        return f"{words} in {place}"
    if place is not None:
        return f"{words} {'near' if finding.kind == 'leak' else 'at'} {place_text(place)}"
    return f"{words} ({finding.note})" if finding.note else words


def verdict(result: Result) -> str:
    """Sum a result up in a sentence, which leads with the largest running leak."""
    if not result.findings:
        return "Nothing could be judged." if result.inconclusive else "Nothing was found."
    first, *others = (finding for _, finding in by_urgency(result.findings))
    words, counts = describe(first), Counter(map(_noun, others))
    words = f"Found {'an' if words.startswith(tuple('aeiou')) else 'a'} {words}"
    if len(counts) > 2:
        return f"{words}, and {len(others)} other findings."
    rest = [
        counted(count, f"other {noun}" if noun == _noun(first) else noun)
        for noun, count in counts.items()
    ]
    return f"{', '.join([words, *rest[:-1]])}{', and ' if rest else ''}{''.join(rest[-1:])}."


def assurance(result: Result) -> str:
    """Say what judged the readings, and how often it cries wolf, or why it could not judge."""
    judged = " ".join(filter(None, [result.inconclusive, result.note, f"Method {result.method}"]))
    if result.case is not None:
        judged += f" on {result.case.network.name}, {result.case.readings.extent()}"
    if result.inconclusive and not result.findings:
        return f"{judged}."
    if result.pfa is None:
        return f"{judged}. It promises no false alarm rate."
    per = " per day" if result.causal else ""
    chance = f"at most {100 * result.pfa:g} %{per}"
    return f"{judged}. The chance of a false alarm is {chance}, under the method's assumptions."


def search_advice(search: SearchList) -> str:
    """Say how much pipe there is to survey."""
    if search.ranked:
        parts = [
            f"{length_text(metres)} for a {percent} % chance"
            for percent, metres in search.survey_length.items()
        ]
        return f"Survey {' and '.join(parts)} of finding it." if parts else ""
    if len(search.pipes) < 2:
        return ""
    extent = f" ({length_text(search.length)})" if search.length else ""
    return (
        f"It may be on any of {len(search.pipes)} pipes{extent}. "
        "They are unranked: the method gives no probabilities."
    )


def compact(title: str, rows: Sequence[Mapping[str, object]]) -> Table:
    """Return a table without the columns that are empty throughout."""
    keys = dict.fromkeys(key for row in rows for key in row)
    columns = [key for key in keys if any(cell_text(row.get(key)) for row in rows)]
    return Table(title, columns, [[cell_text(row.get(key)) for key in columns] for row in rows])


def _candidates_text(finding: Finding, search: SearchList) -> str:
    candidates = list(current_candidates(finding))
    if search.ranked or candidates in ([], [current_place(finding)]):
        return ""
    return listed([place_text(place) for place in candidates], 3)


def finding_row(finding: Finding, search: SearchList) -> dict[str, str]:
    """Return what is known of a finding, by the heading that it goes under."""
    place = current_place(finding)
    return {
        "Kind": finding.kind,
        "Location": place_text(place),
        "First placed at": place_text(finding.location)
        if place not in (None, finding.location)
        else "",
        "Size": size_text(finding),
        "Lost": volume_text(finding),
        **{f"Survey {c} %": length_text(search.survey_length.get(c)) for c in CHANCES},
        "p-value": _p_value(finding.p_value),
        "Start": time_text(finding.start),
        "Detected": time_text(finding.detected),
        "End": time_text(finding.end),
        "Candidates": _candidates_text(finding, search),
        "Note": finding.note,
    }


def findings_table(result: Result) -> Table:
    """Return the findings, the most urgent first, numbered as on the map and in the JSON."""
    layout = layout_of(network_of(result))
    rows = [
        {"#": number, **finding_row(finding, search_list(finding, layout))}
        for number, finding in by_urgency(result.findings)
    ]
    return compact("Findings", rows)


def pipe_row(pipe: SearchPipe) -> dict[str, str]:
    """Return what a crew reads about a pipe, by heading."""
    link = pipe.link
    return {
        "Rank": cell_text(pipe.rank),
        "Pipe": pipe.id,
        "Between": f"{link.start} and {link.end}" if link else "",
        "Diameter": f"{1000 * link.diameter:.0f} mm" if link and link.diameter else "",
        "Length": length_text(link.length or None) if link else "",
        "Chance": percent_text(pipe.probability),
        "Total length": length_text(pipe.cumulative_length or None),
        "Total chance": percent_text(pipe.cumulative_probability),
    }


def search_tables(
    result: Result, leaks: int = 3, pipes: int = 8, where: str = "--report and --findings list"
) -> Iterator[Table]:
    """Yield the first few pipes to search for the largest running leaks, and `where` all are."""
    layout = layout_of(network_of(result))
    running = [pair for pair in by_urgency(result.findings) if is_running_leak(pair[1])]
    for number, leak in running[:leaks]:
        search = search_list(leak, layout)
        if search.ranked or len(search.pipes) > 1:
            caption = search_advice(search)
            if len(search.pipes) > pipes:
                caption += f" {where} all {len(search.pipes)} pipes."
            shown = search.pipes[:pipes] if search.ranked or len(search.pipes) <= pipes else []
            table = compact(f"Pipes to search for leak {number}", [*map(pipe_row, shown)])
            yield attrs.evolve(table, caption=caption.strip())


def plan_verdict(plan: Plan) -> str:
    """Sum a placement up in a sentence."""
    on = f" on {plan.network.name}" if plan.network else ""
    return f"A layout of {counted(len(plan.sensors), 'sensor')}{on}."


def metrics_table(plan: Plan) -> Table:
    """Return a placement's metrics, each with its meaning if the method gives one."""
    rows = [
        {"Name": name, "Value": value, "Meaning": plan.meanings.get(key)}
        for key, metric in plan.metrics.items()
        for name, value in _flat({key: metric})
    ]
    return compact("Metrics", rows)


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
