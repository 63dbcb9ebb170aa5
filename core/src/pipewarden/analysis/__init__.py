"""What lies between a model's `solve` and a detector's decision, once for every detector."""

from pipewarden.analysis.balance import District, districts
from pipewarden.analysis.episodes import (
    Episode,
    find_episodes,
    group_episodes,
    merge_episodes,
    runs,
    steady_runs,
)
from pipewarden.analysis.places import Places
from pipewarden.analysis.priors import regions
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
from pipewarden.analysis.snapshots import Snapshots, group_means, mean_sensitivities
from pipewarden.analysis.thresholds import SearchSize, threshold

__all__ = [
    "District",
    "Episode",
    "FreezeDetector",
    "Places",
    "SearchSize",
    "SensorRoles",
    "Snapshots",
    "bridge_gaps",
    "districts",
    "find_episodes",
    "frozen_readings",
    "group_episodes",
    "group_means",
    "hold_gaps",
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
]
