"""Recognises the tables that weather services and grid operators publish, and notes their conventions."""

import json
import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import pandas as pd

from dss_svr_plugin.errors import InputError
from dss_svr_plugin.profiles.meter_files import NEM_OFFSET_H
from dss_svr_plugin.profiles.numbers import matches, to_floats
from dss_svr_plugin.profiles.sheet import TEXT, Layout, Sheet, tidy

HEAD_ROWS = 100  # CAMS has the longest preamble, of about 70

_MOST_OFFSET_H = 14
_EPW_NAMES = """year month day hour minute data_source temp_air temp_dew relative_humidity
    atmospheric_pressure etr etrn ghi_infrared ghi dni dhi"""
_EPW_IRRADIANCE = {
    "ghi": "Global Horizontal Radiation",
    "dni": "Direct Normal Radiation",
    "dhi": "Diffuse Horizontal Radiation",
}
_EPW_NO_DATA = r"9999(\.0*)?"
_PVGIS = Layout(
    "PVGIS",
    label="start",
    offset_h=0,
    within_hour=True,
    units={"P": "w"} | dict.fromkeys(("G(i)", "G(h)", "Gb(i)", "Gb(n)", "Gd(i)", "Gd(h)", "Gr(i)"), "w/m2"),
)


def recognised(sheet: Sheet) -> Sheet:
    if sheet.header is not None:
        layout = None if sheet.layout.name else _layout([name.lower() for name in sheet.header], [], [])
        return replace(sheet, layout=layout) if layout else sheet
    head = [[cell.lower() for cell in row] for row in sheet.head(HEAD_ROWS)]
    if head and head[0][0] == "location" and (epw := _epw(sheet, head)):
        return epw
    for line, row in enumerate(head, 1):
        if layout := _layout(row, list(filter(any, head[: line - 1])), list(filter(any, head[line:]))):
            return replace(sheet, layout=replace(layout, header_row=line))
    return sheet


def _layout(header: list[str], above: list[list[str]], below: list[list[str]]) -> Layout | None:
    if not header:
        return None
    names = {re.sub(r"[ _]", "", name) for name in header}
    offset_h = _offset_h("".join(above[-1][3:4])) if above else None
    if header[0] == "observationtime(lst)" and offset_h is not None:
        details = " ".join(above[-1])
        return Layout(
            "SolarAnywhere",
            time_column=header[0],
            date_order="mdy",
            offset_h=offset_h,
            typical="typical" in details,
            within_hour="middle of period" in details,
        )
    if header[:2] == ["date (mm/dd/yyyy)", "time (hh:mm)"] and offset_h is not None:
        return Layout("TMY3", label="end", date_order="mdy", offset_h=offset_h, typical=True)
    site = next((dict(zip(*pair, strict=True)) for pair in pairwise(above) if "latitude" in pair[0]), None)
    if site and "time zone" in site and {"day", "hour"} <= names:
        # "Time Zone" is that of the stamps, which may be UTC; "Local Time Zone" is only the site's.
        offset_h = _offset_h(site["time zone"])
        remark = "the site's Time Zone is unreadable, so stamps are taken as local; set timezone"
        return Layout("NSRDB", offset_h=offset_h, within_hour=True, remarks=(remark,) * (offset_h is None))
    if {"month", "day", "hour"} <= names and any(name.startswith("acsystemoutput") for name in names):
        return Layout("PVWatts", label="start", typical=True)
    if header[0] in ("time", "time(utc)") and below and re.fullmatch(r"\d{8}:\d{4}", below[0][0]):
        return replace(_PVGIS, typical=header[0] == "time(utc)" and any("month" in row for row in above))
    if "settlementdate" in names and names & {"region", "regionid"} and names & {"totaldemand", "rrp"}:
        return Layout("AEMO", label="end", offset_h=NEM_OFFSET_H, units={"totaldemand": "mw"})
    energies = [name for name in header if re.search(r"\bout\..*\.energy_(consumption|savings)\b", name)]
    if energies and names & {"timestamp", "timestamp(est)"}:
        in_kwh = [name for name in energies if name.endswith(("consumption", "savings"))]
        return Layout("ResStock", label="end", offset_h=-5, units=dict.fromkeys(in_kwh, "kwh"))
    if names & {"operday", "ptypewz"} or {"deliverydate", "dstflag"} <= names or {"coast", "ercot"} <= names:
        zones = [name for name in header if name and not re.search("date|day|hour|flag|time|wh?\\b", name)]
        in_mw = names & {"coast", "houston"}
        return Layout(
            "ERCOT",
            date_order="mdy",
            zone="America/Chicago",
            units=dict.fromkeys(zones if in_mw else (), "mw"),
        )
    return None


def _offset_h(text: str) -> float | None:
    if not re.fullmatch(r"[-+]?\d\d?([.,]\d+)?", text):
        return None
    hours = float(text.replace(",", "."))
    return hours if abs(hours) <= _MOST_OFFSET_H else None


def _epw(sheet: Sheet, head: list[list[str]]) -> Sheet | None:
    """EnergyPlus's file has no headings. Its hour 1 is the first of the day, and minutes end in it."""
    names = _EPW_NAMES.split()
    last = next((line for line, row in enumerate(head, 1) if row[0] == "data periods"), None)
    if last is None or len(head[0]) < len(names):
        return None
    cells = pd.DataFrame(
        {
            key: sheet.numbers[key].text() if key in sheet.numbers else sheet.cells[key]
            for key in range(len(names))
        }
    ).iloc[last:]
    cells = cells[cells[0] != ""].copy()
    hourly = head[last - 1][2] in ("", "1")
    hours = to_floats(cells[3], ".") - (not hourly)
    cells[3] = pd.Series(hours, cells.index).astype(TEXT).fillna(cells[3])
    if hourly:
        cells[4] = pd.Series("0", cells.index, TEXT)
    for key in map(names.index, _EPW_IRRADIANCE):
        cells[key] = cells[key].mask(matches(cells[key], _EPW_NO_DATA), "NaN")
    from_pvgis = any("irradiance time offset" in cell for row in head[:last] for cell in row)
    remark = 'PVGIS may write EPW rows in UTC, whatever zone it states; if so, set timezone = "UTC"'
    layout = Layout(
        "EPW",
        label="end",
        offset_h=_offset_h(head[0][8]),
        typical=True,
        units=dict.fromkeys(_EPW_IRRADIANCE, "w/m2"),
        aliases=_EPW_IRRADIANCE,
        remarks=(remark,) * from_pvgis,
    )
    return Sheet(cells, sheet.name, header=tuple(names), layout=layout)


def read_pvgis_json(text: str, path: Path) -> Sheet:
    try:
        outputs = json.loads(text)["outputs"]
        frame = pd.DataFrame(outputs.get("hourly") or outputs["tmy_hourly"])
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"{path}: JSON other than PVGIS's hours; save the table as CSV, xlsx or Parquet"
        ) from None
    cells = tidy(frame.astype(TEXT).set_axis(range(frame.shape[1]), axis=1))
    return Sheet(
        cells, header=tuple(map(str, frame)), layout=replace(_PVGIS, typical="tmy_hourly" in outputs)
    )
