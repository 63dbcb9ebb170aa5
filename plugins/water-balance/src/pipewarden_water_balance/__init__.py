"""Leaks and bursts from flow meters alone."""

from __future__ import annotations

import pipewarden as pw

PIPEWARDEN_API = 1


@pw.hookimpl
def pipewarden_detectors() -> list[type[pw.Detector]]:
    """Register the detector."""
    from pipewarden_water_balance.detector import WaterBalance

    return [WaterBalance]


@pw.hookimpl
def pipewarden_accommodators() -> list[type[pw.Accommodator]]:
    """Register the accommodator."""
    from pipewarden_water_balance.accommodator import DailyPattern

    return [DailyPattern]


@pw.hookimpl
def pipewarden_examples() -> list[pw.Example]:
    """Register the example."""
    from pipewarden_water_balance.example import EXAMPLE

    return [EXAMPLE]
