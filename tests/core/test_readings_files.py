import gzip
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

import pipewarden as pw

CLEAN = """\
time,inlet,high
2024-01-12 23:00:00,1250.5,31.25
2024-01-13 00:00:00,980.25,32.5
2024-01-13 01:00:00,-7.5,
"""
HEADER, *ROWS = CLEAN.splitlines()
TIMES = [datetime(2024, 1, 12, 23), datetime(2024, 1, 13), datetime(2024, 1, 13, 1)]
VALUES = [[1250.5, 31.25], [980.25, 32.5], [-7.5, np.nan]]


def lines(*rows):
    return "\n".join(rows)


def stamped(*stamps, heading="time"):
    rows = (stamp + row[19:] for stamp, row in zip(stamps, ROWS, strict=True))
    return lines(f"{heading},inlet,high", *rows)


SAME_AS_CLEAN = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "code page": f"Wasserwerk Süd, m³/h\n{CLEAN}".encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
    "quoted thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "accountant's minus": CLEAN.replace("-7.5", "(7.5)"),
    "title": f"SCADA export,,\nFrom,2024-01-12,\n\n{CLEAN}",
    "units row": lines(HEADER, "yyyy-mm-dd,l/s,[m]", *ROWS),
    "empty units row": lines(HEADER, ",-,-", *ROWS),
    "units in the header": lines("time,inlet (LPS),high [m]", *ROWS),
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "spaces": CLEAN.replace(",", " , "),
    "letter case": lines(HEADER.upper(), *ROWS),
    "unsorted and repeated": lines(HEADER, ROWS[2], ROWS[0], HEADER, ROWS[1], ROWS[0]),
    "total": f"{CLEAN}Total,2223.25,63.75\n",
    **{f"marker {m}": f"{CLEAN[:-1]}{m}" for m in ("Bad", "#N/A", "I/O Timeout", "NaN", "-9999")},
    "date and time": stamped(
        "2024-01-12,23:00", "2024-01-13,0:00", "2024-01-13,1:00", heading="Date,Time"
    ),
    "day first": stamped("12/01/24 23", "13/01/24 00", "13/01/24 01"),
    "month first": stamped("1/12/2024 11:00 PM", "1/13/2024 12:00 AM", "1/13/2024 1:00 AM"),
    "year first": stamped("24-01-12 23:00", "24-01-13 00:00", "24-01-13 01:00"),
    "compact": stamped("20240112,23:00", "20240113,00:00", "20240113,01:00", heading="date,time"),
    "parts": stamped("2024,1,12,23", "2024,1,13,0", "2024,1,13,1", heading="year,month,day,hour"),
    "date and stamp": stamped(*(f"{t.date()},{t}" for t in TIMES), heading="Date,Timestamp"),
    "remarks": lines(HEADER, ",l/s,m", *ROWS[:2], HEADER, ",l/s,m", ROWS[2], "3 rows selected."),
    "month names": stamped("12-Jan-2024 23:00", "13-Jan-2024 00:00", "13-Jan-2024 01:00"),
    "excel": stamped("45303.958333", "45304", "45304.041667"),
    "unix": stamped("1705100400", "1705104000", "1705107600"),
    "zone": stamped(*(f"{time.isoformat()}+01:00" for time in TIMES)),
    "changing zone": stamped(
        "2024-01-12T23:00Z", "2024-01-13T02:00+02:00", "2024-01-12T20:00-0500"
    ),
    "long": lines(
        "Tag,Timestamp,Value,Quality",
        *(f"inlet,{time},{row[0]},Good" for time, row in zip(TIMES, VALUES, strict=True)),
        f"high,{TIMES[0]},31.25,Good\nhigh,{TIMES[1]},32.5,Good\nhigh,{TIMES[2]},0,Bad",
    ),
}


def assert_clean(readings):
    assert readings.ids == ("inlet", "high")
    assert [readings.stamp(time) for time in readings.times] == TIMES
    np.testing.assert_array_equal(readings.values, VALUES)


@pytest.mark.parametrize("form", SAME_AS_CLEAN)
def test_a_file_as_people_save_it_reads_like_the_clean_one(form, write, sensors):
    assert_clean(pw.load_readings(write("ré sultat.csv", SAME_AS_CLEAN[form]), sensors))


def test_frames_workbooks_and_parquet_read_alike(tmp_path, sensors):
    frame = pd.DataFrame(VALUES, pd.DatetimeIndex(TIMES), ["inlet", "high"])
    frame.rename_axis("time").to_excel(tmp_path / "r.xlsx", startrow=2)
    frame.to_parquet(tmp_path / "r.parquet")
    for source in (frame, frame.tz_localize("Asia/Tokyo"), *tmp_path.glob("r.*")):
        assert_clean(pw.load_readings(source, sensors))


@pytest.mark.parametrize("name", ["r.csv", "r.csv.gz", "r.xlsx", "r.parquet"])
def test_saved_readings_load_again(name, write, tmp_path):
    pw.save_readings(pw.load_readings(write("clean.csv", CLEAN)), tmp_path / name)
    assert_clean(pw.load_readings(tmp_path / name))


def test_files_join_on_time(write, sensors):
    parts = [
        write("a.csv", lines("time,inlet", "2024-01-13 01:00,-7.5")),
        write("b.csv", lines(HEADER, *ROWS[:2])),
    ]
    assert_clean(pw.load_readings(parts, sensors))


def test_elapsed_files_with_the_same_times_are_repeated_tests(write):
    files = [write(f"{k}.csv", f"t (min),h\n0,{k}\n1,{k}\n") for k in (1, 2)]
    tests = pw.load_readings(files).tests
    assert [test["h"].tolist() for test in tests] == [[1, 1], [2, 2]]
    assert tests[0].times.tolist() == [0, 60]


AUTUMN = "time,q\n" + "".join(f"2023-10-29 0{h}:00,{k}\n" for k, h in enumerate([1, 2, 2, 3]))


def test_the_repeated_hour_is_averaged_with_a_warning(write):
    readings = pw.load_readings(write("r.csv", AUTUMN))
    assert readings["q"].tolist() == [0, 1.5, 3]
    assert "--timezone" in readings.warnings[0]


def test_with_a_zone_the_repeated_hour_is_kept(write):
    readings = pw.load_readings(write("r.csv", AUTUMN), timezone="Europe/Rome")
    assert readings["q"].tolist() == [0, 1, 2, 3]
    assert np.diff(readings.times).tolist() == [3600] * 3


def test_an_unbroken_record_settles_day_first(write):
    readings = pw.load_readings(write("r.csv", "time,q\n01/02/24 23:00,1\n02/02/24 00:00,2\n"))
    assert readings.stamp(readings.times[0]) == datetime(2024, 2, 1, 23)


@pytest.mark.parametrize(
    ("text", "message", "option", "expected"),
    [
        ("time,q\n01/02/24 10:00,1\n", "line 2.*--dates day-first", {"dates": "day-first"}, [1]),
        ('time,q\n0,"1,234"\n', "line 2.*--decimal", {"decimal": "comma"}, [1.234]),
        ("time,q\n0,1\n0,2\n", "line 3.*line 2.*--duplicates", {"duplicates": "last"}, [2]),
        ("0,1\n5,2\n", "line 1.*--columns", {"columns": "time,q"}, [1, 2]),
        ("time,q\n0,1\n5,kaputt\n", "line 3.*--missing", {"missing": "kaputt"}, [1, np.nan]),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(write, text, message, option, expected):
    path = write("r.csv", text)
    with pytest.raises(pw.InputError, match=rf"r\.csv, {message}"):
        pw.load_readings(path)
    np.testing.assert_array_equal(pw.load_readings(path, **option)["q"], expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("980.25", "980,25"), "line 3: has 4 cells"),
        (CLEAN.replace("01-13 00", "13-13 00"), 'line 3: "2024-13-13" is not a date'),
        (CLEAN.replace("2024-01-13 00:00:00", ""), "line 3: the time is missing"),
        (CLEAN.replace("inlet", "inlet (m3/h)"), "in m3/h here, but in L/s"),
        (CLEAN.replace("inlet,high", "a,b"), "none of its columns"),
        ("time (moons),inlet\n1,2\n", "not a unit of time"),
        ('time,inlet,note\n0,1,"6 main\n5,2,\n9,3,6" main\n', "line 2.*closing quote"),
        (HEADER, "no rows"),
        ("", "is empty"),
    ],
)
def test_a_faulty_file_is_refused_with_place_and_cause(write, sensors, text, message):
    with pytest.raises(pw.InputError, match=message):
        pw.load_readings(write("r.csv", text), sensors)


def test_unlisted_columns_are_ignored_with_a_warning(write, sensors):
    readings = pw.load_readings(write("r.csv", "time,inlet,remark\n0,1,dry\n"), sensors)
    assert readings.ids == ("inlet",)
    assert any("ignored" in text and "remark" in text for text in readings.warnings)


@pytest.mark.parametrize(
    ("name", "options", "shape", "first"),
    [
        ("battledim/2018_SCADA_Levels.csv.gz", {}, (105_120, 1), 3.5),
        ("batadal/attacked_2016.csv.gz", {}, (4177, 44), 2.44),
        ("field/transflow_pipeline.csv", {"columns": "time,a,b,c,d,e,f"}, (3000, 6), 384.96),
    ],
)
def test_public_records_are_read_as_they_are(shared, name, options, shape, first):
    readings = pw.load_readings(shared / "data" / name, **options)
    assert (readings.values.shape, readings.values[0, 0]) == (shape, first)


@pytest.mark.parametrize(
    ("heading", "cells", "seconds"),
    [
        ("Time (hrs)", ["1", "2"], [3600, 7200]),
        ("time", ["99:00", "100:00"], [356_400, 360_000]),
        (
            "date,hour",
            [f"2001-01-01,{h}" for h in ("0.25", "0.50", "0.75", "1.00")],
            [900, 1800, 2700, 3600],
        ),
        ("date,time", ["2001-01-01,0.30", "2001-01-01,1.00"], [1800, 3600]),
        ("time (UTC)", ["2001-01-01 00:00", "2001-01-01 01:00"], [3600, 7200]),
    ],
)
def test_other_ways_to_write_the_time(write, heading, cells, seconds):
    path = write("r.csv", lines(f"{heading},q", *(f"{cell},1" for cell in cells)))
    assert pw.load_readings(path, timezone="Europe/Rome").times.tolist() == seconds


def test_each_sensor_of_a_long_table_keeps_its_repeated_hour(write):
    rows = [f"2023-10-29 0{h}:00,{tag},{k}" for k, h in enumerate([1, 2, 2, 3]) for tag in "ab"]
    path = write("r.csv", lines("time,tag,value", *reversed(rows)))
    assert pw.load_readings(path, timezone="Europe/Rome").values.T.tolist() == [[0, 1, 2, 3]] * 2


def test_sheets_are_joined_only_when_named(tmp_path, sensors):
    frame = pd.DataFrame(VALUES, pd.DatetimeIndex(TIMES, name="time"), ["inlet", "high"])
    with pd.ExcelWriter(path := tmp_path / "r.xlsx") as book:
        frame[:2].to_excel(book, sheet_name="Both")
        frame[["inlet"]][2:].to_excel(book, sheet_name="Flow")
    with pytest.raises(pw.InputError, match="--sheet"):
        pw.load_readings(path, sensors)
    assert_clean(pw.load_readings(path, sensors, sheet=["Both", "Flow"]))


def test_a_constant_text_column_does_not_make_a_table_long(write, sensors):
    assert pw.load_readings(write("r.csv", "time,site,inlet\n0,North,1\n"), sensors).ids == (
        "inlet",
    )
