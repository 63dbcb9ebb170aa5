"""What a burst sensor hears, its row in a sensors table, and the options of the placement."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Literal

import attrs
import numpy as np

import pipewarden as pw

MOST_OUTPUTS = 63
"""Different outputs of one sensor, besides 0: six bits."""
BURST = "burst"
_USUAL_ERRORS = 1
_MOST_ERRORS = 1000
_SINGULARS = {
    name.removesuffix("s"): name for name in ("thresholds", "arrival_times", "signatures")
}
"""Other columns are the user's own, but to pass over these would put the default in their place."""


def _require_rising(values: Sequence[float], what: str) -> None:
    if not all(low < high for low, high in pairwise(values)):
        raise pw.InputError(f"{what} must rise, unlike {_text(values)}.")
    if len(values) > MOST_OUTPUTS:
        raise pw.InputError(f"{len(values)} {what} are too many. Give at most {MOST_OUTPUTS}.")


def _text(values: Sequence[float], separator: str = ",") -> str:
    return separator.join(f"{value:.15g}" for value in values)


def _edges(feature: str, given: tuple[float, ...] | str) -> tuple[float, ...]:
    try:
        edges = tuple(map(float, given.split())) if isinstance(given, str) else given
    except ValueError:
        edges = ()
    if len(edges) < 2 or any(map(math.isnan, edges)):
        raise pw.InputError(
            f'the feature "{feature}" needs the edges of its bands, as in {feature}:0 0.75 1.5.'
        )
    _require_rising(edges, f'edges of "{feature}"')
    return edges


@attrs.frozen
class SensingModel:
    """The multi-level sensing model of Abbas et al. (2017), section 2.2."""

    thresholds: tuple[float, ...] = pw.option(
        (1000.0,),
        "Distances along the pipes. A sensor says 1 for a burst within the first, 2 within the "
        "second and so on, and 0 beyond the last.",
        unit="m",
        above=0,
    )
    arrival_times: tuple[float, ...] = pw.option(
        (), "Travel times of the wave, to use instead of thresholds.", unit="s", above=0
    )
    wave_speed: float = pw.option(
        1000.0, "Speed of the pressure wave, for arrival_times.", unit="m/s", above=0
    )
    signatures: Path | None = pw.option(
        None,
        "A table from a transient simulator, to use instead of distances: pipe, node, and a "
        "column for each feature of the signal.",
    )
    features: Mapping[str, tuple[float, ...] | str] | None = pw.option(
        None,
        "The columns of signatures to use, with the edges of their bands, as in "
        "arrival:0 0.75 1.5,drop:2 5 inf. Without it, each column holds whole-number levels.",
    )

    def __attrs_post_init__(self) -> None:
        if not self.thresholds:
            raise pw.InputError("thresholds needs at least one distance, such as 1000.")
        _require_rising(self.thresholds, "thresholds")
        _require_rising(self.arrival_times, "arrival_times")
        if self.bands and not self.signatures:
            raise pw.InputError("features are columns of a table. Name it with signatures=FILE.")
        if self.arrival_times and self.signatures:
            raise pw.InputError(
                "arrival_times does not apply to signatures. Use features=COLUMN:0 0.75 1.5."
            )

    @property
    def distances(self) -> tuple[float, ...]:
        """The outer edge of each band, in metres."""
        return tuple(self.wave_speed * time for time in self.arrival_times) or self.thresholds

    @property
    def bands(self) -> tuple[tuple[str, tuple[float, ...]], ...]:
        """Each feature's name and the edges of its bands."""
        return tuple((name, _edges(name, given)) for name, given in (self.features or {}).items())

    def columns(self) -> dict[str, str]:
        """Return the cells that say the same in a sensors table."""
        if self.signatures:
            bands = ",".join(f"{name}:{_text(edges, ' ')}" for name, edges in self.bands)
            table = {"signatures": str(self.signatures.absolute())}
            return table | ({"features": bands} if bands else {})
        if self.arrival_times:
            return {
                "arrival_times": _text(self.arrival_times),
                "wave_speed": _text([self.wave_speed]),
            }
        return {"thresholds": _text(self.thresholds)}


def errors_option() -> int | Mapping[str, int] | None:
    """Declare the option with which a method overrules the sensors' own `errors`."""
    return pw.option(
        None,
        "How many sensors may lie at once; for groups, as in sturdy:0,cheap:3. By default what "
        f"the sensors' rows say, or else {_USUAL_ERRORS}.",
        minimum=0,
        maximum=_MOST_ERRORS,
    )


@attrs.frozen
class BurstOptions(SensingModel):
    """The columns of a burst sensor's row in a sensors table."""

    group: str = pw.option("", "Sensors that are equally reliable share a name here.")
    errors: int | None = pw.option(
        None, "How many sensors of this group may lie at once.", minimum=0, maximum=_MOST_ERRORS
    )


@lru_cache(maxsize=64)
def _build_sensor(cells: tuple[tuple[str, str], ...], table: str | None) -> BurstOptions:
    sensor: BurstOptions = pw.method(BURST, **dict(cells))
    if sensor.signatures and table:
        return attrs.evolve(sensor, signatures=Path(table).parent / sensor.signatures)
    return sensor


def instrument(channel: pw.Channel) -> BurstOptions:
    """Return the sensor that a row describes. Its `signatures` are looked for beside its table."""
    options = attrs.fields_dict(BurstOptions)
    for column, meant in _SINGULARS.items():
        if column in channel.extras:
            cause = f'a burst sensor has no "{column}". Call that column "{meant}".'
            raise pw.InputError(cause, *channel.origin)
    cells = tuple((key, text) for key, text in channel.extras.items() if key in options)
    return _build_sensor(cells, channel.origin[0])


def tolerances(
    channels: Sequence[pw.Channel], given: int | Mapping[str, int] | None
) -> tuple[dict[str, int], pw.Indices]:
    """Return how many sensors of each group may lie, and the number of each sensor's group.

    What is `given` goes before the sensors' own `errors`.
    """
    sensors = [instrument(channel) for channel in channels]
    names = list(dict.fromkeys(sensor.group for sensor in sensors))
    errors = dict.fromkeys(names, given) if isinstance(given, int) else dict(given or {})
    for name in errors.keys() - names:
        hint = pw.did_you_mean(name, names)
        raise pw.InputError(f'errors names the group "{name}", but no sensor is in it.{hint}')
    listed: dict[str, int] = {}
    for channel, sensor in zip(channels, sensors, strict=True):
        if sensor.errors is None or sensor.group in errors:
            continue
        if listed.setdefault(sensor.group, sensor.errors) != sensor.errors:
            raise pw.InputError(
                f"{channel.id} has errors = {sensor.errors}, but another sensor of its group has "
                f"{listed[sensor.group]}. Make them equal, or tell them apart in a column group.",
                *channel.origin,
            )
    group = np.array([names.index(sensor.group) for sensor in sensors], dtype=np.intp)
    return {name: (listed | errors).get(name, _USUAL_ERRORS) for name in names}, group


@attrs.frozen
class PlacementOptions(SensingModel):
    """What `multicover` is asked for."""

    errors: int | Mapping[str, int] | None = errors_option()
    groups: Mapping[str, int] | None = pw.option(
        None,
        "How many new sensors of each group, as in sturdy:5,cheap:20, instead of a budget.",
        minimum=0,
    )
    target: float | None = pw.option(
        None,
        "The share of good pairs to reach, with the fewest sensors or at the least cost.",
        above=0,
        maximum=1,
    )
    max_cost: float | None = pw.option(
        None, "The most that new sensors may cost together, by the candidates' cost.", above=0
    )
    forbidden: tuple[str, ...] = pw.option((), "Nodes where no new sensor may stand.")
    refine: bool = pw.option(True, "Improve on the greedy choice by exchanging sensors.")
    objective: Literal["balanced", "pairs"] = pw.option(
        "balanced",
        "What exchanges aim for: good pairs with no more unheard pipes and no larger localisation "
        "sets than the greedy's, or good pairs alone.",
    )
    exact: bool = pw.option(False, "Find the proven optimum of good pairs; for small networks.")
    time_limit: float = pw.option(
        60.0, "How long the solver behind exact may take.", unit="s", above=0
    )
    tradeoff: bool = pw.option(
        False, "Also work out how the score depends on sensors, errors and bits."
    )
