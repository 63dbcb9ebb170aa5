"""What goes on the page for a result, a placement, or a plugin's own figures."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import jinja2

from pipewarden._files.writing import write_text
from pipewarden._kernel.channel import sensor_rows
from pipewarden._kernel.results import Plan, Result
from pipewarden._report import wording
from pipewarden._report.charts import chart, timeline
from pipewarden._report.drawing import drawing
from pipewarden._report.traces import Repair, traces
from pipewarden.figures import Figure, MapLayer, Plot, Table


def write_page(
    path: str | os.PathLike[str], headline: str, figures: Sequence[Figure], **parts: Any
) -> None:
    """Fill the template, in which every name from a user's file is escaped."""
    loader = jinja2.PackageLoader("pipewarden._report", "template")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    environment.filters["text"] = wording.cell_text
    layers = parts["map"]["layers"] if parts.get("map") else []
    colours = {layer["name"]: layer["colour"] for layer in layers}
    page = environment.get_template("page.html").render(
        headline=headline,
        charts=[chart(figure, colours) for figure in figures if isinstance(figure, Plot)],
        tables=[figure for figure in figures if isinstance(figure, Table)],
        **parts,
    )
    write_text(path, page)


def _layers(figures: Sequence[Figure]) -> list[MapLayer]:
    return [figure for figure in figures if isinstance(figure, MapLayer)]


def write_result(
    path: str | os.PathLike[str], result: Result, repair: Repair | None = None
) -> None:
    """Write the report of a detection, or of the repair that followed it."""
    parts: dict[str, Any] = {}
    if case := result.case:
        readings = case.readings
        parts["map"] = drawing(
            case.network, readings.channels, result.findings, _layers(result.figures)
        )
        parts["traces"] = [chart(plot, {}) for plot in traces(result, readings, repair)]
        parts["sensor_count"] = len(readings.channels)
        if result.causal and result.findings:
            parts["timeline"] = timeline(result.findings[:200], readings)
    subline = wording.assurance(result)
    write_page(
        path,
        wording.verdict(result),
        result.figures,
        subline=f"{subline} {repair.summary()}" if repair else subline,
        tone="alarm" if result.alarm else "clear",
        warnings=result.warnings,
        summary=wording.findings_table(result),
        options=wording.values_table("Options", result.options),
        **parts,
    )


def write_plan(path: str | os.PathLike[str], plan: Plan) -> None:
    """Write the report of a placement."""
    write_page(
        path,
        wording.plan_verdict(plan),
        [*plan.figures, wording.compact("Sensors", sensor_rows(plan.sensors))],
        subline=f"Method {plan.method}.",
        warnings=plan.warnings,
        map=plan.network and drawing(plan.network, plan.sensors, (), _layers(plan.figures)),
        summary=wording.values_table("Metrics", plan.metrics),
        options=wording.values_table("Options", plan.options),
    )
