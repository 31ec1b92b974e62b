"""Made-up profile files, and short ways to read them."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pytest

from dss_svr_plugin.profiles import load_profiles
from dss_svr_plugin.scenario import Scenario

ELEMENTS = ["load.671", "load.634a", "pvsystem.roof", "vsource.source", "regcontrol.r1", "regcontrol.r2"]
ELEMENTS += ["capacitor.c1", "capacitor.c2"]
ZURICH = "Europe/Zurich"


def rows(values, freq="15min", **columns):
    times = pd.date_range("2019-06-12", periods=len(values), freq=freq)
    return pd.DataFrame({"time": times, "x": values, **columns})


def first(profiles):
    return pytest.approx(list(profiles.drives[0].values))


def driven(profiles):
    return {
        (name, drive.quantity): list(drive.values) for drive in profiles.drives for name in drive.elements
    }


CHICAGO, DENVER, LONDON = "America/Chicago", "America/Denver", "Europe/London"
YEAR = pd.date_range("2019-01-01", periods=8760, freq="h")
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


LONG_DAY, SHORT_DAY = [1, 2, 2, *range(3, 25)], [1, 2, *range(4, 25)]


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


TIMES = pd.date_range("2019-06-12 22:00", periods=16, freq="15min")
KW = 980.25 + 12.5 * np.arange(16)


def assert_clean(series):
    assert list(series.index) == list(TIMES)
    assert list(series) == list(KW)


def table(header, row):
    return "\n".join([header, *(row(stamp, float(kw)) for stamp, kw in zip(TIMES, KW, strict=True))])


def load_content(content, time, profiles, elements):
    """The profiles of one file, whose content is bytes, text, a list of lines or a frame; or of a path."""
    if isinstance(content, pd.DataFrame):
        content = content.to_csv(index=False)
    if isinstance(content, list):
        content = "\r\n".join(content) + "\r\n"
    with TemporaryDirectory() as folder:
        file = content if isinstance(content, Path) else Path(folder, "p.csv")
        if file is not content:
            file.write_bytes(content.encode() if isinstance(content, str) else content)
        entries = [{"file": file, "applies_to": elements[0], "unit": "kw"} | keys for keys in profiles]
        return load_profiles(
            Scenario(feeder={"master": "m.dss"}, time=dict(time), profiles=entries), elements
        )


def load(content, *profiles, **time):
    return load_content(content, time, profiles or [{}], ELEMENTS)


def load_one(content, time=(), **keys):
    return load_content(content, time, [keys], ["load.a", "pvsystem.a"])


def read(content, time=(), **keys):
    """The first step's start, and the values. Irradiance is given back in W/m2."""
    profiles = load_one(content, time, **keys)
    values = profiles.drives[0].values * (1000 if keys.get("unit") == "w/m2" else 1)
    return f"{profiles.clock.times[0]:%Y-%m-%d %H:%M}", list(values.round(6))


def read_series(content, **keys):
    profiles = load_one(content, **{"column": "wärme"} | keys)
    return pd.Series(profiles.drives[0].values, profiles.clock.times)
