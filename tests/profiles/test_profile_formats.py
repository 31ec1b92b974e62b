"""An untidy file gives what the clean one gives, or a message that names the key to set."""

import gzip
import io
import zipfile
from datetime import time

import numpy as np
import openpyxl
import pandas as pd
import pytest
from profile_samples import KW, TIMES, assert_clean, nem12, read, read_series, table

from dss_svr_plugin.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")


def zipped(members):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def test_an_archives_files_are_told_by_their_content():
    day = "\n".join(nem12()[:3])
    for members in (
        {"NEM12#0001#MDP#RETAILER": day},
        {"out/": "", "out/meter.V01": day, "logo.png": bytes(range(256)), "readme.txt": "Your data"},
        {"january.zip": zipped({"13.mdff": day})},
    ):
        assert read(zipped(members), file_unit="kwh")[1] == [2] * 48
    with pytest.raises(InputError, match="not valid NEM12"):
        read(zipped({"NEM12#0001": day[:-90]}))


FRAME = pd.DataFrame({"time": TIMES, "Wärme": KW, "other": 1})
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, *ROWS = CLEAN.splitlines()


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
def test_layouts(name):
    assert_clean(read_series(LAYOUTS[name]))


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
def test_refusals(content, message):
    with pytest.raises(InputError, match=rf"p\.csv.*{message}"):
        read_series(content)


def test_other_loadshape_files(tmp_path):
    np.float32([0.5, 0.25]).tofile(tmp_path / "p.sng")
    assert list(read_series(tmp_path / "p.sng", column=None, step="1h")) == [0.5, 0.25]
    assert list(read_series("0.5, 0.1\n0.7, 0.2\n", column=2, step="1h")) == [0.1, 0.2]
    hours = read_series("hour,Wärme\n0,5\n0.5,6\n1,7\n", start="2019-06-12T06:00")
    assert (hours["2019-06-12 06:30"], len(hours)) == (6, 3)
    with pytest.raises(InputError, match="one number or two"):
        read_series("12,5\n13,7\n", column=None, step="1h")


def test_parquet(tmp_path):
    zoned = FRAME.assign(time=TIMES.tz_localize("Asia/Kolkata"))
    for frame in (FRAME, FRAME.set_index("time"), FRAME.astype(str), zoned):
        frame.to_parquet(tmp_path / "p.parquet")
        assert_clean(read_series(tmp_path / "p.parquet"))


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the export", 2019])
    sheet = book.create_sheet("June")
    for row in (["Meter report"], [], [None, "Date", "Time", "Wärme"]):
        sheet.append(row)
    for stamp, kw in zip(TIMES, KW, strict=True):
        sheet.append([None, stamp.date(), time(stamp.hour, stamp.minute), kw])
    book.save(tmp_path / "p.xlsx")
    assert_clean(read_series(tmp_path / "p.xlsx"))
    book.copy_worksheet(sheet)["D4"] = 0
    book.save(tmp_path / "p.xlsx")
    with pytest.raises(InputError, match='sheet = "June"'):
        read_series(tmp_path / "p.xlsx")
    assert_clean(read_series(tmp_path / "p.xlsx", sheet="june"))
