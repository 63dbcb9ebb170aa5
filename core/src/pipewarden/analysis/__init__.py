"""What lies between a model's `solve` and a detector's decision, once for every detector."""

from pipewarden.analysis.balance import District, districts
from pipewarden.analysis.calibration import calibrated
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
from pipewarden.analysis.hydraulics import CalibratedModel, Jacobian
from pipewarden.analysis.measurements import Measurements
from pipewarden.analysis.operating_points import OperatingPoints
from pipewarden.analysis.places import Places
from pipewarden.analysis.priors import ErrorLevels, demand_groups, flat, regions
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
from pipewarden.analysis.thresholds import SearchSize, threshold

__all__ = [
    "CalibratedModel",
    "District",
    "Episode",
    "ErrorLevels",
    "FreezeDetector",
    "Jacobian",
    "Measurements",
    "OperatingPoints",
    "Places",
    "SearchSize",
    "SensorRoles",
    "Snapshots",
    "UsualConsumption",
    "bridge_gaps",
    "calibrated",
    "demand_groups",
    "districts",
    "find_episodes",
    "flat",
    "frozen_readings",
    "group_episodes",
    "group_means",
    "hold_gaps",
    "known_mean",
    "mean_sensitivities",
    "merge_episodes",
    "regions",
    "running",
    "runs",
    "spike_limits",
    "spiked_rows",
    "spikes",
    "steady_runs",
    "threshold",
    "with_balances",
    "with_estimated_consumption",
]
