"""Several tables joined on time, with repeated rows and repeated tests told apart."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array, Indices
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.clock import to_date
from pipewarden._kernel.errors import InputError, listed
from pipewarden._kernel.readings import Readings
from pipewarden._tables import logged, naming
from pipewarden._tables.aligning import UNKNOWN, Log, aligned, scattered, union
from pipewarden._tables.clocks import clocks_change, common_clock, on_clock
from pipewarden._tables.columns import release_memory
from pipewarden._tables.dialect import Dialect
from pipewarden._tables.series import read_sheets, same_unit
from pipewarden._tables.table import Source


@attrs.frozen(eq=False)
class _Piece:
    """One sensor's readings from one file, without the file's text."""

    channel: Channel
    times: Array
    values: Array
    file: str
    lines: Indices
    label: str


def read_readings(
    sources: Sequence[Source],
    sensors: Sequence[Channel] | None,
    dialect: Dialect,
    *,
    lenient: bool = False,
    as_logged: bool = False,
) -> Readings:
    """Join the tables, taking them one at a time so that only one file's text is in memory.

    If `as_logged`, each sensor keeps its own times, and a totaliser its counts.
    """
    warnings: list[str] = []
    tables, found = [], []
    for sheet in read_sheets(sources, sensors, dialect, warnings, lenient):
        tables.append((sheet.table.file, sheet.times))
        if sheet.times.dated != tables[0][1].dated:
            cause = "one file has dates and another elapsed seconds; they cannot be joined."
            raise sheet.table.error(cause)
        found.append((sheet.series, sheet.table.lines, sheet.label))
        del sheet
    release_memory()
    dated = tables[0][1].dated
    clock, notes = common_clock(tables, dialect.timezone)
    tests: list[list[_Piece]] = [[]]
    for (file, times), (series, lines, label) in zip(tables, found, strict=True):
        seconds = on_clock(times, clock)
        pieces = [
            _Piece(
                s.channel,
                seconds[s.rows],
                np.where(s.bad, UNKNOWN, s.values) if s.bad.any() else s.values,
                file,
                lines[s.rows],
                label,
            )
            for s in series
        ]
        if not dated and _repeats(pieces, tests[-1]):
            tests.append([])
        tests[-1] += pieces
    if sensors is None and len(tables) > 1:
        tests = [_named_by_label(test) for test in tests]
    channels = _channels([piece for test in tests for piece in test], sensors, warnings)
    first, *repeats = [
        Readings(
            *_record(test, channels, dated, dialect, warnings, as_logged),
            channels,
            dated,
            clock=clock,
        )
        for test in tests
    ]
    averaged = any("averaged" in warning for warning in warnings)
    warnings += [note for note in notes if not (averaged and "comes twice" in note)]
    return attrs.evolve(first, repeats=tuple(repeats), warnings=tuple(dict.fromkeys(warnings)))


def _named_by_label(pieces: list[_Piece]) -> list[_Piece]:
    """Tell loggers apart that all call their column `Value`, and cover the same time."""
    anonymous = [piece for piece in pieces if naming.is_anonymous(piece.channel.id)]
    if not any(
        _repeats([a], [b])
        for a, b in pairwise(sorted(anonymous, key=lambda p: (p.channel.id, p.times.min())))
        if a.label != b.label
    ):
        return pieces
    return [
        attrs.evolve(
            p,
            channel=attrs.evolve(
                p.channel,
                id=p.label
                if sum(o.label == p.label for o in anonymous) == 1
                else f"{p.label} {p.channel.id}",
            ),
        )
        if p in anonymous
        else p
        for p in pieces
    ]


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
    as_logged: bool,
) -> tuple[Array, Array]:
    """Return the times and values of one test."""
    by_sensor: dict[str, list[_Piece]] = {channel.id: [] for channel in channels}
    for piece in pieces:
        by_sensor[piece.channel.id].append(piece)
    logs = [Log(c, *_merged(by_sensor[c.id], dated, dialect, warnings)) for c in channels]
    rows = np.unique(union([piece.times for piece in pieces]))
    if not as_logged:
        times, values, notes = aligned(logs, rows, dialect.step)
        warnings += notes
        return times, values
    return rows, scattered(logs, rows, [logged.holds(channel) for channel in channels])


def _merged(
    pieces: Sequence[_Piece], dated: bool, dialect: Dialect, warnings: list[str]
) -> tuple[Array, Array]:
    """Return one sensor's distinct times and its value at each."""
    if len(pieces) == 1 and np.all(pieces[0].times[1:] > pieces[0].times[:-1]):
        there = ~np.isnan(pieces[0].values)
        rows = slice(None) if there.all() else there
        return pieces[0].times[rows], pieces[0].values[rows]
    times = np.concatenate([np.empty(0), *(piece.times for piece in pieces)])
    values = np.concatenate([np.empty(0), *(piece.values for piece in pieces)])
    order = np.argsort(times, kind="stable")
    superseded = (values == UNKNOWN) & np.isin(times, times[np.isfinite(values)])
    order = order[~(np.isnan(values) | superseded)[order]]
    times, values = times[order], values[order]
    again = np.diff(times, prepend=-np.inf) == 0
    clashes = np.flatnonzero(again & (values != np.roll(values, 1)))
    if not len(clashes) or dialect.duplicates == "first":
        return times[~again], values[~again]
    if dialect.duplicates == "last":
        return times[~again], values[np.append(~again[1:], True)]
    if dialect.duplicates is None:
        for clash in clashes:
            file, line = _origin(pieces, order[clash])
            if dialect.timezone or not (dated and clocks_change(times[clash], forward=False)):
                before = "{}, line {}".format(*_origin(pieces, order[clash - 1]))
                raise InputError(
                    f'"{pieces[0].channel.id}" has another value at this time in {before}. '
                    "Remove one, or choose with --duplicates first, last or mean.",
                    file,
                    line,
                )
            warnings.append(
                f"{file}: an hour comes twice on {to_date(times[clash]).date()}, as "
                "clocks go back; its readings are averaged. Give --timezone to keep both."
            )
    if logged.holds(pieces[0].channel) and not dialect.duplicates:
        return times[~again], values[np.append(~again[1:], True)]
    starts = np.flatnonzero(~again)
    return times[starts], np.add.reduceat(values, starts) / np.diff(starts, append=len(values))


def _origin(pieces: Sequence[_Piece], index: int) -> tuple[str, int]:
    for piece in pieces:
        if index < len(piece.lines):
            break
        index -= len(piece.lines)
    return piece.file, int(piece.lines[index])
