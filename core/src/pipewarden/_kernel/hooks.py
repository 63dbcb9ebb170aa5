"""The hooks of a plugin's entry module: one for each role, and two for plumbing.

An entry module imports its classes inside the hooks, and those import scipy or pandas only when
they run, so that listing plugins stays quick.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Protocol

import pluggy

if TYPE_CHECKING:
    import click

    from pipewarden._kernel.example import Example
    from pipewarden._kernel.roles import Accommodator, Detector, NetworkModel, Placement, Sensor

API_VERSION = 1
"""What an entry module's `PIPEWARDEN_API` must be; one without it is taken to want version 1."""

hookimpl = pluggy.HookimplMarker("pipewarden")
_hookspec = pluggy.HookspecMarker("pipewarden")


class Hooks(Protocol):
    """The hook specifications."""

    @_hookspec
    def pipewarden_network_models(self) -> Iterable[type[NetworkModel]]:
        """Return readers of network files."""

    @_hookspec
    def pipewarden_sensors(self) -> Iterable[type[Sensor]]:
        """Return kinds of instrument."""

    @_hookspec
    def pipewarden_detectors(self) -> Iterable[type[Detector]]:
        """Return detectors."""

    @_hookspec
    def pipewarden_placements(self) -> Iterable[type[Placement]]:
        """Return placement methods."""

    @_hookspec
    def pipewarden_accommodators(self) -> Iterable[type[Accommodator]]:
        """Return ways to replace faulty readings."""

    @_hookspec
    def pipewarden_examples(self) -> Iterable[Example]:
        """Return examples for `demo` and `example`."""

    @_hookspec
    def pipewarden_commands(self) -> Iterable[click.Command]:
        """Return further subcommands."""
