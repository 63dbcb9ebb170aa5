"""Our additions to minimum distance decoding: silence, sure liars, and bursts followed in time."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.analysis import steady_runs
from pipewarden_multicover.set_multicover import Codebook, nearest


@attrs.frozen(eq=False)
class Burst:
    """The signatures that `fit` with no more lies than allowed, and the `misfit` of each.

    It is `confirmed` if lies alone cannot have made it up.
    """

    fit: pw.Mask
    misfit: pw.Array
    confirmed: bool


@attrs.frozen(eq=False)
class Decoding:
    """What a word of outputs means.

    `expected` is the word of the likeliest explanation, and `liars` are the sensors that differ
    from every allowed one. If none is allowed, the decoding is `unexplained`.
    """

    bursts: tuple[Burst, ...]
    expected: pw.Array
    liars: pw.Mask
    unexplained: bool = False


def decode(book: Codebook, word: pw.Array) -> Decoding:
    """Explain a word, in which NaN is a missing output, by silence or by bursts.

    Minimum distance decoding (Abbas et al. 2017, section 3.2) gives the likeliest explanation,
    silence winning a tie. It can be wrong, so all that need no more lies than allowed are kept.
    """
    fit, misfit = _explanations(book, word)
    if not fit.any():
        return _decode_several(book, word)
    best = np.argmin(misfit)
    liars = np.isfinite(word) & (book.words[fit] != word).all(axis=0)
    return Decoding((_burst(fit, misfit),) if best else (), book.words[best] * 1.0, liars)


def _explanations(book: Codebook, word: pw.Array) -> tuple[pw.Mask, pw.Array]:
    distances = book.distances(word[None])
    return book.excess(distances)[:, 0] == 0, book.misfit(distances)[:, 0].astype(np.float64)


def _burst(fit: pw.Mask, misfit: pw.Array) -> Burst:
    confirmed = not fit[0]
    fit = fit | (misfit == misfit.min())
    fit[0] = False
    return Burst(fit, misfit, confirmed)


def _decode_several(book: Codebook, word: pw.Array) -> Decoding:
    """Take the nearest signature off the word until lies can explain the rest."""
    found: list[int] = []

    def without(signatures: list[int]) -> pw.Array:
        return np.where(book.words[signatures].any(axis=0) & (word != 0), np.nan, word)

    while True:
        fit, misfit = _explanations(book, without(found))
        if fit[0] or not (best := int(np.argmin(misfit))):
            break
        found.append(best)
    bursts, expected = [], np.zeros(len(word))
    for signature in list(found):
        fit, misfit = _explanations(book, without([s for s in found if s != signature]))
        if best := int(np.argmin(misfit)):
            bursts.append(_burst(fit, misfit))
            said = book.words[best]
            expected = np.where((said > 0) & ((expected == 0) | (said == word)), said, expected)
        else:  # Later finds explain all that this one did.
            found.remove(signature)
    return Decoding(tuple(bursts), expected, np.zeros(len(word), dtype=np.bool_), unexplained=True)


@attrs.frozen(eq=False)
class SteadyOutputs:
    """A run of `rows` in which no sensor changes its output: `word`, NaN if it gave none."""

    rows: slice
    word: pw.Array
    decoding: Decoding

    @property
    def suspects(self) -> pw.Mask:
        """The sensors that lie if the likeliest explanation is right."""
        return np.asarray(np.isfinite(self.word) & (self.word != self.decoding.expected))


@attrs.define(eq=False)
class BurstEpisode:
    """One burst, from the spell in which it was `first` sure to the `last` that shows it."""

    burst: Burst
    first: SteadyOutputs
    last: SteadyOutputs


def decode_as_published(book: Codebook, word: pw.Array) -> Decoding:
    """Take any output but silence for a burst in one of the nearest pipes."""
    nobody = np.zeros(len(word), dtype=np.bool_)
    if not (np.abs(word) > 0).any():
        return Decoding((), np.zeros(len(word)), nobody)
    (allowed, misfit), fit = _explanations(book, word), nearest(book, word[None])[:, 0]
    return Decoding((Burst(fit, misfit, not allowed[0]),), book.words[fit.argmax()] * 1.0, nobody)


def spells(book: Codebook, values: pw.Array, published: bool) -> list[SteadyOutputs]:
    """Decode each spell of a record of shape (times, sensors)."""
    decoder = decode_as_published if published else decode
    words = [
        (slice(*run), np.fmax.reduce(values[slice(*run)])) for run in steady_runs(values).tolist()
    ]
    found = [SteadyOutputs(rows, word, decoder(book, word)) for rows, word in words]
    liars = np.any([spell.decoding.liars for spell in found], axis=0)
    return [_drop_known_liars(spell, liars) for spell in found]


def episodes(record: Sequence[SteadyOutputs]) -> list[BurstEpisode]:
    """Join the bursts of successive spells where some pipe fits both."""
    found: list[BurstEpisode] = []
    running: list[BurstEpisode] = []
    for spell in record:
        before, running = running, []
        for burst in spell.decoding.bursts:
            episode = next((e for e in before if (e.burst.fit & burst.fit).any()), None)
            if episode is None:
                found.append(episode := BurstEpisode(burst, spell, spell))
            else:
                before.remove(episode)
                _extend(episode, burst, spell)
            running.append(episode)
    return found


def _extend(episode: BurstEpisode, burst: Burst, spell: SteadyOutputs) -> None:
    earlier, episode.last = episode.burst, spell
    misfit = earlier.misfit + burst.misfit
    if earlier.confirmed and burst.confirmed:
        fit = earlier.fit if spell.decoding.unexplained else earlier.fit & burst.fit
        episode.burst = Burst(fit, misfit, confirmed=True)
    elif burst.confirmed:
        episode.burst, episode.first = burst, spell
    elif not earlier.confirmed:  # Either spell may be mere lies, so neither rules a pipe out.
        episode.burst = Burst(earlier.fit | burst.fit, misfit, confirmed=False)


def _drop_known_liars(spell: SteadyOutputs, liars: pw.Mask) -> SteadyOutputs:
    """Drop an unconfirmed burst that only sensors caught lying at other times report."""
    unconfirmed = [burst for burst in spell.decoding.bursts if not burst.confirmed]
    if not unconfirmed or ((np.abs(spell.word) > 0) & ~liars).any():
        return spell
    decoding = attrs.evolve(spell.decoding, bursts=(), expected=np.zeros(len(liars)))
    return attrs.evolve(spell, decoding=decoding)
