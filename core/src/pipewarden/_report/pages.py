"""What goes on the page for a result, a placement, or a plugin's own figures."""

from __future__ import annotations

import functools
import os
from collections.abc import Sequence
from typing import Any

import jinja2

from pipewarden._files.writing import write_text
from pipewarden._kernel.channel import Channel, sensor_rows
from pipewarden._kernel.clock import Clock
from pipewarden._kernel.network import Network
from pipewarden._kernel.results import Finding, Plan, Result
from pipewarden._report import places, survey, wording
from pipewarden._report.cards import cards
from pipewarden._report.charts import chart, timeline
from pipewarden._report.drawing import network_map
from pipewarden._report.pipe_drawing import pipe_drawing
from pipewarden._report.traces import RepairedRecord, traces
from pipewarden.capabilities import Graph, SinglePipe
from pipewarden.figures import Figure, MapLayer, Plot, Table

_MOST_BARS = 200


@functools.cache
def _templates() -> jinja2.Environment:
    """Return the templates, in which every name from a user's file is escaped."""
    loader = jinja2.PackageLoader("pipewarden._report", "template")
    templates = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    templates.filters["text"] = wording.cell_text
    templates.filters["state"] = survey.state
    templates.filters["place"] = lambda finding: wording.place_text(places.current_place(finding))
    return templates


def write_page(
    path: str | os.PathLike[str],
    headline: str,
    figures: Sequence[Figure],
    clock: Clock | None = None,
    **parts: Any,
) -> None:
    """Fill the page's template; dates are shown on the wall clock of `clock`."""
    layers = parts["map"]["layers"] if "map" in parts else []
    colours = {layer["name"]: layer["colour"] for layer in layers}
    plots = [figure for figure in figures if isinstance(figure, Plot)]
    page = _templates().get_template("page.html")
    text = page.render(
        headline=headline,
        charts=[chart(plot, colours, clock or Clock()) for plot in plots],
        tables=[figure for figure in figures if isinstance(figure, Table)],
        **parts,
    )
    write_text(path, text)


def _drawing(
    network: Network | None,
    channels: Sequence[Channel],
    findings: Sequence[Finding],
    figures: Sequence[Figure],
) -> dict[str, Any]:
    """Return a `map` or a `pipe`, if the model has a shape."""
    if isinstance(network, Graph) and network.layout.nodes:
        layers = [figure for figure in figures if isinstance(figure, MapLayer)]
        return {"map": network_map(network.layout, channels, findings, layers)}
    if isinstance(network, SinglePipe):
        return {"pipe": pipe_drawing(network.length, channels, findings)}
    return {}


def _result_parts(result: Result) -> dict[str, Any]:
    channels = result.case.readings.channels if result.case else ()
    return {
        "headline": wording.verdict(result),
        "subline": wording.assurance(result),
        "tone": "alarm" if result.alarm else "inconclusive" if result.inconclusive else "clear",
        "warnings": result.warnings,
        "summary": wording.findings_table(result),
        **_drawing(places.network_of(result), channels, result.findings, result.figures),
    }


def _plan_parts(plan: Plan) -> dict[str, Any]:
    return {
        "headline": wording.plan_verdict(plan),
        "subline": f"Method {plan.method}.",
        "warnings": plan.warnings,
        "summary": wording.metrics_table(plan),
        **_drawing(plan.network, plan.sensors, (), plan.figures),
    }


def write_result(
    path: str | os.PathLike[str], result: Result, repair: RepairedRecord | None = None
) -> None:
    """Write the report of a detection, or of the repair that followed it."""
    parts = _result_parts(result)
    if repair:
        parts["subline"] += f" {repair.summary()}"
    if result.case:
        readings = result.case.readings
        plots = traces(result, readings, repair)
        parts["clock"] = readings.clock
        parts["traces"] = [chart(plot, {}, readings.clock) for plot in plots]
        parts["sensor_count"] = len(readings.channels)
        parts["modelled"] = result.estimate is not None
        if result.causal and result.findings:
            urgent = survey.by_urgency(result.findings)[:_MOST_BARS]
            parts["timeline"] = timeline(sorted(urgent, key=lambda pair: pair[0]), readings)
    options = wording.values_table("Options", result.options)
    write_page(path, figures=result.figures, cards=list(cards(result)), options=options, **parts)


def write_plan(path: str | os.PathLike[str], plan: Plan) -> None:
    """Write the report of a placement."""
    figures = [*plan.figures, wording.compact("Sensors", sensor_rows(plan.sensors))]
    options = wording.values_table("Options", plan.options)
    write_page(path, figures=figures, options=options, **_plan_parts(plan))


def notebook_html(answer: Result | Plan) -> str:
    """Return the verdict, the table and the map for a notebook's cell.

    The map is in a frame, so that its styles and script reach neither the notebook nor other maps.
    """
    if isinstance(answer, Result):
        parts = _result_parts(answer)
        tables = [parts["summary"], *wording.search_tables(answer, 1, where="save_findings lists")]
    else:
        parts = _plan_parts(answer)
        tables = [wording.compact("Sensors", sensor_rows(answer.sensors)), parts["summary"]]
    drawn = parts.keys() & {"map", "pipe"}
    frame = _templates().get_template("frame.html").render(**parts) if drawn else ""
    return _templates().get_template("notebook.html").render(frame=frame, tables=tables, **parts)
