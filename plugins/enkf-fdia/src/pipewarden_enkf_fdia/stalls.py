"""Freezes and dropouts: runs of repeated or missing readings too long for a sensor's habits."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy.special import betaln

import pipewarden as pw
from pipewarden_enkf_fdia.episodes import FaultEpisode

SHORTEST_FREEZE = 4


class StallScreen:
    """Adds the freezes, and the gaps longer than `longest_gap` readings, to `episodes`."""

    def __init__(self, sensors: int, episodes: list[FaultEpisode], longest_gap: int) -> None:
        self._freezes = _Runs(sensors, episodes, "freeze", SHORTEST_FREEZE)
        self._dropouts = _Runs(sensors, episodes, "dropout", longest_gap + 1)
        self._previous, self._moves = np.full((2, sensors), np.nan)

    def screen(
        self, row: int, readings: pw.Array, rate: float, faulty: Iterable[int] = ()
    ) -> pw.Array:
        """Return the readings without those that look frozen; `rate` is that of false alarms.

        A sensor known to be `faulty` looks frozen at its first repeat.
        """
        missing = np.isnan(readings)
        present = ~missing
        if present.any():
            self._dropouts.watch(row, missing, present, present, rate)
        moves = readings - self._previous
        moved = np.abs(moves) > 0
        # Only a sensor that jitters can be seen to freeze: a smooth signal may just come to rest.
        turned = moves * self._moves < 0
        np.copyto(self._moves, moves, where=moved)
        np.copyto(self._previous, readings, where=present)
        frozen = self._freezes.watch(row, moves == 0, moved, turned, rate)
        frozen += [sensor for sensor in faulty if moves[sensor] == 0]
        if frozen:
            readings = readings.copy()
            readings[frozen] = np.nan
        return readings


class _Runs:
    """Watches for runs of one kind of event, at least `shortest` long, in every sensor.

    Coarse sensors repeat values and slow ones skip readings, so the chance of a run comes from
    how often the sensor has shown the event before (Laplace's rule of succession). Such events
    also cluster, so a run must be three times the longest that was normal.
    """

    def __init__(
        self, sensors: int, episodes: list[FaultEpisode], fault: str, shortest: int
    ) -> None:
        self._episodes, self._fault, self._shortest = episodes, fault, shortest
        self._events, self._trials = np.zeros(sensors), np.zeros(sensors)
        self._lengths, self._longest, self._firsts = np.zeros((3, sensors), dtype=np.intp)
        self._open: dict[int, FaultEpisode] = {}
        self._running = False

    def watch(
        self, row: int, event: pw.Mask, other: pw.Mask, telling: pw.Mask, rate: float
    ) -> list[int]:
        """Count a row in which each sensor shows the `event`, the `other` outcome, or neither.

        Only `telling` other outcomes count as a habit. `rate` is the chance of a false alarm per
        sensor and row. Returns the sensors whose run is unusual, though perhaps not yet a fault.
        """
        self._trials += telling
        if not (self._running or event.any()):
            return []
        for sensor in np.flatnonzero(other & (self._lengths > 0)).tolist():
            if episode := self._open.pop(sensor, None):
                episode.over = True
            else:
                self._events[sensor] += self._lengths[sensor]
                self._longest[sensor] = max(self._longest[sensor], self._lengths[sensor])
            self._lengths[sensor] = 0
        self._firsts[event & (self._lengths == 0)] = row
        self._lengths += event
        self._running = bool(self._lengths.any())
        unusual = []
        for sensor in np.flatnonzero(event & (self._lengths > 3 * self._longest)).tolist():
            length = self._lengths[sensor]
            events, others = self._events[sensor] + 1, self._trials[sensor] + 1
            chance = float(np.exp(betaln(events + length, others) - betaln(events, others)))
            if chance < rate and length >= self._shortest and sensor not in self._open:
                first = int(self._firsts[sensor])
                self._open[sensor] = FaultEpisode(
                    sensor, first, row, row, False, self._fault, chance
                )
                self._episodes.append(self._open[sensor])
            if sensor in self._open:
                self._open[sensor].last = row
            if chance < 1e-3:
                unusual.append(sensor)
        return unusual
