"""Typical years, whose rows stand for any year, and the leap day that they lack."""

from calendar import isleap
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from ...errors import InputError
from ...scenario import Profile, Recording, Time
from ..cells.dates import DAY_NS, LEAP_YEAR, Ints, Stamps
from ..cells.sheet import MAX_CELLS
from .intervals import Intervals, instant_ns

_COMMON_YEAR_NS = 365 * DAY_NS
_PLACEHOLDER_YEAR = 2001  # of a typical year that nothing places; it has no leap day
_OTHER_YEAR_NS = 300 * DAY_NS  # a leap between two rows that only a change of year explains


def year_of(moments_ns: Ints) -> Ints:
    return moments_ns.astype("datetime64[ns]").astype("datetime64[Y]").astype(np.int64) + 1970


def _moved_to(year: int, wall_ns: Ints) -> tuple[Ints, Ints]:
    """The same days and times in `year`, and which stamps they are: 29 February is not in every year."""
    months = wall_ns.astype("datetime64[ns]").astype("datetime64[M]")
    within_ns = wall_ns - months.astype("datetime64[ns]").astype(np.int64)
    month = months.astype(np.int64) % 12
    kept = np.flatnonzero(isleap(year) | (month != 1) | (within_ns < 28 * DAY_NS))
    firsts_ns = ((year - 1970) * 12 + month).astype("datetime64[M]").astype("datetime64[ns]").astype(np.int64)
    return (firsts_ns + within_ns)[kept], kept


def has_mixed_years(wall_ns: Ints) -> bool:
    """Whether the months follow one another without a break, although their years do not."""
    jumps = np.flatnonzero(np.abs(np.diff(wall_ns)) > _OTHER_YEAR_NS)
    if not len(jumps) or len(wall_ns) < 3:
        return False
    calendar_ns, _ = _moved_to(LEAP_YEAR, wall_ns)
    # A day's slack lets the last row be 24:00 or the next month's first, and passes over 29 February.
    gaps_ns = np.diff(calendar_ns)
    step_ns = np.median(np.abs(gaps_ns))
    joined = (gaps_ns[jumps] > 0) & (gaps_ns[jumps] <= DAY_NS + step_ns)
    # Months that were joined in another zone change up to a day early.
    after = pd.DatetimeIndex(wall_ns[jumps + 1].astype("datetime64[ns]"))
    at_new_month = joined & (
        (after.day == 1) | (after.day >= np.where(after.month == 2, 28, after.days_in_month))
    )
    wraps = gaps_ns[jumps] < -_OTHER_YEAR_NS  # another series starts over, or the year closes at midnight
    return bool(at_new_month.any() and (at_new_month | wraps).all())


def _without_stray_leap_hours(starts_ns: Ints) -> Ints:
    """A leap year's March, moved to a zone behind UTC, begins on 29 February. Those hours end the 28th."""
    calendar_ns, _ = _moved_to(LEAP_YEAR, starts_ns)
    leap = calendar_ns // DAY_NS == pd.Timestamp(LEAP_YEAR, 2, 29).value // DAY_NS
    follows = (calendar_ns // DAY_NS == calendar_ns[leap.argmax()] // DAY_NS - 1).any()
    stray = leap.any() and follows and not np.isin(calendar_ns[leap] - DAY_NS, calendar_ns).any()
    return starts_ns - leap * DAY_NS if stray else starts_ns


def _leap_days(starts_ns: Ints, step_ns: int) -> Ints:
    """The rows after which exactly one day is missing, at the end of a leap year's February."""
    before = np.flatnonzero(np.diff(starts_ns) == DAY_NS + step_ns)
    # Half a day on, the date is 29 February in any zone.
    noon = pd.DatetimeIndex((starts_ns[before] + step_ns + DAY_NS // 2).astype("datetime64[ns]"))
    return before[(noon.month == 2) & (noon.day == 29)]


def as_a_year(intervals: Intervals, profile: Recording, time: Time) -> Intervals:
    """Rows without dates that make 365 days are a calendar year's, which has no 29 February."""
    start, first_ns = profile.start or time.start, int(intervals.starts_ns[0])
    if start is None or not isinstance(profile, Profile) or intervals.end_ns - first_ns != _COMMON_YEAR_NS:
        return intervals
    if (start.month, start.day) != (1, 1):
        remark = (
            f"the rows make a year, and its first was put at {start:%Y-%m-%d}; if that row is 1 January, set "
            f'the profile\'s start = "{start.year}-01-01"'
        )
        return intervals if profile.start else replace(intervals, remarks=(*intervals.remarks, remark))
    if not isleap(start.year):
        return intervals
    later = intervals.starts_ns >= first_ns + (31 + 28) * DAY_NS
    moved = replace(
        intervals, starts_ns=intervals.starts_ns + later * DAY_NS, end_ns=intervals.end_ns + DAY_NS
    )
    return with_leap_days(moved)


def in_study_years(
    stamps: Stamps, back_ns: int, profile: Recording, time: Time, where: str
) -> tuple[Stamps, Ints, tuple[datetime, datetime] | None]:
    """A typical year's stamps in each year that the study touches, their rows, and the span to keep."""
    starts_ns = _without_stray_leap_hours(stamps.wall_ns - back_ns)
    days = len(np.unique(_moved_to(LEAP_YEAR, starts_ns)[0] // DAY_NS))
    own = np.unique(year_of(starts_ns))
    alone = int(own[0]) if len(own) == 1 and (own[0] != LEAP_YEAR or days == 366) else _PLACEHOLDER_YEAR
    given, whole = time.start or profile.start, days >= 365
    start = given or datetime(alone, 1, 1)
    end = time.end or (
        datetime(start.year + 1, 1, 1) if whole or not given else start + timedelta(days=days + 1)
    )
    # The neighbouring years supply the hours that a UTC offset brings across New Year.
    years = range(start.year - 1, max(start.year, end.year) + 2) if whole or given else [alone]
    if len(years) * len(starts_ns) > MAX_CELLS:
        raise InputError(
            f"{where}: the typical year would repeat {len(years)} times; shorten the span under [time]"
        )
    moved_ns, kept = map(np.concatenate, zip(*(_moved_to(year, starts_ns) for year in years), strict=True))
    if start.year not in year_of(moved_ns):
        raise InputError(
            f"{where}: the rows are of 29 February, which {start.year} lacks; set start under [time]"
        )
    taken = stamps.take(kept)
    wall_ns = moved_ns + back_ns
    day_ns = None if taken.day_ns is None else taken.day_ns + wall_ns - taken.wall_ns
    return replace(taken, wall_ns=wall_ns, day_ns=day_ns), kept, (start, end) if len(years) > 1 else None


def cropped(
    intervals: Intervals, window: tuple[datetime, datetime] | None, zone: str | None, where: str
) -> Intervals:
    starts_ns, step_ns = intervals.starts_ns, intervals.step_ns
    if window is None:
        return replace(intervals, typical=True)
    start_ns, end_ns = (instant_ns(moment, zone, where) for moment in window)
    kept = (starts_ns + step_ns > start_ns) & (starts_ns < end_ns)
    if not kept.any():  # so that the message on coverage shows the study's own year
        kept = year_of(starts_ns) == window[0].year
    end_ns = int(starts_ns[kept][-1]) + step_ns
    return replace(
        intervals, starts_ns=starts_ns[kept], rows=intervals.rows[kept], end_ns=end_ns, typical=True
    )


def with_leap_days(intervals: Intervals) -> Intervals:
    """A 29 February that the rows pass over repeats the 28th."""
    starts_ns, rows = intervals.starts_ns, intervals.rows
    firsts_ns = starts_ns[_leap_days(starts_ns, intervals.step_ns)] + intervals.step_ns
    for first_ns in firsts_ns:
        low, high = np.searchsorted(starts_ns, [first_ns - DAY_NS, first_ns])
        starts_ns, rows = (
            np.insert(starts_ns, high, starts_ns[low:high] + DAY_NS),
            np.insert(rows, high, rows[low:high]),
        )
    return replace(intervals, starts_ns=starts_ns, rows=rows, leap_days_ns=tuple(firsts_ns.tolist()))
