"""Turns local stamps into UTC across the nights when the clocks change."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..cells.dates import DAY_NS, HOUR_NS, Ints

NO_TIME = np.iinfo(np.int64).min  # NaT as an integer
_LATEST_CHANGE_NS = 4 * HOUR_NS  # after midnight


def faults(starts_ns: Ints, step_ns: int) -> tuple[int, int]:
    """The rows that the clocks skip, and those that do not follow the one before."""
    skipped = starts_ns == NO_TIME
    return int(skipped.sum()), int((np.diff(np.sort(starts_ns[~skipped])) != step_ns).sum())


def local_starts(wall_ns: Ints, back_ns: int, step_ns: int, zone: str, filled: NDArray[np.bool_]) -> Ints:
    """Interval starts in UTC.

    Meters write the end of the last interval before a clock change either on the old clock (02:00 in
    spring) or on the new one (03:00). The reading that leaves the fewest irregular rows is taken.
    """
    on_old_clock = _to_utc(wall_ns - back_ns, zone)
    if not back_ns:
        return on_old_clock
    ends_ns = _to_utc(wall_ns, zone)
    on_new_clock = np.where(ends_ns == NO_TIME, NO_TIME, ends_ns - back_ns)
    return min(on_old_clock, on_new_clock, key=lambda ns: faults(ns[filled | (ns != NO_TIME)], step_ns))


def with_late_change(starts_ns: Ints, wall_ns: Ints, zone: str) -> Ints:
    """Some meters go forward an hour late: their rows start at 01:00, 02:00 and 04:00."""
    skipped = np.flatnonzero(starts_ns == NO_TIME)
    meant_ns = _to_utc(wall_ns[skipped] + HOUR_NS, zone)
    if not len(skipped) or np.isin(meant_ns, starts_ns).any():
        return starts_ns
    starts_ns = starts_ns.copy()
    starts_ns[skipped] = meant_ns
    return starts_ns


def numbered_starts(wall_ns: Ints, day_ns: Ints, step_ns: int, zone: str, filled: NDArray[np.bool_]) -> Ints:
    """As `local_starts`, for intervals that are numbered within their day and stamped with their ends.

    Where the clocks change, the numbers either follow the clock (1, 2, 4, or 1, 2, 2, 3) or count on from
    midnight (1 to 23, or 1 to 25).
    """
    since_ns = wall_ns - day_ns - step_ns
    starts_ns = np.full(len(wall_ns), NO_TIME)
    by_clock = since_ns < DAY_NS
    days_ns = np.unique(day_ns)
    midnights_ns = _midnights(days_ns, zone)
    lengths_ns = _midnights(days_ns + DAY_NS, zone) - midnights_ns
    for day in np.flatnonzero(lengths_ns != DAY_NS):
        own = np.flatnonzero(day_ns == days_ns[day])
        counts_ns, read = since_ns[own], own[filled[own]]
        if lengths_ns[day] > DAY_NS:
            extra = counts_ns >= DAY_NS
            counted = extra.any()
            # CAISO numbers the repeated hour 25, and may list it where it happened.
            if (
                counted
                and (np.diff(counts_ns[~extra]) > 0).all()
                and counts_ns[extra.argmax() - 1] < _LATEST_CHANGE_NS
            ):
                counts_ns = np.sort(counts_ns)
        else:
            skipped = _to_utc(wall_ns[read] - step_ns, zone) == NO_TIME
            counted = (
                skipped.any()
                and since_ns[read].max() < lengths_ns[day]
                and (np.diff(np.unique(since_ns[read])) == step_ns).all()
            )
        if counted:
            starts_ns[own] = np.where(counts_ns < lengths_ns[day], midnights_ns[day] + counts_ns, NO_TIME)
            by_clock[own] = False
    starts_ns[by_clock] = local_starts(wall_ns[by_clock], step_ns, step_ns, zone, filled[by_clock])
    return starts_ns


def _midnights(days_ns: Ints, zone: str) -> Ints:
    days = pd.DatetimeIndex(days_ns.astype("datetime64[ns]"))
    local = days.tz_localize(zone, ambiguous=np.ones(len(days), bool), nonexistent="shift_forward")
    return local.tz_convert(None).to_numpy().view(np.int64)


def _to_utc(wall_ns: Ints, zone: str) -> Ints:
    """The repeated hour is told by the rows' order. pandas' own inference fails on any missing row."""
    index = pd.DatetimeIndex(wall_ns.astype("datetime64[ns]"))
    one, other = (
        index.tz_localize(zone, ambiguous=np.full(len(index), summer), nonexistent="NaT")
        .tz_convert(None)
        .to_numpy()
        .view(np.int64)
        for summer in (True, False)
    )
    utc_ns: Ints = np.minimum(one, other)
    repeated = np.flatnonzero(one != other)
    for day in np.unique(wall_ns[repeated] // DAY_NS):
        night = repeated[wall_ns[repeated] // DAY_NS == day]
        falls = np.flatnonzero(np.diff(wall_ns[night]) < 0)
        again = night[falls[0] + 1 :] if len(falls) == 1 else night[pd.Index(wall_ns[night]).duplicated()]
        utc_ns[again] = np.maximum(one, other)[again]
    return utc_ns
