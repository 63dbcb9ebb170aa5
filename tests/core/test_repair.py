from typing import ClassVar

import attrs
import numpy as np
import pandas as pd
import pytest

import pipewarden as pw


@attrs.frozen
class SecondIsWrong(pw.Detector):
    name: ClassVar[str] = "second-is-wrong"

    def detect(self, case):
        time = case.readings.times[1]
        return pw.Result([pw.Finding("sensor", "inlet", start=time, end=time)], case.pfa)


@attrs.frozen
class Constant(pw.Accommodator):
    """15.5 L/s for the flow, and nothing for the others."""

    name: ClassVar[str] = "constant"

    def repair(self, case, bad):
        assert np.isnan(case.readings.values[bad]).all()
        flows = [channel.quantity == "flow" for channel in case.readings.channels]
        return np.where(flows, 0.0155, np.nan) * np.ones(bad.shape)


def repaired(town, sensors, source):
    readings = pw.load_readings(source, sensors)
    return pw.repair(town, readings, SecondIsWrong(), accommodator=Constant())


def test_the_output_is_the_input_but_for_the_marked_values(town, sensors, write, tmp_path):
    source = write(
        "in.csv",
        "Zeit;remark;high;inlet\n13.01.2024 00:00;dry;45,10;15,000\n"
        "13.01.2024 01:00;;Bad;99\n13.01.2024 02:00;=1+1;45,3;#N/A\n",
    )
    repaired(town, sensors, source).save(tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines() == [
        "Zeit;remark;high;inlet;replaced",
        "13.01.2024 00:00;dry;45,10;15,000;",
        "13.01.2024 01:00;;Bad;15,5;inlet",
        "13.01.2024 02:00;'=1+1;45,3;15,5;inlet",
    ]


def test_a_long_table_stays_long(town, sensors, write, tmp_path):
    source = write(
        "in.csv", "time,tag,value,quality\n0,inlet,15,Good\n9,inlet,99,Bad\n20,high,45,Good\n"
    )
    repaired(town, sensors, source).save(tmp_path / "out.csv")
    rows = (tmp_path / "out.csv").read_text().splitlines()
    assert rows[1:] == [
        "0,inlet,15,Good,",
        "9,inlet,15.5,,inlet",
        "20,high,45,Good,",
        "20,inlet,15.5,,inlet",
    ]


def test_several_files_become_one_with_all_their_columns(town, sensors, write, tmp_path):
    exact = 45.123456789012344
    sources = [
        write("a.csv", "time,inlet,rain (mm)\n0,15,2\n9,99,3\n"),
        write("b.csv", f"time,high\n0,{exact}\n"),
    ]
    repaired(town, sensors, sources).save(tmp_path / "out.parquet")
    frame = pd.read_parquet(tmp_path / "out.parquet")
    assert frame[["inlet", "rain (mm)", "replaced"]].values.tolist() == [
        [15, 2, ""],
        [15.5, 3, "inlet"],
    ]
    assert frame["high"][0] == exact


def test_the_input_is_never_overwritten_under_any_name(town, sensors, write, tmp_path):
    source = write("in.csv", text := "time,inlet\n0,15\n9,99\n")
    (tmp_path / "alias.csv").symlink_to(source)
    with pytest.raises(pw.InputError, match="never overwritten"):
        repaired(town, sensors, source).save(tmp_path / "alias.csv")
    assert source.read_text() == text


def test_a_replacement_is_written_as_its_logger_would_have(town, write, tmp_path):
    table = write(
        "s.csv", "id,quantity,at,unit,scale\ninlet,flow,p1,L/s,0.1\nhigh,pressure,n2,m,\n"
    )
    rows = [
        f"{60 * k + 2},inlet,{flow}\n{60 * k},high,45\n" for k, flow in enumerate([150, 990, 151])
    ]
    source = write("in.csv", text := "time,tag,value\n" + "".join(rows))
    repaired(town, table, source).save(tmp_path / "out.csv")
    written = (tmp_path / "out.csv").read_text().splitlines()
    assert written[3] == "62,inlet,155.0,inlet"
    assert [row.removesuffix(",") for row in written[4:]] == text.splitlines()[4:]


@attrs.frozen
class Says(pw.Detector):
    name: ClassVar[str] = "says"
    findings: tuple = ()

    def detect(self, case):
        return pw.Result(self.findings, case.pfa)


@attrs.frozen
class SaysAfterWeighingLeaks(Says):
    weighs_leaks: ClassVar[bool] = True


def fault(**details):
    return pw.Finding("sensor", "p", start=10, end=29, details=details)


@pytest.mark.parametrize(
    ("detector", "error", "held"),
    [
        (Says([fault()]), -5, 20),
        (Says([fault()]), 5, 0),
        (Says([fault(fault="freeze")]), -5, 0),
        (SaysAfterWeighingLeaks([fault()]), -5, 0),
        (SaysAfterWeighingLeaks([fault(may_be_leak=True)]), -5, 20),
        (SaysAfterWeighingLeaks([fault(), pw.Finding("leak", "n", ["n"], start=20)]), -5, 0),
        (SaysAfterWeighingLeaks([fault(), pw.Finding("leak", "n", ["n", "p"], start=20)]), -5, 10),
    ],
)
def test_readings_that_a_leak_may_explain_are_held_back(detector, error, held):
    values = np.full((40, 1), 50.0)
    values[10:30] += error
    readings = pw.Readings(np.arange(40), values, [pw.Channel("p", "pressure", "n", "m", 0.1)])
    repair = pw.repair(None, readings, detector)
    assert (repair.readings.values != 50).sum() == held
    assert repair.to_dict()["held_back"] == ({"p": held} if held else {})
    assert ("leak may explain" in repair.summary()) == bool(held)
    assert any("leak may explain" in text for text in repair.result.warnings) == bool(held)
    assert pw.repair(None, readings, detector, replace_all=True).replaced.sum() == 20
