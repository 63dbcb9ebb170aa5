"""The exceptions a user can meet, and the wording they share."""

from __future__ import annotations

import difflib
import os
import re
from collections.abc import Iterable, Sequence


class PipewardenError(Exception):
    """A failure with a cause the user can act on; the command line exits with status 2."""


class InputError(PipewardenError, ValueError):
    """A file, option or argument that cannot be used: what is wrong, where, and what to do."""

    def __init__(
        self, cause: str, file: str | os.PathLike[str] | None = None, line: int | None = None
    ) -> None:
        super().__init__(cause, file, line)
        self.cause, self.file, self.line = cause, file, line

    def __str__(self) -> str:
        place = [os.fspath(self.file)] if self.file else []
        if self.line is not None:
            place.append(f"line {self.line}")
        return f"{', '.join(place)}: {self.cause}" if place else self.cause


class CapabilityError(PipewardenError, TypeError):
    """A method was asked of a model that cannot carry it."""


class SolveError(PipewardenError, RuntimeError):
    """A model has no usable solution at the given operating point."""


def did_you_mean(name: str, choices: Iterable[str]) -> str:
    """Return ` Did you mean "x"?` for the closest choice, or nothing if none is close."""
    folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(name.casefold()[:200], folded, n=1)
    return f' Did you mean "{folded[close[0]]}"?' if close else ""


def listed(names: Sequence[object], most: int = 6) -> str:
    """Name the first few, and count the rest."""
    shown = ", ".join(str(name)[:200] for name in names[:most])
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown


def printable(text: str) -> str:
    """Replace the control characters with which a name from a file could steer a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def in_words(capabilities: Iterable[type]) -> str:
    """Name capabilities as the manual does: `SteadyState` is steady state."""
    return ", ".join(re.sub(r"\B([A-Z])", r" \1", c.__name__).lower() for c in capabilities)
