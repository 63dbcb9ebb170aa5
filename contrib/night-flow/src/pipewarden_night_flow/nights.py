"""The flow of each night, and the nights on which it stands above those before."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

import attrs
import numpy as np
from scipy.special import stdtr

import pipewarden as pw

DAY = 86_400
FEWEST_NIGHTS = 5
WEEKLY_NIGHTS = 14


@attrs.frozen(eq=False)
class Nights:
    """Each night's mean flow and weekday, and the time of the reading that closed its window."""

    times: pw.Array
    flows: pw.Array
    weekdays: pw.Indices


def night_flows(readings: pw.Readings, flow: pw.Array, opens: float, closes: float) -> Nights:
    """Average the flow from `opens` to `closes`, in seconds after midnight.

    A night counts once a later reading shows that its window is over.
    """
    times, wall_times = readings.times, np.maximum.accumulate(readings.wall_times)
    days, into = np.divmod(wall_times - opens, DAY)
    length = (closes - opens) % DAY
    inside = (into < length) & np.isfinite(flow)
    nights, index = np.unique(days[inside], return_inverse=True)
    means = np.bincount(index, flow[inside]) / np.bincount(index)
    closing = np.searchsorted(wall_times, nights * DAY + opens + length)
    over = closing < len(times)
    weekdays = nights[over].astype(np.intp) % 7
    return Nights(times[closing[over]], means[over].astype(np.float64), weekdays)


@attrs.define
class Rise:
    """Successive nights, by index, with each one's `excess`; `p_value` is the least sure."""

    normal_sd: float
    nights: list[int] = attrs.field(factory=list)
    excess: list[float] = attrs.field(factory=list)
    p_value: float = 0.0
    over: bool = False


def nights_to_learn(known: int, memory: int) -> int:
    """Return how many nights are taken as normal: a whole week, unless enough are known to be."""
    return 0 if known >= FEWEST_NIGHTS else min(7, memory) - known


def predict(normal: Sequence[tuple[int, float]], weekday: int) -> tuple[float, float, int, int]:
    """Return a night's expected flow, the spread, its degrees of freedom and the nights averaged.

    From `WEEKLY_NIGHTS` on, each weekday has a mean of its own, and all share the spread.
    """
    weekdays, flows = map(np.array, zip(*normal, strict=True))
    if len(flows) < WEEKLY_NIGHTS or weekday not in weekdays:
        weekdays, weekday = np.zeros_like(weekdays), 0
    counts = np.bincount(weekdays)
    means = np.bincount(weekdays, flows) / np.maximum(counts, 1)
    freedom = len(flows) - int(np.count_nonzero(counts))
    spread = np.sqrt(np.sum((flows - means[weekdays]) ** 2) / freedom)
    return float(means[weekday]), float(spread), freedom, int(counts[weekday])


def rises(
    known: Sequence[tuple[int, float]],
    nights: Nights,
    memory: int,
    persistence: int,
    level: float,
    floor: float,
) -> tuple[list[Rise], pw.Mask]:
    """Return the rises of at least `persistence` nights, and which nights were judged normal.

    Each night is held against Student's prediction interval from the last `memory` normal ones,
    whose standard deviation is at least `floor`. A rise that lasts that long is the new normal.
    """
    normal = deque(known, maxlen=memory)
    found, current, calm = [], None, np.zeros(len(nights.flows), dtype=np.bool_)
    pairs = list(zip(nights.weekdays.tolist(), nights.flows.tolist(), strict=True))
    for night, (weekday, flow) in enumerate(pairs):
        p_value, mean, spread, count = 1.0, 0.0, 0.0, 1
        if night >= nights_to_learn(len(known), memory):
            mean, spread, freedom, count = predict(normal, weekday)
            spread = max(spread, floor)
            p_value = float(stdtr(freedom, (mean - flow) / (spread * np.sqrt(1 + 1 / count))))
        # Once raised, a rise lasts until the flow is well back, so that one leak is one finding.
        raised = current is not None and len(current.nights) >= persistence
        if p_value >= (max(level, 0.05) if raised else level):
            if current:
                current.over = True
            current, calm[night] = None, True
            normal.append((weekday, flow))
            continue
        if current is None:
            found.append(current := Rise(spread / np.sqrt(len(normal))))
        current.nights.append(night)
        current.excess.append(flow - mean)
        if not raised:
            current.p_value = max(current.p_value, p_value)
        if len(current.nights) >= max(memory, persistence):
            normal.extend(pairs[k] for k in current.nights)
            current = None
    return [rise for rise in found if len(rise.nights) >= persistence], calm


def wanders(flows: pw.Array) -> bool:
    """Tell whether successive nights are alike beyond chance, as in a seasonal record."""
    centred = flows - flows.mean() if len(flows) else flows
    return bool(centred[1:] @ centred[:-1] * np.sqrt(len(flows)) > 3 * (centred @ centred))
