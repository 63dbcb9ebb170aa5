"""Zones in a result: as details, as a table, as map layers and as daily profiles."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.analysis import group_means
from pipewarden.capabilities import Graph
from pipewarden.figures import Figure, MapLayer, Plot, Series, Table

_PLOTTED_ZONES = 6


@attrs.frozen(eq=False)
class Zone:
    """Nodes that the sensors can hardly tell apart, and their unexpected outflow.

    `p_value` is that of a leak. `series` is the outflow at each reading, if it was worked out.
    """

    label: int
    nodes: pw.Indices
    size: float
    deviation: float
    p_value: float
    series: pw.Array | None = None

    @property
    def name(self) -> str:
        """What users call it."""
        return f"Zone {self.label + 1}"


def with_zones(result: pw.Result, case: pw.Case, zones: Sequence[Zone]) -> pw.Result:
    """Add the zones to a result's details and figures, the likeliest to leak first."""
    flow, layout = case.flow, case.model(Graph).layout
    ranked = sorted(zones, key=lambda zone: (zone.p_value, np.nan_to_num(zone.deviation, nan=1e99)))
    details = [
        {
            "name": zone.name,
            "size": zone.size / flow.scale,
            "size_sd": zone.deviation / flow.scale,
            "unit": flow.unit,
            "confidence": 1 - zone.p_value,
            "nodes": [layout.nodes[node].id for node in zone.nodes],
        }
        for zone in ranked
    ]
    figures = [*_layers(layout, zones), *_plots(case, ranked), _table(case, ranked)]
    return attrs.evolve(result, details={"zones": details}, figures=[*figures, *result.figures])


def _layers(layout: pw.Layout, zones: Sequence[Zone]) -> list[Figure]:
    labels = np.full(len(layout.nodes), -1)
    for zone in zones:
        labels[zone.nodes] = zone.label
    link_labels = labels[layout.ends].max(axis=1)
    return [
        MapLayer(
            zone.name,
            [layout.nodes[node].id for node in zone.nodes],
            [layout.links[link].id for link in np.flatnonzero(link_labels == zone.label)],
        )
        for zone in zones
    ]


def _table(case: pw.Case, zones: Sequence[Zone]) -> Table:
    flow = case.flow
    rows = [
        (
            zone.name,
            len(zone.nodes),
            *(None if np.isnan(v) else v / flow.scale for v in (zone.size, zone.deviation)),
            "over 99.9 %" if zone.p_value < 1e-3 else f"{100 * (1 - zone.p_value):.1f} %",
        )
        for zone in zones
    ]
    columns = ("Zone", "Nodes", f"Outflow ({flow.unit})", "Uncertainty (1 sd)", "Confidence")
    caption = "Outflow beyond the expected, and the confidence that it is a leak."
    return Table("Zones", columns, rows, caption)


def _plots(case: pw.Case, zones: Sequence[Zone]) -> list[Figure]:
    readings, flow = case.readings, case.flow
    sized = [(z, z.series / flow.scale) for z in zones if z.series is not None][:_PLOTTED_ZONES]
    hours = (readings.wall_times % 86400 // 3600).astype(np.intp)
    label, plots = f"Unexpected outflow ({flow.unit})", list[Figure]()
    if sized and len(seen := np.unique(hours)) > 1:
        daily = [
            Series(zone.name, seen, group_means(series, hours)[seen]) for zone, series in sized
        ]
        caption = (
            "A leak runs day and night. A curve that rises and falls with consumption points to an "
            "error in the demands instead."
        )
        plots.append(Plot("Daily profiles", daily, "Hour of the day", label, caption=caption))
    if curves := [Series(z.name, readings.times, y) for z, y in sized if z.p_value <= case.pfa]:
        time = "" if readings.dated else "Time (s)"
        plots.append(Plot("Outflow of the leaking zones", curves, time, label, readings.dated))
    return plots
