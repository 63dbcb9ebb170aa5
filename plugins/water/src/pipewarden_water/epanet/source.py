"""The text of an input file: made safe for the engine, and traced back from its complaints."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from functools import cached_property
from pathlib import Path

import attrs

import pipewarden as pw
from pipewarden import limits
from pipewarden.files import read_text

# The engine copies words into fixed buffers unchecked, and splits longer lines in two.
_LONGEST_WORD = 100
_LONGEST_LINE = 1000
_MOST_WORDS = 40
_WITHOUT_HYDRAULICS = ("[TITLE", "[LABELS", "[BACKDROP", "[TAGS", "[REPORT")
_ELEMENTS = ("[JUNCTIONS", "[RESERVOIRS", "[TANKS", "[PIPES", "[PUMPS", "[VALVES")
_ONLY_NUMBERS = ("[JUNC", "[RESER", "[TANKS", "[EMIT", "[DEMANDS", "[PATT", "[CURVES")
_WORD = re.compile(r'"[^"]*"?|[^ \t]+')
_ALIAS = re.compile(r"\w*~\d+~", re.ASCII)
_PREFIX = re.compile(r"\w{0,16}", re.ASCII)
_NAMING = (*_ELEMENTS, "[PATT", "[CURVES")
_DRAWING = ("[COORD", "[VERT")
_ABSURD = re.compile(r"[-+]?(nan|inf|infinity|[\d.]+e\+?0*([3-9]\d|\d{3,}))", re.IGNORECASE)


@attrs.frozen(slots=False)
class InputFile:
    """An input file line for line, without comments and without what names another file.

    The engine misreads a line with a quoted space, and counts an id's length in bytes. So each word
    with a space or a letter outside ASCII is replaced by one of the `aliases`.
    """

    path: Path
    text: str = attrs.field(repr=False)
    aliases: Mapping[str, str]
    notes: tuple[str, ...]

    def restored(self, text: str) -> str:
        """Return the engine's text with the file's own words in it."""
        return _ALIAS.sub(lambda word: self._words.get(word[0], word[0]), text)

    @cached_property
    def _words(self) -> dict[str, str]:
        return {alias: word for word, alias in self.aliases.items()}

    def refusal(self, report: str, fallback: str) -> pw.InputError:
        """Return the first error in the engine's report, with the line that it is about."""
        entries = [entry.strip() for entry in report.splitlines()]
        errors = [n for n, entry in enumerate(entries) if re.match(r"(Input )?Error \d+", entry)]
        if not errors:
            return pw.InputError(f"EPANET refuses the file: {fallback}.", self.path)
        reason = " ".join(entries[errors[0]].rstrip(":. ").split())
        quoted = " ".join(entries[errors[0] + 1 : errors[0] + 2])
        lines = self.text.split("\n")
        line = _quoted_line(lines, quoted) or _defining_line(lines, reason)
        cause = f"EPANET refuses the file: {reason}."
        if line:
            cause += f' The line reads "{lines[line - 1].partition(";")[0].strip()}".'
        if len(errors) > 2:  # The last error only says that there were errors.
            cause += f" It finds {len(errors) - 2} more after this one."
        return pw.InputError(self.restored(cause), self.path, line)


def _quoted_line(lines: list[str], quoted: str) -> int | None:
    if number := re.search(r";(\d+)$", quoted):
        return int(number[1])
    words = quoted.split()
    matches = (n for n, line in enumerate(lines, 1) if line.partition(";")[0].split() == words)
    return next(matches, None) if words else None


def _defining_line(lines: list[str], reason: str) -> int | None:
    """Find the element whose id ends a message that quotes no line."""
    named = {"curve": "[CURVES", "pump": "[PUMPS", "tank": "[TANKS", "node": "[JUNCTIONS"}
    words = reason.split()
    wanted = next((named[word] for word in reversed(words) if word in named), None)
    section = ""
    for number, line in enumerate(lines, 1):
        section = line.upper() if line.startswith("[") else section
        if wanted and section.startswith(wanted) and line.split()[:1] == words[-1:]:
            return number
    return None


def _is_left_out(section: str, first_word: str) -> bool:
    names_a_file = section.startswith("[OPTIONS") and first_word.startswith(("HYDR", "MAP"))
    return names_a_file or not section or section.startswith(_WITHOUT_HYDRAULICS)


def _check_words(words: list[str], section: str, ids: Collection[str]) -> str | None:
    """Say why the engine must not be given this line, if so."""
    if max(map(len, words)) > _LONGEST_WORD or len(" ".join(words)) > _LONGEST_LINE:
        return (
            f"EPANET reads words of up to {_LONGEST_WORD} characters in lines of up to "
            f"{_LONGEST_LINE}. Shorten or split this line."
        )
    for word in words[1 if section.startswith(_ONLY_NUMBERS) else 3 :]:
        if _ABSURD.fullmatch(word) and word not in ids and not section.startswith(_DRAWING):
            return f"{word} is not a finite number of a usable size."
    return None


def _for_engine(word: str, aliases: dict[str, str]) -> str:
    """Return a word without its quotes, or an alias. That begins alike, as a keyword need only."""
    word = (word.strip('"') or '""') if word.startswith('"') else word
    if word.isascii() and " " not in word and "\t" not in word:
        return word
    return aliases.setdefault(word, f"{_PREFIX.findall(word)[0]}~{len(aliases)}~")


def read_source(path: Path) -> InputFile:
    """Read an input file. Each line is tagged with its number, which the engine quotes back."""
    rows: list[tuple[str, list[str]]] = []
    section, aliases = "", dict[str, str]()
    for line in read_text(path).replace("\0", "").split("\n"):
        words = _WORD.findall(line.partition(";")[0])
        first = words[0].upper() if words else ""
        if first.startswith("[END"):
            break
        if first.startswith("["):
            section, words = first, [words[0].encode("ascii", "ignore").decode()]
        elif _is_left_out(section, first):
            words = []
        if '"' in line or not line.isascii():
            words = [_for_engine(word, aliases) for word in words]
        rows.append((section, words))
    ids = {words[0] for section, words in rows if words and section.startswith(_NAMING)}
    for number, (section, words) in enumerate(rows, 1):
        if words and (problem := _check_words(words, section, ids)):
            raise pw.InputError(problem, path, number)
    elements = sum(bool(words) and section.startswith(_ELEMENTS) for section, words in rows)
    if not elements:
        raise pw.InputError("has no [JUNCTIONS] or [PIPES]. Is it an EPANET input file?", path)
    limits.require_within(elements, limits.ELEMENTS, "nodes and links", "Use a district.", path)
    notes = [
        f"EPANET reads only the first {_MOST_WORDS} values of a line, and line {number} of "
        f"{path.name} has {len(words)}. Split it."
        for number, (_, words) in enumerate(rows, 1)
        if len(words) > _MOST_WORDS
    ]
    lines = [f"{' '.join(words)} ;{n}" if words else "" for n, (_, words) in enumerate(rows, 1)]
    return InputFile(path, "\n".join(lines) + "\n", aliases, tuple(notes[:1]))
