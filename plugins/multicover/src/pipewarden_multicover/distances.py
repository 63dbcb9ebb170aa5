"""The placement problem, and the Hamming distances of a layout as sensors come and go.

A city has too many pairs of pipes to list. Pipes that the layout cannot tell apart form a *class*,
and distances are kept between classes only. What a sensor would add follows from one count for each
class and from the pairs inside its own reach.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

import pipewarden as pw
from pipewarden import limits

Outputs: TypeAlias = "csr_array[np.int16, tuple[int, int]]"
"""What each sensor (row) says of a burst in each pipe (column): 0 for silence, or 1, 2..."""
Aim: TypeAlias = Literal["cover", "good", "balanced"]
"""Which of the pairs that a sensor tells apart count for it: with `cover`, all that are not yet
good (Abbas et al. 2017, section 3.2.1); with `good`, those that it makes good; with `balanced`,
those and, `tie_weight` times each, the pairs that no other sensor tells apart."""

_BATCH = 32
_FEW = 256
"""Classes up to which it is quicker to use all than to pick out those within reach."""
_SMALL = 3_000_000
"""Multiplications up to which it is quicker to work out all gains in one product."""


@attrs.frozen(eq=False)
class CoverProblem:
    """Sensors to choose from, of which the first `installed` are there already.

    Each sensor has a row of `outputs`, a `group`, a `cost`, and a `node` that holds no other new
    one. Up to `errors` sensors of each group may lie, and up to `quota` may be added to it.
    """

    outputs: Outputs
    group: pw.Indices
    cost: pw.Array
    node: pw.Indices
    errors: pw.Indices
    quota: pw.Indices
    installed: int = 0
    max_cost: float = math.inf

    def rows(self, chosen: Sequence[int]) -> list[int]:
        """Return a whole layout: the installed sensors, then those `chosen`."""
        return [*range(self.installed), *chosen]

    def spent(self, chosen: Sequence[int]) -> float:
        """Return what these sensors cost together."""
        return math.fsum(self.cost[list(chosen)])

    def affordable(self, totals: pw.Array) -> pw.Mask:
        """Say which costs are within the limit; sums of prices like 0.1 are slightly off."""
        return totals <= self.max_cost * (1 + 1e-12)

    def addable(self, chosen: Sequence[int], group: int) -> pw.Indices:
        """Return the sensors of `group` that the limits allow beside those `chosen`."""
        rows = np.array(self.rows(chosen), dtype=np.intp)
        members = self.group == group
        if np.count_nonzero(members[rows[self.installed :]]) >= self.quota[group]:
            return rows[:0]
        taken = np.zeros(self.node.max() + 1, dtype=np.bool_)
        taken[self.node[rows]] = True
        if math.isfinite(self.max_cost):
            members &= self.affordable(self.spent(chosen) + self.cost)
        return np.flatnonzero(members & ~taken[self.node])


class PairDistances:
    """A layout under construction. It starts with the installed sensors and those `chosen`."""

    def __init__(self, problem: CoverProblem, aim: Aim, chosen: Sequence[int] = ()) -> None:
        self.problem, self.aim = problem, aim
        self.chosen, self.tie_weight = list(chosen), 0.0
        pipes = problem.outputs.shape[1]
        self._heard = problem.outputs.astype(np.bool_).astype(np.float64)
        self._levels = int(problem.outputs.data.max(initial=1))
        self._listeners = np.zeros(pipes, dtype=np.intp)
        self._class = np.zeros(pipes, dtype=np.intp)
        self._sizes = np.array([float(pipes)])
        # For each group and pair of classes, how many more sensors must differ: 2e + 1 - H.
        self._lack = (2 * problem.errors + 1).astype(np.int16).reshape(-1, 1, 1)
        # For each of `_pairs` and each class, the pipes that one of its pipes has such a pair with.
        self._partners = self._pairs(self._lack) @ self._sizes
        self._last_gain = np.full(len(problem.group), np.inf)
        for sensor in problem.rows(chosen):
            self._shift(sensor, 1)

    @property
    def good(self) -> float:
        """The share of pairs that are told apart whichever sensors lie."""
        pipes = len(self._class)
        return float((pipes**2 - self._partners[0] @ self._sizes) / (pipes * (pipes - 1)))

    def newly_heard(self, sensors: pw.Indices) -> pw.Array:
        """Count the unheard pipes that each of `sensors` would hear."""
        return np.asarray(self._heard @ (self._listeners == 0).astype(np.float64))[sensors]

    def add(self, sensor: int) -> None:
        """Put a sensor in the layout."""
        self.chosen.append(sensor)
        self._shift(sensor, 1)

    def remove(self, sensor: int) -> None:
        """Take a sensor out. Classes stay split, which costs a little time but no accuracy."""
        self.chosen.remove(sensor)
        self._shift(sensor, -1)
        self._last_gain[:] = np.inf

    def best(
        self, sensors: pw.Indices, price: pw.Array | float = 1.0, bonus: pw.Array | float = 0.0
    ) -> int:
        """Return the first of `sensors`, all of one group, with the most gain / price + bonus.

        Gains are worked out only while their upper bounds leave the answer open (Minoux 1978).
        """
        if len(sensors) * self._levels * len(self._sizes) ** 2 <= _SMALL:
            return int(sensors[np.argmax(self.gains(sensors) / price + bonus)])
        partners = self._weighted(self._partners, sensors)
        gain = np.minimum(self._heard @ partners.take(self._class), self._last_gain)[sensors]
        known = gain == 0
        while True:
            score = gain / price + bonus
            if known[top := score.argmax()]:
                return int(sensors[top])
            batch = np.flatnonzero(~known & (score >= score.max(where=known, initial=-np.inf)))
            if len(batch) > _BATCH:
                batch = batch[np.argpartition(-score[batch], _BATCH)[:_BATCH]]
            gain[batch], known[batch] = self.gains(sensors[batch]), True

    def gains(self, sensors: pw.Indices) -> pw.Array:
        """Count the pairs that each of `sensors`, all of one group, would add to the aim.

        With W the pairs of classes that count, n the classes' sizes, a_v the pipes of each class
        that give output v, and a the sum of the a_v, that is a'Wn - (a'Wa + Σ a_v'W a_v) / 2.
        """
        outputs, count = self.problem.outputs, len(self._sizes)
        starts = outputs.indptr[sensors]
        heard = outputs.indptr[sensors + 1] - starts
        entries = np.arange(heard.sum()) + (starts - heard.cumsum() + heard).repeat(heard)
        classes = self._class.take(outputs.indices.take(entries))
        lack, partners = self._lack[:, :count, :count], self._weighted(self._partners, sensors)
        if count > _FEW:
            present = np.bincount(classes) > 0
            near, classes = np.flatnonzero(present), (present.cumsum() - 1)[classes]
            lack, partners, count = lack[:, near].take(near, axis=2), partners[near], len(near)
        shape = (self._levels, len(sensors), count)
        cells = (np.arange(len(sensors)) * count).repeat(heard) + classes
        if self._levels > 1:
            cells += (outputs.data.take(entries) - 1) * np.intp(len(sensors) * count)
        a_v = np.bincount(cells, minlength=math.prod(shape)).reshape(shape).astype(np.float64)
        # Single precision is exact here: no sum exceeds the number of pipes.
        w_a_v = a_v.astype(np.float32) @ self._weighted(
            self._pairs(lack).astype(np.float32), sensors
        )
        a = a_v.sum(axis=0)
        gains: pw.Array = a @ partners - np.vecdot(a_v + a, w_a_v).sum(axis=0) / 2
        if self.aim == "cover":  # Only these gains can never rise as the layout grows.
            self._last_gain[sensors] = gains
        return gains

    def _pairs(self, lack: NDArray[np.int16]) -> pw.Mask:
        """Mark the pairs not yet good, then those one sensor short in each group, then the tied."""
        unsure = lack > 0 if len(lack) == 1 else np.all(lack > 0, axis=0, keepdims=True)
        if self.aim == "cover":
            return unsure
        kinds = [unsure, unsure & (lack == 1)]
        if self.aim == "balanced":
            kinds.append(np.all(lack > 2 * self.problem.errors[:, None, None], axis=0)[None])
        return np.concatenate(kinds)

    def _weighted(self, kinds: NDArray[Any], sensors: pw.Indices) -> NDArray[Any]:
        """Combine values for each kind of `_pairs` as the aim counts them for these sensors."""
        own: NDArray[Any] = kinds[0 if self.aim == "cover" else 1 + self.problem.group[sensors[0]]]
        return own + self.tie_weight * kinds[-1] if self.tie_weight else own

    def _shift(self, sensor: int, sign: int) -> None:
        outputs = self.problem.outputs
        span = slice(outputs.indptr[sensor], outputs.indptr[sensor + 1])
        self._listeners[outputs.indices[span]] += sign
        near, said = self._split(outputs.indices[span], outputs.data[span])
        count, group = len(self._sizes), self.problem.group[sensor]
        output = np.zeros(count, dtype=said.dtype)
        output[near] = said
        lack = self._lack[:, near, :count]
        before = self._pairs(lack).astype(np.float32)
        lack[group] -= np.int16(sign) * (said[:, None] != output)
        after = self._pairs(lack).astype(np.float32)
        self._lack[group, near, :count] = lack[group]
        self._lack[group][:count, near] = lack[group].T
        sizes = self._sizes.astype(np.float32)
        self._partners += sizes[near] @ (after - before)
        self._partners[:, near] = after @ sizes

    def _split(
        self, pipes: NDArray[np.integer], said: NDArray[np.int16]
    ) -> tuple[pw.Indices, NDArray[np.int16]]:
        """Divide the classes by a sensor's outputs; return those it hears, and what it says."""
        keys = self._class.take(pipes) * self._levels + (said - 1)
        sizes = np.bincount(keys)
        (parts,) = sizes.nonzero()
        classes, level = np.divmod(parts, self._levels)
        count = len(self._sizes)
        # Where no pipe of a class stays unheard, its first part keeps the class's number.
        emptied = np.bincount(classes, sizes[parts], count) == self._sizes
        new = ~emptied[classes]
        new[1:] |= classes[1:] == classes[:-1]
        parents = classes[new]
        if len(parents):
            total = count + len(parents)
            self._reserve(total)
            self._lack[:, count:total, :count] = self._lack[:, parents, :count]
            self._lack[:, :total, count:total] = self._lack[:, :total, parents]
            self._partners = np.concatenate([self._partners, self._partners[:, parents]], axis=1)
            classes[new] = np.arange(count, total)
            self._class[pipes] = classes[parts.searchsorted(keys)]
            self._sizes = np.bincount(self._class).astype(np.float64)
        return classes, (level + 1).astype(np.int16)

    def _reserve(self, classes: int) -> None:
        groups, room, _ = self._lack.shape
        if classes > room:
            limits.require_within(
                groups * classes**2,
                limits.CELLS,
                "pairs of different signatures",
                "Place fewer sensors, or one district at a time.",
            )
            larger = min(classes * 5 // 4 + 64, len(self._class))
            lack = np.zeros((groups, larger, larger), dtype=np.int16)
            lack[:, :room, :room] = self._lack
            self._lack = lack
