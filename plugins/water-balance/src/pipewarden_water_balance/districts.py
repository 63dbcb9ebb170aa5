"""The districts to balance: those the user names, those of the network, or each meter's own."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

import pipewarden as pw
from pipewarden.analysis import District, districts
from pipewarden.capabilities import Graph
from pipewarden.capabilities.operations import Tank
from pipewarden_water_balance import robust

_ANY_LEVEL = np.array([-1e4, 1e4])  # metres
_PASCALS_A_METRE = 9806.65


class Balances:
    """Districts, with the `places` that stand for them and their `pipes`, if those are known.

    `sensors` are all those on their borders. `sole` lists the districts that one meter measures
    by itself, with that meter's column among the `sensors` in `inlets` and its sign in `signs`.
    `compound` lists the other districts, and `others` the other columns.
    """

    def __init__(
        self, found: list[District], places: list[str], pipes: list[list[str]], warnings: list[str]
    ) -> None:
        self.districts, self.places, self.pipes, self.warnings = found, places, pipes, warnings
        self.sensors = list(dict.fromkeys(id_ for d in found for id_ in (*d.meters, *d.tanks)))
        self._columns = {id_: column for column, id_ in enumerate(self.sensors)}
        alone = np.array([len(d.meters) == 1 and not d.tanks for d in found])
        self.sole, self.compound = np.flatnonzero(alone), np.flatnonzero(~alone).tolist()
        meters = [next(iter(found[k].meters.items())) for k in self.sole]
        self.inlets = np.array([self._columns[id_] for id_, _ in meters], dtype=np.intp)
        self.signs = np.array([sign for _, sign in meters])
        self.others = np.delete(np.arange(len(self.sensors)), self.inlets)

    def passing(self, values: pw.Array) -> pw.Array:
        """Return the mean flow through all meters of each compound district, and 0 for the rest."""
        flows = np.zeros(len(self.districts))
        for k in self.compound:
            columns = [self._columns[id_] for id_ in self.districts[k].meters]
            flows[k] = robust.mean(np.abs(values[:, columns])).sum()
        return flows

    def consumption(self, readings: pw.Readings) -> pw.Array:
        """Return each district's consumption at each reading of the `sensors` but the first."""
        flows = np.empty((len(readings) - 1, len(self.districts)), dtype=robust.SINGLE)
        flows[:, self.sole] = readings.values[1:, self.inlets] * self.signs
        for k in self.compound:
            district = self.districts[k]
            if not district.tanks:
                flows[:, k] = district.inflow(readings)[1:]
                continue
            # A level may be read less often than the flows.
            own = readings.select([*district.meters, *district.tanks])
            rows = np.flatnonzero(np.isfinite(own.values).all(axis=1))
            flows[:, k] = np.nan
            if len(rows) > 1:
                flows[rows[1:] - 1, k] = district.consumption_between(own.rows(rows))
        return flows


def choose_districts(
    case: pw.Case, formulas: Mapping[str, str], areas: Mapping[str, float]
) -> Balances:
    """Return the districts that `formulas` define, else the network's, else one for each meter."""
    channels = {channel.id: channel for channel in case.readings.channels}
    if formulas:
        named = [_parse(name, formula, channels, areas) for name, formula in formulas.items()]
        used = {id_ for district in named for id_ in district.tanks}
        if unused := [id_ for id_ in areas if id_ not in used]:
            raise pw.InputError(f"the option tanks names {pw.listed(unused)}, in no district.")
        return Balances(named, list(formulas), [[] for _ in named], [])
    if areas:
        raise pw.InputError("say which district each tank is in: --set districts=NAME:IN-OUT+TANK.")
    warnings = []
    if isinstance(case.network, Graph):
        found = districts(case.network, case.readings.channels)
        if any(district.closed for district in found):
            return _of_network(case.network, found, channels)
        warnings.append("The meters enclose no district, so each is judged by itself.")
    meters = [id_ for id_, channel in channels.items() if channel.quantity == "flow"]
    if not meters:
        raise pw.InputError(
            "water-balance needs flow meters, and the readings have none. Give each a unit of flow "
            'in its heading, as in "North (L/s)", or the quantity flow in a sensors table.'
        )
    alone = [District(meter, {meter: 1.0}) for meter in meters]
    return Balances(alone, meters, [[] for _ in meters], warnings)


def _of_network(model: Graph, found: list[District], channels: dict[str, pw.Channel]) -> Balances:
    layout, closed = model.layout, [district for district in found if district.closed]
    places, pipes = [], []
    for district in closed:
        inlets = [channels[id_].at for id_, sign in district.meters.items() if sign > 0]
        places.append(inlets[0] if inlets else layout.nodes[district.nodes[0]].id)
        inside = np.flatnonzero(np.isin(layout.ends, district.nodes).all(axis=1))
        pipes.append([layout.links[k].id for k in inside if layout.links[k].kind == "pipe"])
    warnings = []
    if unseen := [layout.nodes[k].id for d in found if not d.closed for k in d.nodes]:
        warnings.append(
            f"No leak can be found at {pw.listed(unseen)}: a source or tank there is not measured."
        )
    return Balances(closed, places, pipes, warnings)


def _parse(
    name: str, formula: str, channels: dict[str, pw.Channel], areas: Mapping[str, float]
) -> District:
    """Read `A+B-C+T`. An id may hold a sign itself, so the longest that fits is taken."""
    ids = "|".join(map(re.escape, sorted(channels, key=len, reverse=True)))
    term, rest = re.compile(rf"\s*([+-]?)\s*({ids})\s*(?=[+-]|$)"), formula
    meters: dict[str, float] = {}
    tanks: dict[str, Tank] = {}
    while rest.strip():
        if not (match := term.match(rest)):
            word = re.split(r"[+-]", rest.lstrip("+- "))[0].strip()
            raise pw.InputError(
                f'district {name}: no sensor "{word}" in the readings.'
                f"{pw.did_you_mean(word, list(channels))}"
            )
        sensor, rest = match[2], rest[match.end() :]
        quantity = channels[sensor].quantity
        if sensor in meters or sensor in tanks:
            raise pw.InputError(f"district {name} has {sensor} twice.")
        if quantity in ("flow", "injection", "demand"):
            meters[sensor] = -1.0 if match[1] == "-" else 1.0
        elif quantity not in ("level", "head", "pressure"):
            raise pw.InputError(
                f"district {name}: {sensor} reads a {quantity}, not a flow or level."
            )
        elif sensor not in areas:
            raise pw.InputError(
                f"district {name}: give the area of the tank in m2 with --set tanks={sensor}:AREA."
            )
        else:
            # A heading such as "T1 (m)" is read as a pressure.
            levels = _ANY_LEVEL * (_PASCALS_A_METRE if quantity == "pressure" else 1.0)
            tanks[sensor] = Tank(channels[sensor].at, levels, _ANY_LEVEL * areas[sensor])
    if not meters and not tanks:
        raise pw.InputError(f"district {name} has no sensors. Write it as {name}:IN-OUT+TANK.")
    return District(name, meters, tanks)
