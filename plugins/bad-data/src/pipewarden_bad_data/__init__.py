"""Leak zoning by clustered bad-data analysis (Fusco, Eck and McKenna, 2014)."""

from __future__ import annotations

import pipewarden as pw

PIPEWARDEN_API = 1


@pw.hookimpl
def pipewarden_detectors() -> list[type[pw.Detector]]:
    """Register the clustered test and the three classical ones."""
    from pipewarden_bad_data.detectors import (
        BadData,
        HypothesisTestIdentification,
        LargestNormalisedResidual,
        NormalisedResidual,
    )

    return [BadData, NormalisedResidual, LargestNormalisedResidual, HypothesisTestIdentification]


@pw.hookimpl
def pipewarden_examples() -> list[pw.Example]:
    """Register the district with two leaks."""
    from pipewarden_bad_data.example import EXAMPLE

    return [EXAMPLE]
