import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pipewarden.analysis import cusum, regression


@given(st.lists(st.integers(-9, 2), max_size=40))
def test_the_cusum_is_pages_recursion(steps):
    total, start, expected = 0, 0, None
    for row, step in enumerate(steps):
        total = max(0, total + step)
        start = start if total else row + 1
        if total >= 6:
            expected = start, row, 0
            break
    assert cusum(np.array(steps, dtype=float).reshape(-1, 1), 6.0) == expected


def test_a_spike_raises_no_alarm_and_a_gap_keeps_the_sum():
    steps = np.array([[1e6, -1], [1e6, 1], [-9, np.nan], [-9, 1], [0, 1]])
    assert cusum(steps, 3.0) == (1, 4, 1)


def test_of_two_sums_that_arrive_together_the_larger_is_named():
    assert cusum(np.tile([5.0, 9.0, 7.0], (4, 1)), 3.0) == (0, 2, 1)


def test_a_regression_shows_a_later_shift_in_units_of_the_noise():
    rng = np.random.default_rng(0)
    inputs = np.column_stack([rng.normal(5e5, 1e4, 2000), np.ones(2000), np.full(2000, np.nan)])
    values = 3 + 2 * inputs[:, 0] + rng.normal(0, 10, 2000) - 50 * (np.arange(2000) >= 1000)
    inputs[7, 0] = np.nan
    errors = regression(values, inputs, slice(1000))
    assert list(np.flatnonzero(np.isnan(errors))) == [7]
    assert abs(errors[1000:].mean() + 5) < 0.4
    assert np.isnan(regression(values, inputs, slice(3))).all()
