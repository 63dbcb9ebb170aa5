"""Sizes past which input is refused, so that a wrong file fails fast instead of filling memory."""

from __future__ import annotations

import os

from pipewarden._kernel.errors import InputError

__all__ = ["CELLS", "COLUMNS", "ELEMENTS", "MODEL_BYTES", "TABLE_BYTES", "require_within"]

TABLE_BYTES = 2**31
"""One table of readings or sensors, after decompression."""
MODEL_BYTES = 2**28
"""One network or study file."""
COLUMNS = 50_000
"""Columns of one table."""
ELEMENTS = 1_000_000
"""Nodes and links of one network, together."""
CELLS = 500_000_000
"""Numbers in any one array: times by sensors, sensors by nodes."""


def require_within(
    count: float, limit: int, what: str, remedy: str, file: str | os.PathLike[str] | None = None
) -> None:
    """Raise `InputError` if there are more than `limit` of `what`."""
    if not count <= limit:
        raise InputError(f"{count:,.0f} {what} are over the limit of {limit:,}. {remedy}", file)
