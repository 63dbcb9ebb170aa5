"""Where a leak may be: points along the pipes, held in the filter as a few Gaussian states."""

from __future__ import annotations

import attrs
import numpy as np
from scipy.sparse import csr_array
from scipy.special import softmax

import pipewarden as pw
from pipewarden.analysis import Places

_FRACTIONS = (0.02, 0.5, 0.98)  # of a pipe's length; just off the ends, to tell its pipes apart
_BLUR = 0.015  # the share of a signature within which no model tells places apart
_LEAST_STRETCH = _BLUR / 5
_NEAR_NODES = 6  # about a gauge: enough to reach from a spur to its main
_NEAR_HINT = 3.0  # the log odds of the node itself, so that the first solve has the leak there
_MOST_SHIFTS = 14  # these two bound the cost of a leak
_MOST_POINTS = 1500
_HINT_TEMPER = 4.0  # the first readings are filtered again, so they count only as a hint
_HINT_SIGMAS = 20.0  # and even a burst's hint counts as no more than this squared z score
_LEAST_HINT = -7.0  # in the logarithm: a thousandth of the likeliest point's weight
_LEAST_OVERLAP = 0.5  # with the likeliest signature, or the leak's size would mean another flow
_PLACE_DRIFT = 0.002  # of the signature, in a day
_YOUNG_DRIFT = 0.03  # in a period, while the first linearisations are still settling
_GROWTH_DRIFT = 0.1  # per relative growth
_MOST_DRIFT = 0.3  # of the prior, so that some of a place is always kept
_REACH = 3.0  # search radii, beyond which a pipe has no say in where a crew is sent


@attrs.frozen(eq=False)
class LeakPlace:
    """A leak's uncertain place, as Gaussian states δ that start as standard normal.

    Point i lies on `links[i]`, and at `positions[i]` in δ. There, a leak of unit size draws
    `draws[i]` at the nodes `ends[i]`; `shifts` (nodes, δ) is how its outflows change with δ. The
    points' signatures differ only at right angles to the likeliest one's, so that the place says
    nothing about the size. `stretch` is the relative change of the signature per unit of each δ.

    Since δ is in the filter, the tests for further leaks allow for the doubt about this place,
    and every later reading refines it.
    """

    links: pw.Indices
    ends: pw.Indices
    draws: pw.Array
    positions: pw.Array
    shifts: pw.Array
    stretch: pw.Array
    log_prior: pw.Array

    def chances(self, mean: pw.Array, covariance: pw.Array) -> pw.Array:
        """Return each point's probability given the estimate of δ, with its prior divided out.

        If even the best point fits worse than chance explains, the likelihood is flattened.
        """
        known, axes = np.linalg.eigh(covariance)
        known = np.clip(known, 1e-12, 1 - 1e-6)
        # In these units the likelihood of δ is a standard normal about `pull`.
        root = axes * np.sqrt(1 / known - 1)
        pull = mean @ axes / np.sqrt(known * (1 - known))
        blurred = np.eye(len(mean)) + (root.T * (_BLUR / self.stretch) ** 2) @ root
        apart = (self.positions @ root - pull) @ np.linalg.inv(np.linalg.cholesky(blurred)).T
        squares = np.sum(apart**2, axis=1)
        misfit = max(float(squares.min()) / (len(mean) + 3), 1.0)
        return np.asarray(softmax(self.log_prior - squares / (2 * misfit)))

    def outflows(self, mean: pw.Array, covariance: pw.Array) -> tuple[pw.Array, pw.Array]:
        """Return the outflows per unit of size: at the likely points, and what δ differs by."""
        chances = self.chances(mean, covariance)
        weights = (self.draws * chances[:, None]).ravel()
        placed = np.bincount(self.ends.ravel(), weights, len(self.shifts)).astype(np.float64)
        return placed, self.shifts @ (mean - chances @ self.positions)

    def memory(self, size: float, growth: float, days: float, *, young: bool) -> pw.Array:
        """Return how much of each δ is kept: it was linearised about an earlier size and place."""
        rise = abs(growth) / max(abs(size), 3 * abs(growth), 1e-300)
        drift = _PLACE_DRIFT * np.sqrt(days) + _GROWTH_DRIFT * rise + _YOUNG_DRIFT * young
        return np.asarray(np.sqrt(1 - np.minimum(drift / self.stretch, _MOST_DRIFT) ** 2))


def _points(layout: pw.Layout, among: pw.Mask) -> tuple[pw.Indices, pw.Array]:
    """Return the link of each point next to these nodes, and how its two ends share an outflow."""
    pipes = [k for k, link in enumerate(layout.links) if link.kind == "pipe"]
    links = np.repeat(pipes or range(len(layout.links)), len(_FRACTIONS))
    along = np.resize(_FRACTIONS, len(links))
    shares = np.column_stack([1 - along, along])
    kept = (shares * among[layout.ends[links]]).sum(axis=1) > _FRACTIONS[0] * 2
    return links[kept], shares[kept]


def _gaussian(
    layout: pw.Layout,
    links: pw.Indices,
    draws: pw.Array,
    signatures: pw.Array,
    hint: pw.Array,
    log_prior: pw.Array,
) -> LeakPlace:
    """Take for δ the principal components of signatures of about unit length, given a `hint`."""
    root, ends = np.sqrt(softmax(hint))[:, None], layout.ends[links]
    apart = signatures - root.T**2 @ signatures
    left, spread, right = np.linalg.svd(root * apart, full_matrices=False)
    count = min(int(np.sum(spread > _LEAST_STRETCH)), _MOST_SHIFTS)
    cells = ends.ravel(), np.repeat(np.arange(len(links)), 2)
    to_nodes = csr_array((draws.ravel(), cells), (len(layout.nodes), len(links)))
    positions, shifts = (
        apart @ right[:count].T / spread[:count],
        to_nodes @ (root * left[:, :count]),
    )
    return LeakPlace(links, ends, draws, positions, shifts, spread[:count], log_prior)


def place_by_evidence(
    layout: pw.Layout,
    visible: pw.Mask,
    coordinates: pw.Array,
    evidence: tuple[pw.Array, pw.Array],
    largest: float,
) -> tuple[LeakPlace, float]:
    """Turn a test's evidence into a broad prior on the place, and the leak's likely size.

    The evidence is a score (m) and its information (m, m) in the outflow modes, which
    `coordinates` (m, nodes) leads to. A size much above `largest` is unlikely.
    """
    links, shares = _points(layout, visible)
    spots = np.einsum("pe,mpe->pm", shares, coordinates[:, layout.ends[links]])
    power, axes = np.linalg.eigh(evidence[1])
    signatures = spots @ (axes * np.sqrt(np.maximum(power, 0.0)))
    strength = np.maximum(np.linalg.norm(signatures, axis=1), 1e-9 / largest)
    z = spots @ evidence[0] / strength
    log_prior = -0.5 * (z / strength / largest) ** 2
    best = int(np.argmax(z**2 / 2 + log_prior))
    fit = np.maximum(z * np.sign(z[best]), 0.0) ** 2 / 2 + log_prior
    hint = (fit - fit[best]) / max(_HINT_TEMPER, z[best] ** 2 / _HINT_SIGMAS)
    overlap = signatures @ signatures[best] / strength[best]
    kept = np.flatnonzero((hint > _LEAST_HINT) & (overlap > _LEAST_OVERLAP * strength))
    kept = kept[np.argsort(-hint[kept], kind="stable")[:_MOST_POINTS]]
    draws, scaled = (x[kept] / overlap[kept, None] for x in (shares * strength[best], signatures))
    place = _gaussian(layout, links[kept], draws, scaled, hint[kept], log_prior[kept])
    return place, float(z[best] / strength[best])


def place_near(layout: pw.Layout, node: int) -> LeakPlace:
    """Return a prior on the few pipes about a node, for a leak whose signature is not linear."""
    nearest = np.argsort(layout.distances(np.array([node]))[0], kind="stable")[:_NEAR_NODES]
    links, shares = _points(layout, np.isin(np.arange(len(layout.nodes)), nearest))
    ends = layout.ends[links]
    drawing = (shares * ~layout.fixed[ends]).sum(axis=1) > _FRACTIONS[1]
    links, shares, ends = links[drawing], shares[drawing], ends[drawing]
    outflows = np.einsum("pe,pen->pn", shares, ends[:, :, None] == np.unique(ends))
    prior = _NEAR_HINT * (shares * (ends == node)).sum(axis=1)
    return _gaussian(layout, links, shares, outflows, prior, prior)


@attrs.frozen
class SearchArea:
    """The `link` to send a crew to, and the `chance` that the leak is within their reach of it.

    `candidates` are the shortest set of links that holds the leak with 95 % probability.
    """

    link: int
    chance: float
    candidates: tuple[int, ...]


def plan_search(layout: pw.Layout, by_link: pw.Array, radius: float) -> SearchArea:
    """Choose the candidate with the most probability near it, given each link's."""
    likely = Places(layout, by_link).holding()
    nodes, ends = np.unique(layout.ends[likely], return_inverse=True)
    between = layout.distances(nodes, limit=_REACH * radius)[ends.reshape(-1, 2)].min(axis=1)
    possible = np.flatnonzero(by_link)
    metres = between[:, layout.ends[possible]].min(axis=2)
    metres += (layout.lengths[likely, None] + layout.lengths[possible]) / 2
    metres[likely[:, None] == possible] = 0.0
    near = metres <= radius
    # A soft edge keeps the crew in the middle of the likely pipes, where an error costs least.
    best = np.argmax(np.exp(-((metres / radius) ** 2) / 2) @ by_link[possible])
    return SearchArea(
        int(likely[best]), float(near[best] @ by_link[possible]), tuple(likely.tolist())
    )
