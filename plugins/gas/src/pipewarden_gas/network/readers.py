"""The readers of gas networks, and the options with which a user says how the network is run."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Literal

import attrs

import pipewarden as pw
from pipewarden.capabilities import (
    Consumers,
    Graph,
    QuadraticLaw,
    Simulation,
    SteadyState,
    Switchable,
)

if TYPE_CHECKING:
    from pipewarden_gas.network.elements import Elements


@attrs.frozen
class OperatingOptions(pw.NetworkModel):
    """The options that both readers take. Each overrides what the file says."""

    offers: ClassVar[tuple[type, ...]] = (
        Graph,
        SteadyState,
        Switchable,
        QuadraticLaw,
        Simulation,
        Consumers,
    )

    valves: Mapping[str, Literal["open", "closed"]] = pw.option(
        {}, "The believed state of valves and stations, as valve_1:closed."
    )
    ratios: Mapping[str, float] = pw.option(
        {}, "Outlet over inlet pressure of running compressors.", minimum=1, maximum=100
    )
    set_points: Mapping[str, float] = pw.option(
        {},
        "Outlet pressure of regulators and compressors, as controlValve_1:40bar.",
        unit="Pa(a)",
        minimum=1,
        maximum=1e9,
    )
    pressures: Mapping[str, float] = pw.option(
        {},
        "Supply points and the pressure they hold, as source_1:70bar.",
        unit="Pa(a)",
        minimum=1,
        maximum=1e9,
    )
    demand_scale: float = pw.option(
        1.0, "Factor on every withdrawal and injection of the file.", minimum=0, maximum=1e6
    )

    def _applied(self, elements: Elements) -> Elements:
        from pipewarden_gas.network import operation

        elements = operation.with_valves(elements, self.valves)
        elements = operation.with_stations(elements, self.ratios, self.set_points)
        return operation.with_supplies(elements, self.pressures, self.demand_scale)


@attrs.frozen
class GasNetworkReader(OperatingOptions):
    """A steady gas network in pipewarden's TOML."""

    name: ClassVar[str] = "gas-network"
    suffixes: ClassVar[tuple[str, ...]] = (".toml",)

    def load(self, path: Path) -> pw.Network:
        """Read the file."""
        from pipewarden_gas.network.model import GasNetwork
        from pipewarden_gas.network.toml_file import read_elements

        return GasNetwork.of(self._applied(read_elements(path)))


@attrs.frozen
class GasLibReader(OperatingOptions):
    """A steady gas network in GasLib's XML: a .net file and its .scn nomination."""

    name: ClassVar[str] = "gaslib"
    suffixes: ClassVar[tuple[str, ...]] = (".net",)

    scenario: Path | None = pw.option(
        None, "The nomination, if it is not the .scn file of the same name."
    )

    def load(self, path: Path) -> pw.Network:
        """Read both files."""
        from pipewarden_gas.network.gaslib_file import read_elements
        from pipewarden_gas.network.model import GasNetwork
        from pipewarden_gas.network.operation import with_default_operation

        elements = self._applied(read_elements(path, self.scenario))
        return GasNetwork.of(with_default_operation(elements, valves_given=bool(self.valves)))
