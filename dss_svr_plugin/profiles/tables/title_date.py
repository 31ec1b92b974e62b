"""A day's report, whose date stands once above its table."""

import re
from collections.abc import Sequence

import pandas as pd

from ..cells.dates import CLOCK_ONLY, DATE, STAMP
from ..cells.headings import folded
from ..cells.sheet import TEXT
from .table import Column

# What comes before a date that is the report's own, and not that of its rows.
_ISSUED = (
    r"(?i)emisi|issu|generat(ed|ion:)|creat|export|updat|print|publi|download|posted|\brun\b|erstellt|stand\b"
)
_NUMERIC_DATE = r"(?:19|20)\d{6}(?:\d{4,6})?|[3-5]\d{4}(?:\.\d+)?|\d{10}(?:\d{3})?"


def with_title_date(columns: list[Column], preamble: Sequence[Sequence[str]]) -> list[Column]:
    """With a column of that date, if the rows have none of their own and the title gives just one."""
    days = {day for line in preamble for day in _days_in(line)}
    if len(days) != 1 or any(map(_holds_dates, columns)):
        return columns
    dates = pd.Series(days.pop(), columns[0].cells.index, TEXT)
    return [*columns, Column(max(column.position for column in columns) + 1, "date", (), None, dates)]


def _days_in(line: Sequence[str]) -> list[str]:
    text, days, start = " ".join(line), [], 0
    for found in re.finditer(rf"(?<![\d.])(?:{DATE})(?!\d)", text):
        if not re.search(_ISSUED, text[start : found.start()]):
            days.append(found[0])
        start = found.end()
    return days


def _holds_dates(column: Column) -> bool:
    name = folded(column.name)
    if name in ("day", "doy", "month") or (re.search("date|time", name) and column.mostly(_NUMERIC_DATE)):
        return True
    return column.mostly(STAMP) and not column.mostly(CLOCK_ONLY)
