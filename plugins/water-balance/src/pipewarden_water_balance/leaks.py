"""The account of one district's leaks: which run, how large they are and what they have lost."""

from __future__ import annotations

from typing import Literal

import attrs

from pipewarden_water_balance.bursts import SHORT_RUN
from pipewarden_water_balance.pattern import DAY

Onset = Literal["burst", "step", "growth"]

_PAUSE = 1.5 * DAY
_GONE = 1 / 3  # of a leak's flow: with less than this left, it has been repaired
_VISIBLE = 3.0  # spreads: a reading says nothing of a burst that is smaller than this
_MISMATCH = 2.0  # a fall is the repair of a leak whose flow is within this factor of it


@attrs.define(eq=False)
class DistrictLeak:
    """A flow of `size` on top of the night flow `before`; `volume` was lost up to `counted`.

    A `gradual` leak may still grow. It last did at `grown`, and does again when the night flow
    less all reported leakage rises above `sound`.
    """

    onset: Onset
    start: float
    detected: float
    before: float
    size: float
    size_sd: float
    counted: float
    grown: float
    volume: float = 0.0
    end: float | None = None
    gradual: bool = False
    sound: float = 0.0
    # While a burst is followed reading by reading:
    precision: float = 0.0
    last_high: float = 0.0
    calm_readings: int = 0

    def follow(self, time: float, excess: float, spread: float) -> bool:
        """Take a reading into a burst's size, and tell whether it shows the burst to be over."""
        if excess < _GONE * self.size and self.size > _VISIBLE * spread:
            self.calm_readings += 1
            if (
                self.calm_readings >= SHORT_RUN.readings
                and time - self.last_high > SHORT_RUN.seconds
            ):
                self.end = self.last_high
        elif self.size > _VISIBLE * spread or excess > _VISIBLE * spread:
            self.precision += spread**-2
            self.size += (
                (min(excess, _MISMATCH * self.size) - self.size) * spread**-2 / self.precision
            )
            self.last_high, self.calm_readings = time, 0
        return self.end is not None

    def backdate(self, start: float, sound: float) -> None:
        """Take a step for part of a growth that began earlier, and from a lower flow."""
        self.onset, self.start = "growth", min(start, self.start)
        self.before, self.sound = self.before - (self.sound - sound), sound

    def lost(self, now: float) -> float:
        """Return the volume lost by `now`."""
        return self.volume + self.size * max((self.end or now) - self.counted, 0.0)


@attrs.define
class Account:
    """A district's leaks in the order of their detection."""

    leaks: list[DistrictLeak] = attrs.field(factory=list)

    @property
    def running(self) -> list[DistrictLeak]:
        """The leaks that have not ended."""
        return [leak for leak in self.leaks if leak.end is None]

    def open(
        self, onset: Onset, start: float, detected: float, before: float, size: float, sd: float
    ) -> DistrictLeak:
        """Add a leak. One that is found soon after the end of a burst is that burst again."""
        start, detected, before, size, sd = map(float, (start, detected, before, size, sd))
        last = self.leaks[-1] if self.leaks else None
        if last and last.onset == "burst" and last.end and 0 < detected - last.end < _PAUSE:
            last.volume, last.counted = last.lost(start), max(start, last.end)
            last.before, last.size, last.size_sd, last.end = before, size, sd, None
        else:
            self.leaks.append(DistrictLeak(onset, start, detected, before, size, sd, start, start))
        leak = self.leaks[-1]
        leak.precision, leak.last_high, leak.calm_readings = SHORT_RUN.readings / sd**2, detected, 0
        return leak

    def growing(self, since: float) -> DistrictLeak | None:
        """Return the latest running leak that came gradually, and began or grew after `since`."""
        return next((k for k in self.running[::-1] if k.gradual and k.grown > since), None)

    def grow(self, leak: DistrictLeak, rise: float, now: float) -> None:
        """Let a leak have risen evenly since it last grew, and the later ones with it."""
        rise = float(rise)
        leak.volume = leak.lost(now) + rise * (now - max(leak.grown, leak.counted)) / 2
        leak.size, leak.counted, leak.grown = leak.size + rise, now, now
        for later in self.leaks[self.leaks.index(leak) + 1 :]:
            later.before += rise

    def repaired_by(self, fall: float) -> list[DistrictLeak]:
        """Return the leaks whose repair best explains a fall in the night flow."""
        running = self.running[::-1]
        repaired: list[DistrictLeak] = []
        while running:
            leak = min(running, key=lambda leak: abs(leak.size - fall))
            if leak.size > _MISMATCH * fall or (repaired and leak.size > fall / (1 - _GONE)):
                break
            if fall > _MISMATCH * sum(other.size for other in running) and not repaired:
                break
            repaired.append(leak)
            running.remove(leak)
            fall -= leak.size
        return repaired

    def gone_at(self, night: float) -> DistrictLeak | None:
        """Return the latest running leak, if this night flow leaves too little room for it."""
        for leak in reversed(self.leaks):
            if leak.end is None:
                return leak if night - leak.before < _GONE * leak.size else None
        return None

    def close(self, leak: DistrictLeak, end: float) -> None:
        """End a leak, which the later ones then no longer stand on."""
        for later in self.leaks[self.leaks.index(leak) + 1 :]:
            later.before -= leak.size
        leak.end = max(end, leak.detected)
