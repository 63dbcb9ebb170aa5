"""The five roles. A method is a frozen attrs subclass of one, and its fields are its options."""

from __future__ import annotations

from abc import ABC, abstractmethod
from pathlib import Path
from typing import ClassVar, Literal

from pipewarden._kernel.arrays import Array, Mask
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.network import Network
from pipewarden._kernel.results import Plan, Result
from pipewarden._kernel.tasks import Case, Run, Survey


class Method(ABC):
    """What the roles share: a `name`, and the capabilities that a model must offer.

    The first line of the class's docstring is its summary in `pipewarden plugins`.
    """

    __slots__ = ()

    role: ClassVar[str]
    name: ClassVar[str]
    needs: ClassVar[tuple[type, ...]] = ()


class NetworkModel(Method):
    """Reads one kind of network file.

    A file goes to the reader that lists its suffix; a TOML file to the one named by its `kind`.
    `offers` lists the capabilities of what `load` returns.
    """

    __slots__ = ()

    role: ClassVar[str] = "network-model"
    suffixes: ClassVar[tuple[str, ...]] = ()
    offers: ClassVar[tuple[type, ...]] = ()

    @abstractmethod
    def load(self, path: Path) -> Network:
        """Read the file, or raise `InputError` with the line and the cause."""


class Sensor(Method):
    """A kind of instrument, whose `name` is the `quantity` in a sensors table.

    Its options can be set for each sensor, in a column of the option's name. In a network it stands
    at one of `sites`. A `direct` sensor reads a quantity that the model itself must give; any other
    works its readings out. `default_detector` is used when every sensor is of this kind.
    A reading that `holds`, as a status does, stays true until the next one.
    """

    __slots__ = ()

    role: ClassVar[str] = "sensor"
    sites: ClassVar[tuple[Literal["node", "link"], ...]] = ("node",)
    direct: ClassVar[bool] = False
    holds: ClassVar[bool] = False
    default_detector: ClassVar[str | None] = None

    @abstractmethod
    def default_sigma(self, typical: float) -> float:
        """Return the SI noise to assume for an instrument whose readings are about `typical`."""

    @abstractmethod
    def record(self, channel: Channel, run: Run) -> Array:
        """Return the simulated SI readings, with noise and with the scenario's faults."""


class Detector(Method):
    """Finds what is wrong.

    A `causal` detector runs along time: `pfa` is then per day of readings, and cutting the record
    short changes no earlier finding's `detected` or `location`. Otherwise `pfa` is per call.
    `default_accommodator` repairs the readings after it, unless the user names another. One that
    `weighs_leaks` blames a sensor only if no leak would do, or else sets `may_be_leak` in the
    finding's details; `repair` then trusts it.
    """

    __slots__ = ()

    role: ClassVar[str] = "detector"
    causal: ClassVar[bool] = False
    weighs_leaks: ClassVar[bool] = False
    default_accommodator: ClassVar[str] = "interpolate"

    @abstractmethod
    def detect(self, case: Case) -> Result:
        """Judge the case's readings."""


class Placement(Method):
    """Says where sensors should go."""

    __slots__ = ()

    role: ClassVar[str] = "placement"

    @abstractmethod
    def place(self, survey: Survey) -> Plan:
        """Choose the sensors."""


class Accommodator(Method):
    """Replaces faulty and missing readings, after any detector."""

    __slots__ = ()

    role: ClassVar[str] = "accommodator"

    @abstractmethod
    def repair(self, case: Case, bad: Mask) -> Array:
        """Return SI values in the shape of the readings; only those where `bad` is true are used.

        The bad readings are already blanked in `case`. NaN means that no replacement is known.
        """


ROLES: dict[str, type[Method]] = {
    role.role: role for role in (NetworkModel, Sensor, Detector, Placement, Accommodator)
}
