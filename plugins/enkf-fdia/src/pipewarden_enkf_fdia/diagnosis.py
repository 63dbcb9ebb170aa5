"""From an episode to a finding: what type of fault it is, how large, and when it really began."""

from __future__ import annotations

from collections.abc import Iterable

import attrs
import numpy as np

import pipewarden as pw
from pipewarden_enkf_fdia.episodes import FaultEpisode, merge_episodes
from pipewarden_enkf_fdia.stalls import SHORTEST_FREEZE

_LONGEST_SPIKE, _SPIKE_SHARE = 2, 0.9
"""A spike lasts at most these rows, which hold this share of the energy beyond the noise."""
_SETTLED = 20
"""Rows that give a level to a quarter of a sigma, and in which a filter lets go of a fault."""
_LONGEST_HIDDEN_DRIFT = 2000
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
_MOSTLY_HELD, _FALSE_ZERO = 0.8, 5
"""A freeze repeats one value in this share of its rows; a zero this many sigmas off is no value."""
_MERGING_GAP = 5
"""A sensor's episodes at most these rows apart are one fault."""


@attrs.frozen
class FaultShape:
    """A fault's type, the rows it covers, and its size in sigmas with the standard deviation."""

    fault: str
    first: int
    last: int
    size: float | None = None
    size_sd: float | None = None


def fit_shape(
    times: pw.Array, residuals: pw.Array, earliest: int, episode: FaultEpisode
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


def _last_faulty(residuals: pw.Array, episode: FaultEpisode) -> int:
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
    rows = rows[(rows >= earliest) & (rows < jump.first)][-_LONGEST_HIDDEN_DRIFT:]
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
    readings: pw.Readings, estimate: pw.Array, episode: FaultEpisode, sigma: float
) -> FaultShape | None:
    """Return a freeze, or a dropout if it is at zero, when the readings hardly ever change."""
    values = readings.values[:, episode.sensor]
    during = values[episode.first : episode.last + 1]
    seen = np.sort(during[np.isfinite(during)])
    if episode.fault == "dropout" or not len(seen):
        return FaultShape("dropout", episode.first, episode.last)
    held = seen[len(seen) // 2]
    if np.sum(seen == held) < max(_MOSTLY_HELD * len(seen), SHORTEST_FREEZE):
        return None
    same = episode.first + np.flatnonzero(during == held)
    others = np.flatnonzero(np.isfinite(values) & (values != held))
    first = min(int(others[others < same[0]].max(initial=-1)) + 1, episode.first)
    last = int(others[others > same[-1]].min(initial=len(values))) - 1
    missed = np.abs(np.nan_to_num(estimate[same] - held)).max() / sigma
    zero = held == 0 or abs(readings.channels[episode.sensor].from_si(held)) < 1e-9
    return FaultShape("dropout" if zero and missed > _FALSE_ZERO else "freeze", first, last)


def findings(
    episodes: Iterable[FaultEpisode], readings: pw.Readings, estimate: pw.Array
) -> tuple[list[pw.Finding], pw.Mask]:
    """Return one finding for each fault, in the order of detection, and the readings covered."""
    times, ids, sigmas = readings.times, readings.ids, readings.sigmas
    covered = np.zeros(readings.values.shape, dtype=np.bool_)
    found = []
    for episode in merge_episodes(episodes, _MERGING_GAP):
        sensor, sigma = episode.sensor, float(sigmas[episode.sensor])
        earliest = int(np.flatnonzero(covered[: episode.first, sensor]).max(initial=-1)) + 1
        if covered[episode.detected, sensor]:
            continue
        residuals = np.clip((readings.values[:, sensor] - estimate[:, sensor]) / sigma, -1e9, 1e9)
        values = readings.values[:, sensor]
        # A faulty sensor's repeats are kept from the filter, but belong to the fault.
        while episode.last + 1 < len(values) and values[episode.last + 1] == values[episode.last]:
            episode.last += 1
        shape = _fit_freeze(readings, estimate[:, sensor], episode, sigma) or fit_shape(
            times, residuals, earliest, attrs.evolve(episode, last=_last_faulty(residuals, episode))
        )
        over = episode.over and shape.last + 1 < len(times)
        lasting = over and shape.last - shape.first > _SETTLED / 2
        if episode.unchecked and not lasting and shape.fault in ("bias", "spike"):
            ended = _fit_hidden_drift(times, values / sigma, earliest, shape)
            shape, over = ended or shape, over or ended is not None
        covered[shape.first : shape.last + 1, sensor] = True
        if not over:
            covered[shape.last :, sensor] = True
        found.append(
            pw.Finding(
                "sensor",
                ids[sensor],
                [ids[k] for k in (sensor, *sorted(episode.rivals))],
                start=float(times[shape.first]),
                detected=float(times[episode.detected]),
                end=float(times[shape.last]) if over else None,
                size=None if shape.size is None else shape.size * sigma,
                size_sd=None if shape.size_sd is None else shape.size_sd * sigma,
                p_value=episode.p_value,
                note=shape.fault,
                details={"fault": shape.fault},
            )
        )
    return found, covered
