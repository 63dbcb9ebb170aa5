"""The sensor, the placement and the detector."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.capabilities import Graph
from pipewarden_multicover.options import (
    BURST,
    BurstOptions,
    PlacementOptions,
    errors_option,
)


@attrs.frozen
class BurstSensor(BurstOptions, pw.Sensor):
    """Says in which band, of distance or of signal features, it heard a burst; 0 for none."""

    name: ClassVar[str] = BURST
    needs: ClassVar[tuple[type, ...]] = (Graph,)
    default_detector: ClassVar[str | None] = "burst-decoder"

    def default_sigma(self, typical: float) -> float:
        """Return half a step. It is never used: an output is either right or wrong."""
        return 0.5

    def record(self, channel: pw.Channel, run: pw.Run) -> pw.Array:
        """Hold the output for the latest burst heard until that leak ends, then add the faults."""
        from pipewarden_multicover.outputs import outputs_at

        times = run.scenario.times
        leaks = sorted(run.scenario.leaks, key=lambda leak: leak.start)
        said, top = outputs_at(run.model(Graph).layout, channel, [leak.at for leak in leaks])
        values = np.zeros(len(times))
        for leak, output in zip(leaks, said, strict=True):
            if output:
                values[(times >= leak.start) & (times < leak.end)] = output
        for fault in run.scenario.faults:
            if fault.sensor == channel.id:
                values = np.where(fault.active(times), _apply_fault(values, fault, top), values)
        return values


def _apply_fault(values: pw.Array, fault: pw.SensorFault, top: int) -> pw.Array | float:
    match fault.kind:
        case "flip":
            return np.where(np.isnan(values), np.nan, values == 0)
        case "stuck" if fault.size in range(top + 1):
            return fault.size
        case "stuck":
            raise pw.InputError(f"{fault.sensor} can stick at 0 to {top}, not at {fault.size:g}.")
        case "dropout":
            return np.nan
    raise pw.InputError(f'a burst sensor\'s fault is flip, stuck or dropout, not "{fault.kind}".')


@attrs.frozen
class Multicover(PlacementOptions, pw.Placement):
    """Place burst sensors so that pipes are told apart even when some sensors lie.

    A set multicover of the pairs of pipes (Abbas et al. 2017), improved by exchanges.
    """

    name: ClassVar[str] = "multicover"
    needs: ClassVar[tuple[type, ...]] = (Graph,)

    def place(self, survey: pw.Survey) -> pw.Plan:
        """Choose the sensors, and score them together with those installed."""
        from pipewarden_multicover.planning import plan

        return plan(survey, self)


@attrs.frozen
class BurstDecoder(pw.Detector):
    """Find the burst pipe, and the sensors that lied, from the outputs of burst sensors."""

    name: ClassVar[str] = "burst-decoder"
    needs: ClassVar[tuple[type, ...]] = (Graph,)

    errors: int | Mapping[str, int] | None = errors_option()
    published: bool = pw.option(
        False, "Decode as the paper does: only to the nearest signatures, and name no liars."
    )

    def detect(self, case: pw.Case) -> pw.Result:
        """Decode the record; sensors of other kinds are left aside."""
        from pipewarden_multicover.findings import judge

        return judge(case, self.errors, self.published)
