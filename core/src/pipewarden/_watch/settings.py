"""A site's model, sensors and baseline, loaded, and the detector that they call for."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence

import attrs

from pipewarden._api.detection import choose_detector, make_case
from pipewarden._api.loading import NoModel, load_network, load_readings, load_sensors
from pipewarden._api.windows import Span, moment
from pipewarden._files.reading import is_range
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.choosing import options_of, sensor_of
from pipewarden._kernel.errors import InputError
from pipewarden._kernel.json import plain
from pipewarden._kernel.network import Network
from pipewarden._kernel.options import configured
from pipewarden._kernel.readings import Readings
from pipewarden._kernel.registry import registry
from pipewarden._kernel.resuming import ResumableDetector
from pipewarden._kernel.roles import Detector
from pipewarden._kernel.tasks import Case, Progress
from pipewarden._tables.dialect import Dialect
from pipewarden._watch.fingerprint import fingerprint
from pipewarden._watch.logbook import described_by
from pipewarden._watch.site import Site, span_of

_TRACKER = "leak-tracker"
"""The default wherever it fits, because the defaults of `detect` judge a record as one."""


def content(readings: Readings | None) -> object:
    """Return what counts of a record in a fingerprint."""
    return readings and (readings.ids, [(test.times, test.values) for test in readings.tests])


@attrs.frozen(eq=False)
class Settings:
    """What a site names, read from its files. `window` and `silence` are in seconds."""

    site: Site
    network: Network
    sensors: Sequence[Channel] | None
    baseline: Sequence[Readings | Span]
    dialect: Dialect
    window: float | None
    silence: float
    _key: str

    @classmethod
    def load(cls, site: Site) -> Settings:
        """Read the files."""
        window = None if site.window is None else span_of(site.window, "the window")
        silence, dialect = span_of(site.silence, "the silence"), configured(Dialect, site.dialect)
        network = site.network or NoModel()
        if not isinstance(network, Network):
            network = load_network(network, **site.model_options)
        sensors = None
        if site.sensors is not None:
            sensors = [
                channel.as_written() for channel in load_sensors(site.sensors, **site.dialect)
            ]
        baseline = list(_baseline(site, sensors))
        key = fingerprint(
            network,
            [(*described_by(channel), channel.unit) for channel in sensors or ()],
            [content(part) if isinstance(part, Readings) else plain(part) for part in baseline],
            (plain(site.start), site.pfa, site.seed),
            attrs.asdict(dialect, filter=lambda field, value: value != field.default),
        )
        return cls(site, network, sensors, baseline, dialect, window, silence, key)

    @property
    def time_flags(self) -> dict[str, str | None]:
        """The flags that say how times are read."""
        return {name: getattr(self.dialect, name) for name in ("dates", "timezone", "logger_zone")}

    def detector(self, record: Readings) -> Detector:
        """Return the detector for a record in SI."""
        method, tracker = self.site.method, registry().of_role(Detector).get(_TRACKER)
        ordinary = not all(sensor_of(channel).default_detector for channel in record.channels)
        if method is None and tracker and ordinary:
            fits = all(isinstance(self.network, need) for need in tracker.needs)
            method = _TRACKER if fits else None
        return choose_detector(method, self.site.options, Case(self.network, record))

    def key(self, detector: Detector) -> str:
        """Return a fingerprint of all that must stay the same for a detector to carry on."""
        state: object = None
        if isinstance(detector, ResumableDetector):
            fields = [list(attrs.fields_dict(kind)) for kind in detector.state_classes]
            state = detector.state_format, fields
        return fingerprint(self._key, detector.name, options_of(detector), state)

    def ranges(self, record: Readings) -> Iterator[tuple[float, float]]:
        """Yield the start and end of each part of the baseline that is a range of the record."""
        for part in self.baseline:
            if not isinstance(part, Readings):
                bounds = part.split("..") if isinstance(part, str) else part
                if len(bounds) != 2 or bounds[1] in (None, ""):
                    raise InputError(
                        f'the baseline "{part}" is not a range START..END with an end, which new '
                        "readings can follow."
                    )
                start, end = (-math.inf if b in (None, "") else moment(b, record) for b in bounds)
                yield start, end

    def awaited(self, record: Readings, last_value: float) -> str | None:
        """Say what has still to come before anything can be judged."""
        if last_value == -math.inf:
            return "Every reading so far is missing."
        last = min(last_value, record.times[-1])
        if any(last < end for _, end in self.ranges(record)):
            return "The baseline is still being collected."
        for part in self.baseline:
            if isinstance(part, Readings) and record.dated:
                first, end = part.wall_times[[0, -1]]
                if first <= record.wall_times[0] and record.wall_times[-1] <= end:
                    return "All readings so far are those of the baseline."
        if self.site.start is not None and last < moment(self.site.start, record):
            return f"No readings from {self.site.start} on have come yet."
        return None

    def case(self, record: Readings, progress: Progress | None) -> Case:
        """Return the record as `detect` would hand it to the detector."""
        site = self.site
        return make_case(
            self.network, record, self.baseline, site.start, None, site.pfa, site.seed, progress
        )


def _baseline(site: Site, sensors: Sequence[Channel] | None) -> Iterator[Readings | Span]:
    files: list[str | os.PathLike[str]] = []
    for part in site.baseline:
        if isinstance(part, os.PathLike) or (isinstance(part, str) and not is_range(part)):
            files.append(part)
        else:
            yield part
    if files:
        yield load_readings(files, sensors, **site.dialect)
