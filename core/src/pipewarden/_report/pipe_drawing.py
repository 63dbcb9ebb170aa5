"""The geometry of a single pipe's drawing, in per cent of its length from the upstream end."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from pipewarden._kernel.channel import Channel
from pipewarden._kernel.layout import Layout
from pipewarden._kernel.results import Finding
from pipewarden._report import places
from pipewarden._report.axes import Axis
from pipewarden._report.survey import by_urgency
from pipewarden._report.wording import place_text

_LABEL_ROOM = 6.0
"""The per cent of the drawing that a sensor's name needs."""


def pipe_drawing(
    length: float, channels: Sequence[Channel], findings: Sequence[Finding]
) -> dict[str, Any]:
    """Lay out the pipe with its distances, sensors and findings."""

    def percent(place: str | float | None) -> float | None:
        metres = places.metres_along(place)
        return None if metres is None else round(100 * min(max(metres / length, 0.0), 1.0), 2)

    stations = defaultdict(list)
    for channel in channels:
        if (x := percent(channel.at)) is not None:
            stations[x].append(channel.id)
    sensors, labelled = [], -_LABEL_ROOM
    for x, ids in sorted(stations.items()):
        labelled = x if x - labelled >= _LABEL_ROOM else labelled
        sensors.append((x, ids, labelled == x))
    marks = []
    pinned: list[float] = []
    for number, finding in by_urgency(findings):
        sensor = places.site(finding, Layout((), ()), channels)
        x = percent(sensor.at if isinstance(sensor, Channel) else places.current_place(finding))
        stretch = [percent(end) for end in places.interval(finding) or ()]
        rivals = [] if sensor else [*map(percent, places.current_candidates(finding))]
        if x is not None:
            others = [rival for rival in rivals if rival not in (None, x)]
            marks.append((number, finding, x, pinned.count(x), stretch, others))
            pinned.append(x)
    unit, metres = ("km", 1000.0) if length >= 10_000 else ("m", 1.0)
    return {
        "end": place_text(length),
        "ticks": [(x, f"{text} {unit}") for x, text in Axis(0, length / metres, 0, 100).ticks(6)],
        "sensors": sensors,
        "marks": marks,
    }
