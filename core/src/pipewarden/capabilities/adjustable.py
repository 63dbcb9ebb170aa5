"""A model that can write its own file again with fitted values, which `calibrate` needs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import attrs

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.network import Network
from pipewarden.capabilities.steady_state import SteadyState


@attrs.frozen(eq=False)
class Adjustment:
    """What a model should become, as nearly as its file can say it.

    Each link should lose `resistances` times its present loss at its usual `flows`. The nodes
    should draw `demands` (times, nodes) at these model `times`.
    """

    resistances: Array
    flows: Array
    times: Array
    demands: Array


@attrs.frozen(eq=False)
class Adjusted:
    """The `content` of a new file, and the `network` that it describes.

    `roughness` (2, links) is the file's own number before and after, and `coefficient` says what
    that is, such as "Hazen-Williams C". `notes` tell what the file could not take.
    """

    network: Network
    content: bytes = attrs.field(repr=False)
    roughness: Array
    coefficient: str
    notes: Sequence[str] = ()


@runtime_checkable
class Adjustable(SteadyState, Protocol):
    """A steady network whose file can take fitted roughness and demands."""

    def pipe_groups(self) -> Sequence[str]:
        """Name each link's group of like pipes; the name is empty if it has no roughness to fit."""

    def adjusted(self, adjustment: Adjustment) -> Adjusted:
        """Return the user's file with the fitted values in it, and all else as it was."""
