"""What lies between a model's `solve` and a detector's decision, once for every detector."""

from pipewarden.analysis.balance import District, districts
from pipewarden.analysis.calibration import calibrated
from pipewarden.analysis.changes import cusum, regression
from pipewarden.analysis.consumption import (
    UsualConsumption,
    with_balances,
    with_estimated_consumption,
)
from pipewarden.analysis.episodes import (
    Episode,
    find_episodes,
    group_episodes,
    merge_episodes,
    runs,
    steady_runs,
)
from pipewarden.analysis.errors import ErrorModel
from pipewarden.analysis.evidence import Evidence, Scores
from pipewarden.analysis.fit import SensorFit, fit_table, poor_fit, sensor_fits
from pipewarden.analysis.hydraulics import CalibratedModel, Jacobian
from pipewarden.analysis.measurements import Measurements
from pipewarden.analysis.misfits import LONGEST_SURGE
from pipewarden.analysis.operating_points import OperatingPoints
from pipewarden.analysis.places import Places
from pipewarden.analysis.planning import PlannedErrors
from pipewarden.analysis.priors import ErrorLevels, demand_groups, flat, regions
from pipewarden.analysis.residuals import Residuals
from pipewarden.analysis.roles import SensorRoles
from pipewarden.analysis.screening import (
    FreezeDetector,
    bridge_gaps,
    frozen_readings,
    hold_gaps,
    running,
    spike_limits,
    spiked_rows,
    spikes,
)
from pipewarden.analysis.snapshots import Snapshots, group_means, known_mean, mean_sensitivities
from pipewarden.analysis.states import with_inferred_states
from pipewarden.analysis.thresholds import SearchSize, threshold

__all__ = [
    "LONGEST_SURGE",
    "CalibratedModel",
    "District",
    "Episode",
    "ErrorLevels",
    "ErrorModel",
    "Evidence",
    "FreezeDetector",
    "Jacobian",
    "Measurements",
    "OperatingPoints",
    "Places",
    "PlannedErrors",
    "Residuals",
    "Scores",
    "SearchSize",
    "SensorFit",
    "SensorRoles",
    "Snapshots",
    "UsualConsumption",
    "bridge_gaps",
    "calibrated",
    "cusum",
    "demand_groups",
    "districts",
    "find_episodes",
    "fit_table",
    "flat",
    "frozen_readings",
    "group_episodes",
    "group_means",
    "hold_gaps",
    "known_mean",
    "mean_sensitivities",
    "merge_episodes",
    "poor_fit",
    "regions",
    "regression",
    "running",
    "runs",
    "sensor_fits",
    "spike_limits",
    "spiked_rows",
    "spikes",
    "steady_runs",
    "threshold",
    "with_balances",
    "with_estimated_consumption",
    "with_inferred_states",
]
