"""Bytes and text from a user's file: size-limited, decompressed and decoded in one place."""

from __future__ import annotations

import codecs
import gzip
import os
import re
import zlib
from pathlib import Path

from pipewarden import limits
from pipewarden._kernel.errors import InputError, did_you_mean

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLOCK = 2**22


def read_bytes(path: str | os.PathLike[str], limit: int = limits.MODEL_BYTES) -> bytes:
    """Return a file's content, unzipped if it is gzip; refuse more than `limit` bytes."""
    path = Path(path)
    remedy = "Check that it is the right file, or split it."
    try:
        limits.require_within(path.stat().st_size, limit, "bytes", remedy, path)
        with path.open("rb") as file:
            if file.peek(2)[:2] != b"\x1f\x8b":
                content = file.read(limit + 1 if not path.is_file() else -1)
                limits.require_within(len(content), limit, "bytes", remedy, path)
                return content
            with gzip.open(file) as unzipped:
                # Count first and keep nothing, so that a file that is too large costs no memory.
                while unzipped.read(_BLOCK):
                    limits.require_within(unzipped.tell(), limit, "unzipped bytes", remedy, path)
                unzipped.seek(0)
                return unzipped.read()
    except FileNotFoundError:
        beside = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(f"no such file.{did_you_mean(path.name, beside)}", path) from None
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"the gzip file is damaged ({error}).", path) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}.", path) from None


def encoding_of(content: bytes) -> str:
    """Name the encoding by a byte-order mark, else UTF-8 if it fits, else the likely code page."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:400]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.6 * len(high_bytes) > 0.6 * start.count(0) - 2:
            return encoding
    if content.isascii():
        return "utf-8"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return _code_page(content)
    return "utf-8"


def _code_page(content: bytes) -> str:
    # A few accents say too little to tell Latin code pages apart, so take the commonest. Whole
    # words outside ASCII are another script, which a detector can name.
    if re.search(rb"[\x80-\xff]{4}", content):
        from charset_normalizer import from_bytes

        words = b" ".join(re.findall(rb"[\x80-\xff]+", content[:_BLOCK]))
        pages = ["cp1252", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949"]
        if best := from_bytes(words, cp_isolation=pages).best():
            return str(best.encoding)
    return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", content) else "cp1252"


def decode(content: bytes, path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """Return `content` as text with plain newlines."""
    encoding = encoding or encoding_of(content)
    try:
        text = content.decode(encoding)
    except UnicodeError:
        raise InputError(f"is not valid {encoding} text. Save it as UTF-8.", path) from None
    except LookupError:
        raise InputError(f'unknown encoding "{encoding}".', path) from None
    text = text.lstrip("\ufeff")
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: str | os.PathLike[str], limit: int = limits.MODEL_BYTES) -> str:
    """Return a file's text, whatever its encoding, byte-order mark and line ends."""
    return decode(read_bytes(path, limit), path)


def is_range(baseline: str) -> bool:
    """Tell a baseline's range `START..END` from the name of a file."""
    return ".." in baseline and not set(baseline) & set("/\\") and not Path(baseline).exists()
