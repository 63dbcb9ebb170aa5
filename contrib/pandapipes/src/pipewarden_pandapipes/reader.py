"""The reader, which hands a translation of the file to the installed `gas-network` reader."""

from __future__ import annotations

import contextlib
import math
import re
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import ClassVar, Literal, cast

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.capabilities import (
    Consumers,
    Graph,
    QuadraticLaw,
    Simulation,
    SteadyState,
    Switchable,
)
from pipewarden_pandapipes.json_file import read_net
from pipewarden_pandapipes.translation import Translation, translate

_TRICKLE = 1e-6  # The share of the largest flow below which a backward one is rounding.
_AT_SET_POINT = 1e-4  # bar


def _literal(value: str | float) -> str:
    if not isinstance(value, str):
        return repr(value)
    text = value.encode(errors="replace").decode()
    return (
        '"' + re.sub(r'[\x00-\x1f\x7f"\\{#]', lambda match: f"\\u{ord(match[0]):04x}", text) + '"'
    )


def _inline(entry: Mapping[str, str | float]) -> str:
    return "{ " + ", ".join(f"{key} = {_literal(value)}" for key, value in entry.items()) + " }"


def _lines(translation: Translation) -> Iterator[tuple[str, str]]:
    """Yield each line of the TOML, with the name of what it came from."""
    yield "format = 1", ""
    yield 'kind = "gas-network"', ""
    yield 'units = { pressure = "barg", flow = "kg/s", atmosphere = "local" }', ""
    yield f"gas = {_inline(translation.gas)}", "fluid"
    for name, entries in translation.lists.items():
        yield f"{name} = [", ""
        yield from ((f"{_inline(entry)},", record.label) for entry, record in entries)
        yield "]", ""
    yield f"assumptions = [{', '.join(map(_literal, translation.assumptions))}]", ""


def _drop_unsupplied(translation: Translation, model: SteadyState) -> bool:
    """Leave out demands that no ext_grid reaches, as pandapipes does; tell if there were any."""
    potentials = model.solve(np.zeros(len(model.layout.nodes))).potentials
    unsupplied = [
        record.label
        for (node, record), potential in zip(translation.lists["nodes"], potentials, strict=True)
        if math.isnan(potential) and node.pop("demand", 0.0)
    ]
    if unsupplied:
        translation.assumptions.append(
            f"Demands that no ext_grid reaches are left out: {len(unsupplied)}, the first at "
            f"{unsupplied[0]}."
        )
    return bool(unsupplied)


def _refuse_unphysical_stations(translation: Translation, network: pw.Network) -> None:
    """Refuse a station that pandapipes would run in a way that no real one can be run."""
    model, barg = cast("SteadyState", network), network.units.conversion("pressure")
    solution = model.solve(model.expected_demands(np.zeros(1)).at(0))
    switches, trickle = cast("Switchable", model).switches, _TRICKLE * np.abs(solution.flows).max()
    for entry, record in (*translation.lists["compressors"], *translation.lists["regulators"]):
        link = model.layout.link_index[str(entry["id"])]
        if float(entry.get("ratio", 1)) > 1 and solution.flows[link] < -trickle:
            raise record.error("gas flows backwards through it. Set its pressure_ratio to 1.")
        if "set_point" in entry and switches[str(entry["id"])]:
            gauge = pw.Channel("outlet", "pressure", entry["to"], conversion=barg)
            outlet = barg.from_si(solution.read([gauge]))[0]
            if abs(outlet - float(str(entry["set_point"]).split()[0])) > _AT_SET_POINT:
                raise record.error(
                    f"its outlet is at {outlet:.5g} bar, and it could hold its set point only by "
                    "raising the pressure or passing gas backwards. Make it inactive or take it "
                    "out of service."
                )


@attrs.frozen
class PandapipesReader(pw.NetworkModel):
    """A gas network saved by pandapipes as JSON."""

    name: ClassVar[str] = "pandapipes"
    suffixes: ClassVar[tuple[str, ...]] = (".json",)
    offers: ClassVar[tuple[type, ...]] = (
        Graph,
        SteadyState,
        Switchable,
        QuadraticLaw,
        Simulation,
        Consumers,
    )

    valves: Mapping[str, Literal["open", "closed"]] = pw.option(
        {}, "Believed valve states that differ from the file's, as valve_3:closed."
    )

    def load(self, path: Path) -> pw.Network:
        """Read the file."""
        translation = translate(read_net(path))
        network = self._build(translation, path)
        # A network without a steady state still loads, and its first use says what is wrong.
        with contextlib.suppress(pw.SolveError):
            if _drop_unsupplied(translation, cast("SteadyState", network)):
                network = self._build(translation, path)
            _refuse_unphysical_stations(translation, network)
        return network

    def _build(self, translation: Translation, path: Path) -> pw.Network:
        try:
            reader: pw.NetworkModel = pw.method("gas-network", valves=self.valves)
        except pw.InputError as error:
            raise pw.InputError(f"the plugin pipewarden-gas is needed: {error}", path) from None
        lines, labels = zip(*_lines(translation), strict=True)
        with tempfile.TemporaryDirectory() as folder:
            # Under the same name, so that the model's messages speak of the user's file.
            copy = Path(folder, path.name)
            copy.write_text("\n".join(lines), encoding="utf-8")
            try:
                return reader.load(copy)
            except pw.InputError as error:
                label = labels[error.line - 1] if error.line else ""
                raise pw.InputError(
                    f"{label}: {error.cause}" if label else error.cause, path
                ) from None
