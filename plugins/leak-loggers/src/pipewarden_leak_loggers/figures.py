"""A layout's metrics, its map of detectable leaks, and the gain from each logger."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.capabilities import Graph
from pipewarden.figures import Figure, MapLayer, Plot, Series, Table

_BANDS = (0.25, 0.5, 0.75)  # the quantiles at which the map changes colour
_MEANINGS = {
    "loggers": "New loggers",
    "cost": "What they cost together",
    "leak": "The leak that was planned for",
    "walk": "Share of the pipe length that a crew can expect to search for it",
    "walk_before": "The same without the new loggers",
    "walk_if_one_fails": "The same if the logger fails that is missed most",
    "most_missed": "That logger",
    "detectable_leak": "The smallest leak found nine times in ten, on half of the pipe length",
    "detectable_share": "Share of the pipe length on which the planned leak is found so often",
}


def _rounded(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")


@attrs.frozen(eq=False)
class Outcome:
    """The `new` loggers, the `walks` with none, one and more of them, and with each of `failures`.

    `smallest` is the detectable flow on each of the `pipes`, and `leak` the one planned for, in SI.
    """

    new: Sequence[pw.Channel]
    walks: Sequence[float]
    failures: Mapping[str, float]
    cost: float | None
    leak: float
    pipes: pw.Indices
    smallest: pw.Array

    def plan(self, survey: pw.Survey, warnings: Sequence[str]) -> pw.Plan:
        """Put it in the user's unit of flow."""
        layout = survey.model(Graph).layout
        metered = (c.unit for c in survey.installed if c.quantity in ("flow", "injection"))
        flow = survey.network.units.conversion("flow", next(metered, None))
        ids = np.array([layout.links[pipe].id for pipe in self.pipes])
        smallest, lengths = self.smallest / flow.scale, layout.lengths[self.pipes]
        median = np.quantile(smallest, 0.5, weights=lengths, method="inverted_cdf")
        missed = max(self.failures, key=self.failures.__getitem__, default=None)
        metrics: dict[str, Any] = {
            "loggers": len(self.new),
            "cost": self.cost,
            "leak": _rounded(self.leak / flow.scale),
            "walk": _rounded(self.walks[-1]),
            "walk_before": _rounded(self.walks[0]),
            "walk_if_one_fails": None if missed is None else _rounded(self.failures[missed]),
            "most_missed": missed,
            "detectable_leak": _rounded(median),
            "detectable_share": _rounded(lengths @ (self.smallest <= self.leak) / lengths.sum()),
        }
        gains = [
            {"id": logger.id, "at": logger.at, "walk": _rounded(now), "gain": _rounded(last - now)}
            for logger, (last, now) in zip(self.new, itertools.pairwise(self.walks), strict=True)
        ]
        details = {
            "unit": flow.unit,
            "gains": gains,
            "walk_without": {name: _rounded(walk) for name, walk in self.failures.items()},
            "detectable_leaks": dict(zip(ids.tolist(), map(_rounded, smallest), strict=True)),
        }
        in_flow = {key: f"{_MEANINGS[key]}, in {flow.unit}" for key in ("leak", "detectable_leak")}
        return pw.Plan(
            [*survey.installed, *self.new],
            {name: value for name, value in metrics.items() if value is not None},
            warnings,
            details,
            [*_layers(ids, smallest, flow.unit), *self._gains(lengths.sum() / 1000)],
            meanings=_MEANINGS | in_flow,
        )

    def _gains(self, kilometres: float) -> list[Figure]:
        if not self.new:
            return []
        searched = kilometres * np.array(self.walks)
        curve = Series("expected search", np.arange(len(searched)), searched, "marked")
        rows = [
            (logger.id, logger.at, _rounded(now), _rounded(last - now))
            for logger, (last, now) in zip(self.new, itertools.pairwise(searched), strict=True)
        ]
        title, columns = (
            "The gain from each further logger",
            ("Logger", "At", "Search, km", "Gain, km"),
        )
        return [
            Plot(title, [curve], "New loggers", "km of pipe", y_range=(0.0, searched.max())),
            Table(title, columns, rows, "The pipe to search with this logger and those above it."),
        ]


def _layers(ids: np.ndarray[Any, Any], smallest: pw.Array, unit: str) -> list[MapLayer]:
    """Colour the pipes by the smallest leak that is detected on them."""
    seen = np.isfinite(smallest)
    layers = [MapLayer("No leak is detected", links=ids[~seen].tolist(), style="muted")]
    if seen.any():
        steps = [*np.quantile(smallest[seen], _BANDS), smallest[seen].max() * 1.05]
        edges = sorted({0.0, *(_rounded(step, 2) for step in steps)})
        for low, high in itertools.pairwise(edges):
            name = f"Detects {f'{low:g} to' if low else 'under'} {high:g} {unit}"
            layers.append(MapLayer(name, links=ids[(smallest > low) & (smallest <= high)].tolist()))
    return [layer for layer in layers if layer.links]
