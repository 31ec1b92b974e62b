"""A hosting table as the terminal shows it."""

import pandas as pd

from ..studies.hosting.breach import Limit
from ..studies.hosting.options import CRITERIA

_HEADER = ("Bus", "kW", "Limited by", "Where", "When", "Value")
_UNITS: dict[str, str] = {Limit.UNBALANCE: "%", Limit.IMPORT: " kW", Limit.EXPORT: " kW"}
_UNITS.update((limit, criterion.unit) for limit, criterion in CRITERIA.items())
MOST_ROWS = 200  # more would scroll the warnings out of sight


def criterion_columns(table: pd.DataFrame) -> list[str]:
    return [column for name in ("limits", *CRITERIA) if (column := f"{name}_kw") in table]


def by_bus(table: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    """The header, and a row for each bus."""
    criteria = criterion_columns(table)
    return [*_HEADER, *criteria], [
        [
            row["bus"],
            f"{row['kw']:,.6g}",
            row["limited_by"],
            _shown(row["location"], "{}"),
            _shown(row["time"], "{:%Y-%m-%d %H:%M}"),
            _shown(row["v_pu"], "{:.4f} pu")
            or _shown(row["loading_pct"], "{:.1f}%")
            or _shown(row.get("value"), "{:,.2f}" + _unit(row["limited_by"])),
            *(_shown(row[column], "{:,.6g}") for column in criteria),
        ]
        for row in table.to_dict("records")
    ]


def compared(table: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    """The header and rows of a table whose columns are each control's `kw` and `limited_by`."""
    pairs = zip(table.columns.get_level_values(0), table.columns.get_level_values(1), strict=True)
    names = [f"{control} kW" if key == "kw" else "Limited by" for control, key in pairs]
    cells = [
        [cell if isinstance(cell, str) else f"{cell:,.6g}" for cell in row] for row in table.itertuples()
    ]
    return ["Bus", *names], cells


def _unit(limited_by: str) -> str:
    return _UNITS.get(limited_by, "")


def _shown(value: str | float | pd.Timestamp | None, form: str) -> str:
    return "" if pd.isna(value) else form.format(value)
