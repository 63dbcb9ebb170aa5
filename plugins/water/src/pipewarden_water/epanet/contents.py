"""Copying a file's contents out of the engine."""

from __future__ import annotations

import contextlib

import attrs
import numpy as np
from scipy.sparse import csr_array

import pipewarden as pw
from pipewarden.capabilities.operations import Tank
from pipewarden.units import GRAVITY, Conversion, Units, conversion
from pipewarden_water.epanet import head_loss
from pipewarden_water.epanet.codes import (
    FLOW_UNITS,
    FORMULAS,
    NODE_KINDS,
    US_FLOW_UNITS,
    Count,
    LinkType,
    LinkValue,
    Mode,
    NodeValue,
    Option,
)
from pipewarden_water.epanet.controls import CLOSED, Command, command
from pipewarden_water.epanet.engine import KILOWATTS_PER_HORSEPOWER, Project
from pipewarden_water.epanet.head_loss import FOOT
from pipewarden_water.epanet.model import Model, Outflows
from pipewarden_water.epanet.patterns import read_patterns
from pipewarden_water.epanet.rules import RuleReader
from pipewarden_water.epanet.source import InputFile

_SI = {
    "pressure": "Pa(g)",
    "head": "m",
    "level": "m",
}
_SI |= dict.fromkeys(("status", "speed", "setting"), "1")
_SI |= dict.fromkeys(("flow", "demand", "injection"), "m3/s")
# The engine takes a foot of water as 0.4333 psi, and reports kPa and bar by way of that.
_ENGINE_DENSITY = conversion("psi", "Pa").scale * 0.4333 / (FOOT * GRAVITY)
_WATER_VISCOSITY = 1.1e-5 * FOOT**2


@attrs.frozen
class _Units(Units):
    """A valve's setting is a pressure, a flow or a number, as its unit shows."""

    def conversion(self, quantity: str, unit: str | None = None) -> Conversion:
        if quantity == "setting" and unit:
            for like in ("pressure", "flow"):
                with contextlib.suppress(pw.InputError):
                    return Units.conversion(self, like, unit)
        return Units.conversion(self, quantity, unit)


class _Reader:
    def __init__(self, project: Project) -> None:
        self.project = project
        self.node_count = len(project.indices(Count.NODES))
        self.link_count = len(project.indices(Count.LINKS))
        flow = FLOW_UNITS[project.integer("getflowunits")]
        self.customary = flow in US_FLOW_UNITS
        length = "ft" if self.customary else "m"
        own = {"pressure": project.pressure_unit, "head": length, "level": length}
        own |= dict.fromkeys(("flow", "demand", "injection"), flow)
        density = 1000.0 if project.pressure_unit in ("m", "ft") else _ENGINE_DENSITY
        self.density = density * project.option(Option.SPECIFIC_GRAVITY)
        self.units = _Units(_SI, own, self.density)
        self.flow, self.length = (self.units.conversion(q).scale for q in ("flow", "head"))
        kinds = [project.integer("getlinktype", k) for k in project.indices(Count.LINKS)]
        self.kinds = np.array(kinds, dtype=np.intp)
        self.diameters = self.links(LinkValue.DIAMETER) * (0.0254 if self.customary else 1e-3)
        self.layout = pw.Layout(self._nodes(), ())
        self.layout = pw.Layout(self.layout.nodes, self._links())

    def nodes(self, what: NodeValue) -> pw.Array:
        return self.project.values(what, self.node_count)

    def links(self, what: LinkValue) -> pw.Array:
        return self.project.values(what, self.link_count)

    def _nodes(self) -> tuple[pw.Node, ...]:
        project, nodes = self.project, []
        for index, elevation in enumerate(
            (self.nodes(NodeValue.ELEVATION) * self.length).tolist(), 1
        ):
            kind = NODE_KINDS[project.integer("getnodetype", index)]
            name, xy = project.text("getnodeid", index), project.coordinates(index)
            nodes.append(pw.Node(name, kind, kind != "junction", elevation, xy))
        return tuple(nodes)

    def _links(self) -> tuple[pw.Link, ...]:
        project, links = self.project, []
        lengths = self.links(LinkValue.LENGTH) * self.length * (self.kinds <= LinkType.PIPE)
        rows = zip(self.kinds.tolist(), lengths.tolist(), self.diameters.tolist(), strict=True)
        for index, (kind, length, diameter) in enumerate(rows, 1):
            start, end = (
                self.layout.nodes[n - 1].id for n in project.get("getlinknodes", "ii", index)
            )
            vertices = range(1, project.integer("getvertexcount", index) + 1)
            bends = tuple(tuple(project.get("getvertex", "dd", index, n)) for n in vertices)
            word = "pipe" if kind <= LinkType.PIPE else "pump" if kind == LinkType.PUMP else "valve"
            name = project.text("getlinkid", index)
            links.append(pw.Link(name, start, end, word, length, diameter or None, bends))
        return tuple(links)

    def friction(self, formula: str) -> head_loss.PipeFriction:
        pipes = self.kinds <= LinkType.PIPE
        roughness_unit = 1e-3 * self.length if formula == "Darcy-Weisbach" else 1.0
        return head_loss.pipe_friction(
            formula,
            self.layout.lengths,
            np.where(pipes, self.diameters, 1.0),
            np.where(pipes, self.links(LinkValue.ROUGHNESS) * roughness_unit, 1.0),
            self.links(LinkValue.MINOR_LOSS) * pipes,
            self.project.option(Option.VISCOSITY) * _WATER_VISCOSITY,
        )

    def curves(self) -> dict[int, head_loss.Curve]:
        curves, scale = {}, np.array([self.flow, self.length])
        for link, power in _nonzero(self.links(LinkValue.POWER)).items():
            horsepower = power if self.customary else power / KILOWATTS_PER_HORSEPOWER
            curves[link] = head_loss.constant_power_curve(horsepower)
        for link, index in _nonzero(self.links(LinkValue.PUMP_CURVE)).items():
            if link not in curves:
                curves[link] = head_loss.pump_curve(self.project.curve(int(index)) * scale)
        for link, index in _nonzero(self.links(LinkValue.LOSS_CURVE)).items():
            curves[link] = head_loss.Curve(self.project.curve(int(index)) * scale)
        return curves

    def tanks(self) -> dict[int, Tank]:
        lowest, highest = self.nodes(NodeValue.MIN_LEVEL), self.nodes(NodeValue.MAX_LEVEL)
        curves, tanks = self.nodes(NodeValue.VOLUME_CURVE), {}
        for node, diameter in _nonzero(self.nodes(NodeValue.DIAMETER)).items():
            levels = np.array([lowest[node], highest[node]])
            volumes = levels * np.pi * diameter**2 / 4
            if curves[node]:
                depths, contents = self.project.curve(int(curves[node])).T
                levels = np.union1d(levels, np.clip(depths, *levels))
                volumes = np.interp(levels, depths, contents)
            name = self.layout.nodes[node].id
            tanks[node] = Tank(name, levels * self.length, volumes * self.length**3)
        return tanks

    def initial(self) -> tuple[Command, ...]:
        modes, settings = self.links(LinkValue.INITIAL_MODE), self.links(LinkValue.INITIAL_SETTING)
        plain = command(LinkType.PIPE, None)
        told = [plain if mode else CLOSED for mode in modes.tolist()]
        for link in np.flatnonzero(
            (modes == Mode.REGULATING) | (modes * (self.kinds == LinkType.PUMP) > 0)
        ):
            told[link] = command(self.kinds[link], float(settings[link]))
        return tuple(told)

    def demands(self) -> tuple[pw.Indices, csr_array[np.float64]]:
        project = self.project
        default = int(project.option(Option.DEFAULT_PATTERN))
        entries = [
            (project.integer("getdemandpattern", node, n) or default, node - 1, base)
            for node in range(1, int(np.sum(~self.layout.fixed)) + 1)
            for n in range(1, project.integer("getnumdemands", node) + 1)
            if (base := project.number("getbasedemand", node, n))
        ]
        patterns, nodes, bases = np.array(entries or [(0, 0, 0.0)]).T
        used, rows = np.unique(patterns.astype(np.intp), return_inverse=True)
        bases = bases * self.flow * project.option(Option.DEMAND_MULTIPLIER)
        shape = (len(used), self.node_count)
        return used, csr_array((bases, (rows, nodes.astype(np.intp))), shape=shape)

    def outflows(self) -> Outflows:
        driven, *law = self.project.get("getdemandmodel", "iddd")
        ends, junction = self.layout.ends, ~self.layout.fixed
        share = self.layout.lengths / np.maximum(junction[ends].sum(axis=1), 1)
        area, expansion = (
            np.bincount(ends.ravel(), np.repeat(self.links(what) * share, 2), self.node_count)
            for what in (LinkValue.LEAK_AREA, LinkValue.LEAK_EXPANSION)
        )
        leaky = area.any() or expansion.any()
        return Outflows(
            self.nodes(NodeValue.EMITTER),
            self.project.option(Option.EMITTER_EXPONENT),
            (law[0], law[1], law[2]) if driven else None,
            expansion / np.maximum(area, 1e-12) if leaky else None,
        )


def _nonzero(values: pw.Array) -> dict[int, float]:
    return {int(position): float(values[position]) for position in np.flatnonzero(values)}


def read_model(source: InputFile, splits: tuple[str, ...] = ()) -> Model:
    """Have the engine open the file, and copy out what it read."""
    try:
        with np.errstate(divide="raise", over="raise", invalid="raise"):
            return _read(Project(source, splits), source, splits)
    except FloatingPointError:
        raise pw.InputError(
            "a pipe, tank or curve has sizes that no loss can be worked out for. Look for a "
            "diameter or a roughness near zero.",
            source.path,
        ) from None


def _read(project: Project, source: InputFile, splits: tuple[str, ...]) -> Model:
    reader, patterns = _Reader(project), read_patterns(project)
    layout, tanks = reader.layout, reader.tanks()
    formula = FORMULAS[int(project.option(Option.HEAD_LOSS_FORMULA))]
    levels = reader.nodes(NodeValue.LEVEL) * reader.length
    demand_patterns, base_demands = reader.demands()
    head_patterns = _nonzero(reader.nodes(NodeValue.PATTERN) * layout.fixed)
    return Model(
        source=source,
        splits=splits,
        layout=layout,
        units=reader.units,
        formula=formula,
        kinds=reader.kinds,
        friction=reader.friction(formula),
        curves=reader.curves(),
        tanks=tanks,
        initial_levels=dict.fromkeys(tanks, 0.0) | _nonzero(levels * layout.fixed),
        initial=reader.initial(),
        valve_settings=reader.links(LinkValue.INITIAL_SETTING),
        patterns=patterns,
        demand_patterns=demand_patterns,
        base_demands=base_demands,
        head_patterns={n: int(p) for n, p in head_patterns.items() if n not in tanks},
        speed_patterns={k: int(p) for k, p in _nonzero(reader.links(LinkValue.PATTERN)).items()},
        outflows=reader.outflows(),
        rules=RuleReader(project, layout, reader.kinds, reader.length, reader.flow).read(),
    )
