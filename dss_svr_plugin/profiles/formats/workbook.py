"""Reads an xlsx workbook's sheets as text cells."""

import io
import re
import warnings
from datetime import date, datetime, time, timedelta
from pathlib import Path

import pandas as pd

from ...errors import InputError
from ..cells.sheet import TEXT, Sheet, check_cells, tidy
from .delimited import read_delimited


def read_workbook(raw: bytes, path: Path, decimal: str | None) -> list[Sheet]:
    import openpyxl  # slow to import, and most studies never need it

    sheets = []
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            for page in openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True).worksheets:
                page.reset_dimensions()  # many exporters state them wrongly
                rows: list[list[str]] = []
                width = 0
                for row in page.iter_rows(values_only=True):
                    rows.append([_cell_text(value) for value in row])
                    width = max(width, len(row))
                    check_cells(width * len(rows), path)
                if not any(map(any, rows)):
                    continue
                if any(any(row[1:]) for row in rows):
                    cells = tidy(pd.DataFrame(rows, dtype=TEXT))
                else:  # a CSV opened with the wrong separator has whole lines in column A
                    cells = read_delimited("\n".join("".join(row) for row in rows), path, decimal).cells
                sheets.append(Sheet(cells, page.title, hidden=page.sheet_state != "visible"))
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise
        raise InputError(
            f"{path}: not a readable .xlsx workbook ({error}); save it as .xlsx or CSV"
        ) from None
    if not sheets:
        raise InputError(f"{path}: the workbook is empty; export it again")
    return sheets


def _cell_text(value: object) -> str:
    if isinstance(value, datetime) and value.year > 1900:
        return value.isoformat(" ")
    if isinstance(value, datetime):  # how Excel holds a time of day from 24:00 on
        value = value - datetime(1899, 12, 31)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, float):
        # A fourth decimal keeps a true 1.234 from looking like grouped thousands.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value)).removesuffix(".0")
    return "" if value is None else str(value)
