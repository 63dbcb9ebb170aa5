"""The `mm-sfdia` detector."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.capabilities import Dynamics, SinglePipe

# Section IV of the paper, and what finds weak faults without locking healthy sensors out.
_TUNED = ("members", "process_noise", "window", "mean_factor", "spread_factor", "interpolate")
_PUBLISHED, _IMPROVED = (40, 0.9, 10, 13.0, 15.0, True), (100, 0.3, 200, 5.0, 0.0, False)


@attrs.frozen
class MmSfdia(pw.Detector):
    """Finds faulty sensors by the disagreement of local ensemble Kalman filters."""

    name: ClassVar[str] = "mm-sfdia"
    needs: ClassVar[tuple[type, ...]] = (Dynamics,)
    causal: ClassVar[bool] = True
    default_accommodator: ClassVar[str] = "reconstruct"

    groups: Literal["quantity"] | int | Mapping[str, str] = pw.option(
        "quantity",
        "The local filters: one per quantity, this many with the sensors dealt out in turn, or "
        "sensor:group pairs, where the sensors left out form one more group.",
        minimum=2,
    )
    members: int | None = pw.option(
        None, "Size of the ensemble: 100, or 40 as published.", minimum=10, maximum=5000
    )
    process_noise: float | None = pw.option(
        None,
        "Noise added to each measured value at each step, in sigmas: 0.3, or 0.9 as published.",
        minimum=0,
        maximum=10,
    )
    window: int | None = pw.option(
        None,
        "Healthy readings from which the threshold adapts (m): 200, or 10 as published.",
        minimum=5,
        maximum=10_000,
    )
    mean_factor: float | None = pw.option(
        None, "Weight of their mean in the threshold (r): 5, or 13 as published.", above=0
    )
    spread_factor: float | None = pw.option(
        None, "Weight of their standard deviation (λ): 0, or 15 as published.", minimum=0
    )
    threshold: float | None = pw.option(
        None, "A fixed threshold on the state variance, in sigmas, in place of that.", above=0
    )
    interpolate: bool | None = pw.option(
        None, "Give the global filter interpolated values for faulty readings: only as published."
    )
    model_error: float = pw.option(
        0.1, "Relative error of the model's friction, which is then learned.", above=0, maximum=0.5
    )
    longest_gap: int = pw.option(
        10, "Most readings in a row that a sensor may miss without having dropped out.", minimum=1
    )
    published: bool = pw.option(False, "Run the paper's algorithm, without our improvements.")

    def __attrs_post_init__(self) -> None:
        for name, value in zip(_TUNED, _PUBLISHED if self.published else _IMPROVED, strict=True):
            if getattr(self, name) is None:
                object.__setattr__(self, name, value)

    def detect(self, case: pw.Case) -> pw.Result:
        """Follow the readings, and report each lasting fault once."""
        from pipewarden_enkf_fdia.detection import StallScreen, start_run
        from pipewarden_enkf_fdia.mm_sfdia import improved, published

        if self.interpolate and not isinstance(case.network, SinglePipe):
            raise pw.InputError(
                "interpolate needs sensors along a single pipe. Set interpolate=false."
            )
        options: Any = self
        m, r, lam = options.window, options.mean_factor, options.spread_factor
        short = (published if self.published else improved).SHORTEST_WINDOW

        def bank(channels: Sequence[pw.Channel]) -> published.FilterBank:
            m_t = short if self.published else m
            return (published.FilterBank if self.published else improved.ImprovedFilterBank)(
                case.model(Dynamics),
                channels,
                self.model_error,
                groups=self._grouping(case.readings),
                N_e=options.members,
                q=options.process_noise,
                threshold=published.AdaptiveThreshold(
                    len(channels), m, m_t, short, r, lam, self.threshold
                ),
                interpolate=options.interpolate,
                rng=case.rng,
            )

        screen = None if self.published else StallScreen(improved.STALL_RATE, self.longest_gap)
        run = start_run(case, bank, screen)
        estimator = bank(run.channels(case))
        run.warm_up(estimator, case)
        result = run.judge(estimator, case)
        warning = "mm-sfdia promises no false alarm rate, and ignores pfa; innovation keeps one."
        return attrs.evolve(result, warnings=[*result.warnings, warning])

    def _grouping(self, readings: pw.Readings) -> pw.Indices:
        """Return the number of each sensor's local filter."""
        if isinstance(self.groups, int):
            return np.arange(len(readings.ids)) % self.groups
        labels = [channel.quantity for channel in readings.channels]
        if not isinstance(self.groups, str):
            named = {readings.index(sensor): label for sensor, label in self.groups.items()}
            labels = [named.get(k, "") for k in range(len(labels))]
        return np.unique(labels, return_inverse=True)[1]
