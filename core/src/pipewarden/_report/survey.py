"""What a crew needs to know: which leak comes first, and which pipes to search for it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate

import attrs

from pipewarden._kernel.layout import Layout, Link
from pipewarden._kernel.results import Finding
from pipewarden._report.places import current_candidates, current_place, names_links, ranked_pipes

CHANCES = (50, 90)
"""The chances of finding a leak, in per cent, for which the length to survey is stated."""


@attrs.frozen
class SearchPipe:
    """A pipe to search. The cumulative figures include it and all before it; lengths are metres.

    `link` is `None` if the model is not at hand, and the figures are `None` for an unranked pipe.
    """

    id: str
    link: Link | None
    rank: int | None = None
    probability: float | None = None
    cumulative_probability: float | None = None
    cumulative_length: float | None = None


@attrs.frozen
class SearchList:
    """The pipes on which a leak may be, and the metres to survey for each of `CHANCES`."""

    pipes: Sequence[SearchPipe] = ()
    survey_length: Mapping[int, float] = attrs.field(factory=dict)

    @property
    def ranked(self) -> bool:
        """Whether the pipes have probabilities, and so an order."""
        return bool(self.pipes) and self.pipes[0].rank is not None

    @property
    def length(self) -> float:
        """The metres of all the pipes."""
        return sum(pipe.link.length for pipe in self.pipes if pipe.link)


def is_running_leak(finding: Finding) -> bool:
    """Tell whether this is a leak that lasts to the end of the readings."""
    return finding.kind == "leak" and finding.end is None


def state(finding: Finding) -> str:
    """Say in a word whether a finding lasts."""
    if finding.end is not None and finding.details.get("withdrawn"):
        return "withdrawn"
    if finding.kind == "leak":
        return "running" if finding.end is None else "repaired"
    return "open" if finding.end is None else "over"


def by_urgency(findings: Sequence[Finding]) -> list[tuple[int, Finding]]:
    """Return numbered findings: running leaks by size, what else lasts, and then the rest."""

    def urgency(numbered: tuple[int, Finding]) -> tuple[bool, bool, float]:
        finding = numbered[1]
        leak = finding.kind == "leak"
        size = finding.size if leak and finding.size and math.isfinite(finding.size) else 0.0
        return finding.end is not None, not leak, -size

    return sorted(enumerate(findings, start=1), key=urgency)


def search_list(finding: Finding, layout: Layout) -> SearchList:
    """Return a leak's ranked pipes or, if the detector gives none, those of its candidates."""
    if finding.kind != "leak":
        return SearchList()
    if not (ranked := ranked_pipes(finding)):
        return SearchList([SearchPipe(link.id, link) for link in candidate_links(finding, layout)])
    index = layout.link_index
    links = [layout.links[index[id_]] if id_ in index else None for id_ in ranked]
    chances = accumulate(ranked.values())
    walks = accumulate(link.length if link else math.nan for link in links)
    pipes = [
        SearchPipe(id_, link, rank, ranked[id_], chance, None if math.isnan(walk) else walk)
        for rank, (id_, link, chance, walk) in enumerate(
            zip(ranked, links, chances, walks, strict=True), start=1
        )
    ]
    lengths = {percent: _survey_length(finding, pipes, percent) for percent in CHANCES}
    return SearchList(pipes, {key: metres for key, metres in lengths.items() if metres is not None})


def _survey_length(finding: Finding, pipes: Sequence[SearchPipe], percent: int) -> float | None:
    stated = finding.details.get("survey_length")
    if isinstance(stated, Mapping) and isinstance(metres := stated.get(str(percent)), int | float):
        return float(metres) if math.isfinite(metres) else None
    enough = (p for p in pipes if round(100 * (p.cumulative_probability or 0), 9) >= percent)
    return next((pipe.cumulative_length for pipe in enough), None)


def candidate_links(finding: Finding, layout: Layout) -> list[Link]:
    """Return the links among the candidates, and the pipes that meet at a node among them.

    An id that may be either counts as both, unless the other ids settle which is meant.
    """
    ids = {current_place(finding), *current_candidates(finding)} - {None}
    if names_links(finding, layout):
        return [link for link in layout.links if link.id in ids]
    nodes = {id_ for id_ in ids if id_ in layout.node_index}
    only_nodes = nodes == ids and not all(id_ in layout.link_index for id_ in ids)
    return [
        link
        for link in layout.links
        if (link.id in ids and not only_nodes)
        or (link.kind == "pipe" and (link.start in nodes or link.end in nodes))
    ]
