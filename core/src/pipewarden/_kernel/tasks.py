"""What each role is handed. Everything in here is SI and already checked against the model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeVar, cast

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.errors import CapabilityError, InputError, in_words
from pipewarden._kernel.network import Network
from pipewarden._kernel.readings import Readings
from pipewarden._kernel.scenario import Scenario
from pipewarden._kernel.units import Conversion

if TYPE_CHECKING:
    from typing_extensions import TypeForm

DEFAULT_PFA = 0.001

Progress: TypeAlias = Callable[[str, int, int], None]
"""Told the label of a long loop, the steps done and the steps in all."""

_T = TypeVar("_T")


@attrs.frozen(eq=False)
class _Task:
    network: Network
    rng: np.random.Generator = attrs.field(kw_only=True, factory=lambda: np.random.default_rng(0))
    progress: Progress | None = attrs.field(kw_only=True, default=None)

    def model(self, capability: TypeForm[_T]) -> _T:
        """Return the network, typed as a capability that the method lists in `needs`."""
        protocol = cast("type[_T]", capability)
        if not isinstance(self.network, protocol):
            raise CapabilityError(f"{self.network.name} does not offer {in_words([protocol])}.")
        return self.network

    def track(self, steps: Iterable[_T], label: str, total: int | None = None) -> Iterator[_T]:
        """Yield `steps` while showing progress; `total` is needed if they have no length."""
        count = len(cast("Sequence[_T]", steps)) if total is None else total
        for done, step in enumerate(steps, start=1):
            yield step
            if self.progress:
                self.progress(label, done, count)


@attrs.frozen(eq=False)
class Case(_Task):
    """A detector's input: the readings to judge, and those known to be normal.

    The `baseline` has the same channels as the `readings`, and every channel has a `sigma`.
    `assumed_sigmas` names the sensors whose `sigma` is an estimate or a default, not the user's.
    """

    readings: Readings
    baseline: Readings | None = None
    pfa: float = DEFAULT_PFA
    assumed_sigmas: frozenset[str] = frozenset()

    @property
    def flow(self) -> Conversion:
        """The user's unit of flow: that of the first flow meter, or else the model's own."""
        units = (c.unit for c in self.readings.channels if c.quantity in ("flow", "injection"))
        return self.network.units.conversion("flow", next(units, None))

    def required_baseline(self, purpose: str) -> Readings:
        """Return the baseline, or tell the user that one is needed for `purpose`."""
        if self.baseline is None:
            raise InputError(
                f"readings known to be normal are needed {purpose}. "
                "Give them with --baseline FILE or --baseline START..END."
            )
        return self.baseline


@attrs.frozen(eq=False)
class Survey(_Task):
    """A placement's input.

    `installed` sensors stay, and `budget` counts only new ones. `candidates`, if given, are the
    only sensors that may be added, with any `cost` in their `extras`. A `sigma` may be `None` here.
    """

    budget: int | None = None
    installed: tuple[Channel, ...] = ()
    candidates: tuple[Channel, ...] | None = None
    pfa: float = DEFAULT_PFA


@attrs.frozen(eq=False)
class Run(_Task):
    """A sensor's input in a simulation: what happened, and the true values by channel id.

    `truth` has the channels whose quantity the model gives; other sensors work theirs out.
    """

    scenario: Scenario
    truth: Mapping[str, Array]
