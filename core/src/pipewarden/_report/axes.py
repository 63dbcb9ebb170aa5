"""From data to pixels along one axis, with round ticks."""

from __future__ import annotations

import math

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.clock import Clock, to_date, to_seconds

_DAY = 86_400
_CLOCK_STEPS = (1, 5, 15, 60, 300, 900, 1800, 3600, 10_800, 21_600, 43_200)
_DATE_STEPS = (*_CLOCK_STEPS, _DAY, 2 * _DAY, 7 * _DAY, 14 * _DAY)


@attrs.frozen
class Axis:
    """Maps `low` to the pixel `first` and `high` to `last`; on a `log` axis these are exponents."""

    low: float
    high: float
    first: float
    last: float
    log: bool = False

    @classmethod
    def around(
        cls, values: Array, first: float, last: float, log: bool = False, margin: float = 0.0
    ) -> Axis:
        """Return an axis that holds the values."""
        scaled = _scaled(values, log)
        scaled = scaled[np.isfinite(scaled)]
        low, high = (float(scaled.min()), float(scaled.max())) if len(scaled) else (0.0, 1.0)
        flat = high - low <= 1e-12 * abs(high)
        pad = (0.01 * abs(high) or 1.0) if flat else margin * (high - low)
        # A rate that is nil throughout must not get an axis from -1.
        below = margin * pad if flat and low == 0 and not log else pad
        return cls(low - below, high + pad, first, last, log)

    def pixels(self, values: Array) -> Array:
        """Return where the values fall."""
        share = (_scaled(values, self.log) - self.low) / (self.high - self.low)
        return self.first + share * (self.last - self.first)

    def ticks(self, most: int, clock: Clock | None = None) -> list[tuple[float, str]]:
        """Return the pixel and label of about `most` round values, or dates on a wall clock."""
        if clock:
            low, high = (end + float(clock.ahead(end)) for end in (self.low, self.high))
            shown = _date_ticks(low, high, most) if high > low else {}
            labels = {clock.seconds(to_date(wall)): label for wall, label in shown.items()}
        elif self.log:
            labels = _log_ticks(self.low, self.high, most)
        else:
            labels = _round_ticks(self.low, self.high, most)
        pixels = self.pixels(np.array(list(labels), dtype=np.float64)).round(1)
        return list(zip(pixels.tolist(), labels.values(), strict=True))


def _scaled(values: Array, log: bool) -> Array:
    return np.log10(np.where(values > 0, values, np.nan)) if log else values


def _multiples(low: float, high: float, step: float) -> list[float]:
    return [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _round_ticks(low: float, high: float, most: int) -> dict[float, str]:
    rough = (high - low) / most
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(m * power for m in (1, 2, 5, 10) if m * power >= rough)
    return {value: f"{value:.10g}" for value in _multiples(low, high, step)}


def _log_ticks(low: float, high: float, most: int) -> dict[float, str]:
    if high - low < 1.5:
        return _round_ticks(10**low, 10**high, most)
    powers = _multiples(low, high, math.ceil((high - low) / most))
    return {10.0**power: f"{10.0**power:g}" for power in powers}


def _date_ticks(low: float, high: float, most: int) -> dict[float, str]:
    rough = (high - low) / most
    if step := next((step for step in _DATE_STEPS if step >= rough), None):
        clock = "%H:%M" if step >= 60 else "%H:%M:%S"
        return {
            value: to_date(value).strftime(clock if value % _DAY else "%d %b")
            for value in _multiples(low, high, step)
        }
    months = next((m for m in (1, 2, 3, 6) if m * 31 * _DAY >= rough), None)
    months = months or 12 * math.ceil(rough / (366 * _DAY))
    start, end = to_date(low), to_date(high)
    firsts = (
        start.replace(count // 12, count % 12 + 1, 1, 0, 0, 0, 0)
        for count in range(12 * start.year, 12 * end.year + end.month)
        if count % months == 0
    )
    return {to_seconds(day): day.strftime("%b %Y") for day in firsts if day >= start}
