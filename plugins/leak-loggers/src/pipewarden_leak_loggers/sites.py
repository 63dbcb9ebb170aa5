"""The sensors that a plan starts from, and the sites that it may add."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.capabilities import Consumers

LOGGERS = ("pressure", "head")


def present_sensors(survey: pw.Survey) -> tuple[list[pw.Channel], list[str]]:
    """Return the sensors to count on, and a warning if any of them are assumed."""
    model, network = survey.model(Consumers), survey.network
    usable = [channel for channel in survey.installed if channel.quantity in network.units.si]
    if any(channel.quantity not in LOGGERS for channel in usable):
        return usable, []
    assumed = [channel for channel in model.usual_channels() if channel.quantity not in LOGGERS]
    assumed = [attrs.evolve(channel, id=f"assumed {channel.id}") for channel in assumed]
    note = (
        "No flow meter is listed, so the plan assumes that the sources, pumps and tanks are "
        "measured. List what is installed with --sensors."
    )
    return [*usable, *assumed], [note] * bool(assumed)


def allowed_sites(
    survey: pw.Survey, most: int, sigma: float | None
) -> tuple[list[pw.Channel], list[str]]:
    """Return the loggers that may be added, and a warning if some of the user's are left out."""
    layout, units = survey.model(Consumers).layout, survey.network.units
    loggers = [channel for channel in survey.installed if channel.quantity in LOGGERS]
    like = next((c for c in loggers if c.quantity == "pressure"), None)
    unit = units.conversion("pressure", like.unit if like else None)
    sigma = sigma * units.conversion("pressure").scale if sigma else like.sigma if like else None
    sites, notes = survey.candidates, []
    if sites is None:
        free = (node.id for node in layout.nodes if not node.fixed)
        sites = tuple(
            pw.Channel(f"P_{at}", "pressure", at, unit.unit, conversion=unit) for at in free
        )
    if others := [site.id for site in sites if site.quantity not in LOGGERS]:
        notes.append(f"Only pressure and head loggers are placed, and so not {pw.listed(others)}.")
    taken, names = {logger.at for logger in loggers}, {channel.id for channel in survey.installed}
    kept = [
        attrs.evolve(site, sigma=site.sigma or (sigma if site.quantity == "pressure" else None))
        for site in sites
        if site.quantity in LOGGERS
        and site.at not in taken
        and not layout.fixed[layout.node_index[site.at]]
    ]
    kept = [attrs.evolve(c, id=f"{c.id}_new") if c.id in names else c for c in kept]
    if len(kept) > most and survey.candidates is not None:
        notes.append(f"Of {len(kept):,} candidates, {most} were weighed. Raise the option sites.")
    return _spread(layout, kept, most), notes


def _spread(layout: pw.Layout, sites: Sequence[pw.Channel], most: int) -> list[pw.Channel]:
    """Keep sites one by one, each the farthest from those before it."""
    if len(sites) <= most:
        return list(sites)
    nodes = np.array([layout.node_index[site.at] for site in sites])
    nearest, kept = np.full(len(sites), np.inf), []
    for _ in range(most):
        kept.append(site := int(nearest.argmax()))
        nearest = np.minimum(nearest, layout.distances(nodes[[site]], nearest[site])[0, nodes])
        nearest[site] = -1.0
    return [sites[site] for site in sorted(kept)]


def cost_of(site: pw.Channel, needed: bool) -> float:
    """Return a candidate's cost; 0 if it has none and none is `needed`."""
    if "cost" not in site.extras and not needed:
        return 0.0
    with contextlib.suppress(KeyError, ValueError):
        if 0 <= (cost := float(site.extras["cost"].replace(",", "."))) < math.inf:
            return cost
    raise pw.InputError(
        f'candidate "{site.id}" needs a cost of 0 or more, in the column cost of --candidates.',
        *site.origin,
    )
