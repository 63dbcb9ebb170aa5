"""Fitted resistances and demands in a file's own terms: roughness, base demands and patterns."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

import pipewarden as pw
from pipewarden.capabilities.adjustable import Adjusted, Adjustment
from pipewarden_water.epanet import head_loss
from pipewarden_water.epanet.codes import LinkType
from pipewarden_water.epanet.contents import read_model
from pipewarden_water.epanet.model import Model
from pipewarden_water.epanet.patterns import DAY
from pipewarden_water.epanet.rewriting import Draft

_ROUGHNESS_COLUMN = 5
_BORES = (0.13, 0.26, 0.46)  # m: between service mains, distribution mains and two sizes of trunk
_MOST_MATERIALS = 8  # a file with more values of roughness has been fitted before
_CLASSES = 4  # into which those are then cut
# Wider than real pipes are, since a roughness also stands in for a wrong diameter.
_RANGES = {
    "Hazen-Williams": (10.0, 200.0),
    "Chezy-Manning": (0.005, 0.1),
    "Darcy-Weisbach": (1e-6, 0.2),  # in diameters
}
_SLOWEST = 0.1  # m/s: in slower flow Darcy-Weisbach's loss does not tell the roughness
_HALVINGS = 30
_MISSED = 1.1  # a loss that is out by this factor is worth a note
_SWEEPS = 12
_HOUR = 3600


def _pipes(model: Model) -> pw.Mask:
    return model.kinds <= LinkType.PIPE


def _diameters(model: Model) -> pw.Array:
    return np.array([link.diameter or 1.0 for link in model.layout.links])


def _roughness(model: Model, draft: Draft) -> pw.Array:
    """Return each link's roughness as the file writes it; NaN where it gives none."""
    roughness = np.full(len(model.kinds), np.nan)
    for _, words in draft.rows("[PIPES"):
        if len(words) > _ROUGHNESS_COLUMN:
            roughness[model.layout.link_index[words[0]]] = float(words[_ROUGHNESS_COLUMN])
    return np.where(roughness > 0, roughness, np.nan)


def pipe_groups(model: Model) -> list[str]:
    """Group the pipes by roughness, which stands for material and age, and by diameter."""
    roughness, diameters = _roughness(model, Draft(model.source)), _diameters(model)
    given = np.isfinite(roughness)
    edges = np.unique(roughness[given])
    if len(edges) > _MOST_MATERIALS:
        edges = np.quantile(roughness[given], np.arange(_CLASSES) / _CLASSES)
    labels = np.digitize(roughness, edges) * (len(_BORES) + 1) + np.digitize(diameters, _BORES)
    unit, size = ("mm", 1e-3) if model.length_scale == 1 else ("in", 0.0254)
    names = np.full(len(labels), "", dtype=object)
    for label in np.unique(labels[given]):
        own = given & (labels == label)
        names[own] = f"{_span(diameters[own] / size)} {unit}, roughness {_span(roughness[own])}"
    return list(names)


def _span(values: pw.Array) -> str:
    return " to ".join(dict.fromkeys(f"{value:.4g}" for value in (values.min(), values.max())))


def adjusted(
    model: Model, adjustment: Adjustment, network_of: Callable[[Model], pw.Network]
) -> Adjusted:
    """Write the adjustment into the file's text, and have the engine read that."""
    draft = Draft(model.source)
    before = _roughness(model, draft)
    rougher, missed = _roughness_factors(model, before, adjustment)
    for line, words in draft.rows("[PIPES"):
        if np.isfinite(factor := rougher[model.layout.link_index[words[0]]]):
            draft.multiply(line, _ROUGHNESS_COLUMN, factor)
    by_node, by_pattern = _demand_factors(model, adjustment)
    for section, column in (("[JUNC", 2), ("[DEMANDS", 1)):
        for line, words in draft.rows(section):
            if len(words) > column and words[0] in model.layout.node_index:
                draft.multiply(line, column, by_node[model.layout.node_index[words[0]]])
    _write_patterns(draft, by_pattern)

    content, source = draft.finished()
    network = network_of(attrs.evolve(read_model(source), stranded=model.stranded))
    notes = []
    if len(missed):
        names = pw.listed([model.layout.links[link].id for link in missed])
        notes.append(
            f"No roughness gives the head loss that was fitted to {names}. They got the nearest "
            "that does exist; check their diameters and minor losses."
        )
    if not by_pattern:
        notes.append(
            "The file has no demand pattern that could be fitted, so its base demands are now the "
            "record's means. Give the consumers a pattern of 24 ones to have it fitted."
        )
    unit = "mm" if model.length_scale == 1 else "0.001 ft"
    symbol = {"Hazen-Williams": "C", "Chezy-Manning": "n"}.get(model.formula, f"roughness, {unit}")
    roughness = np.array([before, before * rougher])
    return Adjusted(network, content, roughness, f"{model.formula} {symbol}", notes)


def _roughness_factors(
    model: Model, filed: pw.Array, adjustment: Adjustment
) -> tuple[pw.Array, pw.Indices]:
    """Return the factors on the roughness that give the wanted losses, and where none does."""
    friction, diameters = model.friction, _diameters(model)
    flows = np.maximum(adjustment.flows, _SLOWEST * np.pi * diameters**2 / 4)
    wanted = friction.at(flows)[0] * adjustment.resistances
    relative = friction.relative_roughness
    present = filed if relative is None else np.where(np.isnan(filed), np.nan, relative)
    low, high = np.log(np.array(_RANGES[model.formula])[:, None] / np.nan_to_num(present, nan=1.0))
    low, high = np.minimum(low, 0.0), np.maximum(high, 0.0)
    power = -friction.exponent if model.formula == "Hazen-Williams" else 2.0

    def rougher(logs: pw.Array) -> head_loss.PipeFriction:
        if relative is None:
            return attrs.evolve(friction, resistance=friction.resistance * np.exp(power * logs))
        return attrs.evolve(friction, relative_roughness=relative * np.exp(logs) * _pipes(model))

    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        losses = rougher(middle).at(flows)[0]
        above = (losses > wanted) == (power > 0)
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    given = np.isfinite(filed)
    missed = given & ((losses > _MISSED * wanted) | (wanted > _MISSED * losses))
    return np.where(given, np.exp(middle), np.nan), np.flatnonzero(missed)


def _demand_factors(model: Model, adjustment: Adjustment) -> tuple[pw.Array, dict[int, pw.Array]]:
    """Return the factors on each node's base demands, and on the values of each free pattern.

    The two are scaled in turn until the totals agree, as in iterative proportional fitting.
    """
    patterns, times, used = model.patterns, adjustment.times, model.demand_patterns.tolist()
    bases = model.base_demands.toarray()
    wells = (bases < 0).any(axis=0)
    # A pattern that also moves a well, a reservoir or a pump has to stay as it is.
    taken = {*model.head_patterns.values(), *model.speed_patterns.values()}
    free = [
        row
        for row, pattern in enumerate(used)
        if patterns.lengths[pattern] > 1 and pattern not in taken and not bases[row, wells].any()
    ]
    consumers = csr_array(bases * ~wells)
    filed = np.maximum(patterns.factors(model.demand_patterns, times), 0.0)
    wanted = np.maximum(adjustment.demands, 0.0) * ~wells
    periods = ((times + patterns.start) // patterns.step).astype(np.intp)
    factors, by_pattern = filed.copy(), {}
    for _ in range(_SWEEPS):
        by_node = _ratio(wanted.sum(axis=0), factors.sum(axis=0) @ consumers)
        drawn = np.asarray(_ratio(wanted, factors @ consumers) @ consumers.T) * factors
        expected = filed * (consumers @ by_node)
        for row in free:
            own = periods % (length := patterns.lengths[used[row]])
            fitted = _pattern_factors(own, drawn[:, row], expected[:, row], length, patterns.step)
            factors[:, row], by_pattern[used[row]] = filed[:, row] * fitted[own], fitted
    return _ratio(wanted.sum(axis=0), factors.sum(axis=0) @ consumers), by_pattern


def _ratio(above: ArrayLike, below: ArrayLike) -> pw.Array:
    return np.asarray(
        np.divide(above, below, out=np.ones(np.shape(above)), where=np.greater(below, 0))
    )


def _pattern_factors(
    periods: pw.Indices, drawn: pw.Array, expected: pw.Array, length: int, step: int
) -> pw.Array:
    """Return a factor for each period of a pattern, which leaves the pattern's level alone.

    It is that of the time of day, and in a pattern of several days also the period's own. The
    former counts for as much as one sight of the latter, so that one odd day is not taken as law.
    """
    seconds = np.arange(length) * step
    expected = expected * _ratio(drawn.sum(keepdims=True), expected.sum(keepdims=True))
    daily = (seconds if length * step % DAY else seconds % DAY) // max(step, _HOUR)
    totals, usual = (np.bincount(daily[periods], v, daily.max() + 1) for v in (drawn, expected))
    if not len(seen := np.flatnonzero(usual > 0)):
        return np.ones(length)
    factors = np.interp(daily, seen, totals[seen] / usual[seen], period=len(usual))
    hours = seconds // max(step, _HOUR)
    totals, usual, sights = (
        np.bincount(hours[periods], values, hours.max() + 1)
        for values in (drawn, expected * factors[periods], np.ones(len(periods)))
    )
    return np.asarray(factors * ((sights * _ratio(totals, usual) + 1) / (sights + 1))[hours])


def _write_patterns(draft: Draft, by_pattern: Mapping[int, pw.Array]) -> None:
    """Multiply the patterns' values. The engine numbers patterns as they first appear, from 1."""
    numbers, written = dict[str, int](), dict[int, int]()
    for line, (name, *values) in draft.rows("[PATT"):
        pattern = numbers.setdefault(name, len(numbers) + 1)
        first = written.get(pattern, 0)
        factors = by_pattern.get(pattern, np.empty(0))[first : first + len(values)]
        for column, factor in enumerate(factors.tolist(), 1):
            draft.multiply(line, column, factor)
        written[pattern] = first + len(values)
