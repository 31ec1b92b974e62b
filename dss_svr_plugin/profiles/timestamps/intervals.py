"""The intervals that a file's rows cover, and instants on the study's clock."""

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

import numpy as np
import pandas as pd

from ...errors import InputError
from ..cells.dates import Ints

PLACEHOLDER_START = datetime(2000, 1, 1)


@dataclass(frozen=True, eq=False)
class Intervals:
    """Instants are nanoseconds since 1970: UTC where the study has a zone, else its plain clock."""

    starts_ns: Ints  # ascending, with any duplicates in the order they were recorded
    rows: Ints  # the table row of each
    step_ns: int
    end_ns: int  # of the last row
    regular: bool  # otherwise each row holds until the next
    offset_ns: int | None = None  # a UTC offset that a study without a zone ignored
    ends_are_stamped: bool = False
    typical: bool = False  # the rows stand for any year, so their span says nothing of the study's
    leap_days_ns: tuple[int, ...] = ()  # the starts of the leap days that repeat the day before
    remarks: tuple[str, ...] = ()
    # Where regular rows change their spacing: from, until, and the length of the rows that start between.
    other_spacings_ns: tuple[tuple[int, int, int], ...] = ()

    @cached_property
    def lengths_ns(self) -> Ints:
        """What each row covers, where they are regular."""
        lengths_ns = np.full(len(self.starts_ns), self.step_ns)
        for from_ns, until_ns, length_ns in self.other_spacings_ns:
            lengths_ns[slice(*np.searchsorted(self.starts_ns, [from_ns, until_ns]))] = length_ns
        return lengths_ns

    @cached_property
    def unbroken(self) -> bool:
        """Whether each row starts where the one before ends."""
        return self.regular and bool((np.diff(self.starts_ns) == self.step_ns).all())

    @cached_property
    def selection(self) -> Ints | slice:
        """`rows`, as a slice where that does, which copies nothing."""
        first = int(self.rows[0])
        return slice(first, first + len(self.rows)) if (np.diff(self.rows) == 1).all() else self.rows

    @property
    def stamps_ns(self) -> Ints:
        if not self.ends_are_stamped:
            return self.starts_ns
        return self.starts_ns + self.lengths_ns if self.regular else np.r_[self.starts_ns[1:], self.end_ns]


def instant_ns(moment: datetime, zone: str | None, key: str) -> int:
    """A scenario's date on the study's clock. Of a repeated local time, the first is meant."""
    stamp = pd.Timestamp(moment)
    if zone is None:
        return stamp.tz_localize(None).as_unit("ns").value
    local = stamp if stamp.tzinfo else stamp.tz_localize(zone, ambiguous=True, nonexistent="NaT")
    if not isinstance(local, pd.Timestamp):
        raise InputError(f"{key}: the clocks skip {moment} in {zone}; choose a time that exists")
    return local.as_unit("ns").value


def to_moment(moment_ns: int, zone: str | None) -> datetime:
    return pd.Timestamp(int(moment_ns), tz=zone).to_pydatetime(warn=False)


def show(moment_ns: int, zone: str | None) -> str:
    return f"{to_moment(moment_ns, zone):%Y-%m-%d %H:%M:%S}".removesuffix(":00")
