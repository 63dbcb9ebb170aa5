"""Gas networks in GasLib's `.net` and `.scn` files (Schmidt et al. 2017)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

import pipewarden as pw
from pipewarden import limits
from pipewarden_gas.network.elements import Connection, Elements, Junction, require_sound
from pipewarden_gas.network.gaslib_xml import Tag, read_tree
from pipewarden_gas.network.mixture import Mixture, nikuradse, papay

_NODE_KINDS = {"source": "source", "sink": "junction", "innode": "junction"}
_LINK_KINDS = {
    "pipe": "pipe",
    "shortPipe": "short pipe",
    "valve": "valve",
    "resistor": "resistor",
    "compressorStation": "compressor",
    "controlValve": "regulator",
}
_PROPERTIES = {
    "molarMass": "molar mass",
    "gasTemperature": "temperature",
    "normDensity": "density",
    "pseudocriticalPressure": "critical pressure",
    "pseudocriticalTemperature": "critical temperature",
}


def _kind(tag: Tag, kinds: Mapping[str, str]) -> str:
    if tag.name not in kinds:
        raise tag.error(f"<{tag.name}> cannot be modelled. Known here: {', '.join(kinds)}.")
    return kinds[tag.name]


def _node(tag: Tag) -> pw.Node:
    xy = None
    for x, y in (("geoWGS84Long", "geoWGS84Lat"), ("x", "y")):
        if x in tag.attributes and y in tag.attributes:
            xy = (tag.number(x), tag.number(y))
    kind = _kind(tag, _NODE_KINDS)
    return pw.Node(tag.text("id"), kind, elevation=tag.child("height").value("elevation"), xy=xy)


def _link(tag: Tag) -> pw.Link:
    kind = _kind(tag, _LINK_KINDS)
    has_bore = kind == "pipe" or (kind == "resistor" and not tag.find("pressureLoss"))
    return pw.Link(
        tag.text("id"),
        tag.text("from"),
        tag.text("to"),
        kind,
        length=tag.child("length").value("length") if kind == "pipe" else 0.0,
        diameter=tag.child("diameter").value("diameter") if has_bore else None,
    )


def _entries(scenario: Tag, names: Sequence[str], known: Sequence[Tag]) -> dict[str, Tag]:
    """Return the scenario's entries with these tag names, by the id of what they are about."""
    ids = {tag.text("id") for tag in known}
    entries: dict[str, Tag] = {}
    for tag in scenario.children:
        if tag.name in names:
            id_ = tag.text("id")
            if id_ not in ids:
                raise tag.error(f"the network has no such element.{pw.did_you_mean(id_, ids)}")
            if entries.setdefault(id_, tag) is not tag:
                raise tag.error("it is nominated twice.")
    return entries


def _bounds(entry: Tag, name: str, quantity: str) -> dict[str, float]:
    bounds: dict[str, float] = {}
    for tag in entry.children:
        if tag.name == name:
            bound = tag.text("bound")
            if bound not in ("lower", "upper", "both"):
                raise tag.error(f'bound must be lower, upper or both, not "{bound}".')
            sides = ("lower", "upper") if bound == "both" else (bound,)
            bounds |= dict.fromkeys(sides, tag.value(quantity))
    return bounds


def _withdrawal(entry: Tag) -> tuple[float, bool]:
    """Return the nominated norm volume flow out of a node, and whether it is given exactly."""
    if entry.name == "innode":
        return 0.0, True
    if any(tag.name == "power" for tag in entry.children):
        raise entry.error("a nomination of <power> is not read. Give it as <flow>.")
    direction = entry.text("type")
    if direction not in ("entry", "exit"):
        raise entry.error(f'type must be entry or exit, not "{direction}".')
    bounds = list(_bounds(entry, "flow", "flow").values())
    middle = sum(bounds) / len(bounds) if bounds else 0.0
    return middle if direction == "exit" else -middle, len(bounds) == 2 and bounds[0] == bounds[1]


def _gas(source: Tag, entry: Tag | None) -> list[float]:
    """Return the properties of a source's gas; the nomination's overrule the network's."""
    return [
        ((entry and entry.find(name)) or source.child(name)).value(quantity)
        for name, quantity in _PROPERTIES.items()
    ]


def _mixture(
    sources: Sequence[Tag], entries: Mapping[str, Tag], withdrawals: Mapping[str, float]
) -> Mixture:
    """Blend the sources' gases in proportion to what each is nominated to feed in."""
    feeds = [max(-withdrawals.get(tag.text("id"), 0.0), 0.0) for tag in sources]
    table = [_gas(tag, entries.get(tag.text("id"))) for tag in sources]
    blend = np.average(table, axis=0, weights=feeds if any(feeds) else None).tolist()
    molar_mass, temperature, norm_density, *critical_point = blend
    return Mixture(molar_mass, temperature, norm_density, papay(temperature, *critical_point))


def _junction(node: pw.Node, tag: Tag, entry: Tag | None, demand: float) -> Junction:
    bounds = _bounds(entry, "pressure", "pressure limit") if entry else {}
    least = max(tag.child("pressureMin").value("pressure limit"), bounds.get("lower", 0.0))
    most = min(tag.child("pressureMax").value("pressure"), bounds.get("upper", np.inf))
    if entry and most < 1:
        raise entry.error("its upper pressure bound is a vacuum.")
    junction = Junction(node, demand, limits=(least, most))
    exact = "upper" in bounds and bounds["upper"] == bounds.get("lower")
    return (
        junction.holding(max(bounds["upper"], 1.0)) if exact and tag.name == "source" else junction
    )


def _connection(link: pw.Link, tag: Tag, entry: Tag | None, mixture: Mixture) -> Connection:
    if link.diameter is None:
        set_point = (entry and entry.find("pressureSet")) or tag.find("pressureSet")
        loss = tag.find("pressureLoss") if link.kind == "resistor" else None
        return Connection(
            link,
            set_point=set_point.value("pressure")
            if set_point and link.kind == "regulator"
            else None,
            pressure_loss=loss.value("pressure loss") if loss else 0.0,
            switchable=link.kind in ("valve", "regulator", "compressor"),
        )
    if link.kind == "resistor":
        drag = tag.child("dragFactor").value("drag")
    else:
        roughness = tag.child("roughness").value("roughness")
        if roughness >= link.diameter:
            raise tag.error("it is rougher than it is wide. Check the units.")
        drag = nikuradse(link.diameter, roughness) * link.length / link.diameter
    return Connection(link, mixture.resistance(drag, link.diameter))


def _scenario(network: Path, chosen: Path | None) -> Tag:
    if chosen is None:
        name = Path(network.name.removesuffix(".gz"))
        beside = [f"{name.stem}{suffix}" for suffix in (".scn", ".SCN", ".scn.gz")]
        chosen = next((path for n in beside if (path := network.with_name(n)).exists()), None)
        if chosen is None:
            raise pw.InputError(
                f"its nomination, {beside[0]}, is missing. Put it beside the network, "
                "or name another with --model-set scenario=FILE.",
                network,
            )
    return read_tree(chosen, "boundaryValue").child("scenario")


def _assumptions(scenario: Tag, nodes: Sequence[Tag], exact: Mapping[str, bool]) -> list[str]:
    inexact = [id_ for id_, is_exact in exact.items() if not is_exact]
    absent = [t.text("id") for t in nodes if t.name != "innode" and t.text("id") not in exact]
    if scenario.attributes.get("defaultPowerAndFlowZero") in ("1", "true"):
        absent = []
    return [
        f"{len(ids)} of the sources and sinks, such as {ids[0]}, {what}."
        for ids, what in (
            (inexact, "have no exact flow in the nomination; the middle of their bounds is taken"),
            (absent, "are not in the nomination, and are taken to have no flow"),
        )
        if ids
    ]


def read_elements(path: Path, scenario_path: Path | None) -> Elements:
    """Read a network and its nomination, with every valve open and every station bypassed."""
    root = read_tree(path, "network")
    node_tags, link_tags = root.child("nodes").children, root.child("connections").children
    count = len(node_tags) + len(link_tags)
    limits.require_within(count, limits.ELEMENTS, "nodes and links", "Split the network.", path)
    nodes = [(_node(tag), tag) for tag in node_tags]
    links = [(_link(tag), tag) for tag in link_tags]
    require_sound([*nodes], [*links])
    sources = [tag for tag in node_tags if tag.name == "source"]
    if not sources or not links:
        raise root.error("a network needs at least one <source> and one connection.")

    scenario = _scenario(path, scenario_path)
    at_nodes = _entries(scenario, ("node", "innode"), node_tags)
    at_links = _entries(scenario, ("controlValve",), link_tags)
    nominated = {id_: _withdrawal(entry) for id_, entry in at_nodes.items()}
    withdrawals = {id_: flow for id_, (flow, _) in nominated.items()}
    mixture = _mixture(sources, at_nodes, withdrawals)
    demands = {id_: flow * mixture.norm_density for id_, flow in withdrawals.items()}
    exact = {id_: is_exact for id_, (_, is_exact) in nominated.items()}
    return Elements(
        path,
        mixture,
        tuple(_junction(n, tag, at_nodes.get(n.id), demands.get(n.id, 0.0)) for n, tag in nodes),
        tuple(_connection(link, tag, at_links.get(link.id), mixture) for link, tag in links),
        units={"pressure": "bar", "flow": "1000 m3/h"},
        assumptions=tuple(_assumptions(scenario, node_tags, exact)),
    )
