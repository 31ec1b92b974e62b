"""An untidy file gives what the clean one gives, or a message that names the key to set."""

import gzip
from datetime import time

import numpy as np
import openpyxl
import pandas as pd
import pytest

from dss_svr_plugin.errors import InputError, StudyWarning
from dss_svr_plugin.profiles import load_profiles
from dss_svr_plugin.scenario import Scenario

pytestmark = pytest.mark.filterwarnings("error")

TIMES = pd.date_range("2019-06-12 22:00", periods=16, freq="15min")
KW = 980.25 + 12.5 * np.arange(16)
FRAME = pd.DataFrame({"time": TIMES, "Wärme": KW, "other": 1})
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, *ROWS = CLEAN.splitlines()


@pytest.fixture
def read(tmp_path):
    def read(content=None, name="p.csv", **keys):
        if content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        profile = {"file": tmp_path / name, "column": "wärme", "applies_to": "Load.a", "unit": "kw"} | keys
        profiles = load_profiles(Scenario(feeder={"master": "m.dss"}, profiles=[profile]), ["load.a"])
        return pd.Series(profiles.drives[0].values, profiles.clock.times)

    return read


def assert_clean(series):
    assert list(series.index) == list(TIMES)
    assert list(series) == list(KW)


def table(header, row):
    return "\n".join([header, *(row(stamp, float(kw)) for stamp, kw in zip(TIMES, KW, strict=True))])


def serial(stamp):
    return (stamp - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")


LAYOUTS = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850", "mac_roman")
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": table("date time Wärme", lambda t, kw: f"{t}    {kw}"),
    "declared": "sep=;\n" + CLEAN.replace(",", ";"),
    "quoted lines": "\n".join(f'"{line}"' for line in CLEAN.splitlines()),
    "quoted commas": table("time,Wärme", lambda t, kw: f'{t},"{kw}"'.replace(".", ",")),
    "thousands": table("time,Wärme", lambda t, kw: f'{t},"{kw:,}"'),
    "dotted thousands": table("time;Wärme", lambda t, kw: f"{t};{kw:_}".replace(".", ",").replace("_", ".")),
    "swiss thousands": table("time;Wärme", lambda t, kw: f"{t};{kw:_} kW".replace("_", "'")),
    "title": f'Site 5" pipe, north; 2019\nExported,2024-01-31 10:00\nRows,16\n\n{CLEAN}',
    "units row": "\n".join([HEADER, ",kW,-", *ROWS]),
    "group row": f",Meter 1,Meter 2\n{CLEAN}",
    "unit in heading": CLEAN.replace("Wärme", " WÄRME [kW] "),
    "empty rows and totals": "\n".join([HEADER, *ROWS[:4], "", ",,", *ROWS[4:], "Total,17184,16", "End"]),
    "header repeated": "\n".join([HEADER, *ROWS[:4], HEADER, *ROWS[4:]]),
    "newest first": "\n".join([HEADER, *ROWS[::-1]]),
    "shuffled": "\n".join([HEADER, *ROWS[1::2], *ROWS[::2]]),
    "index and time last": FRAME.iloc[:, ::-1].to_csv(),
    "date and time": table("Date,Time,Wärme", lambda t, kw: f"{t:%m/%d/%Y,%I:%M %p},{kw}"),
    "date once a day": table(
        "Date,Time,Wärme", lambda t, kw: f"{t.date() if t in TIMES[::8] else ''},{t:%H:%M},{kw}"
    ),
    "date and hhmm": table("Date,Time,Wärme", lambda t, kw: f"{t:%Y%m%d,%H%M},{kw}"),
    "parts": table("Year,Month,Day,Hour,Minute,Wärme", lambda t, kw: f"{t:%Y,%m,%d,%H,%M},{kw}"),
    "start and end": table("End,Start,Wärme", lambda t, kw: f"{t + TIMES.freq},{t},{kw}"),
    "range": table("time,Wärme", lambda t, kw: f"{t:%d.%m.%Y %H:%M}-{t + TIMES.freq:%H:%M},{kw}"),
    "long range": table("time,Wärme", lambda t, kw: f"{t} - {t + TIMES.freq},{kw}"),
    "serial": table("time,Wärme", lambda t, kw: f"{serial(t):.5f},{kw}"),
    "unix": table("timestamp,Wärme", lambda t, kw: f"{t.timestamp() * 1000:.0f},{kw}"),
    "jitter": table("time,Wärme", lambda t, kw: f"{t + pd.Timedelta(seconds=int(kw) % 7 - 3)},{kw}"),
    "tags": table("Tag,Time,Value", lambda t, kw: f"Wärme,{t},{kw}\nOther,{t},7"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(read, name):
    assert_clean(read(LAYOUTS[name]))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S.000Z", "%Y-%m-%d %H:%M:%S-05:00", "%Y/%m/%d %H:%M", "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p", "%d.%m.%y %H.%M", "%d-%b-%y %H:%M:%S", "%A, %B %d, %Y %I:%M %p",
        "%d%b%Y:%H:%M:%S", "%a %b %d %H:%M:%S %Y", "%Y%m%d%H%M", "%Y%m%dT%H%M%S", "%H:%M %d/%m/%Y",
        "%d juin %Y %Hh%M", "%d. Juni %Y, %H:%M Uhr", "%Y-%m-%d %H:%M CEST", "%Y-%m-%d %H:%M:%S -0500",
    ],
)  # fmt: skip
def test_date_spellings(read, spelling):
    assert_clean(read(table("time;Wärme", lambda t, kw: f"{t.strftime(spelling)};{kw}")))


def test_day_or_month_first(read):
    text = "time,Wärme\n01/02/2019 00:00,1\n01/02/2019 12:00,2\n"
    with pytest.raises(InputError, match=r'line 2.*"dmy" \(01 February 2019\).*"mdy" \(02 January 2019\)'):
        read(text)
    assert read(text, date_order="mdy").index[0] == pd.Timestamp("2019-01-02")
    with pytest.warns(StudyWarning, match='date_order = "dmy"'):
        assert read(f"{text}02/02/2019 00:00,3").index[0] == pd.Timestamp("2019-02-01")


def test_decimal_or_thousands(read):
    text = "time;Wärme\n2019-01-01 00:00;1,234\n2019-01-01 01:00;987\n"
    for doubtful in (text, text.replace(",", ".")):
        with pytest.raises(InputError, match=r"line 2.*set decimal"):
            read(doubtful)
    assert list(read(text, decimal=",")) == [1.234, 987]
    assert list(read(text, decimal=".")) == [1234, 987]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no rows"),
        (bytes(range(256)) * 4, "not a text file"),
        (b"PAR1 cut short", "not a readable Parquet"),
        (b"PK\x03\x04 cut short", "not a readable .xlsx"),
        (b"\xd0\xcf\x11\xe0", "save it as plain .xlsx"),
        ("<html><table>", "HTML"),
        (CLEAN.replace("Wärme", "Warme"), 'did you mean "Warme"'),
        (CLEAN.replace("Wärme", "Wärme_a"), "no column"),
        (CLEAN.replace("other", "Wärme"), "column = 2"),
        (CLEAN.replace(".", ","), "line 2: more fields than the header"),
        (CLEAN.replace("06-13 00:15", "06-31 00:15"), "line 11.*not a date"),
        (CLEAN.replace("00:15:00", "25:15:00"), "line 11.*no valid time"),
        (table("utc,local,Wärme", lambda t, kw: f"{t},{t + 8 * TIMES.freq},{kw}"), "time_column"),
        ("Wärme\n1\n2\n", 'step = "15min"'),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=rf"p\.csv.*{message}"):
        read(content)


@pytest.mark.parametrize(
    "text", ["0.5\n0.25\n1\n", "mult\r\n0,5\r\n0,25\r\n1\r\n", "50%\n25%\n100%", "0.5,\n.25,\n1,"]
)
def test_a_bare_column(read, text):
    series = read(text, column=None, step="1h", start="2019-06-12T06:00")
    assert series.to_dict() == dict(
        zip(pd.date_range("2019-06-12 06:00", periods=3, freq="h"), [0.5, 0.25, 1], strict=True)
    )


def test_a_bare_column_keeps_the_place_of_a_bad_row(read):
    with pytest.warns(StudyWarning, match=r'line 2 \("oops"\)'):
        assert list(read("1\noops\n3\n4\n", column=None, step="1h")) == [1, 2, 3, 4]
    for text, message in (("approx 0.5\n2\n3\n", "as the heading"), ("\n2\n3\n", "line 1 has no value")):
        with pytest.warns(StudyWarning, match=message):
            assert list(read(text, column=None, step="1h")) == [2, 3]


def test_other_loadshape_files(read):
    assert list(read(np.float32([0.5, 0.25]).tobytes(), "p.sng", column=None, step="1h")) == [0.5, 0.25]
    assert list(read("0.5, 0.1\n0.7, 0.2\n", column=2, step="1h")) == [0.1, 0.2]
    hours = read("hour,Wärme\n0,5\n0.5,6\n1,7\n", start="2019-06-12T06:00")
    assert (hours["2019-06-12 06:30"], len(hours)) == (6, 3)
    with pytest.raises(InputError, match="one number or two"):
        read("12,5\n13,7\n", column=None, step="1h")


def test_a_row_a_day(read):
    header = ",".join(["Date", *(f"{hour}:00" for hour in range(1, 25)), "Total"])
    days = [",".join([f"2019-06-1{day}", *map(str, range(24 * day, 24 * day + 25))]) for day in (0, 1)]
    series = read("\n".join([header, *days]), column=None, label="end")
    assert (list(series), series.index[0]) == (list(range(48)), pd.Timestamp("2019-06-10"))


def test_parquet(read, tmp_path):
    zoned = FRAME.assign(time=TIMES.tz_localize("Asia/Kolkata"))
    for frame in (FRAME, FRAME.set_index("time"), FRAME.astype(str), zoned):
        frame.to_parquet(tmp_path / "p.parquet")
        assert_clean(read(name="p.parquet"))


def test_workbooks(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the export", 2019])
    sheet = book.create_sheet("June")
    for row in (["Meter report"], [], [None, "Date", "Time", "Wärme"]):
        sheet.append(row)
    for stamp, kw in zip(TIMES, KW, strict=True):
        sheet.append([None, stamp.date(), time(stamp.hour, stamp.minute), kw])
    book.save(tmp_path / "p.xlsx")
    assert_clean(read(name="p.xlsx"))
    book.copy_worksheet(sheet)["D4"] = 0
    book.save(tmp_path / "p.xlsx")
    with pytest.raises(InputError, match='sheet = "June"'):
        read(name="p.xlsx")
    assert_clean(read(name="p.xlsx", sheet="june"))
