"""Placement of pressure loggers, so that a crew has the least pipe to search for a leak."""

from __future__ import annotations

import pipewarden as pw

PIPEWARDEN_API = 1


@pw.hookimpl
def pipewarden_placements() -> list[type[pw.Placement]]:
    """Register the placement."""
    from pipewarden_leak_loggers.placement import LeakLoggers

    return [LeakLoggers]
