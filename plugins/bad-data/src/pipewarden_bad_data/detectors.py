"""The four detectors. They share their residuals, and differ in how they read them."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar, Literal

import attrs

import pipewarden as pw
from pipewarden.capabilities import SteadyState

if TYPE_CHECKING:
    from pipewarden_bad_data.faults import FaultFit


@attrs.frozen
class _ResidualTest(pw.Detector):
    needs: ClassVar[tuple[type, ...]] = (SteadyState,)
    weighs_leaks: ClassVar[bool] = True

    demand_error: float = pw.option(
        0.1,
        "Relative standard deviation of a demand's mean over the window. A baseline of a few days "
        "or more shows how far demands really stray, and then counts for more than this.",
        above=0,
        maximum=10,
    )
    model_error: float = pw.option(
        0.3,
        "Relative standard deviation of a pipe's resistance. Diameters up to 10 % off give 0.3.",
        minimum=0,
        maximum=2,
    )
    offset_error: float = pw.option(
        3.0,
        "Standard deviation of a pressure, head or level sensor's constant error, in multiples of "
        "its sigma. It matters little with a baseline.",
        minimum=0,
        maximum=1000,
    )
    published: bool = pw.option(
        False,
        "Run the method as Fusco et al. give it: only demands are uncertain, no baseline is used, "
        "and pfa is the level of each single test.",
    )

    def detect(self, case: pw.Case) -> pw.Result:
        """Judge the case's readings as one window."""
        from pipewarden.analysis import ErrorLevels, ErrorModel, Residuals
        from pipewarden_bad_data.published import published_result
        from pipewarden_bad_data.search import find_faults

        if self.published:
            return published_result(case, self.name, self.demand_error)
        levels = ErrorLevels(self.demand_error, self.model_error, self.offset_error)
        errors = ErrorModel.learn(Residuals.of(case, levels))
        return self._result(case, find_faults(errors, case.pfa, case.rng))

    def _result(self, case: pw.Case, fit: FaultFit) -> pw.Result:
        from pipewarden_bad_data.classical import classical_leaks
        from pipewarden_bad_data.findings import result_of

        return result_of(case, fit, classical_leaks(fit, self.name))


@attrs.frozen
class BadData(_ResidualTest):
    """Find the zone that leaks, its outflow, and faulty sensors, by clustered bad-data analysis."""

    name: ClassVar[str] = "bad-data"

    sizing: Literal["stepwise", "joint"] = pw.option(
        "stepwise",
        "Size only the zones that prove to leak, or all zones at once as Fusco et al. do, which "
        "is less certain.",
    )

    def _result(self, case: pw.Case, fit: FaultFit) -> pw.Result:
        from pipewarden_bad_data.classical import jointly_sized
        from pipewarden_bad_data.findings import result_of
        from pipewarden_bad_data.zone_figures import with_zones
        from pipewarden_bad_data.zones import stepwise, zone_labels

        size = jointly_sized if self.sizing == "joint" else stepwise
        leaks, zones = size(fit, zone_labels(fit))
        return with_zones(result_of(case, fit, leaks), case, zones)


@attrs.frozen
class NormalisedResidual(_ResidualTest):
    """Flag every demand whose normalised residual is too large (NR)."""

    name: ClassVar[str] = "nr"


@attrs.frozen
class LargestNormalisedResidual(_ResidualTest):
    """Remove the measurement with the largest normalised residual until the rest fit (LNR)."""

    name: ClassVar[str] = "lnr"


@attrs.frozen
class HypothesisTestIdentification(_ResidualTest):
    """Estimate the errors of the suspect measurements together, and test each (HTI)."""

    name: ClassVar[str] = "hti"
