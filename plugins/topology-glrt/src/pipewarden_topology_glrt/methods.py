"""The detector `topology-glrt`, and the placements `observable` and `detectable`."""

from __future__ import annotations

from typing import ClassVar, Literal

import attrs

import pipewarden as pw
from pipewarden.capabilities import QuadraticLaw, SteadyState, Switchable


@attrs.frozen
class ValveOptions:
    """Which valves are in question, and how far the model can be trusted."""

    valves: tuple[str, ...] = pw.option((), "The valves in question; by default all.")
    model_error: float = pw.option(
        0.02, "Relative standard deviation of each link's resistance.", minimum=0, maximum=1
    )
    demand_error: float = pw.option(
        0.1, "Relative standard deviation of a demand that has no meter.", minimum=0, maximum=10
    )


@attrs.frozen
class TopologyGlrt(ValveOptions, pw.Detector):
    """Names the valves that stand otherwise than believed, by a likelihood ratio test."""

    name: ClassVar[str] = "topology-glrt"
    needs: ClassVar[tuple[type, ...]] = (SteadyState, Switchable)

    engine: Literal["gauss-newton", "relaxation"] = pw.option(
        "gauss-newton",
        "How a topology is fitted; the semidefinite relaxation is for small gas grids.",
    )
    search: Literal["guided", "exhaustive", "none"] = pw.option(
        "guided", "One change at a time, every topology, or only the fit test of the believed one."
    )
    max_changes: int = pw.option(4, "The most valves that may differ at once.", minimum=1)
    snapshots: int = pw.option(
        12, "The most operating points that a varying record is pooled into.", minimum=1
    )
    published: bool = pw.option(
        False,
        "Decide as the paper does: one steady state, an exact model, no baseline, and no search "
        "once the fit test fails.",
    )

    def detect(self, case: pw.Case) -> pw.Result:
        """Test the believed valve states against all others."""
        from pipewarden_topology_glrt.priors import ErrorSizes
        from pipewarden_topology_glrt.reporting import result_of
        from pipewarden_topology_glrt.verification import PooledRecord, verify, verify_as_published

        relaxation = None
        if self.engine == "relaxation":
            if not isinstance(case.network, QuadraticLaw):
                raise pw.CapabilityError(
                    f"{case.network.name} does not offer QuadraticLaw, which the relaxation "
                    "needs. Use the default engine, gauss-newton."
                )
            from pipewarden_topology_glrt.relaxation import Relaxation

            relaxation = Relaxation()

        record = PooledRecord.of(case, self.valves, self.snapshots, self.published)
        exact_cost = relaxation.cost if relaxation else None
        if self.published:
            decision = verify_as_published(record, case.pfa, self.max_changes, exact_cost)
        else:
            errors = ErrorSizes(self.demand_error, self.model_error)
            decision = verify(case, record, errors, self.search, self.max_changes, exact_cost)
        result = result_of(case, record, decision)
        return relaxation.reported(result) if relaxation else result


@attrs.frozen
class Observable(pw.Placement):
    """The cheapest sensors that determine every pressure and flow."""

    name: ClassVar[str] = "observable"
    needs: ClassVar[tuple[type, ...]] = (SteadyState,)

    engine: Literal["exact", "exchange"] = pw.option(
        "exact", "In order of cost, or by the exchanges of Wang and Blum."
    )
    topology: Literal["believed", "closed"] = pw.option(
        "believed", "Plan for the valves as believed, or for as many closed as leave all supplied."
    )

    def place(self, survey: pw.Survey) -> pw.Plan:
        """Choose the sensors."""
        from pipewarden_topology_glrt.observable import plan_observable

        return plan_observable(survey, self.engine, self.topology)


@attrs.frozen
class Detectable(ValveOptions, pw.Placement):
    """Sensors with which topology-glrt detects every single valve change that can be seen."""

    name: ClassVar[str] = "detectable"
    needs: ClassVar[tuple[type, ...]] = (SteadyState, Switchable)

    probability: float = pw.option(
        0.999, "The detection probability wanted for each change.", above=0, below=1
    )
    observations: int = pw.option(
        100, "How many rows of readings a decision may use.", minimum=1, maximum=1e7
    )

    def place(self, survey: pw.Survey) -> pw.Plan:
        """Choose the sensors; with a budget of 0, only judge those installed."""
        from pipewarden_topology_glrt.detectable import plan_detectable
        from pipewarden_topology_glrt.priors import ErrorSizes

        errors = ErrorSizes(self.demand_error, self.model_error)
        return plan_detectable(survey, self.valves, errors, self.observations, self.probability)
