"""What every model of a network has, whatever else it can do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar

from pipewarden._kernel.channel import Channel
from pipewarden._kernel.units import Units


class Network(ABC):
    """A loaded model: immutable, picklable, and offering some of `pipewarden.capabilities`.

    A subclass has the attributes `name` (its file's name, for messages) and `units`.
    """

    __slots__ = ()

    default_detector: ClassVar[str | None] = None
    default_placement: ClassVar[str | None] = None

    name: str
    units: Units

    @abstractmethod
    def describe(self) -> Mapping[str, str]:
        """Say how the file was understood, as the label and value of each line of `check`."""

    def assumptions(self) -> Sequence[str]:
        """List what had to be assumed about the file; every result repeats these as warnings."""
        return ()

    def check(self) -> Sequence[str]:
        """Try the model as it stands and list its warnings; raise if it cannot be used at all."""
        return ()

    def objection(self, channel: Channel) -> str | None:
        """Say why this sensor cannot stand where it does, such as a level at a junction.

        The place is already known to exist.
        """
        return None
