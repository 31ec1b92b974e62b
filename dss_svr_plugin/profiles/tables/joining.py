"""Joins the tables of several files or sheets, one under another."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import pandas as pd

from ...errors import InputError
from ..cells.headings import folded
from ..cells.sheet import TEXT, check_cells
from .table import Column, Table

_Key = tuple[str, str | None, int]  # a heading, its unit, and how many such came before
_DETAILS = ("units?|uom|einheit", "time.?(?:zone|reference|standard|system)|tz|zeitzone")


def joined(parts: Iterable[tuple[str, Table]], glob: Path, sheet_glob: str | None) -> Table:
    """Columns are matched by their headings. One that a part lacks is empty there, which makes a gap."""
    first: Table | None = None
    columns: dict[_Key, Column] = {}
    frames: list[pd.DataFrame] = []
    remarks: list[str] = []
    rows = 0
    for name, table in parts:
        first = first or table
        if _conventions(table) != _conventions(first):
            raise InputError(
                f"{table.where}: its format, zone or unit is not that of {first.where}; narrow the glob"
            )
        keyed = _by_key(table)
        columns = columns | {key: column for key, column in keyed.items() if key not in columns}
        rows += len(table.columns[0].cells)
        check_cells(rows * len(columns), glob)
        places = table.columns[0].cells.index.astype(TEXT) + f" of {name}"
        numbers = {key: number for number, key in enumerate(columns)}
        frames.append(pd.DataFrame({numbers[key]: each.cells.array for key, each in keyed.items()}, places))
        remarks += [f"{name}: {remark}" for remark in table.remarks]
    assert first is not None
    cells = pd.concat(frames).astype(TEXT).fillna("")
    taken = max(column.position for column in first.columns) - len(first.columns)
    whole = [
        replace(
            column, content=cells[k], position=column.position if k < len(first.columns) else taken + k + 1
        )
        for k, column in enumerate(columns.values())
    ]
    where = f'{glob}, sheets "{sheet_glob}"' if sheet_glob else str(glob)
    return Table(
        where, replace(first.sheet, name=sheet_glob or ""), tuple(whole), tuple(remarks[:5]), first.preamble
    )


def _by_key(table: Table) -> dict[_Key, Column]:
    seen: Counter[tuple[str, str | None]] = Counter()
    keyed = {}
    for column in table.columns:
        heading = folded(column.name), column.unit
        keyed[*heading, seen[heading]] = column
        seen[heading] += 1
    return keyed


def _conventions(table: Table) -> object:
    """What the first part settles for all."""
    download = table.sheet.download
    return download.name, download.offset_h, download.label, [table.detail(key) for key in _DETAILS]
