"""Historians' and loggers' layouts and quality codes. The layouts imitate theirs."""

import io
import zipfile
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

import pipewarden as pw

STAMPS = ["2024-03-18 00:00:00", "2024-03-18 00:15:00", "2024-03-18 00:30:00"]
SENSORS = [pw.Channel("P", "pressure", "n2", "m"), pw.Channel("Q", "flow", "p1", "L/s")]


def table(header, row, *columns):
    rows = (row.format(*cells) for cells in zip(*columns, strict=True))
    return "\n".join([header, *rows])


def flagged(heading, good, bad, value="0"):
    rows = (STAMPS, ["53.1", value, "53.3"], [good, bad, good])
    return table(f"Tag,Timestamp,Value,{heading}", "P,{},{},{}", *rows)


QUALITIES = {
    "PI Web API": ("Good", "True", "False"),
    "PI questionable": ("Good,Questionable,Substituted", "True,False,False", "True,True,False"),
    "PI status": ("Status", "0", "-246"),
    "OPC DA": ("Quality", "192", "24"),
    "OPC DA zero": ("Quality", "216", "0"),
    "OPC DA uncertain": ("OPCQuality", "192", "68"),
    "OPC HDA": ("Quality", "262336", "262144"),
    "OPC UA": ("StatusCode", "0", "2156658688"),
    "OPC UA hexadecimal": ("Status Code", "0x00000000", "0x40900000"),
    "OPC UA words": ("Status", "GoodClamped", "UncertainLastUsableValue"),
    "Wonderware": ("Quality,QualityDetail,OPCQuality", "0,192,192", "1,24,24"),
    "Wonderware doubtful": ("Quality", "133", "16"),
    "Wonderware alone": ("Quality", "0", "1"),
    "Geo SCADA": ("QualityDesc,StatusDesc", "Good,Normal", "Bad - Comm Failure,Normal"),
    "WinCC": ("Quality,Flags", "128,8392704", "76,8392704"),
    "WinCC hexadecimal": ("QualityCode", "80", "1C"),
    "WinCC panel": ("Validity", "1", "0"),
    "Ignition": ("dataintegrity", "192", "516"),
    "Ignition 7": ("quality", "192", "500"),
    "Ignition full code": ("quality", "192", "-2147483132"),
    "one for good": ("Quality", "1", "0"),
}


@pytest.mark.parametrize("system", QUALITIES)
def test_a_value_of_bad_quality_is_left_out(write, system):
    readings = pw.load_readings(write("r.csv", flagged(*QUALITIES[system])), SENSORS[:1])
    np.testing.assert_array_equal(readings["P"], [53.1, np.nan, 53.3])
    assert any("quality: 1 of P" in warning for warning in readings.warnings)


def test_a_guess_at_the_codes_is_announced_and_an_option_overrules_it(write):
    path = write("r.csv", flagged("Quality", "3", "7", "53.2"))
    assert any("3 is taken as good" in w for w in pw.load_readings(path).warnings)
    np.testing.assert_array_equal(
        pw.load_readings(path, good_quality="7")["P"], [np.nan, 53.2, np.nan]
    )
    assert pw.load_readings(path, good_quality="any")["P"].tolist() == [53.1, 53.2, 53.3]


def test_an_unused_column_is_named_and_options_name_every_column(write):
    path = write("r.csv", flagged("Güte", "A", "X"))
    assert "not used: Güte" in pw.load_readings(path).warnings[0]
    text = table(
        "seen,wann,wer,was,roh,Güte", "2024-04-01 12:00,{},P,{},7,{}", STAMPS, [1, 0, 3], "AXA"
    )
    names = {"time_column": "wann", "tag_column": "wer", "value_column": "was"}
    readings = pw.load_readings(
        write("r.csv", text), **names, quality_column="Güte", good_quality="A"
    )
    np.testing.assert_array_equal(readings["P"], [1, np.nan, 3])
    assert readings.stamp(readings.times[0]) == datetime(2024, 3, 18)


@pytest.mark.parametrize(
    "header",
    ["P,P Quality,Q,Q Quality", "P.Value,P.Status,Q.Value,Q.Status", "P,Quality,Q,Quality"],
)
def test_in_a_wide_table_a_quality_belongs_to_its_own_sensor(write, header):
    text = table(f"time,{header}", "{},{},{},15,192", STAMPS, [53, 0, 54], [192, 24, 192])
    values = pw.load_readings(write("r.csv", text), SENSORS).values
    np.testing.assert_array_equal(values, [[53, 15], [np.nan, 15], [54, 15]])


def test_a_pumps_status_is_not_taken_for_a_quality(write):
    text = table("time,P,Status", "{},53,{}", STAMPS, [1, 0, 1])
    assert pw.load_readings(write("r.csv", text), SENSORS[:1])["P"].tolist() == [53] * 3


def one(header, row, stamps=STAMPS):
    return table(header, row, stamps, [53.1, 53.2, 53.3])


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, text in members.items():
            archive.writestr(f"export/{name}.csv", text)
    return buffer.getvalue()


UNIX = [1710720000, 1710720900, 1710721800]
ONE_SENSOR = {
    "site.csv": one(
        "Site:,P\nUnits:,m\n\nDate,Time,Value", "18/03/2024,{},{}", ["00:00", "00:15", "00:30"]
    ),
    "titled.csv": one("Site:,P\nFrom:,2024-03-18\nTimestamp,Pressure", "{},{}"),
    "wonderware.csv": one(
        "TagName,DateTime,Value,vValue,Quality,StartDateTime", "P,{0},{1},{1},0,{0}"
    ),
    "P.csv": one("Timestamp,Value", "{},{}"),
    "2024-03 P export.csv": one("No,Timestamp,Pressure (m),Battery (V)", "1,{},{},3.6"),
    "geoscada.csv": one("FullName,RecordTime,ValueAsReal,QualityDesc", "P,{},{},Good"),
    "ignition.csv": one(
        "tagpath,intvalue,floatvalue,dataintegrity,t_stamp", "P,,{1},192,{0}000", UNIX
    ),
    "wincc.csv": one(
        '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"', '"P";"{}";{};1;45369000000'
    ),
    "toa5.dat": one(
        '"TOA5","Stn","CR300","1234"\n"TIMESTAMP","RECORD","P"\n"TS","RN","m"\n"","","Avg"',
        '"{}",0,{}',
    ),
    "compact.csv": one("Timestamp,P", "2024031800{}00,{}", ["00", "15", "30"]),
    "minutes.csv": one("when,P", "2024031800{},{}", ["00", "15", "30"]),
    "basic.csv": one("time,P", "20240318T00{}00Z,{}", ["00", "15", "30"]),
    "java.csv": one("time,P", "Mon Mar 18 00:{}:00 CET 2024,{}", ["00", "15", "30"]),
    "nanoseconds.csv": one("time,P", "{}000000000,{}", UNIX),
    "one.zip": zipped(data=one("time,P", "{},{}"), README="Exported on Monday."),
}


@pytest.mark.parametrize("name", ONE_SENSOR)
def test_an_ordinary_export_is_read(write, name):
    readings = pw.load_readings(write(name, ONE_SENSOR[name]), SENSORS)
    assert [str(readings.stamp(time)) for time in readings.times] == STAMPS
    assert (readings.ids, readings["P"].tolist()) == (("P",), [53.1, 53.2, 53.3])


@pytest.mark.parametrize("sensors", [SENSORS, None])
def test_a_file_or_sheet_for_each_logger(write, tmp_path, sensors):
    texts = {name: table("Time,Value", "{},{}", STAMPS, [k] * 3) for k, name in enumerate("PQ")}
    with pd.ExcelWriter(tmp_path / "all.xlsx") as book:
        for name, text in texts.items():
            pd.read_csv(io.StringIO(text)).to_excel(book, sheet_name=name, index=False)
    files = [write(f"{name}.csv", text) for name, text in texts.items()]
    for source in (files, tmp_path / "all.xlsx", write("all.zip", zipped(**texts))):
        readings = pw.load_readings(source, sensors)
        assert (readings.ids, readings.values.tolist()) == (("P", "Q"), [[0, 1]] * 3)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("P.csv", one("time,P7", "{},{}"), "none of its columns"),
        ("P.csv", one("time,Temperature", "{},{}"), "none of its columns"),
        ("P and Q.csv", one("time,Value", "{},{}"), "none of its columns"),
        (
            "P.csv",
            "Site: P\ntime,Value\n"
            + "\nSite: R\ntime,Value\n".join(
                ["\n".join(f"2024-03-18 0{h}:00,1" for h in range(4))] * 2
            ),
            "line 9: another logger",
        ),
    ],
)
def test_a_name_that_leaves_doubt_is_not_used(write, name, text, message):
    with pytest.raises(pw.InputError, match=message):
        pw.load_readings(write(name, text), SENSORS)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (",P,,Q", "{},{},{},{}"),
        ("P Time,P,Q Time,Q", "{},{},{},{}"),
        ("Timestamp,P,Timestamp,Q", "{},{},{},{}"),
        ("P Time,P ValueY,Q Time,Q ValueY", "{},{},{},{}"),
        ("P,,,Q,\nTime,Value,,Time,Value", "{},{},,{},{}"),
        ("P,,Q,\nTimestamp,Pressure,Timestamp,Flow", "{},{},{},{}"),
        ("P,,Q,", "{1},{0},{3},{2}"),
        ("P,Value,Q,Value", "{},{},{},{}"),
        ("P,P time,Q,Q time", "{1},{0},{3},{2}"),
        ("Tag,Time,Value,Tag,Time,Value", "P,{0},{1},{4},{2},{3}"),
    ],
)
def test_each_value_goes_with_its_own_time_column(write, header, row):
    early = [f"2024-03-18 0{hour}:00" for hour in range(3)]
    late = ["2024-03-18 10:00", "2024-03-18 11:00", ""]
    path = write(
        "r.csv", table(header, row, early, [53, 54, 55], late, [45, 46, ""], ["Q", "Q", ""])
    )
    readings = pw.load_readings(path, SENSORS)
    assert (readings.times % 86400 / 3600).tolist() == [0, 1, 2, 10, 11]
    np.testing.assert_array_equal(readings["P"], [53, 54, 55, np.nan, np.nan])
    np.testing.assert_array_equal(readings["Q"], [np.nan, np.nan, np.nan, 45, 46])


def test_a_date_that_describes_the_readings_is_not_their_time(write):
    text = table("time,P,calibrated,Q", "{},1,2023-01-01 10:00,2", STAMPS)
    assert pw.load_readings(write("r.csv", text), SENSORS).values.tolist() == [[1, 2]] * 3


def test_elapsed_time_columns_are_paired_too(write):
    readings = pw.load_readings(write("r.csv", "time,P,time,Q\n0,1,50,2\n"), SENSORS)
    np.testing.assert_array_equal(readings.values, [[1, np.nan], [np.nan, 2]])


@pytest.mark.parametrize(
    "text",
    [
        "Date,P Time,P,Q Time,Q\n2024-03-18,00:00,1,10:00,2\n",
        "time,P,Q time,Q\n45369.0001,1,45369.4167667,2\n",
        "time,P,Q time,Q\n2024-03-18 00:00,1,,\n,,2024-03-18 10:00,2\n",
    ],
)
def test_other_pairs_of_time_and_value(write, text):
    readings = pw.load_readings(write("r.csv", text), SENSORS)
    assert np.diff(readings.times).tolist() == [36_000]
    np.testing.assert_array_equal(readings.values, [[1, np.nan], [np.nan, 2]])


def test_a_running_time_is_not_a_time_column(write):
    text = "Date,Time,P,Run time,Q\n2024-03-18,00:00,1,10:00,2\n"
    assert pw.load_readings(write("r.csv", text), SENSORS).values.tolist() == [[1, 2]]


def test_a_number_in_a_title_is_not_a_sensors_name(write):
    sensors = [pw.Channel(name, "pressure", name) for name in ("10", "15")]
    path = write("10.csv", one("Interval:,15\nTime,Value", "{},{}"))
    assert pw.load_readings(path, sensors).ids == ("10",)


def test_a_named_column_need_be_in_only_one_of_the_files(write):
    files = [
        write("a.csv", one("time,wer,was,roh", "{},P,{},7")),
        write("b.csv", one("time,Q", "{},{}")),
    ]
    assert pw.load_readings(files, SENSORS, tag_column="wer", value_column="was").ids == ("P", "Q")
    with pytest.raises(pw.InputError, match='no file has a column "good"'):
        pw.load_readings(files[1:] * 2, SENSORS, quality_column="good")
