import numpy as np
import pandas as pd
import pytest

import pipewarden as pw

METERS = [pw.Channel(node, "demand", node, "L/s") for node in ("n1", "n2", "n105")]
MEANS = np.array([4, 6, 5])
HOURS = pd.date_range("2022-01-05", periods=6 * 168, freq="h", name="time")


def weekly(times):
    """A shape with mean 1 that tells every hour of the week from the others."""
    return 0.5 + (24 * times.day_of_week + times.hour).to_numpy() / 167


def demands(network, inflows, sensors=METERS, **options):
    options = {"duration": "7d", "step": "1h", "start": "2025-03-06 05:00"} | options
    return pw.simulate(network, sensors, inflows=inflows, noise=False, **options)


@pytest.mark.parametrize("seed", range(3))
def test_demands_keep_their_mean_and_follow_the_weekday_and_hour_across_gaps(town, seed):
    inflows = pd.DataFrame({"east": 70 * weekly(HOURS), "dead": np.nan}, HOURS)
    inflows.iloc[[*range(200, 230), 400, 401, 640], 0] = np.nan
    got = demands(town, inflows, seed=seed).to_frame()
    assert got.to_numpy() == pytest.approx(np.outer(weekly(got.index), MEANS), rel=0.01)


def test_each_region_follows_a_column_of_its_own_from_the_chosen_week(town):
    values = np.random.default_rng(0).uniform(1, 2, (len(HOURS), 3))
    inflows = pd.DataFrame(values, HOURS, ["a", "b", "c"])
    readings = demands(town, inflows, inflows_from="2022-01-15")
    week = inflows["2022-01-20 05:00":].iloc[:168]
    followed = readings.scenario.consumption
    week = week[[followed.columns[region] for region in followed.regions[:3]]]
    assert sorted(week.columns) == ["a", "b", "c"]
    assert readings.to_frame().to_numpy() == pytest.approx(MEANS * (week / week.mean()), rel=0.01)


def test_elapsed_time_begins_on_monday_at_the_files_clock_time(town_file):
    town_file.write_text(town_file.read_text().replace("[END]", "[TIMES]\nStart ClockTime 6 AM"))
    inflows = pd.DataFrame({"east": weekly(HOURS)}, HOURS)
    readings = demands(pw.load_network(town_file), inflows, start=None, duration="3h")
    assert readings.to_frame()["n1"].tolist() == pytest.approx(4 * weekly(HOURS[126:129]), rel=0.01)


def test_a_gas_network_follows_inflows_and_shifts(gas):
    inflows, meter = pd.DataFrame({"east": weekly(HOURS)}, HOURS), [pw.Channel("q", "flow", "L")]
    readings = demands(gas, inflows, meter, demand_shifts=[-0.5])
    assert readings["q"] == pytest.approx(weekly(readings.to_frame().index) / 2, rel=0.01)


def test_a_shift_raises_every_demand_while_it_lasts_and_not_a_leak(town, sensors):
    readings = pw.simulate(
        town,
        sensors,
        duration="4h",
        noise=False,
        leaks=["p2=2"],
        demand_shifts=["10%,start=1h,end=3h"],
    )
    assert readings.to_frame()["inlet"].tolist() == pytest.approx([17, 18.5, 18.5, 17], abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": "50d"}, "do not hold 50 days"),
        ({"inflows_from": "2021-06-01"}, "do not hold"),
        ({"inflows_from": "2022-01-05"}, "lacks over 25%"),
        ({"regions": 0}, "at least 1"),
        ({"demand_shifts": ["10"]}, "such as 0.1 or 10%"),
    ],
)
def test_inflows_that_cannot_serve_are_refused(town, options, message):
    inflows = pd.DataFrame({"east": weekly(HOURS)}, HOURS)
    inflows.iloc[1:150] = np.nan
    with pytest.raises(pw.InputError, match=message):
        demands(town, inflows, **options)
