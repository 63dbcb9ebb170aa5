"""Small detectors, in a module that other processes can import."""

import contextlib
import os
from pathlib import Path

import attrs
import numpy as np

import pipewarden as pw

DAY = 86400.0


@attrs.define
class Progress:
    normal: np.ndarray
    findings: list = attrs.Factory(list)


@attrs.frozen
class DailyExcess(pw.ResumableDetector):
    """Reports each meter whose daily mean is above the baseline's."""

    name = "daily-excess"
    state_classes = (Progress,)

    excess: float = pw.option(0.001, "The excess that is a leak.", unit="m3/s")

    def resume(self, case, state):
        readings = case.readings
        if state is None:
            normal = case.required_baseline("to learn the mean").values
            state = Progress(np.ma.masked_invalid(normal).mean(axis=0).filled(np.nan))
        today = readings.times[-1] // DAY * DAY
        for day in np.unique(readings.times // DAY * DAY)[:-1]:
            part = readings.between(day, day + DAY)
            means = np.ma.masked_invalid(part.values).mean(axis=0).filled(np.nan)
            for meter, size in zip(part.ids, means - state.normal, strict=True):
                self._follow(state.findings, meter, size, day, part.times[-1])
        return pw.Result(state.findings, pfa=case.pfa), pw.Checkpoint(state, reread_from=today)

    def _follow(self, findings, meter, size, day, last):
        running = [n for n, old in enumerate(findings) if old.location == meter and old.end is None]
        if running and np.isfinite(size):
            change = {"size": size} if size > self.excess else {"end": day}
            findings[running[0]] = attrs.evolve(findings[running[0]], **change)
        elif size > self.excess:
            findings.append(pw.Finding("leak", meter, start=day, detected=last, size=size))


@attrs.frozen
class WindowExcess(pw.Detector):
    """The same test, by a detector that saves nothing."""

    name = "window-excess"
    causal = True

    def detect(self, case):
        return DailyExcess().detect(case)


@attrs.frozen
class MeanExcess(pw.Detector):
    """Tests the mean of all that it is given, and knows nothing of time."""

    name = "mean-excess"

    def detect(self, case):
        sizes = np.nanmean(case.readings.values, axis=0) - case.baseline.values.mean(axis=0)
        pairs = zip(case.readings.ids, sizes, strict=True)
        found = [pw.Finding("leak", meter, size=size) for meter, size in pairs if size > 0.001]
        return pw.Result(found, pfa=case.pfa)


@attrs.frozen
class Deadly(DailyExcess):
    """Kills its process, unless there is a file `spared`, which it then makes if it can."""

    name = "deadly"

    spared: str = pw.option("", "The file.")

    def resume(self, case, state):
        if not Path(self.spared).exists():
            with contextlib.suppress(OSError):
                Path(self.spared).touch()
            os._exit(1)
        return super().resume(case, state)


def record(days=12, leaks=(("north", 4, 7, 3.0), ("south", 9, 99, 5.0)), meters=("north", "south")):
    """Return 10 L/s at each meter every 6 h from 2024-01-01, with leaks (meter, from, to, L/s)."""
    import pandas as pd

    elapsed = np.arange(4 * days) / 4
    frame = pd.DataFrame({"time": pd.Timestamp("2024-01-01") + pd.to_timedelta(elapsed, "D")})
    for meter in meters:
        frame[meter] = 10.0
    for meter, start, end, flow in leaks:
        frame[meter] += flow * ((elapsed >= start) & (elapsed < end))
    return frame


def meters(*ids):
    return [pw.Channel(id_, "flow", id_, "L/s", 0.1) for id_ in ids or ("north", "south")]


@pw.hookimpl
def pipewarden_detectors():
    return [DailyExcess, WindowExcess, MeanExcess, Deadly]
