"""How small waves travel along a single pipe, and what a leak does to them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Protocol, Self, TypeAlias, runtime_checkable

import attrs
import numpy as np
from numpy.typing import NDArray

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.channel import Channel

__all__ = ["ComplexArray", "FrequencyResponse", "Parameter"]

ComplexArray: TypeAlias = NDArray[np.complex128]


@attrs.frozen
class Parameter:
    """A number of the model that a method should fit: its SI value, and how far it may be off."""

    value: float
    spread: float
    minimum: float = 0.0


@runtime_checkable
class FrequencyResponse(Protocol):
    """A pipe, linearised about its steady flow.

    `s` holds complex frequencies σ + iω in 1/s, none of them zero. Answers are SI, per unit of
    excitation: an oscillation of the flow that enters the pipe. Whatever makes the waves lies at or
    beyond the last sensor, and need not be known.
    """

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        """What is never known well enough. `wave_speed` is always among them."""

    def adjusted(self, values: Mapping[str, float]) -> Self:
        """Return the pipe with other values for some of its `parameters`."""

    def leaking(self, place: float, area: float) -> Self:
        """Return the pipe with one hole, of this effective area, `place` metres along it."""

    def leak_flow(self, place: float, area: float) -> float:
        """Return the steady flow that such a hole loses."""

    def response(self, channels: Sequence[Channel], s: ComplexArray) -> ComplexArray:
        """Return what each sensor reads, shape (frequencies, channels)."""

    def signature(
        self, channels: Sequence[Channel], s: ComplexArray, places: Array
    ) -> ComplexArray:
        """Return what a small hole adds to the intact response, per m² of it.

        The shape is (places, frequencies, channels).
        """

    def distortion(
        self, channels: Sequence[Channel], step: float, traces: Array
    ) -> tuple[Array, Mapping[str, Array]]:
        """Return the part of strong waves that `response` leaves out; zeros if there is none.

        `traces` are departures from rest, `step` seconds apart, shape (tests, times, channels).
        With that part subtracted, they obey the linear model. Beside it come its derivatives by
        those `parameters` on which it depends most.
        """
