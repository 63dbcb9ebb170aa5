"""Monte Carlo comparison of methods."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pipewarden as pw

if TYPE_CHECKING:
    import click

PIPEWARDEN_API = 1


@pw.hookimpl
def pipewarden_commands() -> list[click.Command]:
    """Register `compare`."""
    from pipewarden_study.command import compare

    return [compare]


@pw.hookimpl
def pipewarden_examples() -> list[pw.Example]:
    """Register the bundled studies."""
    from pipewarden_study.examples import EXAMPLES

    return EXAMPLES
