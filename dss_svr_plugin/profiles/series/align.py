"""Puts one recorded series on the study's clock: duplicates, gaps and resampling."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError, some
from ...scenario import Recording
from ...settings import format_duration
from ..cells.dates import DAY_NS, HOUR_NS, Ints, to_ns, to_span
from ..cells.numbers import Floats
from ..timestamps.clock import MAX_STEPS, Clock
from ..timestamps.intervals import Intervals, show
from .time_series import TimeSeries

_MOST_CONFLICTS = 0.2  # of the rows; more are several series in one column
_CHANGEOVER_MONTHS = (3, 4, 10, 11)
_FIRST_SUNDAY_NS = 3 * DAY_NS  # 4 January 1970
_NIGHT_NS = 5 * HOUR_NS
_PRICE_GAP_NS = 20 * HOUR_NS  # markets leave out a price that repeats, but a day's gap is a missing file


@dataclass(frozen=True, eq=False)
class Aligned:
    values: Floats  # one per step
    filled: NDArray[np.bool_]  # with `keep_gaps`, the steps that lie mostly in a short gap
    remarks: list[str]  # on what had to be mended within the study's span


@dataclass(frozen=True, eq=False)
class _Gaps:
    """Spans without a reading, in order."""

    from_ns: Ints
    until_ns: Ints

    def share(self, edges_ns: Ints, resample: str) -> Floats:
        """How much of each step's value would come from within a gap."""
        if not len(self.from_ns):
            return np.zeros(len(edges_ns) - 1)
        if resample != "mean":
            begun, ended = (
                np.searchsorted(ns, edges_ns[:-1], "right") for ns in (self.from_ns, self.until_ns)
            )
            return (begun > ended).astype(float)
        lengths_ns = self.until_ns - self.from_ns
        last = np.maximum(np.searchsorted(self.from_ns, edges_ns, "right") - 1, 0)
        before_ns = np.r_[0, np.cumsum(lengths_ns)][last]
        so_far_ns = before_ns + np.clip(edges_ns - self.from_ns[last], 0, lengths_ns[last])
        return np.asarray(np.diff(so_far_ns) / (edges_ns[1] - edges_ns[0]))


def align(series: TimeSeries, clock: Clock, profile: Recording, *, keep_gaps: bool = False) -> Aligned:
    """With `keep_gaps`, steps that touch a long gap or lie outside the rows are NaN, and not refused."""
    edges_ns = clock.edges_ns
    intervals = series.intervals
    remarks = [*series.remarks, *intervals.remarks]
    if any(first_ns < edges_ns[-1] for first_ns in intervals.leap_days_ns if first_ns + DAY_NS > edges_ns[0]):
        remarks.append(
            "the rows have no leap day, so 29 February repeats the 28th; add its rows, or move start"
        )
    _check_coverage(series, clock, profile, keep_gaps)
    covered = intervals.starts_ns[0] <= edges_ns[0] and intervals.end_ns >= edges_ns[-1]
    filled = np.zeros(len(clock.times), bool)
    if intervals.unbroken and covered and not np.isnan(series.values).any():
        return Aligned(_resampled_evenly(series, clock, profile), filled, remarks)
    rows = _one_row_per_stamp(series, clock, remarks)
    starts_ns, values, short, long = _without_gaps(series, rows, clock, profile, remarks, keep_gaps)
    values = _resampled(starts_ns, values, clock, profile)
    if keep_gaps:
        unknown = long.share(edges_ns, profile.resample) > 0
        filled = (short.share(edges_ns, profile.resample) >= 0.5) & ~unknown
        values = np.where(unknown, np.nan, values)
    return Aligned(values, filled, remarks)


def held_values(series: TimeSeries, clock: Clock, profile: Recording) -> tuple[Ints, Floats, list[str]]:
    """The instants at which a value starts to hold, over the whole span; those values; and the remarks."""
    remarks = [*series.remarks, *series.intervals.remarks]
    _check_coverage(series, clock, profile, keep_gaps=False)
    rows = _one_row_per_stamp(series, clock, remarks)
    return *_without_gaps(series, rows, clock, profile, remarks, keep_gaps=False)[:2], remarks


def longest_gap_ns(profile: Recording, intervals: Intervals) -> int:
    """That is filled."""
    return max(HOUR_NS, intervals.step_ns) if profile.max_gap is None else to_ns(profile.max_gap)


def _resampled_evenly(series: TimeSeries, clock: Clock, profile: Recording) -> Floats:
    """As `_resampled`, without a search where whole rows make a step or whole steps a row."""
    row_ns, step_ns, count = series.intervals.step_ns, to_ns(clock.step), len(clock.times)
    first, rest_ns = divmod(int(clock.edges_ns[0] - series.intervals.starts_ns[0]), row_ns)
    if not rest_ns and step_ns % row_ns == 0:
        rows = series.values[first : first + count * (step_ns // row_ns)].reshape(count, -1)
        averaged = profile.resample == "mean" and not profile.is_position and step_ns > row_ns
        return np.asarray(rows.mean(axis=1)) if averaged else rows[:, 0]
    if not rest_ns and row_ns % step_ns == 0 and profile.resample != "interpolate":
        return series.values[first + np.arange(count) // (row_ns // step_ns)]
    return _resampled(series.intervals.starts_ns, series.values, clock, profile)


def _resampled(starts_ns: Ints, values: Floats, clock: Clock, profile: Recording) -> Floats:
    edges_ns = clock.edges_ns
    if np.array_equal(starts_ns, edges_ns[:-1]):
        return values
    if profile.is_position or profile.resample == "sample":
        return values[np.searchsorted(starts_ns, edges_ns[:-1], side="right") - 1]
    if profile.resample == "interpolate":
        return np.asarray(np.interp(edges_ns[:-1] - edges_ns[0], starts_ns - edges_ns[0], values))
    return mean_per_step(starts_ns, values, clock)


def mean_per_step(starts_ns: Ints, values: Floats, clock: Clock) -> Floats:
    """Over time, of values that each hold until the next."""
    edges_ns = clock.edges_ns
    # Cut time at every row and step; a step's mean is then a weighted sum of pieces, and energy is kept.
    inside = starts_ns[(starts_ns > edges_ns[0]) & (starts_ns < edges_ns[-1])]
    cuts_ns = np.sort(np.r_[edges_ns, inside], kind="stable")
    pieces = values[np.searchsorted(starts_ns, cuts_ns[:-1], side="right") - 1]
    weights = np.diff(cuts_ns) / to_ns(clock.step)
    return np.add.reduceat(pieces * weights, np.searchsorted(cuts_ns, edges_ns[:-1]))


def _check_coverage(series: TimeSeries, clock: Clock, profile: Recording, keep_gaps: bool) -> None:
    intervals, edges_ns = series.intervals, clock.edges_ns
    first_ns, end_ns = int(intervals.starts_ns[0]), intervals.end_ns
    needed_ns = edges_ns[-1] if profile.resample == "mean" and not profile.is_position else edges_ns[-2] + 1
    latest_ns = edges_ns[0]
    if keep_gaps:  # any overlap will do
        latest_ns, needed_ns = edges_ns[-1] - 1, edges_ns[0] + 1
    # After uneven rows the last one holds on, as far as max_gap allows.
    if first_ns > latest_ns or (intervals.regular and end_ns < needed_ns):
        remedy = "add the missing prices, or " * profile.is_price
        remedy += "set start and end under [time] within the rows"
        if first_ns - edges_ns[0] == intervals.step_ns and profile.label == "start":
            remedy += ', or label = "end" if each stamp ends its interval'
        raise InputError(
            f"{series.where}: the rows cover {show(first_ns, clock.zone)} to {show(end_ns, clock.zone)}, but "
            f"the study runs from {show(edges_ns[0], clock.zone)} to {show(edges_ns[-1], clock.zone)}; "
            f"{remedy}"
        )


def _one_row_per_stamp(series: TimeSeries, clock: Clock, remarks: list[str]) -> Ints:
    """The rows that hold a value; of several with one stamp, the last recorded."""
    rows = np.flatnonzero(~np.isnan(series.values))
    if not len(rows):
        raise InputError(
            f"{series.where}: holds no numbers, as in {series.line(0)}; check column and decimal"
        )
    if series.intervals.unbroken:
        return rows
    starts_ns, values, edges_ns = series.intervals.starts_ns[rows], series.values[rows], clock.edges_ns
    step_ns = series.intervals.step_ns
    repeated = np.r_[np.diff(starts_ns) == 0, False]
    studied = (starts_ns + step_ns > edges_ns[0]) & (starts_ns < edges_ns[-1])
    if (doubled := repeated & studied).any():
        differing = doubled & np.r_[values[1:] != values[:-1], False]
        first = int(differing.argmax() if differing.any() else doubled.argmax())
        lines = " and ".join(series.line(row) for row in rows[first : first + 2])
        place = f"{show(starts_ns[first], clock.zone)}, {lines}"
        if clock.zone is None and (doubled & _on_changeover_night(starts_ns)).sum() * step_ns == max(
            HOUR_NS, step_ns
        ):
            raise InputError(
                f"{series.where}: an hour repeats at {place}, as when the clocks go back; name the zone "
                'under [time], as timezone = "Europe/Zurich"'
            )
        if differing.sum() > max(_MOST_CONFLICTS * studied.sum(), 1):
            raise InputError(
                f"{series.where}: {differing.sum()} stamps repeat with different values, first at {place}; "
                f"{series.selection_hint()}"
            )
        outcome = "the last of each was kept" if differing.any() else "they agree, and count once"
        remarks.append(f"{doubled.sum()} duplicate stamp(s), first at {place}; {outcome}")
    return np.compress(~repeated, rows)


def _on_changeover_night(starts_ns: Ints) -> NDArray[np.bool_]:
    """Early on a Sunday in the months when most of the world's clocks change."""
    months = starts_ns.astype("datetime64[ns]").astype("datetime64[M]").astype(np.int64) % 12 + 1
    early_on_sunday = (starts_ns - _FIRST_SUNDAY_NS) % (7 * DAY_NS) < _NIGHT_NS
    return np.asarray(early_on_sunday & np.isin(months, _CHANGEOVER_MONTHS))


def _without_gaps(
    series: TimeSeries, rows: Ints, clock: Clock, profile: Recording, remarks: list[str], keep_gaps: bool
) -> tuple[Ints, Floats, _Gaps, _Gaps]:
    """Starts and values that leave no time uncovered, then the short gaps and the long ones."""
    intervals, edges_ns = series.intervals, clock.edges_ns
    starts_ns, values, step_ns = intervals.starts_ns[rows], series.values[rows], intervals.step_ns
    limit_ns = longest_gap_ns(profile, intervals)
    # Gap k lies before good row k. The outer two reach to the ends of the file's rows.
    from_ns = np.r_[intervals.starts_ns[0], starts_ns + intervals.lengths_ns[rows]]
    until_ns = np.r_[starts_ns, intervals.end_ns if intervals.regular else edges_ns[-1]]
    outside = np.zeros(len(from_ns), bool)
    if keep_gaps:
        outside[[0, -1]] = from_ns[0] > edges_ns[0], until_ns[-1] < edges_ns[-1]
        from_ns[0], until_ns[-1] = min(from_ns[0], edges_ns[0]), max(until_ns[-1], edges_ns[-1])
    lengths_ns = until_ns - from_ns
    gaps = np.flatnonzero((lengths_ns > step_ns // 2) & (until_ns > edges_ns[0]) & (from_ns < edges_ns[-1]))

    def described(gap: int) -> str:
        text = f"{format_duration(to_span(max(lengths_ns[gap], 0)))} from {show(from_ns[gap], clock.zone)}"
        row = rows[gap - 1] + 1 if gap else 0
        unread = row < len(series.values) and np.isnan(series.values[row])
        return f"{text} at {series.line(row)}" if unread else text

    limits_ns = np.full(len(from_ns), limit_ns)
    if profile.is_price and profile.max_gap is None:
        if intervals.regular:
            limits_ns[1:-1] = max(limit_ns, _PRICE_GAP_NS)
        else:  # in a list of changes a price holds until the next, and the last as long as any other has
            limits_ns[1:] = max(limit_ns, np.diff(intervals.starts_ns).max() - step_ns)
    long = gaps[(lengths_ns[gaps] > limits_ns[gaps]) | outside[gaps]]
    if profile.is_position and not intervals.regular and profile.max_gap is None:
        long = long[long == 0]  # in a log of changes, silence means that nothing moved
    if len(long) and keep_gaps:
        remarks.append(f"{len(long)} gap(s) were left without a reading: {some(map(described, long), 3)}")
    elif len(long):
        raise InputError(
            f"{series.where}: no values for {described(long[0])}, a gap longer than max_gap "
            f"({format_duration(to_span(limits_ns[long[0]]))}); fill it, raise max_gap, or choose "
            "another span"
        )
    if not intervals.regular:  # silence between uneven rows is no fault, but an unreadable row is
        unread_ns = intervals.starts_ns[np.isnan(series.values)]
        gaps = np.unique(np.searchsorted(starts_ns, unread_ns[unread_ns < edges_ns[-1]]))
        gaps = gaps[until_ns[gaps] > edges_ns[0]]
    gaps = gaps[~np.isin(gaps, long)]
    held = profile.is_position or profile.is_price or not intervals.regular
    if len(gaps):
        rule = "with the value before" if held else "by a straight line between its neighbours"
        more = f" and {len(gaps) - 3} more" if len(gaps) > 3 else ""
        if clock.zone is None and (_on_changeover_night(from_ns[gaps]) & (lengths_ns[gaps] == HOUR_NS)).any():
            more += "; if the clocks went forward, set timezone under [time]"
        listed = ", ".join(map(described, gaps[:3]))
        remarks.append(f"{len(gaps)} gap(s) with missing values, each filled {rule}: {listed}{more}")
    if len(gaps) and not held:
        lows_ns = from_ns[gaps] + np.maximum(edges_ns[0] - from_ns[gaps], 0) // step_ns * step_ns
        highs_ns = np.minimum(until_ns[gaps], edges_ns[-1] + step_ns)
        if (highs_ns - lows_ns).sum() // step_ns > MAX_STEPS:
            raise InputError(f"{series.where}: over {MAX_STEPS:,} rows are missing; check the profile's step")
        added_ns = [np.arange(low, high, step_ns) for low, high in zip(lows_ns, highs_ns, strict=True)]
        new_ns = np.concatenate(added_ns)
        new, places = (
            np.interp(new_ns - starts_ns[0], starts_ns - starts_ns[0], values),
            np.searchsorted(starts_ns, new_ns),
        )
        starts_ns, values = np.insert(starts_ns, places, new_ns), np.insert(values, places, new)
    if starts_ns[0] > edges_ns[0]:
        starts_ns, values = np.r_[edges_ns[0], starts_ns], np.r_[values[0], values]
    gaps = gaps[lengths_ns[gaps] > 0]
    return starts_ns, values, _Gaps(from_ns[gaps], until_ns[gaps]), _Gaps(from_ns[long], until_ns[long])
