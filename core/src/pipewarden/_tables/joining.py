"""Several tables joined on time, with repeated rows and repeated tests told apart."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from pipewarden import limits
from pipewarden._kernel.arrays import Array, Indices
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.clock import time_text, to_date
from pipewarden._kernel.errors import InputError, listed
from pipewarden._kernel.readings import Readings
from pipewarden._tables.dialect import Dialect
from pipewarden._tables.series import Sheet, same_unit
from pipewarden._tables.times import Times


@attrs.frozen(eq=False)
class _Piece:
    """One sensor's readings from one file, without the file's text."""

    channel: Channel
    times: Array
    values: Array
    file: str
    lines: Indices


def on_one_clock(times: Times, offset: float | None) -> Array:
    """Return seconds on the clock that is `offset` ahead of UTC; unzoned times stay as written."""
    if times.offsets is None or offset is None:
        return np.round(times.seconds, 6)
    return np.round(times.seconds - times.offsets + offset, 6)


def first_offset(times: Times) -> float | None:
    """Return the offset from UTC of the earliest time, if the times have a zone."""
    if times.offsets is None:
        return None
    return float(times.offsets[np.argmin(times.seconds - times.offsets)])


def join(sheets: Iterable[Sheet], sensors: Sequence[Channel] | None, dialect: Dialect) -> Readings:
    """Join the sheets, taking them one at a time so that only one file's text is in memory."""
    tests: list[list[_Piece]] = [[]]
    warnings: list[str] = []
    dated, offset, zoned = None, None, set()
    for sheet in sheets:
        grid, times = sheet.grid, sheet.times
        if dated not in (None, times.dated):
            raise grid.error(
                "one file has dates and another elapsed seconds; they cannot be joined."
            )
        dated, offset = times.dated, first_offset(times) if offset is None else offset
        if offset is not None and times.offsets is not None and np.any(times.offsets != offset):
            warnings.append(
                f"{grid.file}: the time zone changes; all times are now UTC{offset / 3600:+g}."
            )
        zoned.add(times.offsets is not None)
        if len(zoned) > 1:
            warnings.append(
                "Only some files give their time zone. If clocks differ, add --timezone."
            )
        seconds = on_one_clock(times, offset)
        pieces = [
            _Piece(s.channel, seconds[s.rows], s.values, grid.file, grid.lines[s.rows])
            for s in sheet.series
        ]
        if not dated and _repeats(pieces, tests[-1]):
            tests.append([])
        tests[-1] += pieces
        warnings += grid.warnings
        del sheet, grid
    channels = _channels([piece for test in tests for piece in test], sensors, warnings)
    first, *repeats = [_record(test, channels, bool(dated), dialect, warnings) for test in tests]
    return attrs.evolve(first, repeats=tuple(repeats), warnings=tuple(dict.fromkeys(warnings)))


def _repeats(pieces: Sequence[_Piece], earlier: Sequence[_Piece]) -> bool:
    """Tell whether a file goes over the same sensors and times as the test before it."""
    return any(
        new.channel.id == old.channel.id
        and new.times.min() < (old.times.min() + old.times.max()) / 2
        and old.times.min() < (new.times.min() + new.times.max()) / 2
        for new in pieces
        for old in earlier
    )


def _channels(
    pieces: Sequence[_Piece], sensors: Sequence[Channel] | None, warnings: list[str]
) -> list[Channel]:
    found: dict[str, Channel] = {}
    for piece in pieces:
        new = piece.channel
        old = found.setdefault(new.id, new)
        if new.unit and old.unit and not same_unit(new.unit, old.unit):
            cause = f'"{new.id}" is in {new.unit} here, but in {old.unit} before.'
            raise InputError(cause, piece.file, int(piece.lines[0]))
        found[new.id] = old if old.unit else new
    if sensors is None:
        return list(found.values())
    if absent := [channel.id for channel in sensors if channel.id not in found]:
        warnings.append(
            f"{listed(sorted({p.file for p in pieces}))}: no column for {listed(absent)}."
        )
    return [found[channel.id] for channel in sensors if channel.id in found]


def _record(
    pieces: Sequence[_Piece],
    channels: Sequence[Channel],
    dated: bool,
    dialect: Dialect,
    warnings: list[str],
) -> Readings:
    times = np.empty(0)
    for piece in pieces:
        if not _among(piece.times, times):
            times = np.union1d(times, piece.times)
    remedy = "Bring the sensors to common times, or split the record."
    limits.require_within(len(times) * len(channels), limits.CELLS, "readings", remedy)
    values = np.full((len(times), len(channels)), np.nan)
    by_sensor: dict[str, list[_Piece]] = {channel.id: [] for channel in channels}
    for piece in pieces:
        by_sensor[piece.channel.id].append(piece)
    for column, own in enumerate(by_sensor.values()):
        if own:
            at, merged = _merged(own, dated, dialect, warnings)
            values[np.searchsorted(times, at), column] = merged
    return Readings(times, values, tuple(channels), dated)


def _among(some: Array, ordered: Array) -> bool:
    if not len(ordered):
        return False
    return bool(np.all(ordered[np.searchsorted(ordered, some).clip(max=len(ordered) - 1)] == some))


def _merged(
    pieces: Sequence[_Piece], dated: bool, dialect: Dialect, warnings: list[str]
) -> tuple[Array, Array]:
    """Return one sensor's distinct times and its value at each."""
    times = np.concatenate([piece.times for piece in pieces])
    values = np.concatenate([piece.values for piece in pieces])
    order = np.argsort(times, kind="stable")
    order = order[~np.isnan(values[order])]
    times, values = times[order], values[order]
    again = np.diff(times, prepend=-np.inf) == 0
    clashes = np.flatnonzero(again & (np.diff(values, prepend=0) != 0))
    if not len(clashes) or dialect.duplicates == "first":
        return times[~again], values[~again]
    if dialect.duplicates == "last":
        return times[~again], values[np.append(~again[1:], True)]
    if dialect.duplicates is None:
        for clash in clashes:
            file, line = _origin(pieces, order[clash])
            if dialect.timezone or not (dated and _clocks_go_back(times[clash])):
                before = "{}, line {}".format(*_origin(pieces, order[clash - 1]))
                raise InputError(
                    f'"{pieces[0].channel.id}" has another value at this time in {before}. '
                    "Remove one, or choose with --duplicates first, last or mean.",
                    file,
                    line,
                )
            warnings.append(
                f"{file}: an hour comes twice on {time_text(to_date(times[clash]))[:10]}, as "
                "clocks go back; its readings are averaged. Give --timezone to keep both."
            )
    starts = np.flatnonzero(~again)
    return times[starts], np.add.reduceat(values, starts) / np.diff(starts, append=len(values))


def _origin(pieces: Sequence[_Piece], index: int) -> tuple[str, int]:
    for piece in pieces:
        if index < len(piece.lines):
            break
        index -= len(piece.lines)
    return piece.file, int(piece.lines[index])


def _clocks_go_back(seconds: float) -> bool:
    """Tell whether this is early on a Sunday on which summer time ends somewhere."""
    time = to_date(seconds)
    late_october = time.month == 10 and time.day >= 25
    first_week = time.month in (4, 11) and time.day <= 7
    return time.weekday() == 6 and time.hour < 4 and (late_october or first_week)
