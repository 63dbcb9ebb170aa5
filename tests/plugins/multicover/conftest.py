from pathlib import Path

import attrs
import numpy as np
import pytest
from scipy.sparse import csr_array

import pipewarden as pw
from pipewarden.units import Units
from pipewarden_multicover.distances import CoverProblem


@attrs.frozen(eq=False)
class Sketch(pw.Network):
    """A model that offers the graph and nothing else."""

    layout: pw.Layout
    name: str = "sketch"
    units: Units = attrs.field(factory=lambda: Units({"pressure": "Pa(g)"}))

    def describe(self):
        return {}


@pytest.fixture(scope="session")
def sketch():
    """Build a network from (id, start, end, metres); a link of no length is a valve."""

    def build(*links):
        nodes = dict.fromkeys(node for link in links for node in link[1:3])
        links = [pw.Link(*link[:3], "pipe" if link[3] else "valve", link[3]) for link in links]
        return Sketch(pw.Layout(tuple(map(pw.Node, nodes)), tuple(links)))

    return build


@pytest.fixture(scope="session")
def street(sketch):
    """Eight pipes of 400 m in a row: p0 from n0 to n1, and so on."""
    return sketch(*((f"p{k}", f"n{k}", f"n{k + 1}", 400) for k in range(8)))


@pytest.fixture(scope="session")
def burst():
    """Build a burst sensor named after its node."""

    def build(node, name=None, **extras):
        return pw.Channel(
            name or node, "burst", node, extras={k: str(v) for k, v in extras.items()}
        )

    return build


@pytest.fixture(scope="session")
def problem_of():
    """Build a problem from a table of sensors by pipes."""

    def build(table, errors, quota, *, group=None, cost=None, **more):
        count = len(table)
        return CoverProblem(
            csr_array(np.array(table, dtype=np.int16)),
            np.zeros(count, dtype=int) if group is None else np.array(group),
            np.ones(count) if cost is None else np.array(cost, dtype=float),
            np.arange(count),
            np.atleast_1d(errors),
            np.atleast_1d(quota),
            **more,
        )

    return build


@pytest.fixture(scope="session")
def good_share():
    """Count the good pairs of some rows of a table directly (Propositions 3.2 and 3.4)."""

    def count(table, rows, errors, group=None):
        table, rows = np.asarray(table), np.array(rows, dtype=int)
        group = np.zeros(len(table)) if group is None else np.asarray(group)
        first, second = np.triu_indices(table.shape[1], 1)
        differ = table[rows][:, first] != table[rows][:, second]
        sure = [
            differ[group[rows] == g].sum(0) > 2 * e for g, e in enumerate(np.atleast_1d(errors))
        ]
        return np.any(sure, axis=0).mean()

    return count


@pytest.fixture(scope="session")
def bwsn(shared):
    return pw.load_network(shared / "data/epanet/BWSN_Network_1.inp")


@pytest.fixture(scope="session")
def town_folder(tmp_path_factory) -> Path:
    from pipewarden_multicover.example import EXAMPLES

    folder = tmp_path_factory.mktemp("bürst town")
    EXAMPLES[1].write(folder)
    return folder


@pytest.fixture(scope="session")
def town(town_folder):
    return pw.load_network(town_folder / "town.inp")
