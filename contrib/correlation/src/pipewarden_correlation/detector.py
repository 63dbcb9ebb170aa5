"""The sensitivity-matrix method of Pérez et al. (2011), with correlation as its measure."""

from typing import ClassVar

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.capabilities import SteadyState


@attrs.frozen
class Correlation(pw.Detector):
    """Place one leak at the node whose sensitivities correlate best with the residuals."""

    name: ClassVar[str] = "correlation"
    needs: ClassVar[tuple[type, ...]] = (SteadyState,)

    def detect(self, case: pw.Case) -> pw.Result:
        """Judge the readings as one window."""
        from pipewarden.analysis import ErrorModel, Places, Residuals

        layout = case.model(SteadyState).layout
        residuals = Residuals.of(case)
        evidence = ErrorModel.learn(residuals).evidence()
        signatures = evidence.whiten(residuals.jacobian.demand)

        lengths = np.linalg.norm(signatures, axis=0) * np.linalg.norm(evidence.values)
        correlations = evidence.values @ signatures / np.maximum(lengths, 1e-300)
        best = int(np.argmax(correlations))

        scores = evidence.test(signatures)
        p_value = float(scores.p_values(evidence.search_size(signatures, case.rng))[best])
        estimate = residuals.estimate(case.readings)
        if p_value >= case.pfa:
            return pw.Result([], case.pfa, estimate=estimate)

        # A leak at a node leaves 1 - correlation² of the residuals' square unexplained.
        unexplained = np.maximum(1 - correlations.clip(0) ** 2, 1e-12)
        places = Places.of(layout, -len(evidence.values) / 2 * np.log(unexplained))
        leak = pw.Finding(
            "leak",
            layout.nodes[best].id,
            places.candidates,
            size=float(scores.sizes[best]),
            size_sd=float(scores.deviations[best]),
            p_value=p_value,
            details={"correlation": float(correlations[best]), **places.details},
        )
        return pw.Result([leak], case.pfa, estimate=estimate)
