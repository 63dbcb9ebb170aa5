import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

import pipewarden as pw
from pipewarden_multicover.decoding import decode
from pipewarden_multicover.set_multicover import Codebook

NAN = np.nan


def lied(rng, word, group, errors, top):
    word = word.astype(float)
    for number, most in enumerate(errors):
        liars = rng.choice(np.flatnonzero(group == number), rng.integers(most + 1), replace=False)
        word[liars] = (word[liars] + rng.integers(1, top + 1, len(liars))) % (top + 1)
    return word


codes = given(
    st.integers(0, 2**32),
    st.sampled_from([(0,), (1,), (2,), (3,), (0, 3), (1, 2)]),
    st.integers(1, 3),
)


@settings(max_examples=100)
@codes
def test_any_e_wrong_outputs_decode_rightly_where_distances_are_2e_plus_1(seed, errors, top):
    rng = np.random.default_rng(seed)
    group, kept = np.arange(12) % len(errors), [np.zeros(12, dtype=int)]
    for word in [np.ones(12, dtype=int), *rng.integers(0, top + 1, (30, 12))]:
        if all((np.bincount(group, word != other) > 2 * np.array(errors)).any() for other in kept):
            kept.append(word)
    book = Codebook(csr_array(np.array(kept[1:], dtype=np.int16).T), group, np.array(errors))
    for pipe, signature in enumerate(kept, start=-1):
        word = lied(rng, signature, group, errors, top)
        decoding = decode(book, word)
        found = [np.flatnonzero(burst.fit[book.signature]).tolist() for burst in decoding.bursts]
        assert found == ([[pipe]] if pipe >= 0 else [])
        assert decoding.liars.tolist() == (word != signature).tolist()


@settings(max_examples=100)
@codes
def test_in_any_layout_the_burst_is_a_candidate_and_no_honest_sensor_is_accused(seed, errors, top):
    rng = np.random.default_rng(seed)
    table = rng.integers(1, top + 1, (8, 20)) * (rng.random((8, 20)) < 0.5)
    group = np.arange(8) % len(errors)
    book = Codebook(csr_array(table.astype(np.int16)), group, np.array(errors))
    for pipe in np.flatnonzero(table.any(axis=0))[:5]:
        word = np.where(rng.random(8) < 0.15, NAN, lied(rng, table[:, pipe], group, errors, top))
        decoding = decode(book, word)
        assert all(burst.fit[book.signature[pipe]] for burst in decoding.bursts)
        assert not (decoding.liars & ((word == table[:, pipe]) | np.isnan(word))).any()
    silence = decode(book, lied(rng, np.zeros(8), group, errors, top))
    assert not any(burst.confirmed for burst in silence.bursts)


@pytest.fixture(scope="module")
def sensors(town_folder):
    return pw.load_sensors(town_folder / "sensors.csv")


def story(result):
    return [(f.kind, f.location, f.start, f.end) for f in result.findings]


def test_the_example_finds_its_burst_and_its_liar_from_the_files_alone(town, town_folder, sensors):
    readings = pw.load_readings(town_folder / "readings.csv", sensors=town_folder / "sensors.csv")
    result = pw.detect(town, readings)
    assert (result.method, result.pfa) == ("burst-decoder", None)
    assert story(result) == [("leak", "P20", 1800, None), ("sensor", sensors[0].id, 1200, None)]
    truth = pw.simulate(town, sensors, duration=3600, step=60, leaks=["P20,start=1800"]).values
    np.testing.assert_array_equal(result.estimate, truth)
    np.testing.assert_array_equal(result.flags, readings.values != truth)


def test_a_quiet_record_has_no_findings(town, sensors):
    assert not pw.detect(town, pw.simulate(town, sensors)).alarm


def test_gaps_and_a_passing_lie_do_not_split_a_burst(town, sensors):
    leaks, faults = (
        ["P20,start=10,end=30", "P45,start=30,end=50"],
        [f"{sensors[0].id}=flip,start=15,end=20"],
    )
    whole = pw.simulate(town, sensors, duration=60, step=1, leaks=leaks, faults=faults)
    gaps = np.random.default_rng(0).random(whole.values.shape) < 0.2
    readings = pw.Readings(whole.times, np.where(gaps, NAN, whole.values), whole.channels)
    found = story(pw.detect(town, readings))
    assert found[:2] == [("leak", "P20", 10, 29), ("leak", "P45", 30, 49)]
    assert [finding[:2] for finding in found[2:]] == [("sensor", sensors[0].id)]


def test_two_bursts_at_once_are_both_found_with_a_warning(town, sensors):
    result = pw.detect(town, pw.simulate(town, sensors, leaks=["P2", "P54"]))
    assert [finding.kind for finding in result.findings] == ["leak", "leak"]
    assert all(any(pipe in f.candidates for f in result.findings) for pipe in ("P2", "P54"))
    assert any("No single burst" in warning for warning in result.warnings)


@pytest.fixture(scope="module")
def decoded(street, burst):
    """Decode rows of outputs of n0 (hears p0-p2), n4 (p1-p6), n5 (p2-p7) and n6 (p3-p7)."""

    def run(*rows, **options):
        channels = [burst(node) for node in ("n0", "n4", "n5", "n6")]
        return pw.detect(street, pw.Readings(range(len(rows)), rows, channels), **options)

    return run


def test_a_burst_that_one_liar_could_make_up_is_unconfirmed(decoded):
    (finding,) = decoded([1, 0, 0, 0]).findings
    assert (finding.kind, finding.candidates) == ("leak", ("p0", "p1"))
    assert finding.details == {"confirmed": False, "nearest": ["p0"], "suspects": []}
    (trusted,) = decoded([1, 0, 0, 0], errors=0).findings
    assert (trusted.candidates, trusted.details["confirmed"]) == (("p0",), True)


def test_a_lone_report_that_others_should_share_is_put_down_to_the_sensor(decoded):
    (finding,) = decoded([0, 0, 1, 0]).findings
    assert (finding.kind, finding.location, finding.details["confirmed"]) == ("sensor", "n5", False)


def test_a_sensor_caught_lying_raises_no_burst_of_its_own(decoded):
    result = decoded([1, 0, 0, 0], [7, 0, 1, 1])
    assert story(result) == [("leak", "p7", 1, None), ("sensor", "n0", 0, None)]


def test_readings_that_are_not_of_burst_sensors_are_refused(street, decoded):
    with pytest.raises(pw.InputError, match=r"n4 reads 0\.4 at"):
        decoded([0, 0.4, 0, 0])
    readings = pw.Readings([0], [[3e5]], [pw.Channel("p", "pressure", "n0")])
    with pytest.raises(pw.InputError, match="quantity burst"):
        pw.detect(street, readings, "burst-decoder")


def test_an_output_beyond_the_bands_points_to_the_thresholds(decoded):
    assert "n4 says 2, but has only 0 to 1" in decoded([0, 2, 1, 1]).warnings[1]
    assert len(decoded([0, 1, 1, 1]).warnings) == 1


def test_the_published_decoder_gives_the_nearest_pipes_and_names_no_liar(decoded):
    # 0010 differs in one output from p7's 0011, and in two or more from every other pipe's.
    (finding,) = decoded([0, 0, 0, 0], [0, 0, 1, 0], published=True).findings
    assert (finding.kind, finding.candidates, finding.start) == ("leak", ("p7",), 1)


def test_sensors_that_reach_no_pipe_are_inconclusive(town, sensors):
    deaf = [attrs.evolve(c, extras={**c.extras, "thresholds": "0.001"}) for c in sensors]
    silence = np.zeros((1, len(sensors)))
    assert "within reach" in pw.detect(town, pw.Readings([0.0], silence, deaf)).inconclusive
    assert not pw.detect(town, pw.Readings([0.0], silence, sensors)).inconclusive


def test_burst_sensors_without_a_reading_are_inconclusive(town, sensors):
    gauge = pw.Channel("gauge", "pressure", sensors[0].at, sigma=0.1)
    readings = pw.Readings([0.0], [[NAN] * len(sensors) + [40.0]], [*sensors, gauge])
    assert pw.detect(town, readings, "burst-decoder").inconclusive
