"""From a record of burst sensors to a result in the user's terms."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

import pipewarden as pw
from pipewarden.capabilities import Graph
from pipewarden_multicover.decoding import BurstEpisode, SteadyOutputs, episodes, spells
from pipewarden_multicover.options import BURST, tolerances
from pipewarden_multicover.outputs import outputs_of, pipes_of
from pipewarden_multicover.set_multicover import Codebook

_DEAF = "No burst sensor that has a reading is within reach of any pipe."


def judge(case: pw.Case, given: int | Mapping[str, int] | None, published: bool) -> pw.Result:
    """Return the bursts, the surest first, and then the sensors that lied."""
    layout, readings = case.model(Graph).layout, _burst_readings(case.readings)
    pipes = [layout.links[link] for link in pipes_of(layout)]
    if not pipes:
        raise pw.InputError(f"{case.network.name} has no pipe that could burst.")
    errors, group = tolerances(readings.channels, given)
    outputs, tops = outputs_of(layout, readings.channels)
    book = Codebook(outputs, group, np.array([*errors.values()]))
    record = spells(book, readings.values, published)
    # The paper decodes each output by itself.
    found = [e for s in record for e in episodes([s])] if published else episodes(record)
    bursts = sorted(found, key=lambda episode: not episode.burst.confirmed)
    findings = [_leak(episode, book, pipes, readings) for episode in bursts]
    findings += _liars(record, readings)

    columns = [case.readings.index(sensor) for sensor in readings.ids]
    estimate = np.full(case.readings.values.shape, np.nan)
    flags = np.zeros(estimate.shape, dtype=np.bool_)
    for spell in record:
        estimate[spell.rows, columns] = spell.decoding.expected
        flags[spell.rows, columns] = _blamed_sensors(spell)
    listening = np.isfinite(readings.values).any(axis=0)
    return pw.Result(
        findings,
        pfa=None,
        warnings=list(_warnings(record, readings, errors, tops)),
        details={"unheard": book.sizes[0] / len(pipes)},
        estimate=estimate,
        flags=flags & np.isfinite(case.readings.values),
        inconclusive="" if findings or book.words[:, listening].any() else _DEAF,
    )


def _burst_readings(readings: pw.Readings) -> pw.Readings:
    own = readings.select(c for c in readings.channels if c.quantity == BURST)
    if not own.channels:
        raise pw.InputError(
            "burst-decoder needs sensors with the quantity burst. "
            "Get a table of them from pipewarden place --method multicover -o FILE."
        )
    for row, column in np.argwhere(np.abs(own.values - np.round(own.values)) > 0)[:1]:
        raise pw.InputError(
            f"{own.ids[column]} reads {own.values[row, column]:g} at {own.stamp(own.times[row])}, "
            "but a burst sensor gives 0 for silence or the whole number of a band."
        )
    return own


def _leak(
    episode: BurstEpisode, book: Codebook, pipes: Sequence[pw.Link], readings: pw.Readings
) -> pw.Finding:
    burst, first = episode.burst, episode.first
    misfit = burst.misfit[book.signature]
    # Of pipes that sound alike, the longest is the likeliest to have burst.
    fitting = sorted(
        np.flatnonzero(burst.fit[book.signature]).tolist(),
        key=lambda k: (misfit[k], -pipes[k].length),
    )
    nearest = [pipes[k].id for k in fitting if misfit[k] == misfit[fitting[0]]]
    differing = np.abs(first.word - book.words[book.signature[fitting[0]]]) > 0
    suspects = [readings.ids[k] for k in np.flatnonzero(differing & first.suspects)]
    reports = np.abs(readings.values[first.rows]) > 0
    onsets = readings.times[first.rows][reports.argmax(axis=0)[reports.any(axis=0)]]
    note = (
        f"burst; {len(nearest)} of {len(fitting)} candidates fit best"
        if len(fitting) > 1
        else "burst"
    )
    return pw.Finding(
        "leak",
        pipes[fitting[0]].id,
        [pipes[k].id for k in fitting],
        start=onsets.min(),
        detected=onsets.max(),
        end=_end(episode.last, readings),
        note=note if burst.confirmed else f"unconfirmed {note}; lying sensors could explain it",
        details={"confirmed": burst.confirmed, "nearest": nearest, "suspects": suspects},
    )


def _blamed_sensors(spell: SteadyOutputs) -> pw.Mask:
    """Return the sure liars or, if no burst is the likeliest, all that report one."""
    return spell.decoding.liars if spell.decoding.bursts else spell.suspects


def _liars(record: Sequence[SteadyOutputs], readings: pw.Readings) -> Iterator[pw.Finding]:
    blamed = np.array([_blamed_sensors(spell) for spell in record])
    caught = np.any([spell.decoding.liars for spell in record], axis=0)
    for column in sorted(np.flatnonzero(blamed.any(axis=0)), key=lambda k: not caught[k]):
        first, last = (record[k] for k in np.flatnonzero(blamed[:, column])[[0, -1]])
        start = readings.times[first.rows][np.isfinite(readings.values[first.rows, column])][0]
        said, due = first.word[column], first.decoding.expected[column]
        doubt = "" if caught[column] else "; unconfirmed: others may have missed a burst"
        yield pw.Finding(
            "sensor",
            readings.ids[column],
            [readings.ids[column]],
            start=start,
            detected=start,
            end=_end(last, readings),
            note=f"said {said:g} instead of {due:g}{doubt}",
            details={"confirmed": bool(caught[column])},
        )


def _end(last: SteadyOutputs, readings: pw.Readings) -> float | None:
    return None if last.rows.stop == len(readings) else float(readings.times[last.rows.stop - 1])


def _warnings(
    record: Sequence[SteadyOutputs],
    readings: pw.Readings,
    errors: Mapping[str, int],
    tops: pw.Indices,
) -> Iterator[str]:
    allowed = ", ".join(f"{most} of {name}" if name else str(most) for name, most in errors.items())
    yield (
        "No false alarm rate is promised. Confirmed findings hold if there is one burst at a time "
        f"and the lying sensors number at most {allowed}."
    )
    if len(odd := np.argwhere((readings.values < 0) | (readings.values > tops))):
        (row, column), ids = odd[0], [readings.ids[k] for k in np.unique(odd[:, 1])]
        yield (
            f"Outputs that are no band of theirs count as lies of {pw.listed(ids)}: "
            f"{readings.ids[column]} says {readings.values[row, column]:g}, but has only 0 to "
            f"{tops[column]}. Check the thresholds or features in the sensors table."
        )
    if unexplained := [spell.rows.start for spell in record if spell.decoding.unexplained]:
        time = readings.stamp(readings.times[unexplained[0]])
        yield (
            f"No single burst explains the outputs at time {time}: there are several, more "
            "sensors lie than errors allows, or the thresholds are wrong. "
            "The nearest explanation is given, and its candidates may miss the burst."
        )
    if readings.repeats:
        yield "Only the first of the repeated tests was decoded."
