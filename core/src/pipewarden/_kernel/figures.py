"""Plots, tables and map layers as plain data."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Literal, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.services import service


def _floats(values: ArrayLike) -> Array:
    return np.asarray(values, dtype=np.float64)


@attrs.frozen(eq=False)
class Series:
    """One curve, `marked` if its points show too. NaN breaks it; thinning keeps its peaks."""

    name: str
    x: Array = attrs.field(converter=_floats)
    y: Array = attrs.field(converter=_floats)
    style: Literal["line", "dashed", "points", "marked"] = "line"


@attrs.frozen(eq=False)
class Band:
    """The area between two curves, such as the range in which readings are expected."""

    name: str
    x: Array = attrs.field(converter=_floats)
    low: Array = attrs.field(converter=_floats)
    high: Array = attrs.field(converter=_floats)


@attrs.frozen(eq=False)
class Plot:
    """Curves over one axis. If `dated`, x is seconds since `EPOCH`; `spans` are shaded x ranges.

    `bands` lie behind the curves. An axis fits the data, and also holds any `x_range` or `y_range`.
    """

    title: str
    series: Sequence[Series]
    x_label: str = ""
    y_label: str = ""
    dated: bool = False
    log_x: bool = False
    log_y: bool = False
    spans: Sequence[tuple[float, float]] = ()
    caption: str = ""
    bands: Sequence[Band] = ()
    x_range: tuple[float, float] | None = None
    y_range: tuple[float, float] | None = None


@attrs.frozen
class Table:
    """Rows of text or numbers; `None` is an empty cell."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str | float | None]]
    caption: str = ""


@attrs.frozen
class MapLayer:
    """Nodes and links to colour on the map, which already shows the sensors and findings.

    Each `zone` gets a colour of its own; a `warning` is orange and a `muted` layer dashed grey.
    """

    name: str
    nodes: Sequence[str] = ()
    links: Sequence[str] = ()
    style: Literal["zone", "warning", "muted"] = "zone"


Figure: TypeAlias = Plot | Table | MapLayer


def write_report(
    path: str | os.PathLike[str],
    headline: str,
    figures: Sequence[Plot | Table],
    subline: str = "",
    warnings: Sequence[str] = (),
) -> None:
    """Write a page of tables and plots, for a command that a plugin brings."""
    service("write_page")(path, headline, figures, subline=subline, warnings=warnings)
