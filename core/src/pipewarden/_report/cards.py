"""Each finding in full, as it opens beside the map and prints as a job sheet."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from pipewarden._kernel.layout import Layout
from pipewarden._kernel.results import Finding, Result
from pipewarden._report import places, wording
from pipewarden._report.drawing import shade
from pipewarden._report.survey import CHANCES, by_urgency, search_list

_SAID_ELSEWHERE = ("Kind", "Location", "Candidates", *(f"Survey {c} %" for c in CHANCES))
_SHEET_ROWS = 18
"""The pipes that fit on a job sheet of A4 or Letter paper."""


def cards(result: Result) -> Iterator[dict[str, Any]]:
    """Yield a card for each finding, the most urgent first."""
    layout = places.layout_of(places.network_of(result))
    for number, finding in by_urgency(result.findings):
        yield {"number": number, "finding": finding, **_card(finding, layout)}


def _card(finding: Finding, layout: Layout) -> dict[str, Any]:
    search, title = search_list(finding, layout), wording.describe(finding)
    facts = wording.finding_row(finding, search)
    if finding.kind == "leak":
        del facts["Size"]
    candidates = [wording.place_text(place) for place in places.current_candidates(finding)]
    table = wording.compact("", [wording.pipe_row(pipe) for pipe in search.pipes])
    return {
        "title": title[:1].upper() + title[1:],
        "facts": {key: text for key, text in facts.items() if text and key not in _SAID_ELSEWHERE},
        "advice": re.sub(
            r"(?<=\d) (?=%|k?m\b)", "\N{NO-BREAK SPACE}", wording.search_advice(search)
        ),
        "candidates": candidates if len(candidates) > 1 and not search.pipes else [],
        "columns": table.columns,
        "rows": [
            (layout.link_index.get(pipe.id), shade(pipe), cells)
            for pipe, cells in zip(search.pipes, table.rows, strict=True)
        ],
        "sheet_rows": _SHEET_ROWS,
    }
