"""An inverter sleeps at night, and its export is then blank or has no rows. That is zero, and no gap."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..cells.dates import DAY_NS, HOUR_NS, Ints
from ..cells.numbers import Floats
from ..timestamps.clock import MAX_STEPS, Clock
from ..timestamps.intervals import show
from .time_series import TimeSeries

_DAYLIGHT = 0.05  # of the peak: output above it shows that the sun is up
_ABRUPT = 0.3  # of the peak: dusk does not come straight after such output
_DULL_NS = 2 * HOUR_NS  # how much later an inverter may wake on a dull day, and how much sooner sleep
_NEARBY_DAYS = 15  # over which the hours of daylight are much the same


def with_nights_at_zero(series: TimeSeries, clock: Clock) -> TimeSeries:
    """Zero in the part of each gap of over an hour that lies outside the daylight of the nearby days."""
    intervals, edges_ns = series.intervals, clock.edges_ns
    step_ns, first_ns = intervals.step_ns, int(intervals.starts_ns[0])
    read = ~np.isnan(series.values)
    if intervals.unbroken and read.all() and first_ns <= edges_ns[0] and intervals.end_ns >= edges_ns[-1]:
        return series
    read_ns, output = intervals.starts_ns[read], np.abs(series.values[read])
    low_ns = max(edges_ns[0] - HOUR_NS, first_ns - DAY_NS // 2)
    high_ns = min(edges_ns[-1] + HOUR_NS, intervals.end_ns + DAY_NS // 2)
    if not output.any() or step_ns > HOUR_NS or (high_ns - low_ns) // step_ns > MAX_STEPS:
        return series
    slots_ns = np.arange(low_ns - (low_ns - first_ns) % step_ns, high_ns, step_ns)
    gap = np.searchsorted(read_ns, slots_ns, side="right")  # gap k lies before reading k
    from_ns, until_ns = np.r_[first_ns - DAY_NS, read_ns + step_ns], np.r_[read_ns, high_ns + DAY_NS]
    night = (slots_ns >= from_ns[gap]) & ((until_ns - from_ns)[gap] > HOUR_NS)
    # At a file's ends, a few blank rows beside full output are no night.
    blank_ns = np.minimum(until_ns, intervals.end_ns) - np.maximum(from_ns, first_ns)
    beside = np.maximum(np.r_[0, output], np.r_[output, 0]) / output.max()
    night &= _into_daylight_ns(slots_ns, read_ns, output) < np.where(beside <= _DAYLIGHT, _DULL_NS, 0)[gap]
    night &= ((blank_ns > HOUR_NS) | (beside <= _ABRUPT))[gap]
    if not night.any():
        return series
    zeros_ns = slots_ns[night]
    kept = read | ~np.isin(intervals.starts_ns, zeros_ns)
    nearest = np.minimum(np.searchsorted(intervals.starts_ns, zeros_ns), len(read) - 1)
    starts_ns = np.r_[intervals.starts_ns[kept], zeros_ns]
    order = np.argsort(starts_ns, kind="stable")
    intervals = replace(
        intervals,
        starts_ns=starts_ns[order],
        rows=np.r_[intervals.rows[kept], intervals.rows[nearest]][order],
        end_ns=max(intervals.end_ns, int(zeros_ns[-1]) + step_ns),
    )
    series = replace(series, intervals=intervals, values=np.r_[series.values[kept], 0.0 * zeros_ns][order])
    bright_ns = read_ns[output > _ABRUPT * output.max()]
    abrupt_ns = zeros_ns[np.isin(zeros_ns - step_ns, bright_ns) | np.isin(zeros_ns + step_ns, bright_ns)]
    if len(abrupt_ns):
        return series.remarked(
            f"rows without readings were taken as night, and so as zero, although the output beside "
            f"{show(abrupt_ns[0], clock.zone)} is high; fill them if the sun was up"
        )
    return series


def _into_daylight_ns(slots_ns: Ints, read_ns: Ints, output: Floats) -> Floats:
    """How far each slot is from dawn or dusk: negative at night, and NaN where no nearby day has output.

    Neither the site nor the stamps' zone need be known, as noon is the mean time of day of the output.
    """
    turn = np.angle((output * np.exp(2j * np.pi * (read_ns % DAY_NS / DAY_NS))).sum()) / (2 * np.pi)
    midnight_ns = round((turn - 0.5) * DAY_NS)
    lit_days, lit_ns = np.divmod(read_ns[output > _DAYLIGHT * output.max()] - midnight_ns, DAY_NS)
    days, since_ns = np.divmod(slots_ns - midnight_ns, DAY_NS)
    by_day = pd.Series(lit_ns).groupby(lit_days).agg(["min", "max"])
    calendar = range(days.min(initial=lit_days[0]), days.max(initial=lit_days[-1]) + 1)
    nearby = by_day.reindex(calendar).rolling(_NEARBY_DAYS, min_periods=1, center=True)
    dawn_ns, dusk_ns = nearby.min()["min"].loc[days].to_numpy(), nearby.max()["max"].loc[days].to_numpy()
    return np.asarray(np.minimum(since_ns - dawn_ns, dusk_ns - since_ns))
