"""Leak detection by regression between pairs of loggers, and a CUSUM."""

from __future__ import annotations

import pipewarden as pw

PIPEWARDEN_API = 1


@pw.hookimpl
def pipewarden_detectors() -> list[type[pw.Detector]]:
    """Register the detector."""
    from pipewarden_pressure_pairs.detector import PressurePairs

    return [PressurePairs]
