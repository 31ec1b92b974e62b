"""Files as their publishers write them, and the habits of meters and loggers. The readings are made up."""

import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

from dss_svr_plugin.errors import InputError, StudyWarning
from dss_svr_plugin.profiles import load_profiles
from dss_svr_plugin.scenario import Scenario

pytestmark = pytest.mark.filterwarnings("error")

CHICAGO, DENVER, LONDON = "America/Chicago", "America/Denver", "Europe/London"
YEAR = pd.date_range("2019-01-01", periods=8760, freq="h")


@pytest.fixture
def load(tmp_path):
    def load(content, time=(), **keys):
        content = content if isinstance(content, str | bytes) else "\r\n".join(content) + "\r\n"
        (tmp_path / "p.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        profile = {"file": tmp_path / "p.csv", "applies_to": "Load.a", "unit": "kw"} | keys
        scenario = Scenario(feeder={"master": "m.dss"}, time=dict(time), profiles=[profile])
        return load_profiles(scenario, ["load.a", "pvsystem.a"])

    return load


@pytest.fixture
def read(load):
    def read(content, time=(), **keys):
        """The first step's start, and the values. Irradiance is given back in W/m2."""
        profiles = load(content, time, **keys)
        values = profiles.drives[0].values * (1000 if keys.get("unit") == "w/m2" else 1)
        return f"{profiles.clock.times[0]:%Y-%m-%d %H:%M}", list(values.round(6))

    return read


SUN = {"applies_to": "PVSystem.a", "unit": "w/m2"}


def hours(start, count, zone=None):
    time = {"start": start, "end": pd.Timestamp(start) + pd.Timedelta(hours=count)}
    return time | ({"timezone": zone} if zone else {})


def code(time):
    """A reading that tells its day of the month and its hour."""
    return 24 * time.day + time.hour


def codes(start, count):
    return [code(time) for time in pd.date_range(start, periods=count, freq="h")]


def source_year(time):
    return 1985 + 7 * time.month % 12


def quarters(heading, values):
    times = pd.date_range("2024-06-14", periods=len(values), freq="15min")
    return [f"time,{heading}", *(f"{time},{value}" for time, value in zip(times, values, strict=True))]


def nsrdb(times, zone=-7, year=lambda time: time.year):
    return [
        "Source,Location ID,City,Latitude,Longitude,Time Zone,Elevation,Local Time Zone,GHI Units,Version",
        f"NSRDB,1234,-,39.7,-105.2,{zone},1800,-7,w/m2,v3.2.0",
        "Year,Month,Day,Hour,Minute,GHI,Clearsky GHI,,,",
        *(f"{year(t)},{t.month},{t.day},{t.hour},{t.minute},{code(t)},999,,," for t in times),
    ]


def tmy3(times):
    return [
        '700001,"MADE UP, INTL",CO,-7.0,39.7,-105.2,1800',
        "Date (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI (W/m^2),GHI source,GHI uncert (%),Alb (unitless)",
        *(f"{t:%m/%d}/{source_year(t)},{t.hour + 1:02}:00,1400,{code(t)},1,8,-9900" for t in times),
    ]


def epw(times):
    other = ("DESIGN CONDITIONS,0", "TYPICAL/EXTREME PERIODS,0", "GROUND TEMPERATURES,1,.5,,,,-1.5,0.2")
    return [
        "LOCATION,Made up,CO,USA,TMY3,700001,39.7,-105.2,-7.0,1800.0",
        *other,
        "HOLIDAYS/DAYLIGHT SAVINGS,No,0,0,0",
        'COMMENTS 1,"Made up; 1985-1996"',
        "COMMENTS 2,",
        "DATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31",
        *(
            f"{source_year(t)},{t.month},{t.day},{t.hour + 1},60,?9?9E0*9,"
            f"5.0,1.0,70,81000,0,1415,250,{code(t)},7,8" + ",999" * 19
            for t in times
        ),
    ]


def pvwatts(times):
    return [
        '"PVWatts Hourly PV Performance Data"',
        '"Requested Location","made up, co"',
        '"Latitude (DD)","39.7"',
        '"DC System Size (kW)","4"',
        "",
        '"Month","Day","Hour","Plane of Array Irradiance (W/m^2)","DC Output (W)","AC System Output (W)"',
        *(f'"{t.month}","{t.day}","{t.hour}","{code(t)}","3100","3000"' for t in times),
        '"Totals"," "," ","1","2","3"',
    ]


def pvgis_tmy(times):
    return [
        "Latitude (decimal degrees): 39.700",
        "Irradiance Time Offset (h): 0.5",
        "month,year",
        *(f"{month},2009" for month in range(1, 13)),
        "time(UTC),T2m,G(h),SP",
        *(f"{source_year(t)}{t:%m%d:%H%M},2.5,{code(t)}.0,99500.0" for t in times),
        "",
        "G(h): Global irradiance on the horizontal plane (W/m2)",
        "PVGIS (c) European Union, 2001-2025",
    ]


TYPICAL = {
    "NSRDB": (lambda times: nsrdb(times + pd.Timedelta("30min"), year=source_year), "GHI", 0),
    "TMY3": (tmy3, "GHI", 0),
    "EPW": (epw, "GHI", 0),
    "PVWatts": (pvwatts, "Plane of Array Irradiance", 0),
    "PVGIS": (pvgis_tmy, "G(h)", 7),
}


@pytest.mark.parametrize("name", TYPICAL)
def test_typical_years_take_the_studys_year_and_zone(load, read, name):
    write, column, ahead_h = TYPICAL[name]
    text = write(YEAR[(YEAR >= "2019-06-29") & (YEAR < "2019-07-03")])
    assert read(text, hours("2025-06-30 22:00", 4), column=column, **SUN)[1] == codes("2025-06-30 22:00", 4)
    # Denver's clocks are then an hour ahead of its standard time.
    first = pd.Timestamp("2025-06-30 21:00") + pd.Timedelta(hours=ahead_h)
    assert read(text, hours("2025-06-30 22:00", 4, DENVER), column=column, **SUN)[1] == codes(first, 4)
    text.insert(1, "")
    assert f"({name})" in load(text, column=column, **SUN).notes[0]


def test_a_whole_typical_year(read):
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
def test_stamps_without_a_year(read, spelling):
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
def test_calendar_columns_without_a_year(read, header, row):
    text = [f"{header},kW", *(f"{row(time)},{code(time)}" for time in YEAR[24 * 29 : 24 * 33])]
    assert read(text, hours("2030-01-31 23:00", 2))[1] == codes("2030-01-31 23:00", 2)


def test_half_a_date_is_reported(read):
    with pytest.warns(StudyWarning, match='"Month" makes no date'):
        read(["Month,D,Hour,kW", "6,14,0,1", "6,14,1,2"], column="kW")


def test_a_leap_day_against_365_days(read):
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


def test_nsrdb_in_utc(read):
    text = nsrdb(pd.date_range("2022-07-01", periods=48, freq="30min"), zone=0)
    assert read(text, hours("2022-07-01", 1, DENVER), column="GHI", **SUN)[1] == [30, 30]


def test_epw_gaps_and_quarter_hours(read):
    text = epw(YEAR[:3])
    with pytest.warns(StudyWarning, match="1 gap"):
        assert read([row.replace(",25,7", ",9999,7") for row in text], column=14, **SUN)[1] == [24, 25, 26]
    rows = [
        text[8].replace(",60,", f",{minute},").replace(",24,", f",{minute},") for minute in (15, 30, 45, 60)
    ]
    text = [*text[:7], text[7].replace("1,1,Data", "1,4,Data"), *rows]
    assert read(text, column="Global Horizontal Radiation", **SUN) == ("1992-01-01 00:00", [15, 30, 45, 60])


def test_pvgis_hours(read):
    rows = [
        {"time": f"20200601:{hour:02}10", "P": 1500.0 * hour, "G(i)": 50.0 * hour} for hour in range(8, 12)
    ]
    text = "Latitude (decimal degrees):\t45.000\nSlope: 30 deg.\n\n" + pd.DataFrame(rows).to_csv(index=False)
    for content in (
        text + "\nP: PV system power (W)\n",
        json.dumps({"inputs": {}, "outputs": {"hourly": rows}}),
    ):
        assert read(content, column="G(i)", **SUN) == ("2020-06-01 08:10", [400, 450, 500, 550])
        with pytest.warns(StudyWarning, match="scale = 0.001"):
            assert read(content, hours("2020-06-01 11:00", 2, "Europe/Rome"), column="P")[1] == [13.5, 15]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("DATE (MM/DD/YYYY),MST", lambda t: f"{t.month}/{t.day}/{t.year},{t:%H:%M}"),
        (",Year,DOY,MST", lambda t: f"0,{t.year},{t.day_of_year},{100 * t.hour + t.minute}"),
    ],
)
def test_midc(read, header, row):
    times = pd.date_range("2024-06-05", periods=180, freq="min")
    text = [
        f"{header},Global CMP22 (vent/cor) [W/m^2],Temp [deg C]",
        *(f"{row(t)},{t.hour},20" for t in times),
    ]
    with pytest.warns(StudyWarning, match="MST.*UTC-7"):
        assert read(
            text,
            hours("2024-06-05 01:00", 2, DENVER) | {"step": "1h"},
            **SUN,
            column="Global CMP22 (vent/cor)",
        )[1] == [0, 1]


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
def test_zones_in_headings(read, heading, first):
    text = [f"{heading},kW", *(f"2024-06-14 0{hour}:00,{hour}" for hour in range(4))]
    time = hours("2024-06-14 02:00" if "Standard" in heading else "2024-06-14", 1, CHICAGO)
    assert read(text, time)[1] == [first]


def test_an_unknown_zone_is_reported(read):
    with pytest.warns(StudyWarning, match="IST is no known zone"):
        read(["Time (IST),kW", "2024-06-14 00:00,1"], {"timezone": "UTC"})


@pytest.mark.parametrize("changes", [False, True])
def test_the_rows_tell_whether_est_changes(read, changes):
    times = pd.date_range("2024-03-10", periods=6, freq="h", tz="America/New_York")
    stamps = (times if changes else times.tz_convert("Etc/GMT+5")).tz_localize(None)
    text = ["Time (EST),kW", *(f"{stamp},{k}" for k, stamp in enumerate(stamps))]
    assert read(text, {"timezone": "UTC"}) == ("2024-03-10 05:00", list(range(6)))
    text = ["Stamp,Time Zone,kW", *(f"{time:%Y-%m-%d %H:%M,%Z},{k}" for k, time in enumerate(times))]
    assert read(text, {"timezone": "UTC"}) == ("2024-03-10 05:00", list(range(6)))


LONG_DAY, SHORT_DAY = [1, 2, 2, *range(3, 25)], [1, 2, *range(4, 25)]


@pytest.mark.parametrize(("day", "ends"), [("11/05/2023", LONG_DAY), ("03/12/2023", SHORT_DAY)])
def test_ercot(read, day, ends):
    def is_repeat(k):
        return ends[k] == ends[k - 1]

    expected = (f"{pd.Timestamp(day):%Y-%m-%d} 00:00", [1000 * k for k in range(len(ends))])
    native = ["Hour Ending,COAST,ERCOT"]
    native += [f"{day} {end:02}:00{' DST' * is_repeat(k)},{k},9" for k, end in enumerate(ends)]
    daily = ["OperDay,HourEnding,COAST,TOTAL,DSTFlag"]
    daily += [f"{day},{end:02}:00,{k},9,{'NY'[is_repeat(k)]}" for k, end in enumerate(ends)]
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("load.csv", "\n".join(daily))
    for content in (native, daily, packed.getvalue()):
        assert read(content, {"timezone": CHICAGO}, column="COAST", file_unit="MW") == expected
    fine = ["DeliveryDate,DeliveryHour,DeliveryInterval,MW,DSTFlag"]
    fine += [f"{day},{end},{part},{k},N" for k, end in enumerate(ends) for part in (1, 2, 3, 4)]
    assert read(fine, {"timezone": CHICAGO, "step": "1h"}, file_unit="mw") == expected
    shapes = ["PType_WZ,Date," + ",".join(f"int_kWh{k}" for k in range(1, 101)) + ",ADDTIME"]
    cells = [str(250 * (k // 4)) if k < 4 * len(ends) else "" for k in range(100)]
    shapes += [f"{kind},{day},{','.join(cells)},12/20/2023 08:15" for kind in ("RES_COAST", "BUS_COAST")]
    with pytest.warns(StudyWarning, match="scale = 4"):
        assert (
            read(shapes, {"timezone": CHICAGO, "step": "1h"}, column="RES_COAST", cumulative=False)
            == expected
        )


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
def test_numbered_hours(read, day, numbers):
    text = ["Date,HE,Load", *(f"{day},{number},{k}" for k, number in enumerate(numbers))]
    assert read(text, {"timezone": CHICAGO}) == (f"{day} 00:00", list(range(len(numbers))))


@pytest.mark.parametrize(("day", "count"), [("2024-06-14", 48), ("2024-03-31", 46), ("2024-10-27", 50)])
def test_settlement_periods(read, day, count):
    text = ["Settlement Date,Settlement Period,Load", *(f"{day},{k + 1},{k}" for k in range(count))]
    assert read(text, {"timezone": LONDON}) == (f"{day} 00:00", list(range(count)))
    with pytest.raises(InputError, match="set step"):
        read(text[:5])
    if count == 50:
        with pytest.raises(InputError, match=f"{day} has more than 24 hours.*timezone"):
            read(text)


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
def test_a_row_a_day(read, slots):
    count = len(slots)
    days = [
        f"4711,2024-07-1{3 + day}," + ",".join(map(str, range(day * count, (day + 1) * count + 1)))
        for day in (0, 1)
    ]
    text = [",".join(["Meter", "Date", *slots, "Total"]), *days]
    assert read(text) == ("2024-07-13 00:00", list(range(2 * count)))


def test_a_row_a_day_across_the_clock_changes(read):
    header = "Date," + ",".join(f"HE{hour:02}" for hour in range(1, 26))
    for first, days in (
        ("2023-11-04", [[*range(24), ""], range(24, 49), [*range(49, 73), 0]]),
        ("2023-03-11", [range(24), range(24, 47), range(47, 71)]),
        ("2023-03-11", [range(24), [24, 25, "", *range(26, 47)], range(47, 71)]),
    ):
        dates = pd.date_range(first, periods=3)
        text = [
            header,
            *(",".join(map(str, [date.date(), *day])) for date, day in zip(dates, days, strict=True)),
        ]
        assert read(text, {"timezone": CHICAGO})[1] == list(range(73 if "-11-" in first else 71))


def test_numbered_columns_beside_full_stamps_are_no_hours(read):
    text = quarters(",".join(map(str, range(1, 25))), [",".join(["5"] * 24)] * 3)
    assert read(text, column="7") == ("2024-06-14 00:00", [5, 5, 5])


def test_midnight_closes_a_day_of_rows(read):
    text = ["Date,Time,kW", *(f"2024-07-1{3 + k // 24},{(k + 1) % 24}:00,{k}" for k in range(48))]
    assert read(text) == ("2024-07-13 00:00", list(range(48)))


def test_green_button_csv(read):
    text = ["Name,A CUSTOMER", 'Address,"1 MAIN ST, TOWN"', "Account Number,1234567890", ""]
    text += ["TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES"]
    text += [
        f"Electric usage,2024-05-20,00:{15 * k:02},00:{15 * k + 14},{kwh},kWh,$0.15,"
        for k, kwh in enumerate((2, 3, 2.5))
    ]
    text += ["Natural gas usage,2024-05-20,00:00,23:59,1.04,therms,$2.10,"]
    with pytest.warns(StudyWarning, match="says kwh.*scale = 4"):
        assert read(text) == ("2024-05-20 00:00", [8, 12, 10])


def green_button():
    def entry(own, content, related=""):
        links = f'<link rel="self" href="{own}"/>' + f'<link rel="related" href="{related}"/>' * bool(related)
        return f"<entry>{links}<content>{content}</content></entry>"

    entries = [
        entry(
            "Local/1",
            "<espi:LocalTimeParameters><espi:tzOffset>-21600</espi:tzOffset></espi:LocalTimeParameters>",
        )
    ]
    for number, flow, values in ((1, 1, (20, 30, 25)), (10, 19, (1, 2, 3))):
        kind = f"<flowDirection>{flow}</flowDirection>"
        kind += "<powerOfTenMultiplier>2</powerOfTenMultiplier><uom>72</uom>"
        readings = "".join(
            f"<IntervalReading><timePeriod><duration>900</duration><start>{1716181200 + 900 * k}</start>"
            f"</timePeriod><value>{value}</value></IntervalReading>"
            for k, value in enumerate(values)
        )
        meter = f"UsagePoint/7/MeterReading/{number}"
        entries += [
            entry(meter, "<espi:MeterReading/>", f"ReadingType/{number}"),
            entry(
                f"ReadingType/{number}", f'<ReadingType xmlns="http://naesb.org/espi">{kind}</ReadingType>'
            ),
            entry(
                f"{meter}/IntervalBlock/1",
                f'<IntervalBlock xmlns="http://naesb.org/espi">{readings}</IntervalBlock>',
            ),
        ]
    spaces = 'xmlns="http://www.w3.org/2005/Atom" xmlns:espi="http://naesb.org/espi"'
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<feed {spaces}>{"".join(entries)}</feed>'


def test_green_button_xml(read):
    text, time = green_button(), {"timezone": CHICAGO}
    assert read(text, time, column="delivered", file_unit="wh") == ("2024-05-20 00:00", [8, 12, 10])
    with pytest.warns(StudyWarning, match="scale = 0.004"):
        assert read(text, time, where={"flow": "received"})[1] == [0.4, 0.8, 1.2]
    with pytest.raises(InputError, match=r'where = \{"flow" = "delivered"\}'):
        read(text, time)
    with pytest.raises(InputError, match="not valid Green Button"):
        read(text[:-20])


def nem12():
    def day(date, values, quality="A"):
        return f"300,{date},{','.join(map(str, values))},{quality},,,20240120010203,"

    return [
        "100,NEM12,202401200102,MDP,RETAILER",
        "200,4001234567,E1B1Q1,1,E1,N1,77,KWH,30,",
        day(20240113, [1] * 48),
        day(20240114, [2, 0, *[2] * 46], "V"),
        *("400,1,1,A,,", "400,2,2,N,,", "400,3,48,S14,,"),
        "200,4001234567,E1B1Q1,1,E1,N1,78,KWH,15,",
        day(20240115, [3] * 96),
        "200,4001234567,E1B1Q1,2,B1,N1,77,KWH,30,",
        day(20240113, [0.25] * 48),
        "200,4001234567,E1B1Q1,3,Q1,,77,KVARH,30,",
        day(20240113, [0.5] * 48),
        "900",
    ]


def test_nem12(read):
    text = nem12()
    with pytest.warns(StudyWarning, match="1 gap.*30min from 2024-01-14 00:30"):
        assert read(text, column="E1", file_unit="kwh") == (
            "2024-01-13 00:00",
            [2] * 96 + [4] * 96 + [12] * 96,
        )
    with pytest.warns(StudyWarning, match="says kvarh"):  # Sydney is an hour ahead of the market in summer
        assert read(text[1:], {"timezone": "Australia/Sydney"}, unit="kvar") == ("2024-01-13 01:00", [1] * 48)
    with pytest.raises(InputError, match=r'E1, B1, as where = \{"suffix" = "E1"\}'):
        read([*text[:3], *text[9:]])
    with pytest.raises(InputError, match=r"line 3: not valid NEM12.*48 values"):
        read([*text[:2], text[2].replace("1,1,", "1,", 1)])


@pytest.mark.parametrize(
    ("heading", "factor"),
    [
        ("Usage (kWh)", 4),
        ("kWh delivered", 4),
        ("KWH_DEL", 4),
        ("Wh", 0.004),
        ("Power [W]", 0.001),
        ("MWh", 4000),
        ("Real energy in kilowatt-hours", 4),
    ],
)
def test_a_stated_unit_is_converted_once(read, heading, factor):
    text, expected = quarters(heading, [3, 1]), pytest.approx([3 * factor, factor])
    with pytest.warns(StudyWarning, match=f"converted.*scale = {factor:g};"):
        assert read(text)[1] == expected
    assert read(text, scale=factor)[1] == expected
    assert read(text, file_unit="kW")[1] == [3, 1]
    with pytest.warns(StudyWarning, match="was read as kw.*file_unit"):
        assert read(text, scale=7)[1] == [21, 7]


def test_other_statements_of_a_unit(read):
    with pytest.warns(StudyWarning, match="converted"):
        assert read(["Units:,kWh", *quarters("Value", [3, 1])])[1] == [12, 4]
    with pytest.warns(StudyWarning, match="converted"):
        assert read(quarters("GHI (Wh/m²)", [200, 100]), **SUN)[1] == [800, 400]
    for heading in ("Energy", "Feeder W"):
        with pytest.warns(StudyWarning, match="read as kw"):
            assert read(quarters(heading, [3, 1]))[1] == [3, 1]
    assert read(quarters("x", [3, 1]), file_unit="kwh", scale=10)[1] == [120, 40]


@pytest.mark.parametrize("label", ["start", "end"])
def test_registers(read, label):
    text = quarters("Register (kWh)", [5000, 5002, 5005, 5005, 5009])
    with pytest.warns(StudyWarning, match="cumulative register"):
        assert read(text, label=label) == ("2024-06-14 00:00", [8, 12, 0, 16])
    keys = {"cumulative": True, "label": label}
    with pytest.warns(StudyWarning, match="spread evenly"):
        assert read(quarters("x", [10, 11, "", "", 20, 21]), **keys)[1] == [4, 12, 12, 12, 4]
    for values in ([997, 998, 999, 0, 1, 2], [11, 12, 0, 14, 15, 16]):
        with pytest.warns(StudyWarning, match="falls at line|1 gap"):
            assert read(quarters("x", values), **keys)[1] == [4] * 5


def test_a_register_that_does_not_say_so(read):
    with pytest.warns(StudyWarning, match="was read as a cumulative register"):
        assert read(quarters("Meter reading (kWh)", [5000, 5002, 5005]))[1] == [8, 12]
    with pytest.warns(StudyWarning, match="cumulative = true"):
        read(quarters("kWh", [5000, 5002, 5005]), scale=4)
    rising = quarters("kWh", np.cumsum(np.arange(300) % 5))
    with pytest.raises(InputError, match="cumulative = true"):
        read(rising)
    assert read(rising, cumulative=False, scale=4)[1][:3] == [0, 4, 12]


@pytest.mark.parametrize("hole", [-9900, -7999, -6999, -32768, 32767, 65535, 9999, 99999.9, -99, -99.9])
def test_no_data_codes(read, hole):
    with pytest.warns(StudyWarning, match="1 gap"):
        assert read(quarters("kW", [100, hole, 102]))[1] == [100, 101, 102]
    assert read(quarters("kW", [hole - 5, hole, hole + 5]))[1][1] == hole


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
def test_readings_marked_as_bad(read, heading, good, bad):
    text = quarters(f"Load,{heading}", [f"1,{good}", f"0,{bad}", f"3,{good}"])
    with pytest.warns(StudyWarning, match=r"marks 1 reading|1 gap"):
        assert read(text)[1] == [1, 2, 3]


@pytest.mark.parametrize("headings", ["A,Quality,B,Quality", "A,A_quality,B,B_quality"])
def test_a_flag_is_its_own_columns(read, headings):
    text = quarters(headings, ["1,Good,5,Good", "0,Bad,9,Good", "3,Good,7,Good"])
    assert read(text, column="B")[1] == [5, 9, 7]
    with pytest.warns(StudyWarning, match=r"marks 1 reading|1 gap"):
        assert read(text, column="A")[1] == [1, 2, 3]


def test_unknown_flags_are_reported(read):
    with pytest.warns(StudyWarning, match=r'rows marked 0, 4 .*where = \{"QC" = "0"\}'):
        assert read(quarters("kW,QC", ["1,0", "0,4", "3,0"]))[1] == [1, 0, 3]


def test_where(read):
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
def test_time_format(read, header, spelling):
    times = pd.date_range("2024-02-03 22:00", periods=4, freq="h", tz="UTC")
    written = spelling.replace(" ", ";") if ";" in header else spelling
    text = [f"kW;{header}", *(f"{k};{time.strftime(written)}" for k, time in enumerate(times))]
    assert read(text, time_format=spelling) == ("2024-02-03 22:00", [0, 1, 2, 3])
    with pytest.raises(InputError, match=r"line 2: .* does not fit time_format"):
        read(text, time_format="%Y_%m_%d")


def test_time_format_knows_hour_24(read):
    text = ["t,kW", "2402242300,1", "2402242400,2", "2402250100,3"]
    assert read(text, time_format="%y%m%d%H%M") == ("2024-02-24 22:00", [1, 2, 3])


def test_header_row(read):
    text = ["1,2,3", "671,634,635", "5,6,0", "7,8,0"]
    assert read(text, header_row=2, column="634", step="1h")[1] == [6, 8]
    with pytest.raises(InputError, match="line 9 is not a header"):
        read(text, header_row=9)


def test_a_position_is_no_name(read):
    text = quarters("0.3,65.1,2", ["1,2,3", "4,5,6"])
    assert read(text, column=3)[1] == [2, 5]
    with pytest.raises(InputError, match='no column "651"'):
        read(text, column="651")
    with pytest.warns(StudyWarning, match="as the heading"):
        assert read(text, column=2)[1] == [3, 6]


def test_the_note_says_what_was_taken(load):
    (note,) = load(quarters("Usage (kWh)", [3, 1, 2]), {"start": "2024-06-14 00:15"}, file_unit="kwh").notes
    assert note == (
        'p.csv, column "Usage (kWh)": 3 rows of 15min from 2024-06-14 00:00 to 2024-06-14 00:45 '
        '(the file says kwh), as kw for load.a; first values, from line 3 ("1"): 4, 8'
    )


def cams(reference="Universal time (UT)", notes=3):
    return [
        "# Title: made up, in the layout of CAMS",
        f"# Time reference: {reference}",
        "# Summarization (integration) period: 0 year 0 month 0 day 0 h 15 min 0 s",
        "# 1. Observation period (ISO 8601)",
        "# 2. Clear sky GHI. Clear sky global irradiation (Wh/m2)",
        "# 3. GHI. Global irradiation at ground level (Wh/m2)",
        *(f"#{k}. Unused. Some 3 words on column {k} (0-1)" for k in range(4, 4 + notes)),
        "# Observation period;Clear sky GHI;GHI",
        "2023-06-14T10:00:00.0/2023-06-14T10:15:00.0;200.0000;100.0000",
        "2023-06-14T10:15:00.0/2023-06-14T10:30:00.0;220.0000;110.0000",
    ]


@pytest.mark.parametrize("notes", [0, 65])
def test_comments_give_the_headings_the_units_and_the_zone(read, notes):
    with pytest.warns(StudyWarning, match="says wh/m2"):
        found = read(cams(notes=notes), {"timezone": "Europe/Berlin"}, column="GHI", **SUN)
    assert found == ("2023-06-14 12:00", [400, 440])
    with pytest.warns(StudyWarning, match="solar time"):
        read(cams("True solar time (TST)", notes), column="GHI", file_unit="wh/m2", **SUN)


def test_a_downloads_numeric_labels_are_no_values(read):
    text = green_button().replace("<flowDirection>1<", "<flowDirection>0<")
    text = text.replace("</value>", "</value><ReadingQuality><quality>17</quality></ReadingQuality>")
    one_flow = text[: text.index('<entry><link rel="self" href="UsagePoint/7/MeterReading/10"')] + "</feed>"
    assert read(one_flow, file_unit="wh")[1] == [8, 12, 10]
    numbered = [line.replace(",E1,", ",11,") for line in nem12()]
    assert read(numbered[:3], file_unit="kwh")[1] == [2] * 48
    assert read([*numbered[:3], *numbered[9:]], column="11", file_unit="kwh")[1] == [2] * 48


def test_a_code_that_equals_an_elements_name_selects_no_rows(read):
    assert read(quarters("GHI,GHI source", ["1,A", "2,B", "3,A"]), column="GHI", **SUN)[1] == [1, 2, 3]


@pytest.mark.parametrize("time_column", [None, "ObservationTime(GMT)"])
def test_solaranywhere(read, time_column):
    text = [
        '0,Made up,NA,-5,40.0,-80.0,100,"Type: Timeseries / Averaging Method: End of Period"',
        "ObservationTime(LST),Global Horizontal Irradiance (GHI) W/m2,ObservationTime(GMT),Albedo",
        *(f"01/02/2023 {hour}:00,{hour},01/02/2023 {hour + 5}:00,0.6" for hour in (10, 11)),
    ]
    found = read(text, {"timezone": CHICAGO}, column="GHI", time_column=time_column, **SUN)
    assert found == ("2023-01-02 08:00", [10, 11])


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
def test_a_line_above_the_header_says_that_stamps_are_ends(read, line, ends):
    assert read([line, *quarters("kW", [1, 2])])[0] == ("2024-06-13 23:45" if ends else "2024-06-14 00:00")


def zipped(members):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def test_an_archives_files_are_told_by_their_content(read):
    day = "\n".join(nem12()[:3])
    for members in (
        {"NEM12#0001#MDP#RETAILER": day},
        {"out/": "", "out/meter.V01": day, "logo.png": bytes(range(256)), "readme.txt": "Your data"},
        {"january.zip": zipped({"13.mdff": day})},
    ):
        assert read(zipped(members), file_unit="kwh")[1] == [2] * 48
    with pytest.raises(InputError, match="not valid NEM12"):
        read(zipped({"NEM12#0001": day[:-90]}))


@pytest.mark.parametrize("headings", ["Pa,Qa,Qc", "Pa,Pc,Qc", "Pa,F1 Q_b,F1 Q_c", "Pa,Vc,QC"])
def test_the_kvar_of_phase_c_is_no_quality_code(read, headings):
    text = quarters(headings, ["610,1,204", "480,1,161", "655,1,192"])
    assert read(text, column="Pa")[1] == [610, 480, 655]


def test_small_kvar_beside_the_other_phases_and_true_codes(read):
    rows = ["6,1,192", "0,1,24", "8,1,192"]
    assert read(quarters("Pa,Qa,Qc", rows), column="Pa")[1] == [6, 0, 8]
    with pytest.warns(StudyWarning, match=r"marks 1 reading|1 gap"):
        assert read(quarters("Pa,Qa,Pa_QC", rows), column="Pa")[1] == [6, 7, 8]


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
        ("{0:%F %R} (UTC-05:00)", "15:00"),
        ("{0:%F %R} UTC-05:00", "15:00"),
    ],
)
def test_ranges_zones_and_odd_spaces_in_stamps(read, spelling, first):
    edges = pd.date_range("2023-06-14 10:00", periods=4, freq="h").to_pydatetime()
    text = ["MTU;kW", *(f"{spelling.format(edges[k], edges[k + 1])};{k}" for k in range(3))]
    assert read(text, {"timezone": "UTC"}) == (f"2023-06-14 {first}", [0, 1, 2])


def test_ranges_that_name_their_zone_only_where_the_clocks_change(read):
    hours = ["01:00 - 02:00 (CEST)", "02:00 (CEST) - 02:00 (CET)", "02:00 (CET) - 03:00", "03:00 - 04:00"]
    text = ["MTU,kW", *(f"29.10.2023 {hour},{k}" for k, hour in enumerate(hours))]
    assert read(text, {"timezone": "UTC"}) == ("2023-10-28 23:00", [0, 1, 2, 3])


@pytest.mark.parametrize("spare", ["-7999,-7999,0", "0", "12.5"])
def test_spare_channels_past_the_last_heading(read, spare):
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
def test_fields_that_are_out_of_place_are_refused(read, text):
    with pytest.raises(InputError, match="line 2: more fields than the header"):
        read(text, column="kW")


def test_rows_in_the_hour_that_the_clocks_skip(read):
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


def test_a_day_of_25_hours_outside_the_study(read):
    text = ["Date,HE,kW", *(f"2023-11-0{day},{k + 1},{k}" for day in (4, 5) for k in range(20 + day))]
    assert read(text, hours("2023-11-04", 2))[1] == [0, 1]


@pytest.mark.parametrize("dates_apart", [False, True])
def test_each_series_has_its_own_times(read, dates_apart):
    day, time = ("2024-06-14,", "Date,Time") if dates_apart else ("2024-06-14 ", "Time")
    short = [f"{day}01:00,200", f"{day}03:00,300", *["," * (1 + dates_apart)] * 4]
    text = [f"{time} A,A.KW,{time} B,B.KW", *(f"{day}0{k}:00,{k},{short[k]}" for k in range(6))]
    assert read(text, column="A.KW") == ("2024-06-14 00:00", list(range(6)))
    for keys in ({"column": "B.KW"}, {"column": "B.KW", "time_column": "Time B"}, {"time_column": "Time B"}):
        assert read(text, **keys) == ("2024-06-14 01:00", [200, 300])
    with pytest.raises(InputError, match="each have their own times"):
        read(text)


@pytest.mark.parametrize(
    ("change", "years"),
    [("01-31 17:00", (2012, 2003)), ("02-28 17:00", (2012, 2003)), ("03-31 19:00", (1999, 2003))],
)
def test_typical_months_that_were_joined_in_utc(read, change, years):
    change = pd.Timestamp(f"2019-{change}")
    times = pd.date_range(change.floor("D"), periods=48, freq="h")
    text = nsrdb(times, year=lambda time: years[time >= change])
    assert read(text, hours(times[0].replace(year=2025), 48), column="GHI", **SUN)[1] == codes(times[0], 48)


def test_a_leap_years_march_that_was_joined_in_utc(read):
    times = pd.date_range("2003-02-28", periods=17, freq="h")
    times = times.append(pd.date_range("2012-02-29 17:00", periods=12, freq="h"))
    values = read(nsrdb(times), hours("2025-02-28", 29), column="GHI", **SUN)[1]
    assert values == [code(time) for time in times]


@pytest.mark.parametrize(
    ("heading", "factor"),
    [
        ("inv1_ac_power_w__101", 0.001),
        ("inv1_w__101", 0.001),
        ("Active Power W avg", 0.001),
        ("ac_power_w", 0.001),
        ("Pac_W_2", 0.001),
        ("meter_kWhr_3", 4),
    ],
)
def test_a_unit_within_a_heading(read, heading, factor):
    with pytest.warns(StudyWarning, match="converted"):
        assert read(quarters(heading, [3000, 1000]))[1] == [3000 * factor, 1000 * factor]
    assert read(quarters("Main St W 12", [3, 1]))[1] == [3, 1]


def test_aemo(read):
    text = ["REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE"]
    text += [f"VIC1,2024/01/17 16:{5 * k:02}:00,{k}.5,70,TRADE" for k in (1, 2)]
    with pytest.warns(StudyWarning, match="says mw"):
        found = read(text, {"timezone": "Australia/Melbourne"}, column="TOTALDEMAND")
    assert found == ("2024-01-17 17:00", [1500, 2500])


@pytest.mark.parametrize("suffix", ["", ".kwh", "..kwh"])
@pytest.mark.parametrize("writer", ["to_csv", "to_parquet"])
def test_resstock(read, suffix, writer):
    column = f"out.electricity.total.energy_consumption{suffix}"
    times = pd.date_range("2018-07-01 00:15", periods=2, freq="15min")
    content = getattr(pd.DataFrame({"bldg_id": 7, "timestamp": times, column: [0.5, 0.25]}), writer)()
    with pytest.warns(StudyWarning, match="says kwh"):
        assert read(content, {"timezone": DENVER}, column=column) == ("2018-06-30 23:00", [2, 1])


INVERTER = {"applies_to": "PVSystem.a", "unit": "kw"}


def inverter(ahead_h=0, blank=lambda time: False):
    """Three days, blank at night and where `blank` says; and the true output."""
    times = pd.date_range("2024-06-14", periods=144, freq="30min")
    output = np.maximum(100 * np.sin((times.hour + times.minute / 60 - ahead_h - 6) * np.pi / 12), 0).round()
    rows = (f"{time},{'' if not kw or blank(time) else kw}" for time, kw in zip(times, output, strict=True))
    return ["time,kW", *rows], list(output)


@pytest.mark.parametrize("ahead_h", [0, 10])
@pytest.mark.parametrize("rows_absent", [False, True])
def test_an_inverter_is_blank_at_night(read, ahead_h, rows_absent):
    text, output = inverter(ahead_h)
    text = [row for row in text if not (rows_absent and row.endswith(","))]
    assert read(text, hours("2024-06-14", 72), **INVERTER)[1] == output
    with pytest.raises(InputError, match=r"max_gap|the rows cover"):  # a load does not sleep
        read(text, hours("2024-06-14", 72))


def test_an_inverter_sleeps_sooner_on_a_dull_day(read):
    times = pd.date_range("2024-01-10", periods=96, freq="30min")
    bright, dull = [2, *[90] * 14, 2], [2, *[20] * 10, 2]
    output = [0] * 16 + bright + [0] * 32 + dull + [0] * 20
    text = ["time,kW", *(f"{time},{kw or ''}" for time, kw in zip(times, output, strict=True))]
    assert read(text, **INVERTER)[1] == output


def test_an_inverters_outage_by_day_is_a_gap(read):
    with pytest.raises(InputError, match=r"no values for 4h from 2024-06-15 14:00"):
        read(inverter(blank=lambda time: time.day == 15 and time.hour >= 14)[0], **INVERTER)
    with pytest.warns(StudyWarning, match="taken as night.*14:00 is high"):  # no day shows that the sun is up
        read(inverter(blank=lambda time: time.hour >= 14)[0], **INVERTER)
