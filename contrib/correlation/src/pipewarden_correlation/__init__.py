"""Leak location by correlation with the sensitivity matrix."""

from __future__ import annotations

import pipewarden as pw

PIPEWARDEN_API = 1


@pw.hookimpl
def pipewarden_detectors() -> list[type[pw.Detector]]:
    """Register the detector."""
    from pipewarden_correlation.detector import Correlation

    return [Correlation]
