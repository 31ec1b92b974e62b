"""The hourly series and typical years of the European Commission's PVGIS, as CSV or JSON."""

import json
import re
from dataclasses import replace
from pathlib import Path

import pandas as pd

from ...errors import InputError
from ..cells.sheet import TEXT, Download, Sheet, tidy
from .header import Header

_PVGIS = Download(
    "PVGIS",
    label="start",
    offset_h=0,
    within_hour=True,
    units={"P": "w"} | dict.fromkeys(("G(i)", "G(h)", "Gb(i)", "Gb(n)", "Gd(i)", "Gd(h)", "Gr(i)"), "w/m2"),
)


def pvgis(header: Header) -> Download | None:
    if header.cells[0] not in ("time", "time(utc)") or not re.fullmatch(
        r"\d{8}:\d{4}", header.first_cell_below
    ):
        return None
    return replace(
        _PVGIS, typical=header.cells[0] == "time(utc)" and any("month" in row for row in header.above)
    )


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
        cells, header=tuple(map(str, frame)), download=replace(_PVGIS, typical="tmy_hourly" in outputs)
    )
