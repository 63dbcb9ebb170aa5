"""Finished trials on disk: a header line with the format, then one line of JSON for each job."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path

import pipewarden as pw
from pipewarden import limits
from pipewarden.files import read_bytes
from pipewarden_study.scoring import Outcome, Score

FORMAT = 1
_KIND = "study-checkpoint"
_SCORED = {*Score.__annotations__, "promised", "code", "seconds"}
_FIELDS = (
    {"error"},
    {"sensors", "metrics", "seconds"},
    _SCORED,
    _SCORED - {"days", "searches", "walks", "named", "wrong", "inconclusive"},  # the first release
)


def _parsed(line: bytes) -> dict[str, object]:
    try:
        value = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}


def read_checkpoint(path: Path) -> dict[str, Outcome]:
    """Return the outcomes by task. A line that was cut off or damaged is simply run again."""
    lines = read_bytes(path, limits.TABLE_BYTES).splitlines() if path.exists() else []
    if not lines:
        return {}
    header = _parsed(lines[0])
    if header.get("kind") != _KIND:
        raise pw.InputError("is not a study's checkpoint. Name another with --checkpoint.", path, 1)
    if header.get("format") != FORMAT:
        cause = f"has format {header.get('format')}, but this pipewarden reads format {FORMAT}."
        raise pw.InputError(cause, path, 1)
    return {
        key: outcome
        for line in lines[1:]
        for key, outcome in _parsed(line).items()
        if isinstance(outcome, dict) and set(outcome) in _FIELDS
    }


def append_checkpoint(path: Path, outcomes: Mapping[str, Outcome]) -> None:
    """Add outcomes in one write, which two runs of a study can do side by side."""
    try:
        with path.open("ab", buffering=0) as file:
            header = [] if file.tell() else [{"format": FORMAT, "kind": _KIND}]
            # The newline comes first, so that it also closes a line that a crash left open.
            lines = "".join(f"\n{json.dumps(line)}" for line in [*header, outcomes])
            file.write((lines.lstrip() if header else lines).encode())
    except OSError as error:
        cause = f"cannot be written: {error.strerror}. Name another file with --checkpoint."
        raise pw.InputError(cause, path) from None
