"""Sensor placement that locates a burst when some sensors lie."""

from __future__ import annotations

import pipewarden as pw

PIPEWARDEN_API = 1


@pw.hookimpl
def pipewarden_sensors() -> list[type[pw.Sensor]]:
    """Register the burst sensor."""
    from pipewarden_multicover.methods import BurstSensor

    return [BurstSensor]


@pw.hookimpl
def pipewarden_placements() -> list[type[pw.Placement]]:
    """Register the placement."""
    from pipewarden_multicover.methods import Multicover

    return [Multicover]


@pw.hookimpl
def pipewarden_detectors() -> list[type[pw.Detector]]:
    """Register the decoder."""
    from pipewarden_multicover.methods import BurstDecoder

    return [BurstDecoder]


@pw.hookimpl
def pipewarden_examples() -> list[pw.Example]:
    """Register the examples."""
    from pipewarden_multicover.example import EXAMPLES

    return list(EXAMPLES)
