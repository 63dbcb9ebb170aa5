"""Gas networks in our TOML."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

import pipewarden as pw
from pipewarden import limits
from pipewarden.files import TomlTable, read_toml
from pipewarden.units import ATMOSPHERE, conversion
from pipewarden_gas.network.elements import RANGES, Connection, Elements, Junction, require_sound
from pipewarden_gas.network.mixture import (
    Mixture,
    air_pressure,
    ideal_norm_density,
    nikuradse,
    papay,
)

_LINK_KEYS = {
    "pipes": ("length", "diameter", "roughness", "friction", "drag", "resistance"),
    "short_pipes": (),
    "valves": ("diameter", "drag", "resistance"),
    "resistors": ("diameter", "drag", "resistance", "pressure_loss"),
    "compressors": ("ratio", "set_point", "resistance"),
    "regulators": ("set_point",),
}
_GAS_KEYS = ("molar_mass", "temperature", "norm_density", "viscosity", "compressibility")
_GAS_KEYS_OF_PRESSURE = ("compressibility_slope", "critical_pressure", "critical_temperature")
_STEEL_ROUGHNESS = 5e-5
_GAUGE_ACCURACY = 0.005  # Thinner air matters once it moves the supply pressure by this share.


def _number(
    table: TomlTable, key: str, unit: str, default: float | None = None, like: str | None = None
) -> float:
    least, most = RANGES[like or key.replace("_", " ")]
    return table.number(key, unit, default, minimum=least, maximum=most)


def _at_most_one(table: TomlTable, *keys: str) -> None:
    given = [key for key in keys if key in table]
    if len(given) > 1:
        raise table.error(f"give {given[0]} or {given[1]}, not both.", given[1])


def _mixture(table: TomlTable) -> Mixture:
    table.allow((*_GAS_KEYS, *_GAS_KEYS_OF_PRESSURE))
    molar_mass = _number(table, "molar_mass", "kg/mol", 0.0175)
    temperature = _number(table, "temperature", "K", 288.15)
    if "critical_pressure" in table or "critical_temperature" in table:
        _at_most_one(table, "critical_pressure", "compressibility")
        _at_most_one(table, "critical_pressure", "compressibility_slope")
        compressibility = papay(
            temperature,
            _number(table, "critical_pressure", "Pa(a)"),
            _number(table, "critical_temperature", "K"),
        )
    else:
        compressibility = (
            table.number("compressibility", default=1.0, minimum=0.2, maximum=3),
            table.number("compressibility_slope", default=0.0, minimum=-1e-6, maximum=1e-6),
            0.0,
        )
    return Mixture(
        molar_mass,
        temperature,
        _number(table, "norm_density", "kg/m3", ideal_norm_density(molar_mass), "density"),
        compressibility,
        table.number("viscosity", "Pa s", 0.0, minimum=0, maximum=1e-3),
    )


def _units(table: TomlTable, mixture: Mixture) -> dict[str, str]:
    table.allow(("pressure", "flow", "atmosphere"))
    units = {}
    for quantity, si in (("pressure", "Pa(a)"), ("flow", "kg/s")):
        units[quantity] = table.text(quantity, si.removesuffix("(a)"))
        try:
            conversion(units[quantity], si, mixture.norm_density)
        except pw.InputError as error:
            raise table.error(f"{quantity}: {error.cause}", quantity) from None
    return units


def _pressure(table: TomlTable, key: str, air: float) -> float | None:
    if key not in table:
        return None
    pressure = _number(table, key, "Pa(a)", like="pressure")
    if pressure != table.number(key, "Pa"):  # Only a gauge unit reads differently in the two.
        pressure += air - ATMOSPHERE
    if pressure <= 0:
        raise table.error(f"{key} is below a vacuum.", key)
    return pressure


def _junction(table: TomlTable, mixture: Mixture, local_atmosphere: bool) -> Junction:
    table.allow(("id", "pressure", "injection", "demand", "elevation", "x", "y"))
    _at_most_one(table, "pressure", "injection", "demand")
    elevation = _number(table, "elevation", "m", 0.0)
    least, most = RANGES["flow"]
    demand, injection = (
        table.number(key, "kg/s", 0.0, minimum=least, maximum=most, density=mixture.norm_density)
        for key in ("demand", "injection")
    )
    air = air_pressure(elevation) if local_atmosphere else ATMOSPHERE
    pressure = _pressure(table, "pressure", air)
    node = pw.Node(
        table.text("id"),
        "source" if pressure is not None or injection > demand else "junction",
        fixed=pressure is not None,
        elevation=elevation,
        xy=(table.number("x"), table.number("y")) if "x" in table or "y" in table else None,
    )
    return Junction(node, demand - injection, pressure)


def _link(table: TomlTable, group: str) -> pw.Link:
    table.allow(("id", "from", "to", "valve", *_LINK_KEYS[group]))
    return pw.Link(
        table.text("id"),
        table.text("from"),
        table.text("to"),
        kind=group.removesuffix("s").replace("_", " "),
        length=_number(table, "length", "m", 0.0),
        diameter=_number(table, "diameter", "m") if "diameter" in table else None,
    )


def _resistances(table: TomlTable, link: pw.Link, mixture: Mixture) -> tuple[float, float]:
    """Return the link's turbulent and laminar resistance."""
    _at_most_one(table, "resistance", "friction", "roughness")
    _at_most_one(table, "resistance", "drag", "pressure_loss")
    if "resistance" in table:
        return table.number("resistance", minimum=0, maximum=1e30), 0.0
    if link.kind == "pipe" and not ("length" in table and "diameter" in table):
        raise table.error(f'pipe "{link.id}" needs a length and a diameter, or a resistance.')
    if link.kind == "resistor" and not ("drag" in table or "pressure_loss" in table):
        raise table.error(f'resistor "{link.id}" needs a drag, a resistance or a pressure_loss.')
    if link.kind != "pipe" and "drag" not in table:
        return 0.0, 0.0
    diameter, drag = _number(table, "diameter", "m"), _number(table, "drag", "1", 0.0)
    if "friction" in table:
        friction, laminar = table.number("friction", minimum=0, maximum=100), 0.0
    else:
        roughness = _number(table, "roughness", "m", _STEEL_ROUGHNESS)
        if roughness >= diameter:
            raise table.error(f'"{link.id}" is rougher than it is wide. Bare numbers are metres.')
        friction = nikuradse(diameter, roughness)
        laminar = mixture.laminar_resistance(link.length, diameter)
    return mixture.resistance(drag + friction * link.length / diameter, diameter), laminar


def _connection(
    table: TomlTable, link: pw.Link, mixture: Mixture, air: Mapping[str, float]
) -> Connection:
    _at_most_one(table, "ratio", "set_point")
    _at_most_one(table, "resistance", "set_point")
    resistance, laminar = _resistances(table, link, mixture)
    return Connection(
        link,
        resistance,
        laminar,
        constant="resistance" in table,
        ratio=table.number("ratio", default=1.0, minimum=1, maximum=100),
        set_point=_pressure(table, "set_point", air.get(link.end, ATMOSPHERE)),
        pressure_loss=_number(table, "pressure_loss", "Pa", 0.0),
        switchable=link.kind == "valve" or "valve" in table,
        open=table.text("valve", "open", ("open", "closed")) == "open",
    )


def _assumptions(file: TomlTable, junctions: Sequence[Junction]) -> tuple[str, ...]:
    lines = file.entries.get("assumptions", [])
    if not isinstance(lines, list) or not all(isinstance(line, str) for line in lines):
        raise file.error("assumptions must be a list of texts in quotes.", "assumptions")
    thinning = max(abs(air_pressure(j.node.elevation) - ATMOSPHERE) for j in junctions)
    supply = max(junction.pressure or 0.0 for junction in junctions) - ATMOSPHERE
    if 0 < _GAUGE_ACCURACY * supply < thinning and "atmosphere" not in file.table("units"):
        return (
            *lines,
            f"Gauge pressures are taken above 1013.25 mbar, though the air is up to "
            f'{thinning / 100:.2g} mbar off that at these heights. Set atmosphere = "local" '
            'in [units] if the gauges read against it, or else "standard".',
        )
    return tuple(lines)


def read_elements(path: Path) -> Elements:
    """Read a file of `kind = "gas-network"`."""
    file = read_toml(path)
    file.allow(("gas", "units", "assumptions", "nodes", *_LINK_KEYS))
    mixture = _mixture(file.table("gas"))
    units = _units(file.table("units"), mixture)
    local = file.table("units").text("atmosphere", "standard", ("standard", "local")) == "local"
    node_tables = file.tables("nodes")
    link_tables = [(table, group) for group in _LINK_KEYS for table in file.tables(group)]
    count = len(node_tables) + len(link_tables)
    limits.require_within(count, limits.ELEMENTS, "nodes and links", "Split the network.", path)
    if not node_tables or not link_tables:
        raise file.error("a network needs `nodes`, and `pipes` or other links between them.")
    junctions = [(_junction(table, mixture, local), table) for table in node_tables]
    links = [(_link(table, group), table) for table, group in link_tables]
    require_sound([(junction.node, table) for junction, table in junctions], [*links])
    air = {j.node.id: air_pressure(j.node.elevation) for j, _ in junctions} if local else {}
    return Elements(
        path,
        mixture,
        tuple(junction for junction, _ in junctions),
        tuple(_connection(table, link, mixture, air) for link, table in links),
        units,
        local,
        _assumptions(file, [junction for junction, _ in junctions]),
    )
