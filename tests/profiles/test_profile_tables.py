"""Headers, rows of days, quality flags, and the rows and columns that keys choose."""

import numpy as np
import pandas as pd
import pytest
from profile_samples import CHICAGO, SUN, first, load, quarters, read, read_series

from dss_svr_plugin.errors import InputError, StudyWarning

pytestmark = pytest.mark.filterwarnings("error")


def test_a_real_bare_column(shared):
    file = shared / "profiles/solar_1s.csv"
    profiles = load(file, {"step": "1s", "start": "2019-06-10T06:00"}, step="1min")
    assert first(profiles) == list(np.loadtxt(file)[:43200].reshape(-1, 60).mean(axis=1))


@pytest.mark.parametrize(
    "slots",
    [
        [f"HE{hour:02}" for hour in range(1, 25)],
        [f"Hour {hour}" for hour in range(24)],
        [str(number) for number in range(1, 49)],
        [f"{hour % 24}:00" for hour in range(1, 25)],
        [f"{hour:02}00" for hour in range(1, 25)],
        list(pd.date_range("2024-01-01 00:15", periods=96, freq="15min").strftime("%I:%M %p")),
        [f"{hour:02}:00-{(hour + 1) % 24:02}:00" for hour in range(24)],
    ],
    ids=lambda slots: slots[0],
)
def test_a_row_a_day(slots):
    count = len(slots)
    days = [
        f"4711,2024-07-1{3 + day}," + ",".join(map(str, range(day * count, (day + 1) * count + 1)))
        for day in (0, 1)
    ]
    text = [",".join(["Meter", "Date", *slots, "Total"]), *days]
    assert read(text) == ("2024-07-13 00:00", list(range(2 * count)))


def test_a_row_a_day_across_the_clock_changes():
    header = "Date," + ",".join(f"HE{hour:02}" for hour in range(1, 26))
    for start, days in (
        ("2023-11-04", [[*range(24), ""], range(24, 49), [*range(49, 73), 0]]),
        ("2023-03-11", [range(24), range(24, 47), range(47, 71)]),
        ("2023-03-11", [range(24), [24, 25, "", *range(26, 47)], range(47, 71)]),
    ):
        dates = pd.date_range(start, periods=3)
        text = [
            header,
            *(",".join(map(str, [date.date(), *day])) for date, day in zip(dates, days, strict=True)),
        ]
        assert read(text, {"timezone": CHICAGO})[1] == list(range(73 if "-11-" in start else 71))


def test_numbered_columns_beside_full_stamps_are_no_hours():
    text = quarters(",".join(map(str, range(1, 25))), [",".join(["5"] * 24)] * 3)
    assert read(text, column="7") == ("2024-06-14 00:00", [5, 5, 5])


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("Quality", "Good", "Bad"),
        ("Status", "OK", "Comm Failure"),
        ("Q", "Good", "Bad: not connected"),
        ("Quality", 192, 24),
        ("Questionable", False, True),
        ("Load Quality", "", "Suspect"),
    ],
)
def test_readings_marked_as_bad(heading, good, bad):
    text = quarters(f"Load,{heading}", [f"1,{good}", f"0,{bad}", f"3,{good}"])
    with pytest.warns(StudyWarning, match=r"marks 1 reading|1 gap"):
        assert read(text)[1] == [1, 2, 3]


@pytest.mark.parametrize("headings", ["A,Quality,B,Quality", "A,A_quality,B,B_quality"])
def test_a_flag_is_its_own_columns(headings):
    text = quarters(headings, ["1,Good,5,Good", "0,Bad,9,Good", "3,Good,7,Good"])
    assert read(text, column="B")[1] == [5, 9, 7]
    with pytest.warns(StudyWarning, match=r"marks 1 reading|1 gap"):
        assert read(text, column="A")[1] == [1, 2, 3]


def test_unknown_flags_are_reported():
    with pytest.warns(StudyWarning, match=r'rows marked 0, 4 .*where = \{"QC" = "0"\}'):
        assert read(quarters("kW,QC", ["1,0", "0,4", "3,0"]))[1] == [1, 0, 3]


def test_where():
    text = ["Meter,Value,Type,Time"]
    text += [
        f"{m},{m + k + len(kind)},{kind},2024-06-14 0{k}:00"
        for k in (0, 1)
        for m in (10, 20)
        for kind in ("In", "Out")
    ]
    assert read(text, where={"type": "OUT", "Meter": 20.0})[1] == [23, 24]
    assert read(text, where={"Type": ["In", "Other"], "Meter": "10"})[1] == [12, 13]
    with pytest.raises(InputError, match=r'no row.*\'Inn\'.*one of "In", "Out"'):
        read(text, where={"Type": "Inn"})
    with pytest.raises(InputError, match=r'where = \{"Type" = "In"\}'):
        read(text, where={"Meter": 10})


def test_header_row():
    text = ["1,2,3", "671,634,635", "5,6,0", "7,8,0"]
    assert read(text, header_row=2, column="634", step="1h")[1] == [6, 8]
    with pytest.raises(InputError, match="line 9 is not a header"):
        read(text, header_row=9)


def test_a_position_is_no_name():
    text = quarters("0.3,65.1,2", ["1,2,3", "4,5,6"])
    assert read(text, column=3)[1] == [2, 5]
    with pytest.raises(InputError, match='no column "651"'):
        read(text, column="651")
    with pytest.warns(StudyWarning, match="as the heading"):
        assert read(text, column=2)[1] == [3, 6]


@pytest.mark.parametrize("headings", ["Pa,Qa,Qc", "Pa,Pc,Qc", "Pa,F1 Q_b,F1 Q_c", "Pa,Vc,QC"])
def test_the_kvar_of_phase_c_is_no_quality_code(headings):
    text = quarters(headings, ["610,1,204", "480,1,161", "655,1,192"])
    assert read(text, column="Pa")[1] == [610, 480, 655]


def test_small_kvar_beside_the_other_phases_and_true_codes():
    rows = ["6,1,192", "0,1,24", "8,1,192"]
    assert read(quarters("Pa,Qa,Qc", rows), column="Pa")[1] == [6, 0, 8]
    with pytest.warns(StudyWarning, match=r"marks 1 reading|1 gap"):
        assert read(quarters("Pa,Qa,Pa_QC", rows), column="Pa")[1] == [6, 7, 8]


@pytest.mark.parametrize("spare", ["-7999,-7999,0", "0", "12.5"])
def test_spare_channels_past_the_last_heading(spare):
    text = [",Year,DOY,CST,GHI,Temp", *(f"0,2023,20,93{k},41{k}.5,14.2,{spare}" for k in range(3))]
    with pytest.warns(StudyWarning, match="more fields than the header"):
        assert read(text, column="GHI", **SUN) == ("2023-01-20 09:30", [410.5, 411.5, 412.5])
    with pytest.warns(StudyWarning, match="more fields than the header"):
        assert read(quarters("kW", [f"1.5,{spare}", f"2.5,{spare}"]))[1] == [1.5, 2.5]


@pytest.mark.parametrize(
    "text",
    [
        quarters("kW,x", ["1,234.5,7.5", "987.5,7.5"]),
        quarters("kW", ["1.234,5", "2.234,75"]),
        ["kW,x", "2024-06-14 00:00,1.5,7.5", "2024-06-14 01:00,2.5,7.5"],
    ],
)
def test_fields_that_are_out_of_place_are_refused(text):
    with pytest.raises(InputError, match="line 2: more fields than the header"):
        read(text, column="kW")


@pytest.mark.parametrize("dates_apart", [False, True])
def test_each_series_has_its_own_times(dates_apart):
    day, time = ("2024-06-14,", "Date,Time") if dates_apart else ("2024-06-14 ", "Time")
    short = [f"{day}01:00,200", f"{day}03:00,300", *["," * (1 + dates_apart)] * 4]
    text = [f"{time} A,A.KW,{time} B,B.KW", *(f"{day}0{k}:00,{k},{short[k]}" for k in range(6))]
    assert read(text, column="A.KW") == ("2024-06-14 00:00", list(range(6)))
    for keys in ({"column": "B.KW"}, {"column": "B.KW", "time_column": "Time B"}, {"time_column": "Time B"}):
        assert read(text, **keys) == ("2024-06-14 01:00", [200, 300])
    with pytest.raises(InputError, match="each have their own times"):
        read(text)


@pytest.mark.parametrize(
    "text", ["0.5\n0.25\n1\n", "mult\r\n0,5\r\n0,25\r\n1\r\n", "50%\n25%\n100%", "0.5,\n.25,\n1,"]
)
def test_a_bare_column(text):
    series = read_series(text, column=None, step="1h", start="2019-06-12T06:00")
    assert series.to_dict() == dict(
        zip(pd.date_range("2019-06-12 06:00", periods=3, freq="h"), [0.5, 0.25, 1], strict=True)
    )


def test_a_bare_column_keeps_the_place_of_a_bad_row():
    with pytest.warns(StudyWarning, match=r'line 2 \("oops"\)'):
        assert list(read_series("1\noops\n3\n4\n", column=None, step="1h")) == [1, 2, 3, 4]
    for text, message in (("approx 0.5\n2\n3\n", "as the heading"), ("\n2\n3\n", "line 1 has no value")):
        with pytest.warns(StudyWarning, match=message):
            assert list(read_series(text, column=None, step="1h")) == [2, 3]


def test_a_row_a_day_of_clock_times():
    header = ",".join(["Date", *(f"{hour}:00" for hour in range(1, 25)), "Total"])
    days = [",".join([f"2019-06-1{day}", *map(str, range(24 * day, 24 * day + 25))]) for day in (0, 1)]
    series = read_series("\n".join([header, *days]), column=None, label="end")
    assert (list(series), series.index[0]) == (list(range(48)), pd.Timestamp("2019-06-10"))


@pytest.mark.parametrize(
    ("header", "order"),
    [
        (["TA,A,Note,TB,B"], (0, 1, 4, 2, 3)),
        (["A,TA,B,TB"], (1, 0, 3, 2)),
        (["A,,B,", "Timestamp,Value,Timestamp,Value"], (0, 1, 2, 3)),
    ],
)
def test_a_shorter_series_is_not_put_on_anothers_times(header, order):
    short = [("2024-06-14 01:00", "200"), ("2024-06-14 03:00", "300"), *[("", "")] * 4]
    rows = [(f"2024-06-14 0{k}:00", str(k), *short[k], "x") for k in range(6)]
    text = [*header, *(",".join(row[k] for k in order) for row in rows)]
    assert read(text, column="B") == ("2024-06-14 01:00", [200, 300])


def test_a_sparse_column_of_dates_is_no_series_own():
    text = quarters("A,Serviced,B", ["1,,5", "2,2023-01-02 10:00,6", "3,,7", "4,,8", "5,,9", "6,,4"])
    assert read(text, column="B") == ("2024-06-14 00:00", [5, 6, 7, 8, 9, 4])
