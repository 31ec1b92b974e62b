"""EnergyPlus's weather files."""

import pandas as pd

from ..cells.numbers import matches, to_floats
from ..cells.sheet import TEXT, Download, Sheet
from .header import stated_offset_h

_EPW_NAMES = """year month day hour minute data_source temp_air temp_dew relative_humidity
    atmospheric_pressure etr etrn ghi_infrared ghi dni dhi"""
_EPW_IRRADIANCE = {
    "ghi": "Global Horizontal Radiation",
    "dni": "Direct Normal Radiation",
    "dhi": "Diffuse Horizontal Radiation",
}
_EPW_NO_DATA = r"9999(\.0*)?"


def read_epw(sheet: Sheet, head: list[list[str]]) -> Sheet | None:
    """The file has no headings. Its hour 1 is the first of the day, and the minutes end within that hour."""
    names = _EPW_NAMES.split()
    last = next((line for line, row in enumerate(head, 1) if row[0] == "data periods"), None)
    if last is None or head[0][0] != "location" or len(head[0]) < len(names):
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
    download = Download(
        "EPW",
        label="end",
        offset_h=stated_offset_h(head[0][8]),
        typical=True,
        units=dict.fromkeys(_EPW_IRRADIANCE, "w/m2"),
        aliases=_EPW_IRRADIANCE,
        remarks=(remark,) * from_pvgis,
    )
    return Sheet(cells, sheet.name, header=tuple(names), download=download)
