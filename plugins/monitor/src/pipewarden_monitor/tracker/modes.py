"""What the baseline teaches before the filter starts: a first calibration, and the modes.

Thirty sensors cannot tell a thousand pipes apart, so the filter works in the leading singular
vectors of the sensitivities, and its cost does not grow with the square of the network.
"""

from __future__ import annotations

import attrs
import numpy as np
from scipy.linalg import eigh

import pipewarden as pw
from pipewarden import analysis, limits
from pipewarden.analysis import CalibratedModel, Measurements, group_means
from pipewarden.capabilities import SteadyState
from pipewarden_monitor.tracker.periods import (
    HOUR,
    SLOT_HOURS,
    NormalOperation,
    hours_of,
    snapshot_means,
)

_REGIONS = 12
_SAMPLES = 16  # operating points whose sensitivities span the modes
_MOST_ROWS = 2000  # of those sensitivities, which bounds the memory
_MOST_SENSORS = 500
_MOST_RESOLVED = 60  # more sensors than this get no further modes, which bounds the time
_BURST = 0.1  # of the load: as large a leak as the modes should still serve for
_BALANCE_SIGMA = 0.003  # of the load: about what bulk meters resolve


@attrs.frozen(eq=False)
class Modes:
    """Bases over links and nodes, and the `sigmas` of the measurements that they were scaled by.

    `resistance` (links, r) and `share` (nodes, s) are orthonormal. Each node's row of `region`
    (nodes, regions) has unit length and changes smoothly over the map. An outflow `w` at the nodes
    looks to the sensors like `outflow @ (coordinates @ w)`, with `outflow` of shape (nodes, m).
    `visible` marks the nodes at which an outflow shows at all.
    """

    resistance: pw.Array
    share: pw.Array
    region: pw.Array
    outflow: pw.Array
    coordinates: pw.Array
    visible: pw.Mask
    sigmas: pw.Array


def study_baseline(
    network: SteadyState,
    roles: analysis.SensorRoles,
    baseline: pw.Readings,
    levels: analysis.ErrorLevels,
    rng: np.random.Generator,
) -> tuple[NormalOperation, Modes]:
    """Calibrate the model on normal readings, and find the modes about that calibration."""
    baseline = analysis.with_inferred_states(network, baseline)
    measurements = Measurements.of(network, analysis.SensorRoles.of(network, baseline.channels))
    remedy = "Track one district at a time."
    limits.require_within(len(measurements), _MOST_SENSORS, "measurements", remedy)
    cells = _MOST_ROWS * len(network.layout.links)
    limits.require_within(cells, limits.CELLS, "sensitivities", remedy)
    snapshots = analysis.Snapshots.of(network, measurements.roles, [baseline], HOUR)
    if not len(snapshots):
        raise pw.InputError(
            "the first readings have no row with all levels, pump flows and statuses. "
            "Give a baseline that has them, or leave those sensors out of the sensors table."
        )
    every = np.ones(len(snapshots), dtype=np.bool_)
    measured = snapshot_means(snapshots, measurements, baseline)
    filed = CalibratedModel.as_in_file(snapshots, measurements)
    if not (filed.drawn.any() or snapshots.metered.any()):
        raise pw.InputError(
            "leak-tracker sizes its errors by the model's demands, and it has none."
        )
    model = analysis.with_balances(filed, [baseline], measured, every)
    loads = model.drawn.sum(axis=1)
    points = analysis.OperatingPoints.of(snapshots, loads, every, len(measurements))
    model = analysis.with_estimated_consumption(model, points, measured, every)
    groups = analysis.demand_groups(model)
    model = analysis.calibrated(model, points, measured, every, levels, groups)

    by_hour = np.nan_to_num(group_means(loads, hours_of(snapshots), 24), nan=loads.mean())
    nights = by_hour[(np.arange(24)[:, None] + np.arange(SLOT_HOURS[0])) % 24].sum(axis=1)
    boundary = baseline.values[:, roles.boundary].T
    normal = NormalOperation(
        np.ones(len(network.layout.links)) if model.resistances is None else model.resistances,
        model.shares,
        analysis.UsualConsumption.fit(snapshots.wall_times, model.drawn, filed.drawn),
        2 * int(nights[::2].argmin()),
        np.array([np.nanmedian(v) if np.isfinite(v).any() else np.nan for v in boundary]),
        float(loads.mean() + np.abs(snapshots.metered).sum(axis=1).mean()),
    )
    return normal, _find_modes(model, normal, levels.model, rng)


def _find_modes(
    model: CalibratedModel, normal: NormalOperation, model_error: float, rng: np.random.Generator
) -> Modes:
    """Sample the sensitivities that may be met: with other resistances, and with a burst."""
    layout, measurements = model.snapshots.model.layout, model.measurements
    sigmas = np.full(len(measurements), _BALANCE_SIGMA * normal.load)
    sigmas[measurements.gauges] = measurements.roles.sigmas[measurements.roles.gauges]
    samples = []
    for number in range(min(_SAMPLES, _MOST_ROWS // len(sigmas) + 2)):
        leaks = np.zeros(len(layout.nodes))
        leaks[rng.choice(np.flatnonzero(~layout.fixed))] = _BURST * normal.load * (number % 2)
        factors = np.exp(rng.normal(0, model_error * (number > 0), len(layout.links)))
        drawn = model.drawn + model.by_district(leaks)
        other = attrs.evolve(model, drawn=drawn, resistances=normal.resistances * factors)
        samples.append(other.linearise([rng.integers(len(drawn), size=1)], leaks))
    by_demand = np.nan_to_num(np.vstack([s.demand[0] / sigmas[:, None] for s in samples]))
    by_resistance = np.nan_to_num(np.vstack([s.resistance[0] / sigmas[:, None] for s in samples]))
    by_resistance[:, [link.kind != "pipe" for link in layout.links]] = 0.0
    strength = np.linalg.norm(by_demand, axis=0)
    visible = strength > 1e-6 * strength.max()
    if not visible.any():
        model.solve(0)  # If the cause is that the model cannot be solved, let it say why.
        raise pw.InputError(
            "no sensor would notice a leak, as all read values that the model holds fixed. "
            "Add pressure or flow sensors inside the network."
        )
    strength[~visible] = np.inf
    sensors = min(len(sigmas), _MOST_RESOLVED)
    outflow = _leading(by_demand / strength, 2 * sensors + 15)
    return Modes(
        resistance=_leading(by_resistance, 4 * sensors + 5),
        share=_leading(by_demand * np.mean([s.demands[0] for s in samples], axis=0), 2 * sensors),
        region=analysis.regions(layout, _REGIONS),
        outflow=outflow / strength[:, None],
        coordinates=outflow.T * np.where(visible, strength, 0.0),
        visible=visible,
        sigmas=sigmas,
    )


def _leading(matrix: pw.Array, most: int) -> pw.Array:
    """Return up to `most` leading right singular vectors, as columns."""
    wide = matrix.shape[0] < matrix.shape[1]
    power, vectors = eigh(matrix @ matrix.T if wide else matrix.T @ matrix)
    keep = np.flatnonzero(power > 1e-12 * power[-1])[::-1][:most]
    found: pw.Array = vectors[:, keep]
    return np.ascontiguousarray(matrix.T @ found / np.sqrt(power[keep]) if wide else found)
