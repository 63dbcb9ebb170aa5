"""Finding leaks, and finding and replacing faulty sensors, on a dynamic model."""

from __future__ import annotations

import pipewarden as pw

PIPEWARDEN_API = 1


@pw.hookimpl
def pipewarden_detectors() -> list[type[pw.Detector]]:
    """Register the detectors."""
    from pipewarden_enkf_fdia.innovation.detector import Innovation
    from pipewarden_enkf_fdia.mm_sfdia.detector import MmSfdia

    return [Innovation, MmSfdia]


@pw.hookimpl
def pipewarden_accommodators() -> list[type[pw.Accommodator]]:
    """Register the accommodators."""
    from pipewarden_enkf_fdia.repair.accommodators import Interpolate, Reconstruct

    return [Interpolate, Reconstruct]


@pw.hookimpl
def pipewarden_examples() -> list[pw.Example]:
    """Register the example."""
    from pipewarden_enkf_fdia.example import EXAMPLE

    return [EXAMPLE]
