"""The study's steps, from [time] and from the profiles' own span."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property

import numpy as np
import pandas as pd

from ...errors import InputError, warn
from ...scenario import Time
from ...settings import format_duration
from ..cells.dates import Ints, to_ns, to_span
from .intervals import PLACEHOLDER_START, Intervals, instant_ns, show

MAX_STEPS = 5_000_000  # nine years at one minute
MAX_STEPS_IN_PARTS = 32_000_000  # a year at one second


@dataclass(frozen=True, eq=False)
class Clock:
    times: pd.DatetimeIndex  # interval starts; zone-aware only when the scenario names a zone
    step: timedelta
    snapshot: bool = False  # one step, at a placeholder time

    @property
    def zone(self) -> str | None:
        return None if self.times.tz is None else str(self.times.tz)

    @cached_property
    def edges_ns(self) -> Ints:
        """The steps' starts and the last one's end, as `Intervals` count them."""
        return self.times[0].as_unit("ns").value + to_ns(self.step) * np.arange(len(self.times) + 1)


def build_clock(
    time: Time,
    files: Sequence[Intervals],
    where: str,
    compared: Sequence[Intervals] = (),
    prices: Sequence[Intervals] = (),
    most_steps: int = MAX_STEPS,
) -> Clock:
    """`files` drive the study. Where there are none, those `compared` with it set the clock, or `prices`."""
    _check_offsets([*files, *compared, *prices], where)
    zone, compared = time.timezone, compared if files or compared else prices
    if not files and not compared:
        absent = [key for key in ("start", "end", "step") if getattr(time, key) is None]
        if len(absent) == 3:
            return Clock(
                pd.date_range(PLACEHOLDER_START, periods=1, tz=zone, unit="ns"), timedelta(hours=1), True
            )
        if absent:
            raise InputError(
                f"{where}: with no profiles to take them from, [time] needs {' and '.join(absent)}"
            )
    # A log of changes says little about the span or the step, so evenly spaced files come first.
    leading = [f for f in files if f.regular] or [f for f in compared if f.regular] or files or compared
    if time.step is None and not any(t.regular or (np.diff(t.starts_ns) == t.step_ns).all() for t in leading):
        raise InputError(
            f'{where}: the profiles\' rows are unevenly spaced; set step under [time], as "15min"'
        )
    step_ns = to_ns(time.step) if time.step else min(intervals.step_ns for intervals in leading)
    leading = [file for file in leading if not file.typical] or leading
    starts_ns = (
        {instant_ns(time.start, zone, f"{where}: time.start")}
        if time.start
        else {int(t.starts_ns[0]) for t in leading}
    )
    ends_ns = {instant_ns(time.end, zone, f"{where}: time.end")} if time.end else {t.end_ns for t in leading}
    start_ns, end_ns = max(starts_ns), min(ends_ns)
    span = f"{show(start_ns, zone)} to {show(end_ns, zone)}"
    # A step that starts before the user's end runs; one that outlasts the profiles cannot.
    count = -((start_ns - end_ns) // step_ns) if time.end else (end_ns - start_ns) // step_ns
    step = to_span(step_ns)
    if count < 1:
        raise InputError(
            f"{where}: [time] and the profiles leave no whole step of {format_duration(step)} ({span}); "
            "check that their dates overlap"
        )
    if count > most_steps:
        in_parts = f", or use run --parts {-(-count // MAX_STEPS)}" * (count <= MAX_STEPS_IN_PARTS)
        raise InputError(
            f"{where}: {span} at {format_duration(step)} is {count:,} steps, above the limit of "
            f"{most_steps:,}; set a longer step or a shorter span under [time]{in_parts}"
        )
    if len(starts_ns) > 1 or len(ends_ns) > 1:
        warn(f"{where}: the profiles cover different spans, so the study runs on what they share, {span}")
    times = pd.DatetimeIndex((start_ns + step_ns * np.arange(count)).astype("datetime64[ns]"))
    return Clock(times.tz_localize("UTC").tz_convert(zone) if zone else times, step)


def _check_offsets(files: Sequence[Intervals], where: str) -> None:
    """With no zone every file is read by its own clock, which is right only if they share it."""
    offsets = {intervals.offset_ns for intervals in files}
    remedy = 'name the study\'s zone under [time], as timezone = "Europe/Zurich"'
    if len(offsets - {None}) > 1:
        raise InputError(f"{where}: the profiles' stamps have different UTC offsets; {remedy}")
    if len(offsets) > 1:
        warn(f"{where}: only some profiles state a UTC offset, and all are taken as written; {remedy}")
