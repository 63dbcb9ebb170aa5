"""One run at one site: from new exports to a committed state."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence

import attrs
import numpy as np

from pipewarden._api.findings_files import check_findings
from pipewarden._api.plausibility import suspicions
from pipewarden._api.windows import moment
from pipewarden._kernel.clock import Clock, time_text, to_seconds
from pipewarden._kernel.errors import InputError, listed
from pipewarden._kernel.json import plain
from pipewarden._kernel.readings import Readings
from pipewarden._kernel.results import Result
from pipewarden._kernel.resuming import ResumableDetector
from pipewarden._kernel.tasks import Case, Progress
from pipewarden._watch import exports, judging
from pipewarden._watch.exports import Export, Intake
from pipewarden._watch.fingerprint import fingerprint
from pipewarden._watch.logbook import Logbook, Tally, described_by, first_difference
from pipewarden._watch.memory import load_ledger, load_logbook, load_memory, save
from pipewarden._watch.settings import Settings, content
from pipewarden._watch.site import DAY, Site
from pipewarden._watch.store import Store
from pipewarden._watch.update import Update, described

_MOST_WARNINGS = 12


def advance(site: Site, store: Store, *, owed: bool, progress: Progress | None = None) -> Update:
    """Take in a site's new readings, judge them and commit. Events are `owed` to a handler or not.

    There is one commit, so whatever fails before it leaves the state as it was.
    """
    settings = Settings.load(site)
    check_findings(site.findings, site.crs if site.findings else None, settings.network)
    run = _Run(settings, store, progress)
    intake = run.take_in()
    if intake.exports or run.restart:
        run.digest(intake)
    if run.record is None and intake.errors:
        raise InputError("\n".join(intake.errors))
    run.note_silence()
    if events := run.ledger.take_events(site.name, run.memory.until):
        store.queue(events, owed=owed)
        save(store, run.ledger)
    store.put_files(intake.files)
    update = run.update(intake)
    store.commit()
    return update


class _Run:
    """The state while a run changes it. `record` is the logbook on common times and in SI."""

    def __init__(self, settings: Settings, store: Store, progress: Progress | None) -> None:
        self.settings, self.store, self.progress = settings, store, progress
        self.memory, self.ledger = load_memory(store), load_ledger(store)
        self.logbook = load_logbook(store)
        self.record: Readings | None = None
        self.case: Case | None = None
        self.restart = False
        self.warnings: list[str] = []

    def _record_of(self, logbook: Logbook) -> Readings:
        beat = 0.0 if self.memory.whole else self.memory.beat
        record = logbook.on_common_times(self.settings.dialect.step, beat)
        return record.in_si(self.settings.network)

    def take_in(self) -> Intake:
        """Read the new exports, or all that are at hand if the detector must start anew."""
        settings, cause = self.settings, None
        if self.logbook:
            self.logbook = self._as_in_the_table(self.logbook)
            self.record = self._record_of(self.logbook)
            if settings.key(settings.detector(self.record)) != self.memory.settings:
                cause = "The model, sensors, baseline or method have changed"
        if not cause:
            intake = exports.take_in(settings, self.logbook, self.store.files())
            if not (self.logbook and (added := _new_sensors(self.logbook, intake.exports))):
                return intake
            cause = f"The sensors have changed ({listed(added)})"
        self.restart = True
        self.warnings.append(
            f"{cause}, so the detector has started anew on the readings at hand. Findings keep "
            "their ids."
        )
        return self._take_in_all()

    def _take_in_all(self) -> Intake:
        """Read every export again. If times are now read otherwise, the kept ones are wrong."""
        settings, logbook, old = self.settings, self.logbook, self.memory.time_flags
        if logbook is None or settings.time_flags == old:
            return exports.take_in(settings, logbook, {})
        intake = exports.take_in(settings, None, {})
        if any(export.readings.times[0] < logbook.rows[0] + DAY for export in intake.exports):
            self.logbook = self.record = None
            self.memory.began = self.memory.kept_from = math.inf
        elif any(settings.time_flags[zone] != old[zone] for zone in ("timezone", "logger_zone")):
            raise InputError(
                "holds readings of another time zone, and the first exports are gone. Put them "
                "back, keep the zone as it was, or start a new state.",
                settings.site.state,
            )
        return intake

    def _as_in_the_table(self, logbook: Logbook) -> Logbook:
        table, ids = self.settings.sensors, [channel.id for channel in logbook.channels]
        known = [channel for channel in table or () if channel.id in ids]
        if table is not None and not known:
            raise InputError(
                f"watches other sensors ({listed(ids)}). Give each site a state of its own.",
                self.settings.site.state,
            )
        return logbook.with_sensors(known, table)

    def digest(self, intake: Intake) -> None:
        """Join the exports to the logbook, and judge what has changed."""
        before, parts = self._on_our_clock(intake)
        channels = [channel for part in parts for channel in part.readings.channels]
        logbook = before.with_sensors(channels, self.settings.sensors)
        if not logbook.logs:
            return
        if tests := self._new_tests(logbook, [part.readings for part in parts]):
            logbook, record, changed_from = *self._replaced(logbook, tests), -math.inf
        else:
            logbook, record, changed_from = self._joined(logbook, parts)
        self.logbook, self.record, memory = logbook, record, self.memory
        if tests or logbook.last_value > before.last_value:
            memory.arrived = time.time()
            self.ledger.feed_resumed(record.stamp(record.times[-1]))
        if changed_from < math.inf:
            self._judge(record, logbook, changed_from)
        memory.until, memory.beat = record.stamp(record.times[-1]), float(record.times[-1])
        for part in (memory, self.ledger, self.logbook):
            save(self.store, part)

    def _joined(self, logbook: Logbook, parts: Sequence[Export]) -> tuple[Logbook, Readings, float]:
        """Return the logbook with these exports, its record, and from when that has changed."""
        memory, old, too_late = self.memory, self.record, self._too_late()
        keep_first = self.settings.dialect.duplicates == "first" and not self.restart
        readings = [part.readings for part in parts]
        logbook, tally = logbook.joined(readings, too_late, keep_first=keep_first)
        if self.restart:
            self.store.keep_checkpoints([])
            memory.began = memory.kept_from
        else:
            self.warnings += _remarks(parts, tally, logbook, too_late, memory.kept_from)
        record = self._record_of(logbook)
        if memory.whole and readings:
            row = np.searchsorted(record.times, min(part.times[0] for part in readings), "right")
            first = float(record.times[max(row - 1, 0)])
            memory.began = memory.kept_from = min(memory.kept_from, first)
        if old is None:
            return logbook, record, -math.inf
        if self.restart:
            return logbook, record, math.nextafter(old.times[-1], math.inf)
        return logbook, record, first_difference(old, record, too_late)

    def _replaced(self, logbook: Logbook, tests: Sequence[Readings]) -> tuple[Logbook, Readings]:
        """Return a logbook of the first test alone, and a record with the others as its repeats."""
        empty = Logbook(False, Clock()).with_sensors(logbook.channels, None)
        logbook, _ = empty.joined(tests[:1], -math.inf, keep_first=False)
        self.memory.began = self.memory.kept_from = float(min(test.times[0] for test in tests))
        record = self._record_of(logbook)
        repeats = [test.in_si(self.settings.network).select(record.ids) for test in tests[1:]]
        return logbook, attrs.evolve(record, repeats=tuple(repeats))

    def _on_our_clock(self, intake: Intake) -> tuple[Logbook, list[Export]]:
        """Return the exports up to `--to`. What lies beyond is read again by the next run."""
        logbook, end, parts = self.logbook, self.settings.site.end, []
        origin = self.record
        if logbook is None or origin is None:
            origin = min((export.readings for export in intake.exports), key=lambda r: r.times[0])
            logbook = Logbook(origin.dated, origin.clock)
        for export in intake.exports:
            logbook, readings = logbook.with_clock_of(export.readings)
            if end is not None:
                cut = readings.between(end=moment(end, attrs.evolve(origin, clock=logbook.clock)))
                if len(cut) < len(readings):
                    intake.postpone(export)
                readings = cut
            parts += [attrs.evolve(export, readings=readings)] if len(readings) else []
        return logbook, parts

    def _too_late(self) -> float:
        """Return the last time that the detector cannot be made to judge again."""
        if self.restart or self.memory.whole:
            return -math.inf
        bookmarks = self.store.bookmarks()
        return bookmarks[0].seen_until if bookmarks else self.memory.kept_from

    def _new_tests(self, logbook: Logbook, parts: Sequence[Readings]) -> list[Readings]:
        """Return the exports if each goes over the same seconds anew, as water-hammer traces do."""
        tests, ids = [t for part in parts for t in part.tests], {c.id for c in logbook.channels}
        if logbook.dated or not tests or any(set(test.ids) != ids for test in tests):
            return []
        starts = [test.times[0] for test in tests]
        if max(starts) > min(test.times[len(test) // 2] for test in tests):
            return []
        if len(logbook.rows) and min(starts) > logbook.rows[min(1, len(logbook.rows) - 1)]:
            return []
        return [] if self.settings.detector(tests[0].in_si(self.settings.network)).causal else tests

    def _case(self, record: Readings) -> Case:
        """Return the kept readings as a case, with the sigmas that the detector began with."""
        case, memory = self.settings.case(record, self.progress), self.memory
        if memory.whole:
            memory.sigmas = [channel.sigma for channel in case.readings.channels]
        pairs = zip(case.readings.channels, memory.sigmas, strict=True)
        channels = [attrs.evolve(channel, sigma=sigma) for channel, sigma in pairs]
        readings = case.readings.between(memory.kept_from)
        baseline = None if case.baseline is None else case.baseline.relabelled(channels)
        return attrs.evolve(case, readings=readings.relabelled(channels), baseline=baseline)

    def _judge(self, record: Readings, logbook: Logbook, changed_from: float) -> None:
        memory, settings = self.memory, self.settings
        detector = settings.detector(record)
        memory.settings, memory.time_flags = settings.key(detector), settings.time_flags
        if reason := settings.awaited(record, logbook.last_value):
            memory.result = Result(
                inconclusive=reason, method=detector.name, causal=detector.causal
            )
            memory.result_times, memory.case = np.empty(0), ""
            return
        case = self._case(record)
        times, key = case.readings.times, fingerprint(memory.sigmas, content(case.baseline))
        if self.restart or (memory.whole and key != memory.case):
            memory.case, memory.result = key, Result()
            changed_from = -math.inf if detector.causal else changed_from
        changed_from = min(changed_from, times[-1])
        if isinstance(detector, ResumableDetector):
            results = judging.resume(detector, case, self.store, changed_from)
            judged_from, from_start = memory.began, memory.began <= record.times[0]
        else:
            results = [judging.slide(detector, case, settings.window, changed_from)]
            judged_from = float((results[0].case or case).readings.times[0])
            from_start = memory.kept_from <= record.times[0] and judged_from == times[0]
        told = to_seconds(memory.until) if self.restart and memory.until else -math.inf
        self.ledger.follow(
            [attrs.evolve(found, details=plain(found.details)) for found in results[-1].findings],
            judged_from,
            record.stamp(times[-1]),
            conclusive=not results[-1].inconclusive,
            from_start=from_start,
            told_until=told - judging.LATENESS,
        )
        self._let_go(record, logbook, case, results)

    def _let_go(
        self, record: Readings, logbook: Logbook, case: Case, results: list[Result]
    ) -> None:
        """Keep only the recent readings with their estimates, and those that are still needed."""
        memory, settings, times = self.memory, self.settings, case.readings.times
        recent = (times[-1] - max(settings.window or 0, judging.KEPT)) // DAY * DAY
        needed = float(min([recent, *map(judging.first_needed, self.store.bookmarks())]))
        if needed > times[0]:
            # Ranges such as `..14d` count from the first reading, so that one stays too.
            spans = [(-math.inf, record.times[0]), *settings.ranges(record), (needed, math.inf)]
            memory.kept_from, self.logbook = needed, logbook.trimmed(spans)
        self.case = attrs.evolve(case, readings=case.readings.between(needed))
        kept = self.case.readings.times
        memory.result = judging.summed_up(memory.result, memory.result_times, results, kept)
        memory.result_times = kept

    def note_silence(self) -> None:
        """Tell of a feed that has stopped, and of sensors that have while others go on."""
        memory, logbook, silence = self.memory, self.logbook, self.settings.silence
        if memory.until is None or logbook is None or self.record is None:
            return
        if (idle := time.time() - memory.arrived) > silence:
            note = f"no new readings for more than {silence / 3600:.3g} h"
            self.ledger.feed_stopped(memory.until, note)
            self.warnings.append(
                f"No new readings have come for {idle / 3600:.3g} h. Nothing is known after "
                f"{time_text(memory.until)}."
            )
        recent = self.record.between(self.record.times[-1] - silence)
        if dead := [recent.ids[k] for k in np.flatnonzero(np.isnan(recent.values).all(axis=0))]:
            self.warnings.append(
                f"No readings from {listed(dead)} in the last {silence / 3600:.3g} h."
            )

    def update(self, intake: Intake) -> Update:
        """Return the last result with its case, and with what this run has to say."""
        memory, case = self.memory, self.case
        if case is None and self.record is not None and len(memory.result_times):
            case = self._case(self.record)
            memory.result = judging.summed_up(
                memory.result, memory.result_times, [], case.readings.times
            )
        said = [warning for export in intake.exports for warning in export.readings.warnings]
        said = list(dict.fromkeys([*self.warnings, *intake.warnings, *said]))
        if len(said) > _MOST_WARNINGS:
            said[_MOST_WARNINGS:] = [
                f"The exports gave {len(said) - _MOST_WARNINGS} more warnings."
            ]
        update = described(self.settings.site.name, self.store, memory, self.ledger)
        found = case and any(event.change == "new" for event in update.events)
        doubts = suspicions(case.network, case.readings) if case and found else []
        warnings = tuple(dict.fromkeys([*said, *update.result.warnings, *doubts]))
        result = attrs.evolve(update.result, warnings=warnings, case=case)
        return attrs.evolve(update, result=result, errors=intake.errors)


def _new_sensors(logbook: Logbook, parts: Sequence[Export]) -> list[str]:
    known = {channel.id: described_by(channel) for channel in logbook.channels}
    channels = (channel for part in parts for channel in part.readings.channels)
    return list(dict.fromkeys(c.id for c in channels if known.get(c.id) != described_by(c)))


def _remarks(
    parts: Sequence[Export], tally: Tally, logbook: Logbook, too_late: float, kept_from: float
) -> list[str]:
    """Tell of readings that replace others, and of those that come too late."""
    remarks = []
    for part, corrected, unused in zip(parts, tally.corrected, tally.unused, strict=True):
        if corrected:
            remarks.append(f"{part.name}: {corrected} readings replace other values sent before.")
        # A file that grows at its end holds all the old readings that have since been let go.
        first, last = part.readings.times[[0, -1]]
        grows = (part.rewritten or first == logbook.rows[0]) and first < kept_from < last
        if unused and not grows:
            remarks.append(
                f"{part.name}: {unused} readings from up to "
                f"{time_text(part.readings.stamp(too_late))} were not used. That time is settled: "
                "they are repeats, or come too late."
            )
    return remarks
