"""The detector `night-flow`."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.figures import Plot, Series

if TYPE_CHECKING:
    from pipewarden_night_flow.nights import Nights, Rise


@attrs.frozen
class NightFlow(pw.Detector):
    """Finds a district whose inflow at night has risen; needs no hydraulic model."""

    name: ClassVar[str] = "night-flow"
    causal: ClassVar[bool] = True

    opens: float = pw.option(
        2.0, "The hour at which the night's window opens.", minimum=0, below=24
    )
    closes: float = pw.option(4.0, "The hour at which it closes.", minimum=0, below=24)
    memory: int = pw.option(28, "Compare with this many normal nights.", minimum=5)
    persistence: int = pw.option(2, "High nights in a row that raise an alarm.", minimum=1)
    inflows: tuple[str, ...] = pw.option(
        (), "Meters that feed one district; by default each flow meter is its own."
    )
    outflows: tuple[str, ...] = pw.option((), "Meters of flow out of that district.")

    def detect(self, case: pw.Case) -> pw.Result:
        """Follow each district's night flow."""
        from pipewarden_night_flow.nights import nights_to_learn, rises, wanders

        readings, districts = case.readings, self._districts(case.readings)
        findings, plots, seasonal, blind, judged = [], [], [], [], 0
        for name, signs in districts.items():
            nights = self._nights(readings, signs)
            known = []
            if case.baseline:
                normal = self._nights(case.baseline, signs)
                known = list(zip(normal.weekdays.tolist(), normal.flows.tolist(), strict=True))
            learning = nights_to_learn(len(known), self.memory)
            blind += [name] * (len(nights.flows) < learning + self.persistence)
            judged += len(nights.flows) > learning
            floor = 1e-6 * readings.sigmas[readings.index(name)]
            level = case.pfa / len(districts)
            found, calm = rises(known, nights, self.memory, self.persistence, level, floor)
            findings += [self._finding(rise, nights, signs, len(districts)) for rise in found]
            seasonal += [name] * wanders(nights.flows[calm])
            plots.append(_plot(name, nights, found, case))
        if not judged:
            raise pw.InputError(
                f"night-flow needs readings between {self.opens:g} and {self.closes:g} h on "
                "a week of normal nights, and on more to judge. Give a longer record."
            )
        warnings = [
            f"The night flow of {pw.listed(seasonal)} wanders over weeks, so no false alarm rate "
            "is promised: a rise may be seasonal use, such as irrigation."
        ] * bool(seasonal)
        too_few = f"A rise must last {self.persistence} nights, and fewer could be judged"
        if len(blind) == len(districts):
            return pw.Result(inconclusive=f"{too_few}. Give a longer record.", figures=plots)
        warnings += [f"{too_few} in {pw.listed(blind)}."] * bool(blind)
        findings.sort(key=lambda finding: pw.to_seconds(finding.detected or 0))
        return pw.Result(findings, None if seasonal else case.pfa, warnings, figures=plots)

    def _districts(self, readings: pw.Readings) -> dict[str, dict[str, float]]:
        """Return, by the name of its first meter, the sign of each meter of a district."""
        if self.opens == self.closes:
            raise pw.InputError("the night's window must close at another hour than it opens.")
        if self.inflows:
            signs = dict.fromkeys(self.inflows, 1.0) | dict.fromkeys(self.outflows, -1.0)
            return {self.inflows[0]: signs}
        meters = [channel.id for channel in readings.channels if channel.quantity == "flow"]
        meters = meters or [
            channel.id
            for channel in readings.channels
            if channel.quantity == "injection" and np.nansum(readings[channel.id][:24]) > 0
        ]
        if not meters or self.outflows:
            raise pw.InputError("night-flow needs flow meters; name them with --set inflows=A,B.")
        return {meter: {meter: 1.0} for meter in meters}

    def _nights(self, readings: pw.Readings, signs: dict[str, float]) -> Nights:
        from pipewarden_night_flow.nights import night_flows

        flow = readings.select(signs).values @ np.array(list(signs.values()))
        return night_flows(readings, flow, 3600 * self.opens, 3600 * self.closes)

    def _finding(
        self, rise: Rise, nights: Nights, meters: dict[str, float], tests: int
    ) -> pw.Finding:
        times, excess = nights.times[rise.nights], np.array(rise.excess)
        return pw.Finding(
            "leak",
            next(iter(meters)),
            candidates=meters,
            start=times[0],
            detected=times[self.persistence - 1],
            end=times[-1] if rise.over else None,
            size=excess.mean(),
            size_sd=np.hypot(rise.normal_sd, excess.std() / np.sqrt(len(excess))),
            p_value=min(1.0, tests * rise.p_value),
            note="in the district behind this meter",
        )


def _plot(name: str, nights: Nights, found: list[Rise], case: pw.Case) -> Plot:
    return Plot(
        f"Night flow of {name}",
        [Series("", nights.times, case.flow.from_si(nights.flows))],
        x_label="" if case.readings.dated else "Time (s)",
        y_label=case.flow.unit,
        dated=case.readings.dated,
        spans=[(nights.times[rise.nights[0]], nights.times[rise.nights[-1]]) for rise in found],
    )
