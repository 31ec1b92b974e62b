"""A meter's register counts energy upwards, so its power lies in the rise between two readings."""

import re
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...scenario import Recording
from ..cells.dates import DAY_NS, HOUR_NS
from ..timestamps.clock import MAX_STEPS
from .align import longest_gap_ns
from .time_series import TimeSeries

_REGISTER_WORD = r"(?i)cumul|register|z[äa]e?hlerstand|odometer|counter|lifetime|totali[sz]er"
_READING_WORD = r"(?i)read|index|total|meter|energ|usage"
_MOST_FALLS = 0.05  # per rise, in a register that is reset now and then
_LEAST_REGISTER_ROWS = 12  # unless the values are far above their rises
_SOMEWHAT_ABOVE, _FAR_ABOVE = 10, 200  # times the largest rise: enough to warn, and enough to convert
_SURELY_REGISTER_NS = 2 * DAY_NS  # no load rises for so long


def differenced_if_register(series: TimeSeries, profile: Recording, *, in_energy: bool) -> TimeSeries:
    """For a series that is not stated to be power. One that climbs but is no sure register gets a warning."""
    values, intervals = series.values[~np.isnan(series.values)], series.intervals
    changes = np.diff(values)
    rises = changes[changes > 0]
    if len(values) < 3 or not len(rises) or (changes < 0).sum() > _MOST_FALLS * len(rises):
        return series
    far_above = in_energy and values[0] > _FAR_ABOVE * rises.max()
    if re.search(_REGISTER_WORD, series.title) or (
        far_above and re.search("(?i)read|index|total", series.title)
    ):
        return differenced(series, profile)
    long = intervals.end_ns - intervals.starts_ns[0] > _SURELY_REGISTER_NS and intervals.step_ns < DAY_NS
    drawn = np.allclose(changes, np.median(changes), rtol=0.05)  # a ramp that somebody made up
    for_days = long and not drawn and len(rises) >= 4 * _LEAST_REGISTER_ROWS
    remark = (
        "the values keep rising, as a cumulative register's do; set cumulative = true to use their "
        "differences, or false to use them as they are"
    )
    if in_energy and for_days:
        raise InputError(f"{series.where}: {remark}")
    climbs = values[0] > _SOMEWHAT_ABOVE * rises.max() or len(rises) >= _LEAST_REGISTER_ROWS
    likely = climbs if in_energy or re.search(_READING_WORD, series.title) else for_days
    return series.remarked(remark) if likely and (in_energy or profile.unit != "w/m2") else series


def differenced(series: TimeSeries, profile: Recording) -> TimeSeries:
    """The rise per hour between one reading of a register and the next. Missed readings lose no energy."""
    intervals = series.intervals
    read = np.flatnonzero(~np.isnan(series.values))
    read_ns = intervals.stamps_ns[read]
    last = np.r_[np.diff(read_ns) > 0, True][: len(read)]
    read, read_ns = read[last], read_ns[last]
    if len(read) < 2:
        raise InputError(f"{series.where}: a cumulative register needs two readings; check column")
    rises, lengths_ns = np.diff(series.values[read]), np.diff(read_ns)
    per_hour = rises * HOUR_NS / lengths_ns
    per_hour[lengths_ns - intervals.step_ns > longest_gap_ns(profile, intervals)] = np.nan
    remarks = []
    if profile.cumulative is None:
        remarks.append(
            "was read as a cumulative register, by its differences; set cumulative = true to confirm"
        )
    # A register that often falls is a net one. One that seldom does was reset or rolled over.
    if 0 < (rises < 0).sum() <= max(_MOST_FALLS * (rises >= 0).sum(), 1):
        remarks.append(f"the register falls at {series.line(read[1:][rises < 0][0])}, which counts as a gap")
        per_hour[rises < 0] = np.nan
        if (after := np.flatnonzero(rises[:-1] < 0)).size:  # a dropout to zero comes back with a leap
            back = after[rises[after + 1] >= -rises[after]] + 1
            per_hour[back] = np.nan
    starts_ns, pair = read_ns[:-1], np.arange(len(rises))
    if intervals.regular and (lengths_ns != intervals.step_ns).any():
        if (read_ns[-1] - read_ns[0]) // intervals.step_ns > MAX_STEPS:
            raise InputError(f"{series.where}: over {MAX_STEPS:,} rows are missing; check the profile's step")
        starts_ns = np.union1d(starts_ns, np.arange(read_ns[0], read_ns[-1], intervals.step_ns))
        pair = np.searchsorted(read_ns, starts_ns, side="right") - 1
        remarks.append("readings are missing; the register's rise was spread evenly over each such gap")
    rows = intervals.rows[read[pair]]
    if len(read) == len(series.values) and intervals.unbroken and not intervals.ends_are_stamped:
        starts_ns, rows = intervals.starts_ns[:-1], intervals.rows[:-1]  # shared by a wide file's columns
    between = replace(
        intervals,
        starts_ns=starts_ns,
        rows=rows,
        end_ns=int(read_ns[-1]),
        ends_are_stamped=False,
        other_spacings_ns=(),
    )
    return replace(series, intervals=between, values=per_hour[pair], is_register=True).remarked(*remarks)
