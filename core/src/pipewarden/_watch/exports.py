"""Finding the exports that have not been read, and reading each by itself."""

from __future__ import annotations

import glob
import hashlib
import os
import re
import stat
import time
from collections.abc import Iterator, Mapping
from datetime import datetime
from pathlib import Path

import attrs
import numpy as np

from pipewarden._api.loading import load_logged
from pipewarden._kernel.clock import time_text, to_seconds
from pipewarden._kernel.errors import InputError
from pipewarden._kernel.readings import Readings
from pipewarden._tables import logged
from pipewarden._tables.aligning import UNKNOWN
from pipewarden._tables.dialect import TABLES
from pipewarden._tables.series import same_unit
from pipewarden._tables.table import Source
from pipewarden._watch.logbook import Logbook
from pipewarden._watch.settings import Settings
from pipewarden._watch.site import DAY, File, Site

_TEXTS = (".csv", ".tsv", ".txt", ".dat")
_TABLES = (*TABLES, ".gz", ".zip")
_UNFINISHED = (".tmp", ".part", ".partial", ".filepart", ".crdownload")
_HIDDEN = (".", "~$")
"""The second is Excel's lock on an open workbook."""
_SETTLING = 2.0
"""The seconds for which a text that stops in mid-line must have been left alone."""
_LONGEST_HEADER = 65_536
_LEAP = 28 * DAY
"""A reading that lies in the future, and this far beyond the one before it, has a wrong date."""


@attrs.frozen(eq=False)
class Export:
    """Readings as they were logged. A file that was read before is `rewritten`."""

    name: str
    readings: Readings
    rewritten: bool = False
    key: int | None = None


@attrs.define
class Intake:
    """What a look at the feed brought. `files` is what `Store.files` is to hold afterwards."""

    exports: list[Export] = attrs.Factory(list)
    files: dict[int, int] = attrs.Factory(dict)
    errors: list[str] = attrs.Factory(list)
    warnings: list[str] = attrs.Factory(list)

    def postpone(self, export: Export) -> None:
        """Have the next run read this file again."""
        if export.key is not None:
            self.files[export.key] = 0

    def refuse(self, export: Export, cause: str) -> None:
        """Leave an export out, and say why."""
        self.exports.remove(export)
        self.errors.append(f"{export.name}: {cause}")
        self.postpone(export)


def _hash(*parts: object) -> int:
    digest = hashlib.blake2b(ascii(parts).encode(), digest_size=7).digest()
    return int.from_bytes(digest)


def names_readings(name: str) -> bool:
    """Tell a table, a folder or a pattern from the name of a network."""
    return name.casefold().endswith(_TABLES) or bool(set(name) & set("*?")) or Path(name).is_dir()


def _expanded(feed: Path) -> list[Path]:
    is_pattern = bool(set(str(feed)) & set("*?["))
    if feed.is_dir():
        found = [path for path in feed.iterdir() if path.name.casefold().endswith(_TABLES)]
    elif is_pattern and not feed.is_file():
        found = list(map(Path, glob.glob(str(feed), recursive=True)))  # noqa: PTH207
    else:
        return [feed]
    return [
        path
        for path in found
        if not path.name.startswith(_HIDDEN) and not path.name.casefold().endswith(_UNFINISHED)
    ]


def _files(site: Site) -> Iterator[tuple[Path, str]]:
    """Yield each file of readings once, as named and in full, but none of the site's own files."""

    def full(path: File) -> str:
        return os.path.normcase(os.path.normpath(Path(path).absolute()))

    taken = {*map(full, site.inputs), *map(full, site.outputs), full(f"{site.state}-journal")}
    for feed in site.feed_files:
        for path in _expanded(Path(feed)):
            if (name := full(path)) not in taken:
                taken.add(name)
                yield path, name


def _is_being_written(path: Path, status: os.stat_result) -> bool:
    """Tell a text whose last number may be cut short, by waiting to see whether it grows."""
    age = time.time() - status.st_mtime
    if abs(age) > _SETTLING or not status.st_size or path.suffix.casefold() not in _TEXTS:
        return False
    with path.open("rb") as file:
        file.seek(max(status.st_size - 2, 0))
        if file.read(2).rstrip(b"\0").endswith((b"\n", b"\r")):
            return False
    time.sleep(_SETTLING - max(age, 0))
    return path.stat().st_size != status.st_size


def _is_empty(path: Path, size: int) -> bool:
    """Tell a file of nothing, or of a header alone, as a feed writes when it has no readings."""
    if size > _LONGEST_HEADER or path.suffix.casefold() not in _TEXTS:
        return not size
    lines = path.read_bytes().replace(b"\0", b"").strip().splitlines()
    return not lines or (len(lines) == 1 and not re.match(rb"\W*\d", lines[0]))


def read_export(source: Source, settings: Settings) -> Readings:
    """Read a file or a data frame as it was logged."""
    return load_logged(source, settings.sensors, **settings.site.dialect)


def _as_logged(readings: Readings) -> Readings:
    """Return readings that are ready for use as if they had been logged so, in the user's units."""
    tests = []
    for test in readings.tests:
        values = np.array(test.values)
        for column, channel in enumerate(test.channels):
            own = channel.from_si(values[:, column])
            values[:, column] = np.where(np.isnan(own) & logged.holds(channel), UNKNOWN, own)
        channels = [logged.decoded(channel.as_written()) for channel in test.channels]
        tests.append(attrs.evolve(test.relabelled(channels), values=values))
    return attrs.evolve(tests[0], repeats=tuple(tests[1:]))


def take_in(settings: Settings, logbook: Logbook | None, known: Mapping[int, int]) -> Intake:
    """Read what is new or has changed, oldest first. A file that fails holds up no other."""
    intake, new = Intake(), []
    for path, full_name in _files(settings.site):
        try:
            status = path.stat()
        except OSError as error:
            intake.errors.append(f"{path}: cannot be read: {error.strerror}.")
            continue
        if not stat.S_ISREG(status.st_mode):
            continue
        key, stamp = _hash(full_name), _hash(status.st_size, status.st_mtime_ns)
        intake.files[key] = stamp
        if known.get(key) != stamp:
            new.append((status.st_mtime_ns, path, key, status))
    for _, path, key, status in sorted(new):
        try:
            if _is_being_written(path, status):
                intake.warnings.append(
                    f"{path} is still being written, and waits for the next run."
                )
                intake.files[key] = 0
            elif not _is_empty(path, status.st_size):
                intake.exports.append(
                    Export(str(path), read_export(path, settings), key in known, key)
                )
        except (InputError, OSError) as error:
            intake.errors.append(str(error) if path.name in str(error) else f"{path}: {error}")
            intake.files[key] = 0
    for feed in settings.site.readings:
        if not isinstance(feed, str | os.PathLike) and len(feed):
            readings = (
                _as_logged(feed) if isinstance(feed, Readings) else read_export(feed, settings)
            )
            intake.exports.append(Export("the readings", readings))
    _refuse_misfits(intake, logbook)
    return intake


def _refuse_misfits(intake: Intake, logbook: Logbook | None) -> None:
    """Leave out exports on another kind of clock, in other units, or with a date far ahead.

    One such date would make every true reading that follows it too late.
    """
    if not intake.exports:
        return
    dated = (logbook or intake.exports[0].readings).dated
    units = {channel.id: channel.unit for channel in logbook.channels} if logbook else {}
    tomorrow = to_seconds(datetime.now()) + DAY
    latest = logbook.rows[-1] if logbook else None
    for export in sorted(intake.exports, key=lambda export: export.readings.times[0]):
        readings = export.readings
        times = readings.times if latest is None else readings.times.clip(min=latest)
        steps = np.diff(times, prepend=times[0] if latest is None else latest)
        leaps = times[(steps > _LEAP) & (times > tomorrow)]
        clashes = [
            f'"{channel.id}" is in {channel.unit} here, but in {unit} before.'
            for channel in readings.channels
            if (unit := units.get(channel.id)) and channel.unit not in (None, unit)
            if not same_unit(unit, channel.unit or "")
        ]
        if readings.dated != dated:
            intake.refuse(export, "dates and elapsed seconds cannot be mixed in one watch.")
        elif clashes:
            intake.refuse(export, clashes[0])
        elif dated and len(leaps):
            when = time_text(readings.stamp(leaps[0]))
            intake.refuse(export, f"{when} lies far in the future. Correct or remove that row.")
        else:
            latest = times[-1]
            units |= {channel.id: channel.unit for channel in readings.channels if channel.unit}
