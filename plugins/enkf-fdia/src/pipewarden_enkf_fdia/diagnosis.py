"""From an episode to a finding: what type of fault it is, how large, and when it really began."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.analysis import group_episodes, merge_episodes
from pipewarden_enkf_fdia.filtering import SensorEpisode, SequentialFilter

BLOCK, _BLOCKS_KEPT = 1000, 4
"""Rows are kept for so many blocks. A fault that began two blocks ago keeps its type and start."""
_LONGEST_SPIKE, _SPIKE_SHARE = 2, 0.9
"""A spike lasts at most these rows, which hold this share of the energy beyond the noise."""
_SETTLED = 20
"""Rows that give a level to a quarter of a sigma, and in which a filter lets go of a fault."""
_SIGNIFICANT = 9.0
"""The energy of three standard deviations."""
_CLEARLY_RAMPED = 0.02
"""The share of a fault's energy by which a ramp must beat a step, since models err slowly too."""
_ONSETS, _RISES = 48, np.array([[0.25], [0.4], [0.5], [0.6], [0.8], [1.0]])
"""The ramps tried: how many onsets, and the shares of the fault after which they level off."""
_NOISY = 1.2
"""Sigmas of scatter: twice this between readings is well above the √2 of a healthy sensor."""
_FAULT_LEVELS = (2, 6)
"""Sigmas between which a fault's level is taken when its end is sought, at half that level."""
_BACK_AT_LEVEL, _RAMP_MISFIT = 0.1, 1.5
"""A hidden drift fits to this share of its size, beyond this multiple of the noise's variance."""
_SHORTEST_FREEZE, _MOSTLY_HELD, _FALSE_ZERO = 4, 0.8, 5
"""A freeze repeats one value in this share of its rows; a zero this many sigmas off is no value."""
_MERGING_GAP = 5
"""A sensor's episodes at most these rows apart are one fault."""


class FaultRows(NamedTuple):
    """An episode as indices into the rows kept."""

    first: int
    detected: int
    last: int
    over: bool
    silent: bool


@attrs.frozen
class FaultShape:
    """A fault's type, the rows it covers, and its size in sigmas with the standard deviation."""

    fault: str
    first: int
    last: int
    size: float | None = None
    size_sd: float | None = None


def _fit_shape(
    times: pw.Array, residuals: pw.Array, earliest: int, episode: FaultRows
) -> FaultShape:
    """Fit a step and a ramp, which may level off, to the residuals in sigmas.

    The onset is sought from the row `earliest`, and a drift is noticed long after it began.
    """
    earliest = max(earliest, episode.first - _SETTLED // 2 - 2 * (episode.last - episode.first))
    rows = earliest + np.flatnonzero(np.isfinite(residuals[earliest : episode.last + 1]))
    if not len(rows):
        return FaultShape("bias", episode.first, episode.last)
    t, r = times[rows], residuals[rows]
    latest = min(int(np.searchsorted(rows, episode.detected)), len(rows) - 1)
    steps = np.cumsum(r[::-1])[::-1] ** 2 / np.arange(len(r), 0, -1)
    onset = int(np.argmax(steps[: latest + 1]))
    energy, count = float(steps[onset]), len(r) - onset
    size, scatter = float(r[onset:].mean()), float(r[onset:].std())
    excess = r @ r - len(r) - _SIGNIFICANT
    if count <= _LONGEST_SPIKE and episode.over and energy > _SPIKE_SHARE * excess:
        return FaultShape("spike", int(rows[onset]), episode.last, size, count**-0.5)
    ramped, start, profile = _best_ramp(t, r, latest)
    fit = profile * (profile @ r) / (profile @ profile)
    if ramped - energy > max(_SIGNIFICANT, _CLEARLY_RAMPED * energy):
        scatter = float((r - fit)[start:].std())
        if abs(fit[-1]) > 2 * scatter:
            deviation = max(scatter, 1.0) / float(np.linalg.norm(profile))
            return FaultShape("drift", int(rows[start]), episode.last, float(fit[-1]), deviation)
    since = r[np.searchsorted(rows, episode.first) :]
    if len(since) > _LONGEST_SPIKE + 2 and np.diff(since).std() > 2 * max(
        abs(since.mean()), _NOISY
    ):
        return FaultShape("noise", episode.first, episode.last, float(np.sqrt(since.var())))
    return FaultShape("bias", int(rows[onset]), episode.last, size, max(scatter, 1.0) / count**0.5)


def _last_faulty(residuals: pw.Array, episode: FaultRows) -> int:
    """Return the likeliest last row of a fault that is over; a filter takes a while to let go."""
    since = max(episode.first, min(episode.detected, episode.last) - _SETTLED // 2)
    during = np.abs(residuals[since : episode.last + 1])
    if not episode.over or np.isnan(during).all():
        return episode.last
    level = np.clip(max(np.nanquantile(during, 0.8), np.nanmax(during) / 2), *_FAULT_LEVELS)
    worst = int(np.nanargmax(during))
    gains = np.nancumsum(np.minimum(during[worst:], level) - level / 2)
    return since + worst + int(np.argmax(gains))


def _best_ramp(t: pw.Array, r: pw.Array, latest: int) -> tuple[float, int, pw.Array]:
    """Return the energy that the best ramp explains, its first row, and its profile up to 1."""
    before = np.concatenate([[t[0] - (t[1] - t[0] if len(t) > 1 else 1.0)], t])
    best = (-1.0, 0, np.ones(len(t)))
    for start in np.unique(np.linspace(0, latest, _ONSETS).round().astype(int)).tolist():
        share = np.maximum(t - before[start], 0) / (t[-1] - before[start])
        profiles = np.minimum(share / _RISES, 1)
        energies = (profiles @ r) ** 2 / (profiles**2).sum(axis=1)
        if energies.max() > best[0]:
            best = (float(energies.max()), start, profiles[energies.argmax()])
    return best


def _fit_hidden_drift(
    times: pw.Array, values: pw.Array, earliest: int, jump: FaultShape
) -> FaultShape | None:
    """Return the drift that a jump undid, if it brought the values in sigmas back to their level.

    A filter follows the drift of a sensor that nothing checks, and sees only the jump at its end.
    """
    rows = np.flatnonzero(np.isfinite(values))
    after = values[rows[rows >= jump.first][:_SETTLED]]
    rows = rows[(rows >= earliest) & (rows < jump.first)][-2 * BLOCK :]
    if len(rows) < 2 * _SETTLED or not jump.size:
        return None
    away = (after.mean() - values[rows]) * np.sign(jump.size)
    level = np.flatnonzero(
        np.convolve(away, np.ones(5) / 5, "valid") < _BACK_AT_LEVEL * abs(jump.size)
    )
    if not len(level):
        return None
    since = max(len(rows) - int(1.2 * (len(rows) - level[-1])) - _SETTLED, 0)
    rows, away = rows[since:], away[since:]
    _, start, profile = _best_ramp(times[rows], away, len(rows) - 5)
    size = float(profile @ away / (profile @ profile))
    misfit = np.mean((away - size * profile) ** 2) - (_BACK_AT_LEVEL * size) ** 2
    if start < _SETTLED / 2 or misfit > _RAMP_MISFIT:
        return None
    signed = -size * float(np.sign(jump.size))
    return FaultShape(
        "drift", int(rows[start]), jump.first - 1, signed, 1 / np.linalg.norm(profile)
    )


def _fit_freeze(
    values: pw.Array, estimate: pw.Array, episode: FaultRows, channel: pw.Channel
) -> FaultShape | None:
    """Return a freeze, or a dropout if it is at zero, when the readings hardly ever change."""
    during = values[episode.first : episode.last + 1]
    seen = np.sort(during[np.isfinite(during)])
    if episode.silent or not len(seen):
        return FaultShape("dropout", episode.first, episode.last)
    held = seen[len(seen) // 2]
    if np.sum(seen == held) < max(_MOSTLY_HELD * len(seen), _SHORTEST_FREEZE):
        return None
    same = episode.first + np.flatnonzero(during == held)
    others = np.flatnonzero(np.isfinite(values) & (values != held))
    first = min(int(others[others < same[0]].max(initial=-1)) + 1, episode.first)
    last = int(others[others > same[-1]].min(initial=len(values))) - 1
    missed = np.abs(np.nan_to_num(estimate[same] - held)).max() / (channel.sigma or 1.0)
    zero = held == 0 or abs(channel.from_si(held)) < 1e-9
    return FaultShape("dropout" if zero and missed > _FALSE_ZERO else "freeze", first, last)


@attrs.define
class DiagnosisWindow:
    """The last rows from `first_row` on, and the `settled` findings that began long ago.

    A row of `history` is the time, the readings and their estimates. No alarm comes before the row
    `armed`.
    """

    first_row: int = 0
    armed: int = 0
    history: pw.Array | None = None
    settled: dict[tuple[int, float], pw.Finding] = attrs.Factory(dict)

    def extend(
        self, estimator: SequentialFilter, readings: pw.Readings, estimate: pw.Array
    ) -> None:
        """Add the rows that the filter has just taken. At the end of a block, forget old ones."""
        rows = np.column_stack([readings.times, readings.values, estimate])
        self.history = rows if self.history is None else np.vstack([self.history, rows])
        progress = estimator.progress
        if (progress.row + 1) % BLOCK:
            return
        long_ago = progress.row - _BLOCKS_KEPT // 2 * BLOCK
        episodes = self._merge(estimator)
        old = [episode for episode in episodes if episode.start < long_ago]
        self.settled |= self._diagnose(old, estimator)
        progress.episodes = {
            (e.subject, e.detected): e for e in episodes if not (e.over and e.last < long_ago)
        }
        self.history = self.history[-_BLOCKS_KEPT * BLOCK :]
        self.first_row = progress.row + 1 - len(self.history)

    def findings(self, estimator: SequentialFilter) -> list[pw.Finding]:
        """Return one finding for each fault so far, in the order of detection."""
        found = self.settled | self._diagnose(self._merge(estimator), estimator)
        return [found[key] for key in sorted(found, key=lambda key: key[::-1])]

    def _merge(self, estimator: SequentialFilter) -> list[SensorEpisode]:
        """Join the episodes of each fault. It is a dropout if the longest of them is one."""
        gap, merged = _MERGING_GAP + 1, []
        episodes = [e for e in estimator.progress.episodes.values() if e.last >= self.armed]
        for group in group_episodes(episodes, gap):
            longest = max(group, key=lambda episode: episode.last - episode.start)
            merged.append(attrs.evolve(merge_episodes(group, gap)[0], silent=longest.silent))
        return merged

    def _diagnose(
        self, episodes: list[SensorEpisode], estimator: SequentialFilter
    ) -> dict[tuple[int, float], pw.Finding]:
        found, covered = {}, dict[int, float]()
        for episode in episodes:
            assert self.history is not None
            sensor, key, times = (
                episode.subject,
                (episode.subject, episode.detected),
                self.history[:, 0],
            )
            values, estimate = self.history[:, 1 + sensor :: len(estimator.channels)].T
            alarm = max(episode.detected, self.armed)
            first, detected, last = (
                max(int(row) - self.first_row, 0) for row in (episode.start, alarm, episode.last)
            )
            # A faulty sensor's repeats are kept from the filter, but belong to the fault.
            while last + 1 < len(values) and values[last + 1] == values[last]:
                last += 1
            rows = FaultRows(first, detected, last, episode.over, episode.silent)
            if key in self.settled:
                finding = _prolong(self.settled[key], times, values - estimate, rows)
            elif times[detected] > covered.get(sensor, -np.inf):
                earliest = int(np.searchsorted(times, covered.get(sensor, -np.inf), "right"))
                finding = diagnose(
                    times, values, estimate, min(earliest, first), rows, episode, estimator.channels
                )
            else:
                continue
            found[key] = finding
            covered[sensor] = finding.end if isinstance(finding.end, float) else np.inf
        return found


def _prolong(finding: pw.Finding, times: pw.Array, errors: pw.Array, rows: FaultRows) -> pw.Finding:
    """Bring the end of a settled finding up to date, and the size of a drift."""
    if finding.end is not None and rows.over and times[rows.last] < times[-1 - BLOCK]:
        return finding
    latest = errors[: rows.last + 1][-_SETTLED:]
    if finding.note == "drift" and not rows.over and np.isfinite(latest).any():
        finding = attrs.evolve(finding, size=float(np.nanmean(latest)))
    return attrs.evolve(finding, end=float(times[rows.last]) if rows.over else None)


def diagnose(
    times: pw.Array,
    values: pw.Array,
    estimate: pw.Array,
    earliest: int,
    rows: FaultRows,
    episode: SensorEpisode,
    channels: Sequence[pw.Channel],
) -> pw.Finding:
    """Return the finding of one sensor's episode, whose onset is sought from the row `earliest`."""
    channel = channels[episode.subject]
    sigma = channel.sigma or 1.0
    residuals = np.clip((values - estimate) / sigma, -1e9, 1e9)
    shape = _fit_freeze(values, estimate, rows, channel) or _fit_shape(
        times, residuals, earliest, rows._replace(last=_last_faulty(residuals, rows))
    )
    over = rows.over and shape.last + 1 < len(times)
    lasting = over and shape.last - shape.first > _SETTLED / 2
    if episode.unchecked and not lasting and shape.fault in ("bias", "spike"):
        ended = _fit_hidden_drift(times, values / sigma, earliest, shape)
        shape, over = ended or shape, over or ended is not None
    return pw.Finding(
        "sensor",
        channel.id,
        [channels[k].id for k in (episode.subject, *sorted(episode.rivals))],
        start=float(times[shape.first]),
        detected=float(times[rows.detected]),
        end=float(times[shape.last]) if over else None,
        size=None if shape.size is None else shape.size * sigma,
        size_sd=None if shape.size_sd is None else shape.size_sd * sigma,
        p_value=episode.p_value,
        note=shape.fault,
        details={"fault": shape.fault},
    )
