"""A table with its stamps read, and its other columns sorted into values, flags and units."""

import re

import numpy as np
import pandas as pd

from ...scenario import Recording, Time
from ..cells.dates import Ints
from ..cells.headings import folded
from ..cells.numbers import MONEY, NUMBER, STATE
from ..tables.quality import is_flag
from ..tables.table import Column, Table
from ..timestamps.intervals import Intervals
from ..timestamps.time_columns import read_stamps

UNITS_HEADING = (
    r"units?|uom|einheit|unit[ée]|unidad|(?:eng(?:ineering)?|value|measurement|reading).?units?"
    r"|units?.?of.?measure(?:ment)?"
)
_MOST_KEY_CLASHES = 0.1  # of the rows, in a column that tells the series apart


class TimedTable:
    """It serves every recording whose keys choose the same rows and read the times alike."""

    def __init__(self, table: Table, profile: Recording, time: Time) -> None:
        self.table = table = table.matching(profile.where) if profile.where else table
        self.time = time
        self.stamps, self.time_columns = read_stamps(table, profile, time.timezone)
        self.intervals: dict[tuple[object, ...], Intervals] = {}  # which its columns share
        self.others = [column for column in table.columns if column not in self.time_columns]
        selecting = [table.one(name, "where") for name in profile.where or ()]
        self.flags = [column for column in self.others if column not in selecting and is_flag(column, table)]
        aside, known = {*self.flags, *selecting}, table.sheet.download.value_column
        numeric = [column for column in self.others if column not in aside and column.mostly(NUMBER)]
        self.numeric = table.find(known) if known else numeric
        named = [column for column in self.others if re.fullmatch(UNITS_HEADING, folded(column.name))]
        self.unit_columns = [column for column in named if not column.mostly(NUMBER)]

    @property
    def rank(self) -> int:
        """The order of placing files: with dates, with dates but no sure minute, typical years, the rest."""
        if self.stamps is None or not self.stamps.dated:
            return 3
        return 2 if self.stamps.typical else int(self.table.sheet.download.within_hour)

    def readable(self, profile: Recording) -> list[Column]:
        """The columns that could hold the profile's values."""
        states = [column for column in self.others if profile.unit == "state" and column.mostly(STATE)]
        numeric = [column for column in self.numeric if profile.is_price or not column.mostly(MONEY)]
        return [column for column in states if column not in self.flags] or numeric


def is_key(column: Column, wall_ns: Ints) -> bool:
    """Whether a column of numbers, such as bus numbers, tells apart the rows of each stamp."""
    codes, labels = pd.factorize(column.cells)
    per_stamp = len(wall_ns) / len(np.unique(wall_ns))
    return bool(
        len(labels) <= 2 * per_stamp
        and pd.MultiIndex.from_arrays([wall_ns, codes]).duplicated().mean() < _MOST_KEY_CLASHES
    )
