"""Valve state verification, and the sensors it needs."""

from __future__ import annotations

import pipewarden as pw

PIPEWARDEN_API = 1


@pw.hookimpl
def pipewarden_detectors() -> list[type[pw.Detector]]:
    """Register the detector."""
    from pipewarden_topology_glrt.methods import TopologyGlrt

    return [TopologyGlrt]


@pw.hookimpl
def pipewarden_placements() -> list[type[pw.Placement]]:
    """Register the placements."""
    from pipewarden_topology_glrt.methods import Detectable, Observable

    return [Observable, Detectable]


@pw.hookimpl
def pipewarden_examples() -> list[pw.Example]:
    """Register the example."""
    from pipewarden_topology_glrt.example import EXAMPLE

    return [EXAMPLE]
