"""Output files that are written whole or not at all."""

from __future__ import annotations

import csv
import gzip
import io
import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from pipewarden._kernel.errors import InputError

_OUTPUTS = (".csv", ".gz", ".xlsx", ".parquet", ".html", ".geojson", ".jsonl", ".txt")
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"\s*[-+]?[\d.,]*([eE][-+]?\d+)?\s*")


def _is_part(target: Path, source: Path) -> bool:
    """Tell whether the target is the source, or may belong to it as a .scn does to its .net."""
    beside = target.resolve().with_suffix("") == source.resolve().with_suffix("")
    return target.samefile(source) or (beside and target.suffix.casefold() not in _OUTPUTS)


def check_outputs(
    outputs: Iterable[str | os.PathLike[str] | None], inputs: Iterable[object]
) -> None:
    """Refuse, before any work is done, an output that is an input or cannot be written."""
    targets = [Path(output) for output in outputs if output is not None]
    sources = [Path(source) for source in inputs if isinstance(source, str | os.PathLike)]
    for index, target in enumerate(targets):
        if target.is_dir() or not target.parent.is_dir():
            raise InputError("cannot be written: it is a folder, or its folder is missing.", target)
        if target.exists() and any(one.exists() and _is_part(target, one) for one in sources):
            raise InputError("is an input, which is never overwritten. Name another file.", target)
        if target.resolve() in map(Path.resolve, targets[:index]):
            raise InputError("is given for two outputs.", target)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch file that takes the place of `path` only if the block completes."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError("is not an ordinary file, so it cannot be written.", path)
    scratch = target.with_name(f".{secrets.token_hex(6)}.{target.name[-100:]}")
    try:
        try:
            yield scratch
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror or error}.", path) from None


@contextmanager
def filling(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch folder whose files move to `path` once all are made; overwrite none."""
    folder = Path(path)
    with tempfile.TemporaryDirectory() as scratch:
        yield Path(scratch)
        for made in Path(scratch).iterdir():
            if (folder / made.name).exists():
                raise InputError("is already there. Choose another folder.", folder / made.name)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for made in Path(scratch).iterdir():
                shutil.move(made, folder)
        except OSError as error:
            raise InputError(f"cannot be written: {error.strerror or error}.", path) from None


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text, gzipped if the name ends in `.gz`."""
    content = text.encode()
    with replacing(path) as scratch:
        scratch.write_bytes(
            gzip.compress(content, 6, mtime=0) if scratch.suffix == ".gz" else content
        )


def as_text(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell, 1) else cell


def write_csv(
    path: str | os.PathLike[str],
    columns: Sequence[str],
    rows: Iterable[Sequence[object]],
    delimiter: str = ",",
) -> None:
    """Write a table in which names stay text when a spreadsheet opens it."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter=delimiter, lineterminator="\n")
    writer.writerow(map(as_text, columns))
    writer.writerows(map(as_text, row) for row in rows)
    write_text(path, buffer.getvalue())
