"""Which values a historian's quality columns mark as bad or uncertain.

Codes mean different things in different systems: 0 is bad in OPC DA, and good in OPC UA, PI and
Wonderware. So a column's convention is decided from its heading and from all of its codes.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from pipewarden._kernel.arrays import Mask
from pipewarden._kernel.errors import listed
from pipewarden._tables.header import tidy
from pipewarden._tables.numbers import is_missing
from pipewarden._tables.table import InputTable

_HEADING = re.compile(
    r"(?i)(?P<tag>.*?)[\s._:/(\[-]*(?P<kind>"
    r"(?P<opc>opc[ _]?quality|data[ _]?integrity)|(?P<detail>quality[ _]?detail)"
    r"|(?P<good>(is[ _]?)?(good|valid)|validity)|(?P<bad>(is[ _]?)?(bad|invalid|questionable))"
    r"|(?P<weak>status([ _]?desc)?|flags?)|status[ _]?code"
    r"|(data[ _]?)?qual(ity|ität|ité|ita)?([ _]?(code|desc(ription)?|flag|name|string|text))?|qc"
    r")[)\]]?"
)
_GOOD = re.compile(r"(opc.?)?(quality.?)?good.*|ok|valid|normal|gut|bon")
_BAD = re.compile(
    r".*(bad|uncertain|doubtful|questionable|suspect|stale|error|fail|fault|invalid|schlecht"
    r"|unsicher|last.?(known|usable)|not.?connected|out.?of.?serv|not.?good).*"
)
_YES, _NO = {"true", "yes", "y", "t", "wahr"}, {"false", "no", "n", "f", "falsch"}
_WONDERWARE = {0: True, 1: False, 16: False, 133: True}


def quality_heading(name: str) -> re.Match[str] | None:
    """Match the heading of a quality column; the group `tag` is what it says before that."""
    match = _HEADING.fullmatch(name[:200])
    inside_word = match and match["tag"][-1:].isalpha() and name[match.end("tag")].islower()
    return None if inside_word else match


def _codes(words: Sequence[str]) -> dict[str, int]:
    """Return the whole numbers among the words. WinCC writes hexadecimal without `0x`."""
    bare = all(re.fullmatch(r"[0-9a-f]{2}|0|", word) for word in words)
    base = 16 if bare and any(re.search(r"[a-f]|80", word) for word in words) else 10
    return {
        word: int(
            re.split("[.,]", word)[0].replace("16#", ""), 16 if re.search("[x#]", word) else base
        )
        for word in words
        if re.fullmatch(r"(0x|16#)[0-9a-f]{1,16}|-?\d{1,18}([.,]0+)?", word)
        or (base == 16 and word)
    }


def _good_in_opc_da(code: int) -> bool:
    """Read bits 6 and 7: 0 is bad, 1 uncertain, 3 good, and 2 good in WinCC.

    Ignition's 256 to 1000 are not good. OPC HDA, as in Geo SCADA, has more flags above these bits.
    """
    return 128 <= code < 256 or (1024 <= code < 2**30 and code & 0xC0 == 0xC0)


def _good_if_zero(code: int) -> bool:
    """Read an OPC UA status by its two top bits, and PI's by whether it is a system state."""
    return code == 0 or 2**10 <= code < 2**30 or -(2**29) < code <= -(2**16)


def _by_convention(heading: re.Match[str] | None, codes: set[int]) -> set[int] | None:
    """Return the good codes, or `None` if they leave the convention open."""
    kind = next((k for k in ("opc", "detail", "good", "bad") if heading and heading[k]), None)
    if kind in ("good", "bad") and codes <= {-1, 0, 1}:
        return {0} if kind == "bad" else {-1, 1}
    if codes <= _WONDERWARE.keys() and codes & {16, 133} and not kind:
        return {code for code in codes if _WONDERWARE[code]}
    if kind in ("opc", "detail") or any(map(_good_in_opc_da, codes)):
        # 44 is Wonderware's first good value after a break.
        return set(filter(_good_in_opc_da, codes)) | ({44} if kind == "detail" else set())
    if any(code < 0 or code >= 2**16 for code in codes):
        return set(filter(_good_if_zero, codes))
    return None


def _judged(table: InputTable, column: int, void: Mask) -> tuple[Mask, str]:
    """Return the rows that one column marks as bad, and what had to be guessed for that."""
    texts, which = table.columns[column].distinct()
    words, name = [tidy(text).casefold() for text in texts], table.names[column]
    heading, codes = quality_heading(name), _codes(words)
    if stated := {word.casefold() for word in table.dialect.good_quality}:
        numbers = {code for word, code in _codes([*stated, *words]).items() if word in stated}
        good = [not w or w in stated or "any" in stated or codes.get(w) in numbers for w in words]
        return ~np.array(good)[which], ""
    fine, guess = _by_convention(heading, set(codes.values())), ""
    if fine is None and codes:
        # The code of sound values is the commonest among those that are not zero or empty.
        counts = np.bincount(which, np.where(void, 1e-9, 1.0))
        fine = {codes[max(codes, key=lambda word: counts[words.index(word)])]}
        others = " and any other as bad" if len(set(codes.values())) > 1 else ""
        guess = f"{min(fine)} is taken as good{others}" if others or fine != {0} else ""
    no = _YES if heading and heading["bad"] else _NO
    bad = [
        codes[word] not in (fine or ())
        if word in codes
        else bool(
            word.strip("-–")
            and not _GOOD.fullmatch(word)
            and (word in no or _BAD.fullmatch(word) or is_missing(word))
        )
        for word in words
    ]
    known = {"", *codes, *_YES, *_NO}
    unknown = [
        w for w, b in zip(words, bad, strict=True) if not (b or w in known or _GOOD.fullmatch(w))
    ]
    guess = guess or (
        f"values of quality {listed(sorted(unknown))} are taken as good" if unknown else ""
    )
    return np.array(bad)[which], guess and f'under "{name}", {guess} (--good-quality).'


def is_quality(table: InputTable, column: int) -> bool:
    """Tell a column of quality codes. In a wide table, "status" may be a pump's instead."""
    heading = quality_heading(table.names[column])
    if not heading or not (heading["weak"] or heading["tag"]):
        return bool(heading)
    words = [tidy(text).casefold() for text in table.columns[column].distinct()[0][:100]]
    if not heading["weak"]:
        return not any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", word) for word in words)
    codes = set(_codes(words).values())
    return any(map(_GOOD.fullmatch, words)) or _by_convention(None, codes - {-1}) is not None


def flagged(table: InputTable, columns: Sequence[int], void: Mask) -> Mask:
    """Return the rows that these quality columns mark; `void` rows hold zero or nothing.

    A column whose codes had to be guessed at counts only if there is no better one.
    """
    headings = {column: quality_heading(table.names[column]) for column in columns}
    plain = [c for c, h in headings.items() if not (h and (h["weak"] or h["detail"] or h["bad"]))]
    chosen = [c for c, h in headings.items() if not (plain and h and (h["weak"] or h["detail"]))]
    verdicts = [_judged(table, column, void) for column in chosen]
    if any(
        not guess for column, (_, guess) in zip(chosen, verdicts, strict=True) if column in plain
    ):
        verdicts = [verdict for verdict in verdicts if not verdict[1]]
    table.warnings.extend(f"{table.file}: {guess}" for _, guess in verdicts if guess)
    return np.asarray(np.any([np.zeros(len(table), bool), *(bad for bad, _ in verdicts)], axis=0))
