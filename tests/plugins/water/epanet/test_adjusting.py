import re

import numpy as np
import pytest

import pipewarden as pw
from pipewarden.capabilities.adjustable import Adjustment

FILE = """[TITLE]
Città 120 ; keep me
[JUNCTIONS]
;ID  Elev  Demand
 "Old Mill"   10   4.0    day   ; 4.0 was measured
 é\t12\t2
 well 11 -1 pumped
 idle 9
[RESERVOIRS]
 R 80
[PIPES]
 a R "Old Mill" 900 {wide} {rough}    2  Open ;laid 1920
 b "Old Mill" é 700 {thin} {rough}
 c é well 300 {thin} {rough}
 d é idle 300 {thin} {rough}
[DEMANDS]
 é 1.5 day ;homes
 é 0.5 ;losses
[PATTERNS]
 pumped 1 1.25
 day 0.5 1.0 ;night
 day 1.5 1.0
[TIMES]
 Pattern Timestep 6:00
[OPTIONS]
 Units {units}
 Headloss {formula}
[END]
notes 1 2 3
"""
TIMES = 3600.0 * np.arange(48)


def load(path, formula="H-W", rough=120, units="LPS", encoding="utf-8", end="\n"):
    wide, thin = (150, 80) if units == "LPS" else (1.5, 0.8)
    text = FILE.format(formula=formula, rough=rough, units=units, wide=wide, thin=thin)
    path.write_bytes(text.replace("\n", end).encode(encoding))
    return pw.load_network(path)


def demands(network):
    expected = network.expected_demands(TIMES)
    return expected.factors @ expected.bases


def adjust(network, resistances=(1, 1, 1, 1), wanted=None):
    flows = np.abs(network.solve(demands(network)[6]).flows)
    wanted = demands(network) if wanted is None else wanted
    return network.adjusted(Adjustment(np.array(resistances, float), flows, TIMES, wanted))


@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8-sig", "\r\n"), ("cp1252", "\r"), ("utf-16", "\n")]
)
def test_only_fitted_numbers_change(tmp_path, encoding, end):
    network = load(path := tmp_path / "town.inp", encoding=encoding, end=end)
    assert adjust(network).content == path.read_bytes()
    wanted = demands(network) * np.where(TIMES % 86400 < 21600, 2.0, 1.1)[:, None]
    new = adjust(network, (2, 1, 1, 1), wanted).content.decode(encoding).split(end)
    old = path.read_bytes().decode(encoding).split(end)
    changed = [(a, b) for a, b in zip(old, new, strict=True) if a != b]
    assert [a.split()[0] for a, _ in changed] == ['"Old', "é", "a", "é", "é", "day", "day"]
    for a, b in changed:
        assert a.partition(";")[2] == b.partition(";")[2]
        assert re.sub(r"[\d. ]", "", a) == re.sub(r"[\d. ]", "", b)


@pytest.mark.parametrize("units", ["LPS", "GPM"])
@pytest.mark.parametrize(("formula", "rough"), [("H-W", 120), ("D-W", 0.5), ("C-M", 0.012)])
def test_the_engine_finds_the_wanted_losses_in_the_new_file(tmp_path, formula, rough, units):
    network, factors = load(tmp_path / "town.inp", formula, rough, units), (1.8, 0.95, 1.3, 1)
    drawn = demands(network)[6]
    new = adjust(network, factors).network
    before, after = (-np.diff(n.solve(drawn).potentials[n.layout.ends]) for n in (network, new))
    assert (after[:3] / before[:3]).ravel() == pytest.approx(factors[:3], rel=0.01)


def test_shares_and_patterns_are_recovered_and_a_well_is_left_alone(tmp_path):
    network = load(tmp_path / "town.inp")
    text = (tmp_path / "town.inp").read_text("utf-8")
    text = text.replace("day 0.5 1.0", "day 0.2 1.4").replace("4.0    day", "5.0 day")
    (tmp_path / "real.inp").write_text(text, "utf-8")
    wanted = demands(pw.load_network(tmp_path / "real.inp"))
    assert demands(adjust(network, wanted=wanted).network) == pytest.approx(wanted, rel=0.02)


def test_a_loss_that_no_roughness_gives_is_pointed_out(tmp_path):
    found = adjust(load(tmp_path / "town.inp", "D-W", 0.01), (1, 0.3, 1, 1))
    assert "fitted to b." in found.notes[0]


def test_a_file_that_was_edited_meanwhile_is_refused(tmp_path):
    network = load(tmp_path / "town.inp")
    load(tmp_path / "town.inp", rough=90)
    with pytest.raises(pw.InputError, match="has changed since"):
        adjust(network)
