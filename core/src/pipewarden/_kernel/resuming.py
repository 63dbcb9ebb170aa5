"""How a detector stops at the end of today's readings, and carries on tomorrow."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any, ClassVar

import attrs

from pipewarden._kernel.results import Result
from pipewarden._kernel.roles import Detector
from pipewarden._kernel.tasks import Case


@attrs.frozen(eq=False)
class Checkpoint:
    """What a detector needs to carry on: its `state`, and the readings from `reread_from` on.

    `state` is made of arrays, numbers, text, `None`, lists, tuples, sets, dicts, random generators,
    findings and the attrs classes in `state_classes`. It is stored by value, so two references to
    one object come back as two objects. `reread_from` is a time in seconds, such as the start of a
    period that is not yet whole. By default no reading is handed over twice.
    """

    state: Any
    reread_from: float = math.inf


class ResumableDetector(Detector):
    """A causal detector that saves its state, so that `watch` need not show it the past again.

    Raise `state_format` when the state changes its meaning: `watch` then starts the detector anew.
    """

    __slots__ = ()

    causal: ClassVar[bool] = True
    state_format: ClassVar[int] = 1
    state_classes: ClassVar[tuple[type, ...]] = ()

    @abstractmethod
    def resume(self, case: Case, state: Any) -> tuple[Result, Checkpoint]:
        """Judge the next piece of a record, given the last checkpoint's `state`, at first `None`.

        The case holds the readings asked for again and then the new ones, which may be one row or
        all gaps. Its network, channels, baseline, `pfa` and seed are the same in every call. The
        result lists every finding so far, whatever the pieces were; each keeps its `kind`,
        `location` and `detected`, by which it is known. `estimate` and `flags` cover this case.
        """

    def detect(self, case: Case) -> Result:
        """Judge a whole record as one piece."""
        return self.resume(case, None)[0]
