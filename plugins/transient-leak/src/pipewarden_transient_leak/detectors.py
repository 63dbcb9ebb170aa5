"""The four detectors. They share the way from traces to spectra, and differ in their rule."""

from __future__ import annotations

from typing import ClassVar

import attrs

import pipewarden as pw
from pipewarden.capabilities import FrequencyResponse, SinglePipe


@attrs.frozen
class _HammerTest(pw.Detector):
    needs: ClassVar[tuple[type, ...]] = (FrequencyResponse, SinglePipe)

    max_frequency: float | None = pw.option(
        None,
        "The highest frequency to use; by default, as high as the transient is clear of the noise.",
        unit="Hz",
        above=0,
    )
    gain_error: float = pw.option(
        0.01, "How far a sensor's gain may be off, as a share.", minimum=0, maximum=0.2
    )
    position_error: float = pw.option(
        1.0, "How far a sensor may be from its stated place.", unit="m", minimum=0, maximum=1000
    )
    clock_error: float = pw.option(
        0.002, "How far a sensor's clock may be from the others'.", unit="s", minimum=0, maximum=1
    )

    def detect(self, case: pw.Case) -> pw.Result:
        """Judge the case's tests against its baseline."""
        from pipewarden_transient_leak.analysis import analyse
        from pipewarden_transient_leak.report import result_of
        from pipewarden_transient_leak.residuals import SensorErrors

        errors = SensorErrors(self.gain_error, self.position_error, self.clock_error)
        published = isinstance(self, _PaperTest) and self.published
        return result_of(case, analyse(case, self.name, self.max_frequency, errors, published))


@attrs.frozen
class _PaperTest(_HammerTest):
    published: bool = pw.option(
        False, "Decide as the paper does: without averaging tests or allowing for few records."
    )


@attrs.frozen
class LdPooled(_HammerTest):
    """Find a leak from one or more water-hammer tests, even with a short quiet record."""

    name: ClassVar[str] = "ld-pooled"


@attrs.frozen
class LdScm(_PaperTest):
    """Find a leak from water hammer by a likelihood ratio; needs a long quiet record."""

    name: ClassVar[str] = "ld-scm"


@attrs.frozen
class LdRscm(_PaperTest):
    """Place a leak by one water-hammer test and judge it by the next, with regularised noise."""

    name: ClassVar[str] = "ld-rscm"


@attrs.frozen
class RdScm(_PaperTest):
    """Find any departure of water hammer from the intact pipe's; needs a long quiet record."""

    name: ClassVar[str] = "rd-scm"
