"""From the user's tables to the sensors that a placement may choose from."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

import pipewarden as pw
from pipewarden import limits
from pipewarden.capabilities import Graph
from pipewarden_multicover.distances import CoverProblem
from pipewarden_multicover.options import (
    BURST,
    PlacementOptions,
    SensingModel,
    instrument,
    tolerances,
)
from pipewarden_multicover.outputs import outputs_of, pipes_of

_SOURCES = {"thresholds", "arrival_times", "signatures"}
_SENSING = attrs.fields_dict(SensingModel)


@attrs.frozen(eq=False)
class Offers:
    """The `problem`, and for each of its rows the sensor and the highest output it can give.

    `errors` holds each group's by name, and `priced` says whether the user gave costs.
    """

    problem: CoverProblem
    channels: Sequence[pw.Channel]
    tops: pw.Indices
    errors: Mapping[str, int]
    priced: bool
    warnings: Sequence[str]

    def sensors(self, chosen: Sequence[int], installed: Sequence[pw.Channel]) -> list[pw.Channel]:
        """Return the rows of the plan: all `installed`, of whatever kind, then those `chosen`."""
        table = {channel.id: channel for channel in installed}
        for row in self.problem.rows(chosen):
            channel = self.channels[row]
            name = channel.id
            while row >= self.problem.installed and name in table:
                name += "_new"
            errors = {"errors": str(self.errors[instrument(channel).group])}
            table[name] = attrs.evolve(channel, id=name, extras={**channel.extras, **errors})
        return list(table.values())


def offers(survey: pw.Survey, options: PlacementOptions) -> Offers:
    """Describe every installed and possible burst sensor in full, and set up the problem."""
    layout = survey.model(Graph).layout
    if len(pipes_of(layout)) < 2:
        raise pw.InputError(f"{survey.network.name} has no two pipes to tell apart.")
    warnings: list[str] = []
    installed = _burst_sensors(survey.installed, "--sensors", warnings)
    quotas = _quotas(survey, options, bool(installed))
    sites = _sites(survey, options.forbidden, installed, warnings) if quotas else []
    new = _offer_to_groups(sites, quotas)
    channels = _describe_sensors([*installed, *new], options, warnings)
    if not channels:
        raise pw.InputError("no site is left for a sensor. Allow more of them.")
    errors, group = tolerances(channels, options.errors)
    # Groups are filled in the order in which the user lists them.
    order = sorted(errors, key=lambda name: [*quotas, name].index(name))
    quota = [min(quotas.get(name, quotas.get(None, 0)), len(new)) for name in order]
    priced = any("cost" in channel.extras for channel in new)
    outputs, tops = outputs_of(layout, channels)
    problem = CoverProblem(
        outputs=outputs,
        group=np.array([order.index(name) for name in errors])[group],
        cost=np.array([0.0] * len(installed) + [_cost(c) if priced else 1.0 for c in new]),
        node=np.array([layout.node_index[channel.at] for channel in channels]),
        errors=np.array([errors[name] for name in order]),
        quota=np.array(quota),
        installed=len(installed),
        max_cost=math.inf if options.max_cost is None else options.max_cost,
    )
    if options.max_cost is not None and new and not priced:
        raise pw.InputError("max_cost needs prices: give --candidates with a column cost.")
    return Offers(problem, channels, tops, {name: errors[name] for name in order}, priced, warnings)


def _burst_sensors(
    channels: Sequence[pw.Channel], flag: str, warnings: list[str]
) -> list[pw.Channel]:
    if others := [channel.id for channel in channels if channel.quantity != BURST]:
        warnings.append(
            f"Not counted, as their quantity in {flag} is not burst: {pw.listed(others)}."
        )
    return [channel for channel in channels if channel.quantity == BURST]


def _quotas(
    survey: pw.Survey, options: PlacementOptions, any_installed: bool
) -> dict[str | None, int]:
    """Return the most new sensors in each group; `None` stands for the candidates' only one."""
    if options.groups and survey.budget != 0:
        if survey.budget not in (None, total := sum(options.groups.values())):
            raise pw.InputError(
                f"the groups have {total} new sensors, but the budget is {survey.budget}. "
                "Leave out --budget."
            )
        return dict(options.groups.items())
    if survey.budget:
        return {None: survey.budget}
    if survey.budget is None and (options.target is not None or options.max_cost is not None):
        return {None: limits.ELEMENTS}
    if not any_installed:
        raise pw.InputError(
            "say how many sensors to place, with --budget N or --set target=0.9. To score a "
            "layout instead, list it in --sensors FILE with the quantity burst."
        )
    return {}


def _sites(
    survey: pw.Survey,
    forbidden: Sequence[str],
    installed: Sequence[pw.Channel],
    warnings: list[str],
) -> list[pw.Channel]:
    layout = survey.model(Graph).layout
    for name in forbidden:
        if name not in layout.node_index:
            hint = pw.did_you_mean(name, layout.node_index)
            raise pw.InputError(f'forbidden: no node "{name}" in {survey.network.name}.{hint}')
    if survey.candidates is None:
        # Where the pressure is held, a passing wave leaves no trace.
        nodes = [node.id for node in layout.nodes if not node.fixed]
        sites = [pw.Channel(f"burst_{node}", BURST, node) for node in nodes]
    elif not (sites := _burst_sensors(survey.candidates, "--candidates", warnings)):
        raise pw.InputError("none of the --candidates has the quantity burst.")
    closed = {*forbidden, *(channel.at for channel in installed)}
    return [site for site in sites if site.at not in closed]


def _offer_to_groups(
    sites: Sequence[pw.Channel], quotas: Mapping[str | None, int]
) -> list[pw.Channel]:
    """Offer each site to its own group or, if it has none, to every group that is to be filled."""
    if None in quotas:
        if len(names := sorted({instrument(site).group for site in sites})) > 1:
            example = ",".join(f"{name}:10" for name in names if name)
            raise pw.InputError(
                "the candidates are of several groups. Say how many of each to place, "
                f"as in --set groups={example}."
            )
        return list(sites)
    offered = []
    for name in filter(None, quotas):
        fitting = [site for site in sites if instrument(site).group in ("", name)]
        if not fitting:
            raise pw.InputError(f'no site is left for a sensor of the group "{name}".')
        offered += [attrs.evolve(site, extras={**site.extras, "group": name}) for site in fitting]
    return offered


def _describe_sensors(
    channels: Sequence[pw.Channel], options: SensingModel, warnings: list[str]
) -> list[pw.Channel]:
    """SteadyOutputs out what each sensor hears: as its own row says, or else as the options do."""
    usual, speed = options.columns(), {"wave_speed": str(options.wave_speed)}
    own = [bool(_SOURCES & channel.extras.keys()) for channel in channels]
    if all(own) and usual != SensingModel().columns():
        warnings.append(f"The option {next(iter(usual))} is unused: every sensor has its own.")
    if options.thresholds != SensingModel().thresholds and "thresholds" not in usual:
        warnings.append(f"The option thresholds is unused: {next(iter(usual))} takes its place.")
    timed = options.arrival_times or any("arrival_times" in c.extras for c in channels)
    if options.wave_speed != SensingModel().wave_speed and not timed:
        warnings.append("The option wave_speed is unused: it applies to arrival_times alone.")
    described = []
    for channel, has_own in zip(channels, own, strict=True):
        full = attrs.evolve(channel, extras={**(speed if has_own else usual), **channel.extras})
        rest = {k: text for k, text in channel.extras.items() if k not in _SENSING}
        described.append(attrs.evolve(channel, extras=instrument(full).columns() | rest))
    return described


def _cost(channel: pw.Channel) -> float:
    text = channel.extras.get("cost", "")
    try:
        # Three digits after a comma may be thousands, so those are left to fail.
        cost = float(re.sub(r",(\d\d?)$", r".\1", text))
    except ValueError:
        cost = math.nan
    if not 0 < cost < 1e15:
        raise pw.InputError(
            f'the cost of {channel.id} must be a number above 0, such as 1200.5, not "{text}".',
            *channel.origin,
        )
    return cost
