"""The equations of a network whose losses go with the square of the flow."""

from __future__ import annotations

from typing import Protocol, runtime_checkable

import attrs

from pipewarden._kernel.arrays import Array


@attrs.frozen(eq=False)
class LinkLaws:
    """Each open link obeys `gain * p[start]² - p[end]² = resistance * flow * |flow|`.

    Both arrays run over links. They are NaN for a link that follows no such law, as a regulator.
    """

    resistance: Array
    gain: Array


@runtime_checkable
class QuadraticLaw(Protocol):
    """A network that can hand its equations to a convex relaxation."""

    def link_laws(self) -> LinkLaws:
        """Return the coefficients, in Pa and kg/s, at the model's own operating point."""
