"""Tells which known download a sheet is, if any."""

from dataclasses import replace

import numpy as np

from ..cells.sheet import HEAD_ROWS, Sheet
from .aemo import aemo
from .epw import read_epw
from .ercot import ercot
from .header import Header
from .markets import caiso, day_ahead_europe, miso, nyiso, omie, pjm, spp
from .nsrdb import nsrdb
from .pvgis import pvgis
from .pvwatts import pvwatts
from .resstock import resstock
from .solaranywhere import solaranywhere
from .tmy3 import tmy3

_RECOGNISERS = (
    *(solaranywhere, tmy3, nsrdb, pvwatts, pvgis, resstock),
    *(aemo, ercot, caiso, day_ahead_europe, miso, nyiso, omie, pjm, spp),
)


def recognised(sheet: Sheet) -> Sheet:
    """The sheet, with what its publisher's format settles."""
    if sheet.download.name:
        return sheet
    rows = [sheet.header] if sheet.header else sheet.rows(np.arange(min(HEAD_ROWS, len(sheet.cells))))
    head = [[cell.lower() for cell in row] for row in rows]
    if epw := read_epw(sheet, head):
        return epw
    filled = {line: row for line, row in enumerate(head, 1) if any(row)}
    lines = list(filled.values())
    for k, (line, row) in enumerate(filled.items()):
        header = Header(row, lines[:k], lines[k + 1][0] if k + 1 < len(lines) else "")
        for recognise in _RECOGNISERS:
            if download := recognise(header):
                return replace(sheet, download=replace(download, header_row=line))
    return sheet
