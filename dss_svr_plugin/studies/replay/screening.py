"""Find frozen values and spikes in a series of readings, from that series alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

from ...errors import warn
from ...grid.arrays import Bools, Floats, Ints
from ...profiles import Clock, Measured

# A spike leaves the median of its neighbours by this share of the series' size, and by many usual changes.
SPIKE_SHARE_ALLOCATED = 0.15  # those that known sun or switching explains are taken back
SPIKE_SHARE_COMPARED = 1.0  # more than any cloud
SPIKE_SHARE_VOLTAGE = 0.06  # more than any tap or capacitor
_SPIKE_CHANGES = 8
_NEIGHBOURS = 5  # so a spike may last two readings
_FEWEST_READINGS = 8  # from which to tell what is usual
_FROZEN_REPEATS = 4  # times as long as a value usually lasts
_FROZEN_SPAN = timedelta(minutes=30)
_FROZEN_JUMP = 3.5  # of the least change: a quiet night on a coarse meter begins and ends with less
_FROZEN_LONG = timedelta(hours=12)
_STAIRS = 0.9  # a series that spends this share of its time on several plateaus is made that way
_SAME = 1e-6  # resampling, or the simulator that made a file, leaves equal readings this far apart
_EXCURSION_SHARE = 0.5  # of the series' size, for a spike of more than two readings
_EXCURSION_SPAN = timedelta(hours=2)
_VARIES = 0.1  # of its size


@dataclass(frozen=True, eq=False)
class _Runs:
    """The readings, with repeats of one value counted once."""

    steps: Ints  # those that have a reading
    of_step: Ints
    values: Floats
    lengths: Ints

    @staticmethod
    def of(values: Floats) -> "_Runs":
        steps = np.flatnonzero(~np.isnan(values))
        fresh = ~np.isclose(values[steps], np.r_[np.nan, values[steps]][:-1], rtol=_SAME, atol=0)
        of_step = np.cumsum(fresh) - 1
        return _Runs(steps, of_step, values[steps][fresh], np.bincount(of_step))


def usual_size(values: Floats) -> float:
    """A high reading's magnitude, which a few wild ones do not change."""
    read = np.abs(values[~np.isnan(values)])
    return float(np.quantile(read, 0.75, method="lower")) if len(read) else 0.0


def frozen(values: Floats, step: timedelta, *, zero_is_real: bool) -> Bools:
    """The repeats of a value that stuck. Its first reading stands, unless that is a drop to zero."""
    runs, found = _Runs.of(values), np.zeros(len(values), bool)
    if len(runs.values) < 2:
        return found
    changes = np.abs(np.diff(runs.values))
    jump = np.maximum(np.r_[0, changes], np.r_[changes, 0])
    shortest = max(_FROZEN_REPEATS * np.quantile(runs.lengths, 0.5, method="lower"), _FROZEN_SPAN / step)
    stuck = (runs.lengths >= shortest) & (jump > _FROZEN_JUMP * changes.min())
    stuck |= runs.lengths >= max(_FROZEN_REPEATS * shortest, _FROZEN_LONG / step)
    if stuck.sum() > 1 and runs.lengths[stuck].sum() > _STAIRS * len(runs.steps):
        return found
    zero = runs.values == 0
    repeat = np.r_[False, np.diff(runs.of_step) == 0]
    found[runs.steps] = (stuck & ~(zero & zero_is_real))[runs.of_step] & (repeat | zero[runs.of_step])
    return found


def spikes(values: Floats, step: timedelta, share: float) -> Floats:
    """How far each spike is from its neighbours, and 0 at every other step."""
    runs, found = _Runs.of(values), np.zeros(len(values))
    if len(runs.values) < _FEWEST_READINGS:
        return found
    height = np.abs(runs.values - median_filter(runs.values, _NEIGHBOURS, mode="mirror"))
    least = max(share * usual_size(values), _SPIKE_CHANGES * float(np.median(np.abs(np.diff(runs.values)))))
    brief = runs.lengths <= _NEIGHBOURS // 2 * np.median(runs.lengths)
    height = np.where(brief & (height > least), height, 0)
    # A longer one must be larger: a jump away, and soon after one back.
    changes, elapsed = np.diff(runs.values), np.cumsum(runs.lengths)
    jumps = np.flatnonzero(np.abs(changes) > max(least, _EXCURSION_SHARE * usual_size(values))).tolist()
    for away, back in pairwise(jumps):
        before, after = runs.values[away], runs.values[back + 1]
        returns = abs(after - before) < min(abs(changes[away]), abs(changes[back])) / 2
        if returns and not height[away] and elapsed[back] - elapsed[away] <= _EXCURSION_SPAN / step:
            height[away + 1 : back + 1] = np.abs(runs.values[away + 1 : back + 1] - (before + after) / 2)
    found[runs.steps] = height[runs.of_step]
    return found


def suspects(readings: Floats, places: Ints, step: timedelta) -> Floats:
    """The spikes in (steps, meters). A bad scan spoils a place's other readings too, so less does there."""
    found = np.column_stack([spikes(column, step, SPIKE_SHARE_ALLOCATED) for column in readings.T])
    steps, spiked = np.arange(len(readings)), found > 0
    for m, column in enumerate(readings.T):
        suspect = spiked[:, places == places[m]].any(axis=1)
        if (sound := ~suspect & ~np.isnan(column)).any():
            height = np.abs(column - np.interp(steps, steps[sound], column[sound]))
            more = suspect & ~spiked[:, m] & (height > SPIKE_SHARE_ALLOCATED * usual_size(column))
            found[more, m] = height[more]
    return found


def resolution(values: Floats) -> float:
    """The step between the values that a coarse meter can show, or 0 where none is seen."""
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) < _FEWEST_READINGS:
        return 0.0
    multiples = np.diff(distinct) / (least := float(np.diff(distinct).min()))
    return least if np.allclose(multiples, multiples.round(), rtol=0, atol=0.01) else 0.0


def where(measured: Measured) -> str:
    return f'{measured.file}, column "{measured.name}"'


def moment(time: pd.Timestamp) -> str:
    return f"{time:%Y-%m-%d %H:%M:%S}".removesuffix(":00")


def reading_at(measured: Measured, clock: Clock, step: int) -> str:
    return f"{measured.values[step]:.6g} {measured.measurement.unit} at {moment(clock.times[step])}"


def remark(measured: Measured, clock: Clock, steps: Bools, fault: str, outcome: str) -> list[str]:
    """A warning that names the column and the times of a fault, or nothing where no step has it."""
    edges = np.flatnonzero(np.diff(np.r_[False, steps, False])).reshape(-1, 2).tolist()
    spans = [
        reading_at(measured, clock, first) + f" (to {moment(clock.times[end - 1])})" * (end - first > 1)
        for first, end in edges[:3]
    ]
    more = f" and {len(edges) - 3:,} more" * (len(edges) > 3)
    return [f"{where(measured)}: {fault}: {', '.join(spans)}{more}. {outcome}"] if edges else []


def without_frozen(measured: Measured, others: Sequence[Measured], clock: Clock, outcome: str) -> Floats:
    """The values that were really read, and NaN for the rest."""
    measurement, values = measured.measurement, np.where(measured.filled, np.nan, measured.values)
    stuck = frozen(values, clock.step, zero_is_real=not measurement.allocate and not measurement.is_voltage)
    runs = _Runs.of(values)
    if len(runs.values) == 1 and len(runs.steps) >= _FEWEST_READINGS:
        beside = (each.values for each in others if each.measurement.at.lower() == measurement.at.lower())
        if any(_varies(each) for each in beside):
            stuck = ~np.isnan(values)
        elif len(runs.steps) * clock.step >= _FROZEN_LONG:
            fault = "the value never changes, and may be frozen"
            for message in remark(measured, clock, ~np.isnan(values), fault, "It is used as it is."):
                warn(message)
    for message in remark(measured, clock, stuck, "the value is frozen", outcome):
        warn(message)
    return np.where(stuck, np.nan, values)


def _varies(values: Floats) -> bool:
    read = values[~np.isnan(values)]
    return bool(len(read) and np.ptp(read) > _VARIES * usual_size(values))
