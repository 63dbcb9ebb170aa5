"""Running an accommodator after a detector, and writing what it mended."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from pipewarden._api.choosing import choose
from pipewarden._api.detection import choose_detector, make_case, run_detector
from pipewarden._api.leak_evidence import doubted_meters, during, leak_evidence
from pipewarden._api.loading import load_readings
from pipewarden._api.saving import reading_rows
from pipewarden._api.windows import Baseline, When
from pipewarden._files.writing import check_outputs
from pipewarden._kernel.arrays import Mask
from pipewarden._kernel.errors import InputError, listed
from pipewarden._kernel.network import Network
from pipewarden._kernel.readings import Readings
from pipewarden._kernel.results import Result
from pipewarden._kernel.roles import Accommodator, Detector
from pipewarden._kernel.tasks import DEFAULT_PFA, Progress
from pipewarden._tables.dialect import Dialect
from pipewarden._tables.joining import read_readings
from pipewarden._tables.naming import REPLACED, is_anonymous
from pipewarden._tables.output import write_table
from pipewarden._tables.patching import can_patch, write_patched
from pipewarden._tables.series import read_sheets
from pipewarden._tables.table import Source

if TYPE_CHECKING:
    import pandas as pd


@attrs.frozen(eq=False)
class Repair:
    """The whole record with its `replaced` values mended, and the `result` that found them.

    All other values are exactly those that came in. A faulty value for which no replacement is
    known is NaN, and counts as replaced. `held_back` counts for each sensor the values that were
    blamed but are left as they are, because a leak may explain them.
    """

    readings: Readings
    replaced: Mask
    result: Result
    accommodator: str
    held_back: Mapping[str, int] = attrs.field(factory=dict)

    def summary(self) -> str:
        """Say how much was replaced."""
        count, sensors = int(self.replaced.sum()), int(self.replaced.any(axis=0).sum())
        text = f"Replaced by {self.accommodator}: {count:,} readings of {sensors} sensors."
        held = f" Held back: {sum(self.held_back.values()):,} that a leak may explain."
        return (text if count else "No reading was replaced.") + (held if self.held_back else "")

    def to_dict(self) -> dict[str, Any]:
        """Return what `repair --json` prints: the result, and the counts by sensor."""
        counts = zip(self.readings.ids, self.replaced.sum(axis=0).tolist(), strict=True)
        replaced = {sensor: count for sensor, count in counts if count}
        return self.result.to_dict() | {
            "accommodator": self.accommodator,
            "replaced": replaced,
            "held_back": dict(self.held_back),
        }

    def to_frame(self) -> pd.DataFrame:
        """Return the repaired readings, with a column that names the sensors replaced."""
        return self.readings.to_frame().assign(**{REPLACED: self._marks()})

    def to_html(self, path: str | os.PathLike[str]) -> None:
        """Write the report, with raw, estimated and repaired readings."""
        from pipewarden._report.pages import write_result

        write_result(path, self.result, self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the input's table again with the replacements, and never over the input."""
        readings = self.readings
        sources, dialect = readings._sources or ((), None)
        check_outputs([path], sources)
        if dialect and len(sources) == 1:
            sheet, *more = read_sheets(sources, readings.channels, dialect, [])
            if not more and can_patch(sheet, readings, self.replaced):
                write_patched(sheet, readings, self.replaced, path)
                return
        if dialect:
            readings = _with_unlisted_columns(readings, sources, dialect)
        rows = reading_rows(readings)
        header = [*map(str, next(rows)), REPLACED]
        write_table(path, header, ([*row, m] for row, m in zip(rows, self._marks(), strict=True)))

    def _marks(self) -> list[str]:
        ids = np.array(self.readings.ids)
        return [" ".join(ids[row]) for row in self.replaced]


def _with_unlisted_columns(
    readings: Readings, sources: Sequence[Source], dialect: Dialect
) -> Readings:
    dialect = attrs.evolve(dialect, duplicates=dialect.duplicates or "mean")
    whole = read_readings(sources, None, dialect, lenient=True)
    listed = {id_.casefold() for id_ in readings.ids}
    rest = whole.select(
        id_ for id_ in whole.ids if id_.casefold() not in listed and not is_anonymous(id_)
    )
    values = np.full((len(readings), len(rest.ids)), np.nan)
    values[np.isin(readings.times, rest.times)] = rest.values[np.isin(rest.times, readings.times)]
    return attrs.evolve(
        readings,
        values=np.hstack([readings.values, values]),
        channels=readings.channels + rest.channels,
    )


def faulty_readings(result: Result, readings: Readings) -> Mask:
    """Return the result's flags, or else each sensor finding from its start to its end."""
    if result.flags is not None:
        return np.array(result.flags, dtype=np.bool_)
    faulty = np.zeros(readings.values.shape, dtype=np.bool_)
    for finding in result.findings:
        if finding.kind == "sensor" and finding.location in readings.ids:
            faulty[during(finding, readings), readings.index(str(finding.location))] = True
    return faulty


def repair(
    network: Network | None,
    readings: Readings | pd.DataFrame,
    method: str | Detector | None = None,
    *,
    accommodator: str | Accommodator | None = None,
    baseline: Baseline | None = None,
    start: When | None = None,
    end: When | None = None,
    pfa: float = DEFAULT_PFA,
    seed: int = 0,
    progress: Progress | None = None,
    replace_all: bool = False,
    **options: object,
) -> Repair:
    """Find faulty readings as `detect` does, and replace them and the gaps.

    The accommodator is by default the one that the detector names. Readings that a leak may
    explain are held back, with a warning, unless `replace_all` is set.
    """
    record = readings if isinstance(readings, Readings) else load_readings(readings)
    if record.repeats:
        raise InputError("repeated tests are repaired one at a time.")
    case = make_case(network, record, baseline, start, end, pfa, seed, progress)
    detector = choose_detector(method, options, case)
    name = accommodator or detector.default_accommodator
    mender = choose(Accommodator, name, {}, case.network)
    result = run_detector(detector, case)

    judged = case.readings
    gaps = np.isnan(judged.values)
    bad = faulty_readings(result, judged) | doubted_meters(result, judged) | gaps
    mended = np.full(bad.shape, np.nan)
    if bad.any():
        blanked = attrs.evolve(judged, values=np.where(bad, np.nan, judged.values))
        mended = np.asarray(mender.repair(attrs.evolve(case, readings=blanked), bad))
    held = np.zeros_like(bad) if replace_all else leak_evidence(case, detector, result, bad, mended)
    counts = zip(judged.ids, held.sum(axis=0).tolist(), strict=True)
    if held_back := {sensor: count for sensor, count in counts if count}:
        bad &= ~held
        warning = (
            f"A leak may explain {held.sum():,} readings of {listed(list(held_back))}, so they "
            "were not replaced. Once a leak is ruled out, repair them with --replace-all."
        )
        result = attrs.evolve(result, warnings=(*result.warnings, warning))
    if unknown := int(np.sum(bad & ~np.isfinite(mended))):
        warning = f"{mender.name} knows no replacement for {unknown} readings; they are left empty."
        result = attrs.evolve(result, warnings=(*result.warnings, warning))

    values, replaced = record.values.copy(), np.zeros(record.values.shape, dtype=np.bool_)
    rows = np.searchsorted(record.times, judged.times)
    for k, channel in enumerate(judged.channels):
        column = record.index(channel.id)
        changed = bad[:, k] & (np.isfinite(mended[:, k]) | ~gaps[:, k])
        new = np.where(np.isfinite(mended[changed, k]), mended[changed, k], np.nan)
        in_si = record.channels[column].conversion is not None
        values[rows[changed], column] = new if in_si else channel.from_si(new)
        replaced[rows[changed], column] = True
    return Repair(attrs.evolve(record, values=values), replaced, result, mender.name, held_back)
