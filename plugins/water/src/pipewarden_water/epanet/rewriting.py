"""Putting other numbers into an input file, and leaving every other character where it is."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import attrs

import pipewarden as pw
from pipewarden.files import encoding_of, read_bytes
from pipewarden_water.epanet.source import InputFile, read_source

_LINE_END = re.compile(r"(\r\r\n|\r\n|\r|\n)")
_WORD = re.compile(r'"[^"]*"?|[^ \t]*[^ \t\0][^ \t]*')
_DIGITS = 5


class Draft:
    """The user's own text of an input file, in which numbers can be changed."""

    def __init__(self, source: InputFile) -> None:
        content = read_bytes(source.path)
        if _source_of(content, source.path).text != source.text:
            raise pw.InputError("has changed since it was loaded. Load it again.", source.path)
        self._source, self._encoding = source, encoding_of(content)
        # The lines are at the even places, and their ends between them.
        self._parts = _LINE_END.split(content.decode(self._encoding))

    def rows(self, section: str) -> Iterator[tuple[int, list[str]]]:
        """Yield the number, from 0, and the words of each line in the sections that begin so."""
        inside = False
        for number, line in enumerate(self._source.text.split("\n")):
            words = line.partition(";")[0].split()
            if line.startswith("["):
                inside = line.upper().startswith(section)
            elif inside and words:
                yield number, [self._source.restored(word) for word in words]

    def multiply(self, line: int, column: int, factor: float) -> None:
        """Multiply one word of a line, and keep the columns in line where there is room."""
        text = self._parts[2 * line]
        word = list(_WORD.finditer(text.partition(";")[0]))[column]
        old = float(word[0].replace("\0", "").strip('"'))
        new = f"{old * factor:.{_DIGITS}g}"
        if float(new) == float(f"{old:.{_DIGITS}g}"):
            return
        rest = text[word.end() :]
        if spaces := len(rest) - len(rest.lstrip(" ")):
            rest = " " * max(spaces + len(word[0]) - len(new), 1) + rest[spaces:]
        self._parts[2 * line] = text[: word.start()] + new + rest

    def finished(self) -> tuple[bytes, InputFile]:
        """Return the new file in the encoding of the old one, and as the engine will read it."""
        content = "".join(self._parts).encode(self._encoding)
        return content, _source_of(content, self._source.path)


def _source_of(content: bytes, path: Path) -> InputFile:
    with tempfile.TemporaryDirectory() as folder:
        (scratch := Path(folder, path.name)).write_bytes(content)
        return attrs.evolve(read_source(scratch), path=path)
