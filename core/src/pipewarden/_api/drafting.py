"""A first sensors table, guessed from the tags of the readings, for the user to correct."""

from __future__ import annotations

import re

import attrs
import numpy as np

from pipewarden._api.converting import fitting, guess
from pipewarden._api.loading import NoModel
from pipewarden._kernel.arrays import Array
from pipewarden._kernel.channel import Channel
from pipewarden._kernel.network import Network
from pipewarden._kernel.readings import Readings
from pipewarden._tables.naming import QUANTITY_WORDS, words
from pipewarden.capabilities import Graph

_INSTRUMENT = re.compile(r"([pflqt])(?:i?t|i|ic|e|m)?\d*|s")
"""The letters of ISA-5.1, as in PT, FIT or LT101, and S for a status."""
_LETTERS = {"p": "pressure", "f": "flow", "q": "flow", "l": "level", "t": "temperature"}


def _place(tag: str, quantity: str, network: Network) -> str:
    """Return the longest id of a fitting node or link that is part of the tag, if one is."""
    if not isinstance(network, Graph):
        return ""
    links, nodes = network.layout.links, network.layout.nodes
    ids = (
        [link.id for link in links]
        if quantity in ("flow", "status")
        else [node.id for node in nodes if quantity != "level" or node.kind == "tank"]
    )
    text = f" {' '.join(words(tag))} "
    found = sorted((id_ for id_ in ids if f" {' '.join(words(id_))} " in text), key=len)
    return found[-1] if found and [len(id_) for id_ in found].count(len(found[-1])) == 1 else ""


def _quantity(channel: Channel, values: Array, network: Network) -> str:
    parts = words(channel.id)
    said = [QUANTITY_WORDS[word] for word in parts if word in QUANTITY_WORDS]
    if set(np.unique(values[np.isfinite(values)]).tolist()) == {0, 1}:
        said.append("status")
    for word in parts:
        letters = _INSTRUMENT.fullmatch(word)
        # P1 or T2 is likelier the name of a pipe or tank than of an instrument.
        if letters and not re.fullmatch(r"\w\d+", word):
            said.append(_LETTERS.get(word[0], "status"))
    if "battery" in said:
        return ""
    usual = ("flow", "pressure", "temperature") if channel.unit else ()
    return fitting(channel.unit, [*said, *usual], network) or next(iter(said), "")


def draft_sensors(network: Network | None, readings: Readings) -> tuple[Channel, ...]:
    """Guess each column's quantity and place from its tag and unit; what is unknown stays empty."""
    network, draft = network or NoModel(), []
    for channel, values in zip(readings.channels, readings.values.T, strict=True):
        sure = (
            channel if channel.quantity else isinstance(network, Graph) and guess(channel, network)
        )
        if not sure:
            quantity = _quantity(channel, values, network)
            sure = attrs.evolve(
                channel, quantity=quantity, at=_place(channel.id, quantity, network)
            )
        draft.append(sure)
    return tuple(draft)
