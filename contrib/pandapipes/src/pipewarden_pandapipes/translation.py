"""From the tables of pandapipes to the entries of a `gas-network` file."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from statistics import fmean
from typing import TypeAlias

import attrs
import numpy as np

from pipewarden.units import ATMOSPHERE
from pipewarden_pandapipes.json_file import JsonObject

_NORM_TEMPERATURE = 273.15
_GAS_CONSTANT = 8.314462618
Entry: TypeAlias = dict[str, str | float]

_SAME_TEMPERATURE = 0.5  # K, which moves a density by under 0.2 %
_LOADS = {"sink": 1.0, "mass_storage": 1.0, "source": -1.0}
_BRANCHES = ("pipe", "valve", "compressor", "press_control")
_REPRESENTED = ("junction", "ext_grid", *_LOADS, *_BRANCHES)
# Nikuradse's formula has 1.14 in pandapipes and 1.138 here, which this factor evens out.
_ROUGHNESS_FACTOR = 10 ** ((1.138 - 1.14) / 2)


def _line(curve: JsonObject) -> tuple[float, float]:
    """Return the offset and the slope of a constant or linear property."""
    kind = curve.fields["_class"]
    if kind == "FluidPropertyConstant":
        return curve.number("value"), 0.0
    if kind == "FluidPropertyLinear":
        return curve.number("offset"), curve.number("slope")
    raise curve.error(f"the fluid gives it as a {kind}, which is not read. Use another class.")


def _at(curve: JsonObject, temperature: float) -> float:
    kind = curve.fields["_class"]
    if kind == "FluidPropertyInterExtra":
        x, y = curve.numbers("x"), curve.numbers("y")
        if not len(set(x)) == len(x) == len(y) > 1:
            raise curve.error("its table needs a value at each of two or more temperatures.")
        points = sorted(zip(x, y, strict=True))
        upper = int(np.clip(np.searchsorted(sorted(x), temperature), 1, len(x) - 1))
        (x0, y0), (x1, y1) = points[upper - 1 : upper + 1]
        return y0 + (y1 - y0) * (temperature - x0) / (x1 - x0)
    offset, slope = _line(curve)
    return offset + slope * temperature


def _require_gas(net: JsonObject) -> None:
    """Refuse a network of a liquid."""
    fluid = net.part("fluid")
    if not fluid.flag("is_gas"):
        raise fluid.error(f'"{fluid.fields.get("name")}" is a liquid. Only gas networks are read.')


def _gas_table(net: JsonObject, temperature: float) -> dict[str, float]:
    """Return the fluid's properties at this temperature."""
    properties = net.part("fluid").part("all_properties")
    norm_density = _at(properties.part("density"), _NORM_TEMPERATURE)
    offset, per_bar = _line(properties.part("compressibility"))
    return {
        # pandapipes scales density from the norm state, as if z were 1 there.
        "molar_mass": norm_density * _GAS_CONSTANT * _NORM_TEMPERATURE / ATMOSPHERE,
        "norm_density": norm_density,
        "temperature": temperature,
        "viscosity": _at(properties.part("viscosity"), temperature),
        "compressibility": offset,
        "compressibility_slope": per_bar / 1e5,
    }


@attrs.define
class Translation:
    """The gas, and by TOML list each entry with the pandapipes element that it stands for."""

    gas: Mapping[str, float]
    lists: Mapping[str, list[tuple[Entry, JsonObject]]]
    assumptions: list[str]


def _refuse_other_components(net: JsonObject) -> None:
    for table, stored in net.fields.items():
        is_table = isinstance(stored, dict) and stored.get("_class") == "DataFrame"
        if is_table and table not in _REPRESENTED and not table.startswith(("res_", "_")):
            for row in net.table(table).values():
                if any(key.endswith("junction") for key in row.fields) and row.flag("in_service"):
                    raise row.error(
                        f"a {table} has no counterpart in a steady gas network. "
                        "Take it out of service, or replace it."
                    )


def _ids(table: str, rows: Mapping[int, JsonObject], taken: set[str]) -> dict[int, str]:
    """Call a table's rows by their names if all have one of their own, else by table and index."""
    ids = {index: str(row.fields.get("name") or "").strip() for index, row in rows.items()}
    if len(set(ids.values()) - taken - {""}) < len(ids):
        ids = {index: f"{table}_{index}" for index in rows}
    taken.update(ids.values())
    return ids


def _diameter(row: JsonObject) -> float:
    if "diameter_m" in row.fields and "inner_diameter_mm" not in row.fields:
        return row.number("diameter_m")
    return row.number("inner_diameter_mm") / 1e3


class _Translator:
    def __init__(self, net: JsonObject) -> None:
        self.net, self.junctions = net, net.table("junction")
        self.lists: dict[str, list[tuple[Entry, JsonObject]]] = defaultdict(list)
        self.assumptions: list[str] = []
        self.temperatures: list[float] = []
        self.nodes: dict[int, Entry] = {}
        taken: set[str] = set()
        self.ids = {
            table: _ids(table, net.table(table), taken) for table in ("junction", *_BRANCHES)
        }

    def node(self, row: JsonObject, column: str) -> Entry | None:
        """Return the node that a row refers to, or `None` if that is out of service."""
        index = row.number(column)
        if index not in self.junctions:
            raise row.error(f"there is no junction {index:g}, which its {column} names.")
        return self.nodes.get(int(index))

    def in_service(self, table: str) -> Iterator[tuple[JsonObject, Entry]]:
        for row in self.net.table(table).values():
            if row.flag("in_service") and (node := self.node(row, "junction")):
                yield row, node

    def add_junctions(self) -> None:
        places = self.net.table("junction_geodata")
        for index, row in self.junctions.items():
            if row.flag("in_service"):
                node: Entry = {"id": self.ids["junction"][index]}
                node["elevation"] = row.number("height_m", 0.0)
                if index in places and None not in map(places[index].fields.get, "xy"):
                    node |= {axis: places[index].number(axis) for axis in "xy"}
                self.nodes[index] = node
                self.lists["nodes"].append((node, row))
                self.temperatures.append(row.number("tfluid_k"))

    def add_supplies(self) -> None:
        held: dict[str | float, list[float]] = defaultdict(list)
        for row, node in self.in_service("ext_grid"):
            kind = row.fields.get("type", "pt")
            if kind not in ("p", "t", "pt"):
                raise row.error(f"its type must be p, t or pt, not {kind}.")
            if "t" in kind:
                self.temperatures.append(row.number("t_k"))
            if "p" in kind:
                held[node["id"]].append(row.number("p_bar"))
                node["pressure"] = f"{fmean(held[node['id']])!r} barg"
        if not held:
            raise self.net.error("it needs an ext_grid in service that holds a pressure.")

    def add_loads(self) -> None:
        for table, sign in _LOADS.items():
            for row, node in self.in_service(table):
                demand = sign * row.number("mdot_kg_per_s", 0.0) * row.number("scaling", 1.0)
                if "pressure" not in node:
                    node["demand"] = float(node.get("demand", 0.0)) + demand
                elif demand:
                    self.assumptions.append(
                        f"{row.label} is at an ext_grid, whose injection is given without it."
                    )

    def add_link(
        self, table: str, index: int, row: JsonObject, ends: tuple[Entry | None, Entry | None]
    ) -> Entry:
        """Return the new link's entry, which is in no list if an end is out of service."""
        entry: Entry = {"id": self.ids[table][index]}
        start, end = ends
        if start and end:
            entry |= {"from": start["id"], "to": end["id"]}
            if table != "pipe" or not row.flag("in_service"):
                state = row.flag("opened" if table == "valve" else "in_service")
                entry["valve"] = "open" if state else "closed"
            self.lists["regulators" if table == "press_control" else f"{table}s"].append(
                (entry, row)
            )
        return entry

    def ends(self, row: JsonObject) -> tuple[Entry | None, Entry | None]:
        return self.node(row, "from_junction"), self.node(row, "to_junction")

    def add_pipes_and_valves(self) -> None:
        pipes = {}
        for index, row in self.net.table("pipe").items():
            pipes[index] = entry = self.add_link("pipe", index, row, self.ends(row))
            entry["length"], entry["diameter"] = 1e3 * row.number("length_km"), _diameter(row)
            entry["roughness"] = row.number("k_mm") / 1e3 * _ROUGHNESS_FACTOR
            entry["drag"] = row.number("loss_coefficient", 0.0)
        sockets: dict[tuple[float, float], Entry | None] = {}
        for index, row in self.net.table("valve").items():
            if "et" not in row.fields:
                ends = self.ends(row)
            elif row.fields["et"] == "ju":
                ends = self.node(row, "junction"), self.node(row, "element")
            else:
                place = row.number("junction"), row.number("element")
                if place not in sockets:
                    sockets[place] = self.socket(row, pipes.get(int(place[1])))
                ends = self.node(row, "junction"), sockets[place]
            entry = self.add_link("valve", index, row, ends)
            if drag := row.number("loss_coefficient", 0.0):
                entry |= {"drag": drag, "diameter": _diameter(row)}

    def socket(self, valve: JsonObject, pipe: Entry | None) -> Entry | None:
        """Put a node between a pipe and the junction at which a valve sits on it."""
        if valve.fields["et"] != "pi" or pipe is None:
            raise valve.error("it leads to neither a junction nor a pipe of the network.")
        junction = self.node(valve, "junction")
        if junction is None or "from" not in pipe:
            return None
        side = next((side for side in ("from", "to") if pipe[side] == junction["id"]), None)
        if side is None:
            raise valve.error("its pipe does not end at its junction.")
        socket: Entry = {key: junction[key] for key in ("elevation", "x", "y") if key in junction}
        socket["id"] = pipe[side] = f"{pipe['id']}@{junction['id']}"
        self.lists["nodes"].append((socket, valve))
        return socket

    def add_stations(self) -> None:
        for index, row in self.net.table("compressor").items():
            entry = self.add_link("compressor", index, row, self.ends(row))
            entry["ratio"] = row.number("pressure_ratio")
        for index, row in self.net.table("press_control").items():
            entry = self.add_link("press_control", index, row, self.ends(row))
            if row.flag("control_active"):
                entry["set_point"] = f"{row.number('controlled_p_bar')!r} barg"
            if not row.flag("in_service"):
                continue
            if "set_point" not in entry and row.number("loss_coefficient", 0.0):
                raise row.error("it is inactive and has a loss. Replace it by a valve.")
            if "set_point" in entry and row.number("controlled_junction") != row.number(
                "to_junction"
            ):
                raise row.error("a regulator can only control the junction at its own outlet.")

    def note_what_differs(self) -> None:
        coldest, warmest = min(self.temperatures), max(self.temperatures)
        if warmest - coldest > _SAME_TEMPERATURE:
            self.assumptions.append(
                f"Temperatures run from {coldest:g} to {warmest:g} K; their mean is taken."
            )
        options = self.net.fields.get("user_pf_options")
        friction = options.get("friction_model") if isinstance(options, dict) else None
        if friction not in (None, "nikuradse"):
            self.assumptions.append(f"Friction follows Nikuradse, not the file's {friction}.")
        if any(row.flag("in_service") for row in self.net.table("controller").values()):
            self.assumptions.append("The file's controllers are not run.")


def translate(net: JsonObject) -> Translation:
    """Translate a network, or name the first element that has no counterpart."""
    _require_gas(net)
    _refuse_other_components(net)
    translator = _Translator(net)
    translator.add_junctions()
    translator.add_supplies()
    translator.add_loads()
    translator.add_pipes_and_valves()
    translator.add_stations()
    translator.note_what_differs()
    gas = _gas_table(net, fmean(translator.temperatures))
    return Translation(gas, translator.lists, translator.assumptions)
