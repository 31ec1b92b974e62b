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
_TIME_OF_DAY = r"\b(hours?|hr|he|stunde|interval|periodo?)\b"
_NUMERIC_DATE = r"(?:19|20)\d{6}(?:\d{4,6})?|[3-5]\d{4}(?:\.\d+)?|\d{10}(?:\d{3})?"


def with_title_date(columns: list[Column], preamble: Sequence[Sequence[str]]) -> list[Column]:
    """With a column of that date, if the rows have none of their own and the title gives just one."""
    days = days_in(preamble)
    if len(days) != 1 or any(map(_holds_dates, columns)):
        return columns
    dates = pd.Series(days.pop(), columns[0].cells.index, TEXT)
    return [*columns, Column(max(column.position for column in columns) + 1, "date", (), None, dates)]


def as_title(name: str) -> list[list[str]]:
    """A file's or a sheet's name, with a date such as 20240723 spelled out."""
    spelled = re.sub(r"(?<!\d)(20\d\d)_?(0[1-9]|1[012])_?([0-3]\d)(?!\d)", r"\1-\2-\3", name)
    return [[spelled.replace("_", " ")]]


def has_times_of_day(columns: list[Column]) -> bool:
    return any(c.mostly(CLOCK_ONLY) or re.search(_TIME_OF_DAY, folded(c.name)) for c in columns)


def days_in(title: Sequence[Sequence[str]]) -> set[str]:
    return {day for line in title for day in _days_in_line(line)}


def _days_in_line(line: Sequence[str]) -> list[str]:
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
