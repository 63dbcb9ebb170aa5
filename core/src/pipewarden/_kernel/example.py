"""A runnable example that a plugin brings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

import attrs


@attrs.frozen
class Example:
    """Files that `write` generates in a folder, and the `pipewarden` arguments to run on them.

    An argument that names one of the files is relative to that folder. The command must accept
    `--report` and `--json`. `summary` says what was simulated, to check the answer against.
    """

    name: str
    summary: str
    write: Callable[[Path], None]
    command: Sequence[str]
