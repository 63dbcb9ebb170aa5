"""Findings and the pipes to search, as a file for a GIS or a spreadsheet."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, TypeAlias

import attrs
import numpy as np

from pipewarden._api.coordinates import Projection, sensor_coordinates
from pipewarden._files.writing import write_text
from pipewarden._kernel.arrays import Array
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.errors import InputError, listed
from pipewarden._kernel.json import plain
from pipewarden._kernel.network import Network
from pipewarden._kernel.results import Finding, Result
from pipewarden._report import places, survey
from pipewarden._report.positions import node_coordinates
from pipewarden._tables.output import write_table

FORMAT = 1
_SUFFIXES = (".geojson", ".csv", ".xlsx")
_NAMING_FIELDS = ("site", "finding", "id", "state")
"""These say which finding is meant, and a pipe's feature has them too."""
_COLUMNS = (
    *_NAMING_FIELDS,
    *("kind", "location", "size", "size_sd", "unit", "pipe", "rank", "probability"),
    *("cumulative_probability", "length", "cumulative_length", "diameter", "from_node", "to_node"),
    *("x", "y", "longitude", "latitude", "ranked", "survey_length_50", "survey_length_90"),
    *("start", "detected", "end", "volume_lost", "volume_unit", "p_value", "note"),
    *("first_location", "candidates", "interval_from", "interval_to", "format"),
)

Site: TypeAlias = tuple[str | None, Result, Sequence[str | int] | None, str | None]
"""A site's name, its result, the lasting ids of its findings, and its coordinate system."""
_Row: TypeAlias = dict[str, Any]


@attrs.frozen(eq=False)
class _Feature:
    """A finding or a pipe, and its points in the model's coordinates if they are known."""

    fields: _Row
    points: Array | None
    projection: Projection | None
    pipes: Sequence[_Feature] = ()


def check_findings(
    path: str | os.PathLike[str] | None, crs: str | None, network: Network | None = None
) -> None:
    """Refuse, before any work is done, a file or a coordinate system that cannot serve."""
    if path is None and crs is not None:
        raise InputError("--crs is for the file of --findings. Give both or neither.")
    if path is not None and Path(path).suffix.casefold() not in _SUFFIXES:
        raise InputError(f"the name of a findings file ends in one of {listed(_SUFFIXES)}.", path)
    if crs is not None:
        Projection.named(crs).to_wgs84(node_coordinates(places.layout_of(network)))


def save_findings(
    result: Result,
    path: str | os.PathLike[str],
    crs: str | None = None,
    *,
    ids: Sequence[str | int] | None = None,
) -> list[str]:
    """Write the findings and the pipes to search as GeoJSON, CSV or a workbook; return warnings.

    `crs` names the system of the model's coordinates, such as `"EPSG:27700"`, from which they are
    turned into longitude and latitude. `ids` are lasting names for the findings, one for each.
    """
    return save_fleet_findings(path, [(None, result, ids, crs)])


def save_fleet_findings(path: str | os.PathLike[str], sites: Sequence[Site]) -> list[str]:
    """Write the findings of several sites as one file, and return warnings."""
    check_findings(path, None)
    geojson = Path(path).suffix.casefold() == ".geojson"
    findings, warnings = [], []
    for name, result, ids, crs in sites:
        if ids is not None and len(ids) != len(result.findings):
            raise InputError(f"there are {len(ids)} ids for {len(result.findings)} findings.")
        projection = None if crs is None else Projection.named(crs)
        found = list(_findings(name, result, ids, projection))
        findings += found
        if geojson or projection:
            features = [one for finding in found for one in (finding, *finding.pipes)]
            warnings += [f"{name}: {w}" if name else w for w in _warnings(features, projection)]
    (_write_geojson if geojson else _write_rows)(path, findings)
    return warnings


def _findings(
    site: str | None, result: Result, ids: Sequence[str | int] | None, projection: Projection | None
) -> Iterator[_Feature]:
    layout = places.layout_of(places.network_of(result))
    channels = result.case.readings.channels if result.case else ()
    xy = node_coordinates(layout)

    def points(item: Any) -> Array | None:
        if isinstance(item, Channel):
            surveyed = sensor_coordinates(item)
            return points(places.sensor_element(layout, item)) if surveyed is None else surveyed
        found = None if item is None else places.course(layout, xy, item)
        return found if found is not None and np.isfinite(found).all() else None

    for number, finding in survey.by_urgency(result.findings):
        search = survey.search_list(finding, layout)
        fields = {"site": site, "finding": number, "id": None if ids is None else ids[number - 1]}
        place = points(places.site(finding, layout, channels))
        yield _Feature(
            fields | _finding_fields(finding, search),
            None if place is None else places.halfway(place)[None],
            projection,
            [_Feature(_pipe_fields(pipe), points(pipe.link), projection) for pipe in search.pipes],
        )


def _finding_fields(finding: Finding, search: survey.SearchList) -> _Row:
    low, high = places.interval(finding) or (None, None)
    candidates = [] if search.pipes else places.current_candidates(finding)
    own = ("kind", "size", "size_sd", "unit", "start", "detected", "end", "p_value", "note")
    return {
        **{name: getattr(finding, name) for name in own},
        **{name: finding.details.get(name) for name in ("volume_lost", "volume_unit")},
        **{f"survey_length_{c}": search.survey_length.get(c) for c in survey.CHANCES},
        "state": survey.state(finding),
        "location": places.current_place(finding),
        "first_location": finding.location,
        "candidates": ", ".join(map(str, candidates)) or None,
        "ranked": search.ranked if search.pipes else None,
        "interval_from": low,
        "interval_to": high,
    }


def _pipe_fields(pipe: survey.SearchPipe) -> _Row:
    link = pipe.link
    return {
        "pipe": pipe.id,
        "rank": pipe.rank,
        "probability": pipe.probability,
        "cumulative_probability": pipe.cumulative_probability,
        "length": link and link.length,
        "cumulative_length": pipe.cumulative_length,
        "diameter": link and link.diameter,
        "from_node": link and link.start,
        "to_node": link and link.end,
    }


def _write_geojson(path: str | os.PathLike[str], findings: Sequence[_Feature]) -> None:
    features = []
    for finding in findings:
        whose = {key: finding.fields[key] for key in _NAMING_FIELDS}
        features += [
            {"type": "Feature", "geometry": _geometry(one), "properties": whose | one.fields}
            for one in (finding, *finding.pipes)
        ]
    document = {"type": "FeatureCollection", "format": FORMAT, "features": features}
    write_text(path, json.dumps(plain(document), ensure_ascii=False, allow_nan=False) + "\n")


def _geometry(feature: _Feature) -> _Row | None:
    if (points := feature.points) is None:
        return None
    points = feature.projection.to_wgs84(points) if feature.projection else points
    if len(points) == 1:
        return {"type": "Point", "coordinates": points[0]}
    return {"type": "LineString", "coordinates": points}


def _write_rows(path: str | os.PathLike[str], findings: Sequence[_Feature]) -> None:
    """Write a row for each pipe to search, or one for a finding that has none."""
    rows = []
    for finding in findings:
        for feature in finding.pipes or [finding]:
            row = finding.fields | feature.fields | {"format": FORMAT}
            if feature.points is not None:
                middle = places.halfway(feature.points)
                row["x"], row["y"] = middle
                if feature.projection:
                    row["longitude"], row["latitude"] = feature.projection.to_wgs84(middle[None])[0]
            rows.append([_cell(row.get(column)) for column in _COLUMNS])
    write_table(path, _COLUMNS, rows)


def _cell(value: object) -> object:
    # A workbook has no time zones, so a time is that of the local clock.
    if isinstance(value, datetime):
        return value.replace(tzinfo=None)
    cell = plain(value)
    return float(f"{cell:.12g}") if isinstance(cell, float) else cell


def _warnings(features: Sequence[_Feature], projection: Projection | None) -> Iterator[str]:
    placed = [feature.points for feature in features if feature.points is not None]
    if missing := len(features) - len(placed):
        yield (
            f"{missing} of the {len(features)} findings and pipes have no coordinates in the model "
            "or the sensors table, and are written without a position."
        )
    if placed and projection is None:
        yield (
            "The GeoJSON has the model's own coordinates, but a GIS takes them for longitude and "
            "latitude. Name their system with --crs, such as --crs EPSG:27700."
        )
    if placed and projection and (doubt := projection.doubt(np.concatenate(placed))):
        yield doubt
