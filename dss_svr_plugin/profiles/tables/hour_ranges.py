"""Hours that are written as ranges with no minutes, as "21 - 22" or "21h-22h"."""

import re
from dataclasses import replace

import pandas as pd

from ..cells.sheet import TEXT, Numbers
from .table import Column

# The letters mark the hour that repeats. A date may come first.
_RANGE = r"(\S{6,10},? )?(\d\d?) ?[hHaAbB]? ?[-–] ?(\d\d?) ?[hHaAbB]?(?: ?Uhr)?"
_HEADING = r"(?i)^$|h(ou)?r|hor|tim|tunti|stund|zeit|heure|uur|period|interval|dat|delivery|product"


def as_clock_range(text: str) -> str | None:
    """With minutes, as "21:00 - 22:00". None unless the range is one hour long."""
    found = re.fullmatch(_RANGE, text)
    if not found or int(found[2]) > 23 or int(found[3]) not in (int(found[2]) + 1, int(found[2]) - 23):
        return None
    return f"{found[1] or ''}{int(found[2]):02}:00 - {int(found[3]):02}:00"


def with_clock_ranges(column: Column) -> Column:
    """The heading must speak of time, since a line between two buses is named so too."""
    if (
        isinstance(column.content, Numbers)
        or not re.search(_HEADING, column.name)
        or not column.mostly(_RANGE)
    ):
        return column
    codes, texts = pd.factorize(column.cells)
    ranges = [as_clock_range(text) for text in texts]
    if 2 * ranges.count(None) > len(ranges):
        return column
    spelled = pd.array([each or text for each, text in zip(ranges, texts, strict=True)], TEXT)
    return replace(column, content=pd.Series(spelled[codes], column.cells.index))
