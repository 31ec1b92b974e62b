"""Evenly spaced rows whose spacing changes, as when a market or a meter goes from hours to quarter-hours."""

from dataclasses import replace

import numpy as np

from ...settings import format_duration
from ..cells.dates import SECOND_NS, Ints, to_span
from .intervals import Intervals, show

_SPACINGS_NS = 60 * SECOND_NS * np.array([1, 5, 10, 15, 30, 60])
# A shorter run of equal gaps is readings that were missed, unless it starts or ends the file.
_LEAST_RUN, _LEAST_OUTER_RUN = 12, 3


def with_other_spacings(
    intervals: Intervals, stamps_ns: Ints, zone: str | None, *, is_price: bool
) -> Intervals:
    """`stamps_ns` are the rows' own. Such rows cover their own spacing, and leave no gaps to fill."""
    if intervals.unbroken:
        return intervals
    distinct_ns = np.unique(stamps_ns)
    gaps_ns = np.diff(distinct_ns)
    firsts = np.flatnonzero(np.diff(gaps_ns, prepend=-1))
    stops = np.r_[firsts[1:], len(gaps_ns)][: len(firsts)]
    least = np.where((firsts == 0) | (stops == len(gaps_ns)), _LEAST_OUTER_RUN - is_price, _LEAST_RUN)
    spacings_ns = gaps_ns[firsts]
    runs = (stops - firsts >= least) & (spacings_ns != intervals.step_ns) & np.isin(spacings_ns, _SPACINGS_NS)
    if not runs.any():
        return intervals
    starts_ns, end_ns, found = intervals.starts_ns.copy(), intervals.end_ns, []
    for first, stop, length_ns in zip(firsts[runs], stops[runs], spacings_ns[runs].tolist(), strict=True):
        from_ns, until_ns = int(distinct_ns[first]), int(distinct_ns[stop])
        if intervals.ends_are_stamped:
            from_ns -= length_ns * int(first == 0)
            own = (stamps_ns > from_ns) & (stamps_ns <= until_ns)
            starts_ns[own] = stamps_ns[own] - length_ns
        elif stop == len(gaps_ns):
            end_ns = until_ns = until_ns + length_ns
        found.append((from_ns, until_ns, length_ns))
    from_ns, until_ns, length_ns = found[0]
    remark = (
        f"the rows from {show(from_ns, zone)} to {show(until_ns, zone)} are "
        f"{format_duration(to_span(length_ns))} apart, and each was taken to cover that; if rows are "
        "missing, set step"
    )
    remarks = intervals.remarks if is_price else (*intervals.remarks, remark)
    return replace(
        intervals, starts_ns=starts_ns, end_ns=end_ns, other_spacings_ns=tuple(found), remarks=remarks
    )
