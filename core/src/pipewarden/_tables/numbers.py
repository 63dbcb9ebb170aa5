"""Numbers in either decimal convention, and the ways historians say that there is none."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import attrs
import numpy as np

from pipewarden._kernel.arrays import Array
from pipewarden._kernel.errors import InputError
from pipewarden._tables.dialect import Dialect

if TYPE_CHECKING:
    from pipewarden._tables.columns import Column

_MISSING = re.compile(
    r"|[-–—?*.]+|[-+]?(nan|inf|infinity)|nat|n[./]?[ad]\.?|null|none|nil|missing|error|err|#+"
    r"|#[a-z/0 ]+[!?]?|bad([ _].*|[a-z]{8,})?"
    r"|(i/o )?time ?out|no (good )?(data|value|sample|result).*"
    r"|\[-\d+\].*|(comm|calc|unit) (fail(ed|ure)?|down|error)|shutdown|intf shut|scan off|offline"
    r"|pt created|configure|out of serv(ice)?|not connect(ed)?|(over|under) range|invalid|failed"
    r"|uncertain|questionable|\\n"
)
STATES = {
    word: state
    for state, words in (
        (1.0, "on open opened true yes run running start started active ein auf marche"),
        (0.0, "off close closed shut false no stop stopped inactive idle aus zu arrêt"),
    )
    for word in words.split()
}
"""The words for a pump that runs or a valve that is open, and for one that is not."""
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        + _EXPONENT,
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_WRAPPED = re.compile(
    r'\'?(?:="(?P<formula>.*)"|\((?P<owed>\d.*)\)|(?P<trailing>\d.*)-|(.*))', re.S
)


def _plain(cell: str) -> str:
    """Undo what spreadsheets do to a number: text guards, odd spaces, an accountant's minus."""
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("\u200b", "").strip()
    match = _WRAPPED.fullmatch(text)
    assert match is not None
    return "-" * (match.lastgroup in ("owed", "trailing")) + match[match.lastindex or 0]


def _marks(text: str) -> str:
    """Return the decimal marks under which the text is a number."""
    return "".join(mark for mark, form in _FORMS.items() if form.fullmatch(text))


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number in either convention."""
    return bool(_marks(_plain(cell)))


def is_missing(cell: str) -> bool:
    """Tell whether a cell is one of the usual markers of a missing value."""
    return bool(_MISSING.fullmatch(_plain(cell).casefold()))


def _evident_mark(cells: Sequence[str]) -> str | None:
    """Return the one mark under which alone some of the cells are numbers."""
    evidence = [
        mark
        for mark, group in (".,", ",.")
        if any(_marks(_plain(c)) == mark for c in cells if mark in c or c.count(group) > 1)
    ]
    return evidence[0] if len(evidence) == 1 else None


@attrs.frozen(eq=False, slots=False)
class NumberReader:
    """Reads columns of a table, given a `sample` of its cells.

    `1,234` takes its meaning from its column, else from the table.
    """

    sample: Sequence[str]
    delimiter: str | None
    dialect: Dialect

    @cached_property
    def _table_mark(self) -> str | None:
        if self.dialect.decimal:
            return "." if self.dialect.decimal == "point" else ","
        return _evident_mark(self.sample)

    @cached_property
    def mark(self) -> str:
        """The table's decimal mark."""
        commas = self.delimiter == ";" and any("," in c and is_number(c) for c in self.sample)
        return self._table_mark or ("," if commas else ".")

    def read(self, column: Column) -> Array:
        """Return the numbers. An `InputError` has the index of the cell as its line."""
        values, rows = column.plain_numbers(self._table_mark or ".")
        if len(rows):
            texts, which = column.take(rows).distinct()
            mark = None
            if any(map(is_number, texts)):
                rows, (texts, which) = np.arange(len(values)), column.distinct()
                mark = None if self.dialect.decimal else _evident_mark(texts)
            read = np.empty(len(texts))
            for k, text in enumerate(texts):
                try:
                    read[k] = self._read_one(_plain(text), mark or self._table_mark)
                except InputError as error:
                    raise InputError(error.cause, line=int(rows[np.argmax(which == k)])) from None
            values[rows] = read[which]
        marked = [
            self._read_one(_plain(w), self.mark) for w in self.dialect.missing if is_number(w)
        ]
        values[np.isinf(values) | np.isin(values, marked)] = np.nan
        return values

    def _read_one(self, text: str, mark: str | None) -> float:
        marks, word = _marks(text), text.casefold()
        if not marks:
            if is_missing(text) or word in map(str.casefold, self.dialect.missing):
                return math.nan
            if word in STATES:
                return STATES[word]
            raise InputError(
                f'"{text[:60]}" is not a number. If it marks a missing value, add --missing '
                f'"{text[:60]}".'
            )
        if len(marks) == 1:
            mark = marks
        elif "," not in text and (mark is None or self.delimiter is None):
            mark = "."
        elif mark is None and self.delimiter == ";":
            mark = ","
        elif mark is None:
            raise InputError(
                f'the comma in "{text}" may mark decimals or thousands. Say which with '
                "--decimal comma or --decimal point."
            )
        return float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))
