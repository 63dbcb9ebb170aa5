"""Valve verification: the paper's cases, national grids, a town, and random networks."""

from __future__ import annotations

from topology_grids import gaslib
from topology_paper import curve, engines, observations, placement, published
from topology_random import robustness
from topology_town import ltown, replica

PARTS = {
    "observations": observations,
    "published": published,
    "curve": curve,
    "engines": engines,
    "placement": placement,
    "gaslib": gaslib,
    "ltown": ltown,
    "replica": replica,
    "robustness": robustness,
}
