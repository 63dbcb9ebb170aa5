"""Runs, episodes, gaps, spikes and frozen readings."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pipewarden as pw
from pipewarden import analysis
from pipewarden.analysis import Episode

NAN = np.nan
TIMES = np.arange(14 * 96) * 900.0
WAVE = np.sin(2 * np.pi * TIMES / 86400)
NOISE = np.random.default_rng(0).normal(0, 0.05, len(TIMES))
PRESSURE, FLOW, LEVEL = (pw.Channel(q, q, "x", sigma=0.05) for q in ("pressure", "flow", "level"))


@given(st.lists(st.booleans(), max_size=30))
def test_runs_are_those_that_groupby_finds(flags):
    groups = [list(rows) for on, rows in itertools.groupby(enumerate(flags), lambda p: p[1]) if on]
    expected = [[rows[0][0], rows[-1][0] + 1] for rows in groups]
    assert analysis.runs(np.array(flags, bool)).tolist() == expected


def test_episodes_span_short_gaps_and_wait_for_their_length():
    mask = np.array([1, 0, 1, 1, 0, 0, 1, 0, 0, 1, 1], bool)
    found = analysis.find_episodes(mask, np.arange(11.0), gap=1, shortest=2)
    assert found == [Episode(0, 0, 2, 3, over=True), Episode(0, 9, 10, 10)]
    assert [episode.end for episode in found] == [3, None]


def test_only_one_subjects_near_episodes_are_merged():
    parts = [Episode(1, 0, 2, 9, True), Episode(1, 3, 3, 4, True), Episode(1, 11, 11, 12)]
    others = [Episode(2, 5, 5, 6), Episode(1, 20, 20, 21)]
    assert analysis.merge_episodes(parts + others, gap=2) == [Episode(1, 0, 2, 12), *others]


def test_a_gap_does_not_end_a_steady_run():
    values = np.array([[0, 0], [0, NAN], [1, NAN], [1, 1], [NAN, 1], [0, 1]])
    assert analysis.steady_runs(values).tolist() == [[0, 2], [2, 5], [5, 6]]


def test_gaps_are_bridged_unless_long_or_across_a_switch():
    values = np.array([[2, NAN, 4, NAN, 0, NAN, NAN, NAN, 0]] * 2).T
    bridged = analysis.bridge_gaps(np.arange(9.0), values, [FLOW, LEVEL], longest=3)
    np.testing.assert_array_equal(bridged[:6].T, [[2, 3, 4, NAN, 0, NAN], [2, 3, 4, 2, 0, NAN]])


def test_a_reading_is_held_into_the_next_piece_for_a_while():
    last = np.full((2, 1), NAN)
    first = analysis.hold_gaps(np.arange(3.0), np.array([[NAN], [5], [NAN]]), last, 2)
    second = analysis.hold_gaps(np.arange(3.0, 6), np.array([[NAN], [NAN], [7]]), last, 2)
    np.testing.assert_array_equal(np.append(first, second), [NAN, 5, 5, 5, NAN, 7])


def test_a_spike_is_marked_and_a_step_is_not():
    values = WAVE + NOISE + 9 * (np.arange(len(WAVE)) > 700)
    values[[100, 300, 301]] += 5
    marked = analysis.spiked_rows(values[:, None], np.array([0.05]))
    assert np.flatnonzero(marked).tolist() == [100, 300, 301]


@pytest.mark.parametrize(("channel", "first"), [(PRESSURE, 500), (PRESSURE, 3), (LEVEL, 960)])
def test_a_freeze_is_marked_from_its_first_repeat(channel, first):
    values = 30 + WAVE + NOISE
    values[first : first + 20] = values[first - 1]
    frozen = analysis.frozen_readings(values[:, None], [channel])
    assert np.flatnonzero(frozen).tolist() == list(range(first, first + 20))


LATE = TIMES > 12 * 86400
AT_REST = {
    "coarse gauge": (PRESSURE, np.round(30 + 2 * WAVE + NOISE)),
    "noise-free steps": (PRESSURE, np.repeat(30 + WAVE[::8], 8)),
    "noise-free, held by a valve": (PRESSURE, np.minimum(30 + WAVE + LATE, 31)),
    "constant": (PRESSURE, np.full(len(TIMES), 30.0)),
    "idle pump": (FLOW, np.where(LATE, 0, 9 + NOISE)),
    "full tank": (LEVEL, np.minimum(3 + WAVE + NOISE + 2 * LATE, 4.5)),
}


@pytest.mark.parametrize("case", AT_REST)
def test_a_sensor_at_rest_is_not_frozen(case):
    channel, values = AT_REST[case]
    assert not analysis.frozen_readings(values[:, None], [channel]).any()


def test_a_model_gives_away_a_gauge_that_is_frozen_throughout():
    values = np.full((len(TIMES), 1), 30.0)
    assert analysis.frozen_readings(values, [PRESSURE], 30 + WAVE[:, None]).all()


@settings(max_examples=25, deadline=None)
@given(st.lists(st.integers(480, 640), max_size=30))
def test_freezes_are_the_same_whatever_the_pieces(cuts):
    values = np.round(30 + WAVE + NOISE, 2)[:, None]
    values[500:530], values[600:620], values[510:513] = values[499], values[599], NAN
    whole, episodes = analysis.FreezeDetector([PRESSURE]).update(TIMES, values)
    state, masks, parts = None, [], []
    for rows in np.split(np.arange(len(TIMES)), sorted(cuts)):
        detector = analysis.FreezeDetector([PRESSURE], state=state)
        mask, found = detector.update(TIMES[rows], values[rows])
        state, masks, parts = detector.state.tolist(), [*masks, mask], parts + found
    assert [episode.start for episode in episodes] == TIMES[[499, 599]].tolist()
    assert analysis.merge_episodes(parts) == episodes
    np.testing.assert_array_equal(np.vstack(masks), whole)
