"""The intervals that rows cover: zones, clock changes, numbered hours and typical years."""

import pandas as pd
import pytest
from profile_samples import (
    CHICAGO,
    ELEMENTS,
    LONDON,
    LONG_DAY,
    SHORT_DAY,
    SUN,
    YEAR,
    ZURICH,
    code,
    codes,
    epw,
    first,
    hours,
    load,
    nsrdb,
    quarters,
    read,
    tmy3,
)

from dss_svr_plugin.errors import InputError, StudyWarning
from dss_svr_plugin.profiles import load_profiles
from dss_svr_plugin.scenario import Scenario

pytestmark = pytest.mark.filterwarnings("error")


CHANGEOVERS = [("2019-03-31", 92), ("2019-10-27", 100)]


def test_the_clock_without_profiles():
    def clock(**time):
        return load_profiles(Scenario(feeder={"master": "m.dss"}, time=time), ELEMENTS).clock

    assert (clock().snapshot, len(clock().times), clock().step) == (True, 1, pd.Timedelta("1h"))
    day = clock(start="2019-03-31", end="2019-04-01", step="1h", timezone=ZURICH)
    assert (day.snapshot, len(day.times), str(day.times[2])) == (False, 23, "2019-03-31 03:00:00+02:00")
    with pytest.raises(InputError, match="needs end and step"):
        clock(start="2019-01-01")
    with pytest.raises(InputError, match="above the limit"):
        clock(start="2019-01-01", end="2119-01-01", step="1s")
    with pytest.raises(InputError, match="clocks skip"):
        clock(start="2019-03-31T02:30", end="2019-04-01", step="1h", timezone=ZURICH)


@pytest.mark.parametrize(("day", "steps"), CHANGEOVERS)
@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("style", ["start", "end", "end on the old clock", "offsets", "utc", "standard time"])
def test_clock_changes(day, steps, newest_first, style):
    starts = pd.date_range(day, periods=steps, freq="15min", tz=ZURICH)
    stamps, keys = {
        "start": (starts.tz_localize(None), {}),
        "end": ((starts + starts.freq).tz_localize(None), {"label": "end"}),
        "end on the old clock": (starts.tz_localize(None) + starts.freq, {"label": "end"}),
        "offsets": (starts, {}),
        "utc": (starts.tz_convert(None), {"timezone": "UTC"}),
        "standard time": (starts.tz_convert(None) + pd.Timedelta("1h"), {"timezone": "Etc/GMT-1"}),
    }[style]
    frame = pd.DataFrame({"time": stamps, "x": range(steps)})
    profiles = load(frame[::-1] if newest_first else frame, keys, timezone=ZURICH)
    assert list(profiles.clock.times) == list(starts)
    assert first(profiles) == list(range(steps))


def test_a_clock_change_without_the_right_zone():
    spring, autumn = (
        pd.date_range(day, periods=count, freq="15min", tz=ZURICH) for day, count in CHANGEOVERS
    )
    with pytest.warns(StudyWarning, match="set timezone"):
        load(pd.DataFrame({"time": spring.tz_localize(None), "x": 1}))
    for stamps in (autumn.tz_localize(None), autumn):
        with pytest.raises(InputError, match="timezone ="):
            load(pd.DataFrame({"time": stamps, "x": 1}))
    with pytest.raises(InputError, match="02:00 does not exist in Europe/Zurich"):
        load(pd.DataFrame({"time": spring.tz_convert(None), "x": 1}), timezone=ZURICH)


@pytest.mark.parametrize(("day", "steps"), CHANGEOVERS)
def test_a_real_meter_across_the_clock_changes(shared, day, steps):
    file, column = shared / "profiles/aew_2019_site_a.csv", "Overall_Consumption_Calc_kW"
    end = pd.Timestamp(day) + pd.Timedelta("1D")
    table = pd.read_csv(file, parse_dates=["Timestamp"])
    recorded = table[column][table.Timestamp.between(day, end, inclusive="right")]
    assert len(recorded) == steps
    assert first(load(file, {"column": column, "label": "end"}, start=day, end=end, timezone=ZURICH)) == list(
        recorded
    )


def test_a_whole_typical_year():
    text = tmy3(YEAR)
    assert read(text, column="GHI", **SUN) == ("2001-01-01 00:00", codes(YEAR[0], 8760))
    assert read(text, {"start": "2025-12-31"}, column="GHI", label="end", **SUN)[1] == codes("2025-12-31", 24)
    across = hours("2025-12-31 22:00", 4, "UTC")
    assert read(text, across, column="GHI", **SUN)[1] == codes("2025-12-31 15:00", 4)
    with pytest.warns(StudyWarning, match="29 February repeats the 28th"):
        values = read(text, hours("2024-02-29", 48), column="GHI", **SUN)[1]
    assert values == codes("2019-02-28", 48)


def test_a_typical_year_follows_the_dated_files(tmp_path):
    (tmp_path / "w.epw").write_text("\n".join(epw(YEAR[24 * 163 : 24 * 167])))
    (tmp_path / "l.csv").write_text("\n".join(quarters("kW", range(9))[:1] + quarters("kW", range(9))[2:]))
    entries = [
        {"file": tmp_path / "w.epw", "column": "ghi", **SUN},
        {"file": tmp_path / "l.csv", "applies_to": "Load.a", "unit": "kw"},
    ]
    scenario = Scenario(feeder={"master": "m.dss"}, time={"timezone": "Etc/GMT+7"}, profiles=entries)
    sun, _ = load_profiles(scenario, ["load.a", "pvsystem.a"]).drives
    assert list(1000 * sun.values) == pytest.approx([336] * 3 + [337] * 4 + [338])


@pytest.mark.parametrize("spelling", ["%m/%d  %H:%M:%S", "%b %d, %I:%M %p", "%d.%m. %H:%M", "%d-%b %H:%M"])
def test_stamps_without_a_year(spelling):
    text = ["time;kW", *(f"{time.strftime(spelling)};{code(time)}" for time in YEAR[24 * 29 : 24 * 33])]
    assert read(text, hours("2030-01-31 23:00", 2))[1] == codes("2030-01-31 23:00", 2)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Month,Day,Hour", lambda t: f"{t:%b},{t.day},{t.hour}"),
        ("Month,Day,Hour", lambda t: f"{t.month},{t.day},{24 * (t.day_of_year - 1) + t.hour}"),
        ("DOY,Hour", lambda t: f"{t.day_of_year},{t.hour}"),
    ],
)
def test_calendar_columns_without_a_year(header, row):
    text = [f"{header},kW", *(f"{row(time)},{code(time)}" for time in YEAR[24 * 29 : 24 * 33])]
    assert read(text, hours("2030-01-31 23:00", 2))[1] == codes("2030-01-31 23:00", 2)


def test_half_a_date_is_reported():
    with pytest.warns(StudyWarning, match='"Month" makes no date'):
        read(["Month,D,Hour,kW", "6,14,0,1", "6,14,1,2"], column="kW")


def test_a_leap_day_against_365_days():
    bare = ["kW", *map(str, codes(YEAR[0], 8760))]
    with pytest.warns(StudyWarning, match="29 February repeats"):
        values = read(bare, hours("2024-02-29", 48), step="1h", start="2024-01-01")[1]
    assert values == codes("2019-02-28", 48)
    assert read(bare, hours("2024-12-31", 24), step="1h", start="2024-01-01")[1] == codes("2024-12-31", 24)
    with pytest.warns(StudyWarning, match='start = "2025-01-01"'):
        read(bare, hours("2025-06-01", 2), step="1h")
    times = pd.date_range("2020-02-28", periods=72, freq="h")
    with pytest.warns(StudyWarning, match="29 February repeats"):
        assert read(nsrdb(times[times.day != 29]), column="GHI", **SUN)[1][24:] == codes("2019-02-28", 48)


@pytest.mark.parametrize(
    ("heading", "first"),
    [
        ("Time (UTC-05:00)", 0),
        ("Time (ET)", 1),
        ("time America/New_York", 1),
        ("Local Standard Time", 1),
        ("Time (CST/CDT)", 0),
    ],
)
def test_zones_in_headings(heading, first):
    text = [f"{heading},kW", *(f"2024-06-14 0{hour}:00,{hour}" for hour in range(4))]
    time = hours("2024-06-14 02:00" if "Standard" in heading else "2024-06-14", 1, CHICAGO)
    assert read(text, time)[1] == [first]


def test_an_unknown_zone_is_reported():
    with pytest.warns(StudyWarning, match="IST is no known zone"):
        read(["Time (IST),kW", "2024-06-14 00:00,1"], {"timezone": "UTC"})


@pytest.mark.parametrize("changes", [False, True])
def test_the_rows_tell_whether_est_changes(changes):
    times = pd.date_range("2024-03-10", periods=6, freq="h", tz="America/New_York")
    stamps = (times if changes else times.tz_convert("Etc/GMT+5")).tz_localize(None)
    text = ["Time (EST),kW", *(f"{stamp},{k}" for k, stamp in enumerate(stamps))]
    assert read(text, {"timezone": "UTC"}) == ("2024-03-10 05:00", list(range(6)))
    text = ["Stamp,Time Zone,kW", *(f"{time:%Y-%m-%d %H:%M,%Z},{k}" for k, time in enumerate(times))]
    assert read(text, {"timezone": "UTC"}) == ("2024-03-10 05:00", list(range(6)))


@pytest.mark.parametrize(
    ("day", "numbers"),
    [
        ("2023-11-05", range(1, 26)),
        ("2023-11-05", LONG_DAY),
        ("2023-11-05", [1, 2, "2X", *range(3, 25)]),
        ("2023-11-05", [1, 2, 25, *range(3, 25)]),
        ("2023-03-12", range(1, 24)),
        ("2023-03-12", SHORT_DAY),
        ("2023-03-12", [1, *range(3, 25)]),
        ("2023-06-12", range(1, 25)),
        ("2023-06-12", [f"HE{hour:02}" for hour in range(1, 25)]),
        ("2023-06-12", [f"{hour:02}00" for hour in range(1, 25)]),
    ],
)
def test_numbered_hours(day, numbers):
    text = ["Date,HE,Load", *(f"{day},{number},{k}" for k, number in enumerate(numbers))]
    assert read(text, {"timezone": CHICAGO}) == (f"{day} 00:00", list(range(len(numbers))))


@pytest.mark.parametrize(("day", "count"), [("2024-06-14", 48), ("2024-03-31", 46), ("2024-10-27", 50)])
def test_settlement_periods(day, count):
    text = ["Settlement Date,Settlement Period,Load", *(f"{day},{k + 1},{k}" for k in range(count))]
    assert read(text, {"timezone": LONDON}) == (f"{day} 00:00", list(range(count)))
    with pytest.raises(InputError, match="set step"):
        read(text[:5])
    if count == 50:
        with pytest.raises(InputError, match=f"{day} has more than 24 hours.*timezone"):
            read(text)


def test_midnight_closes_a_day_of_rows():
    text = ["Date,Time,kW", *(f"2024-07-1{3 + k // 24},{(k + 1) % 24}:00,{k}" for k in range(48))]
    assert read(text) == ("2024-07-13 00:00", list(range(48)))


@pytest.mark.parametrize(
    ("header", "spelling"),
    [
        ("when", "%y%j%H%M"),
        ("when", "%Hh, %d of %B %Y"),
        ("when", "%Y%m%d%H"),
        ("d;t", "%d|%m|%Y %H-%M"),
        ("when", "%d%m%y %H%M%z"),
    ],
)
def test_time_format(header, spelling):
    times = pd.date_range("2024-02-03 22:00", periods=4, freq="h", tz="UTC")
    written = spelling.replace(" ", ";") if ";" in header else spelling
    text = [f"kW;{header}", *(f"{k};{time.strftime(written)}" for k, time in enumerate(times))]
    assert read(text, time_format=spelling) == ("2024-02-03 22:00", [0, 1, 2, 3])
    with pytest.raises(InputError, match=r"line 2: .* does not fit time_format"):
        read(text, time_format="%Y_%m_%d")


def test_time_format_knows_hour_24():
    text = ["t,kW", "2402242300,1", "2402242400,2", "2402250100,3"]
    assert read(text, time_format="%y%m%d%H%M") == ("2024-02-24 22:00", [1, 2, 3])


@pytest.mark.parametrize(
    ("line", "ends"),
    [
        ("# Time stamps mark the end of each interval", True),
        ("Convention,Period Ending", True),
        ("Values are hour-ending averages", True),
        ("Timestamp: end", True),
        ("Averaging Method: Beginning of Period", False),
        ("Billing period end,2024-06-30", False),
        ("Period ending: June 30", False),
    ],
)
def test_a_line_above_the_header_says_that_stamps_are_ends(line, ends):
    assert read([line, *quarters("kW", [1, 2])])[0] == ("2024-06-13 23:45" if ends else "2024-06-14 00:00")


@pytest.mark.parametrize(
    ("spelling", "first"),
    [
        ("{0:%F %T}\xa0 to {1:%F %T}", "10:00"),
        ("{0:%m/%d/%Y}\xa0{0:%I:%M}\u202f{0:%p}  -  {1:%I:%M}\u202f{1:%p}", "10:00"),
        ("\u200e{0:%d.\u200e%m.\u200e%Y}\xa0{0:%R}", "10:00"),
        ("{0:%d.%m.%Y %R} - {1:%d.%m.%Y %R} (CET/CEST)", "08:00"),
        ("{0:%d.%m.%Y %R} - {1:%d.%m.%Y %R} (UTC)", "10:00"),
        ("{0:%d/%m/%Y %T} (EEST) - {1:%d/%m/%Y %T} (EEST)", "07:00"),
        ("{0:%F %R}-{1:%R} CEST", "08:00"),
        ("{0:%F %R} to {1:%R} (UTC-04:00)", "14:00"),
        ("{0:%FT%T}-05:00/{1:%FT%T}-05:00", "15:00"),
        ("{0:%FT%R}Z/{1:%FT%R}Z", "10:00"),
        ("{0:%F %R} (Europe/London)", "09:00"),
        ("{0:%F %R} - {1:%F %R} [EEST]", "07:00"),
        ("{0:%F %R} CET/CEST", "08:00"),
        ("{0:%F %R} (UTC-05:00)", "15:00"),
        ("{0:%F %R} UTC-05:00", "15:00"),
    ],
)
def test_ranges_zones_and_odd_spaces_in_stamps(spelling, first):
    edges = pd.date_range("2023-06-14 10:00", periods=4, freq="h").to_pydatetime()
    text = ["MTU;kW", *(f"{spelling.format(edges[k], edges[k + 1])};{k}" for k in range(3))]
    assert read(text, {"timezone": "UTC"}) == (f"2023-06-14 {first}", [0, 1, 2])


def test_ranges_that_name_their_zone_only_where_the_clocks_change():
    hours = ["01:00 - 02:00 (CEST)", "02:00 (CEST) - 02:00 (CET)", "02:00 (CET) - 03:00", "03:00 - 04:00"]
    text = ["MTU,kW", *(f"29.10.2023 {hour},{k}" for k, hour in enumerate(hours))]
    assert read(text, {"timezone": "UTC"}) == ("2023-10-28 23:00", [0, 1, 2, 3])


def test_rows_in_the_hour_that_the_clocks_skip():
    times = pd.date_range("2025-03-09", "2025-03-09 05:00", freq="15min")

    def text(*skipped, value=9):
        kept = [time for time in times if time.hour != 2 or time.minute in skipped]
        return ["time,kW", *(f"{time},{value if time.hour == 2 else time.hour}" for time in kept)]

    before, after = hours("2025-03-09", 1, CHICAGO), hours("2025-03-09 04:00", 1, CHICAGO)
    across = hours("2025-03-09 01:00", 3, CHICAGO)
    assert (read(text(0), before)[1], read(text(0), after)[1]) == ([0] * 4, [4] * 4)
    for stray in (text(0), text(0, 15, 30, 45, value=0)):
        with pytest.warns(StudyWarning, match="does not exist.*left out$"):
            assert read(stray, across)[1] == [1] * 4 + [3] * 4
    # A whole hour of readings hints at a clock that never changes, which would shift the summer.
    with pytest.warns(StudyWarning, match="does not exist.*fixed zone"):
        assert read(text(0, 15, 30, 45), after)[1] == [4] * 4
    for doubtful in (text(0, 15, 30, 45), [row for row in text(0) if "03:00" not in row]):
        with pytest.raises(InputError, match=r"does not exist.*label"):
            read(doubtful, across)


def test_a_day_of_25_hours_outside_the_study():
    text = ["Date,HE,kW", *(f"2023-11-0{day},{k + 1},{k}" for day in (4, 5) for k in range(20 + day))]
    assert read(text, hours("2023-11-04", 2))[1] == [0, 1]


@pytest.mark.parametrize(
    ("change", "years"),
    [("01-31 17:00", (2012, 2003)), ("02-28 17:00", (2012, 2003)), ("03-31 19:00", (1999, 2003))],
)
def test_typical_months_that_were_joined_in_utc(change, years):
    change = pd.Timestamp(f"2019-{change}")
    times = pd.date_range(change.floor("D"), periods=48, freq="h")
    text = nsrdb(times, year=lambda time: years[time >= change])
    assert read(text, hours(times[0].replace(year=2025), 48), column="GHI", **SUN)[1] == codes(times[0], 48)


def test_a_leap_years_march_that_was_joined_in_utc():
    times = pd.date_range("2003-02-28", periods=17, freq="h")
    times = times.append(pd.date_range("2012-02-29 17:00", periods=12, freq="h"))
    values = read(nsrdb(times), hours("2025-02-28", 29), column="GHI", **SUN)[1]
    assert values == [code(time) for time in times]


def test_a_zone_beside_bare_times_or_in_a_sentence():
    text = ["Date,Time,kW", *(f"2024-06-14,1{k}:00-1{k + 1}:00 (CET/CEST),{k}" for k in range(2))]
    assert read(text, {"timezone": "UTC"}) == ("2024-06-14 08:00", [0, 1])
    text = ["# All timestamps are in UTC", *quarters("kW", [1, 2])]
    assert read(text, {"timezone": LONDON}) == ("2024-06-14 01:00", [1, 2])
