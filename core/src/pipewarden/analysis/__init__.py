"""What lies between a model's `solve` and a detector's decision, once for every detector."""

from pipewarden.analysis.episodes import (
    Episode,
    find_episodes,
    group_episodes,
    merge_episodes,
    runs,
    steady_runs,
)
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

__all__ = [
    "Episode",
    "FreezeDetector",
    "bridge_gaps",
    "find_episodes",
    "frozen_readings",
    "group_episodes",
    "hold_gaps",
    "merge_episodes",
    "running",
    "runs",
    "spike_limits",
    "spiked_rows",
    "spikes",
    "steady_runs",
]
