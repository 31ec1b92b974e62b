"""Turns stamps into the intervals that the rows cover: order, spacing, labels and zones."""

from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from ...errors import InputError
from ...scenario import Profile, Recording, Time
from ..cells.dates import DAY_NS, HOUR_NS, SECOND_NS, Ints, Stamps, to_ns
from ..cells.numbers import Floats
from ..tables.table import Table
from .intervals import PLACEHOLDER_START, Intervals, instant_ns, show
from .local_time import NO_TIME, faults, local_starts, numbered_starts, with_late_change
from .spacings import with_other_spacings
from .years import as_a_year, cropped, in_study_years, with_leap_days
from .zones import standard_offset_ns

_LONGEST_BARE_NS = 50 * 366 * DAY_NS
_NEARLY_ALL = 0.9  # of the rows, that must keep to a spacing for it to be exact
_LATE_EVENING_NS = 21 * HOUR_NS
_USUAL_STEPS_NS = SECOND_NS * np.array(
    [1, 2, 3, 4, 5, 6, 10, 15, 20, 30, 60, 120, 180, 240, 300, 360, 600, 900, 1200, 1800, 3600, 7200, 86400]
)
_JITTER = 0.07  # of a step; enough for 23:59 in place of 24:00 at 15 min


def bare_intervals(count: int, step_ns: int, profile: Recording, time: Time, where: str) -> Intervals:
    if count * step_ns > _LONGEST_BARE_NS:
        raise InputError(f"{where}: {count} rows at this step span more than 50 years; check step")
    start = profile.start or time.start or PLACEHOLDER_START
    start_ns = instant_ns(start, time.timezone and (profile.timezone or time.timezone), f"{where}: start")
    edges_ns = start_ns + step_ns * np.arange(count + 1)
    return as_a_year(
        Intervals(edges_ns[:-1], np.arange(count), step_ns, int(edges_ns[-1]), True), profile, time
    )


def stamped_intervals(
    stamps: Stamps, values: Floats, profile: Recording, time: Time, table: Table
) -> Intervals:
    """`values` only tell which rows hold a reading."""
    where, download = table.where, table.sheet.download
    within_hour = download.within_hour
    if profile.timezone and not time.timezone:
        raise InputError(f"{where}: the profile has a timezone and the study none; set timezone under [time]")
    had_dates, rows = stamps.dated, np.arange(len(values))
    if _newest_first(stamps.wall_ns):
        rows = rows[::-1]
        stamps = stamps.take(rows)
    stamps = _with_closing_midnights(stamps) if had_dates else _dated(stamps, profile.start or time.start)
    step_ns, regular = _spacing(
        stamps.wall_ns - (0 if stamps.offset_ns is None else stamps.offset_ns), profile, time
    )
    ends = (stamps.label or profile.label) == "end" or (download.short_rows_end and step_ns < HOUR_NS)
    back_ns = step_ns if ends else 0
    minute = stamps.wall_ns[0] % HOUR_NS // (60 * SECOND_NS)
    if within_hour and step_ns == HOUR_NS and not back_ns and time.start and time.start.minute != minute:
        stamps = replace(stamps, wall_ns=stamps.wall_ns // HOUR_NS * HOUR_NS)
    if regular:
        rounded_ns = _without_jitter(stamps.wall_ns, step_ns)
        # A market that clears again within an interval means each stamp as it stands.
        if not profile.is_price or len(np.unique(rounded_ns)) == len(np.unique(stamps.wall_ns)):
            stamps = replace(stamps, wall_ns=rounded_ns)
    if stamps.typical:
        stamps, kept, window = in_study_years(stamps, back_ns, profile, time, where)
        rows = rows[kept]
        if time.timezone and not (profile.timezone or stamps.zone) and stamps.offset_ns is None:
            standard_ns = standard_offset_ns(time.timezone, pd.Timestamp(stamps.wall_ns[0]).year)
            stamps = replace(stamps, offset_ns=np.full(len(rows), standard_ns))
    remarks: list[str] = []
    starts_ns = _starts(stamps, values[rows], back_ns, step_ns, profile, time, remarks, where)
    order = np.flatnonzero(starts_ns != NO_TIME)
    order = order[np.argsort(starts_ns[order], kind="stable")]
    starts_ns = starts_ns[order]
    end_ns = int(starts_ns[-1]) + step_ns
    stamps_ns = starts_ns + back_ns
    if back_ns:
        # A row reaches back to the stamp before it: always if the rows are uneven, else one step at most.
        earlier = np.searchsorted(starts_ns, starts_ns) - 1
        reach_ns = np.where(earlier < 0, starts_ns, starts_ns[earlier] + back_ns)
        starts_ns = np.maximum(starts_ns, reach_ns) if regular else reach_ns
    ignored_ns = None if time.timezone or stamps.offset_ns is None else int(stamps.offset_ns[0])
    intervals = Intervals(
        starts_ns, rows[order], step_ns, end_ns, regular, ignored_ns, bool(back_ns), remarks=tuple(remarks)
    )
    if regular and not (profile.is_position or profile.step):
        intervals = with_other_spacings(intervals, stamps_ns, time.timezone, is_price=profile.is_price)
    if not had_dates:
        return as_a_year(intervals, profile, time)
    if regular and isinstance(profile, Profile) and not profile.is_position:
        intervals = with_leap_days(intervals)
    return cropped(intervals, window, time.timezone, where) if stamps.typical else intervals


def _starts(
    stamps: Stamps,
    values: Floats,
    back_ns: int,
    step_ns: int,
    profile: Recording,
    time: Time,
    remarks: list[str],
    where: str,
) -> Ints:
    """On the study's clock. A row without a reading may have no time there, and gets NO_TIME."""
    wall_ns, filled = stamps.wall_ns, ~np.isnan(values)
    zone = profile.timezone or stamps.zone or time.timezone
    surplus = np.zeros(len(wall_ns), bool) if stamps.day_ns is None else wall_ns - stamps.day_ns > DAY_NS
    filled &= ~(surplus & (values == 0))  # some write 0 for the 25th hour of an ordinary day

    def on_local_clock(zone: str) -> Ints:
        if stamps.day_ns is None:
            local_ns = local_starts(wall_ns, back_ns, step_ns, zone, filled)
            return with_late_change(local_ns, wall_ns, zone) if stamps.label == "start" else local_ns
        return numbered_starts(wall_ns, stamps.day_ns, step_ns, zone, filled)

    if time.timezone is None or zone is None:
        if stamps.offset_ns is not None and np.ptp(stamps.offset_ns):
            raise InputError(
                f"{where}: the stamps' UTC offset changes; name the zone under [time], as timezone = "
                '"Europe/Zurich"'
            )
        starts_ns = np.where(surplus, NO_TIME, wall_ns - back_ns)
    elif stamps.offset_ns is None:
        starts_ns = on_local_clock(zone)
    else:
        starts_ns = np.where(surplus, NO_TIME, wall_ns - stamps.offset_ns - back_ns)
        if stamps.zone_name:  # people also write EST for a clock that changes, and only the rows can tell
            local_ns = on_local_clock(zone)
            as_named, as_local = (faults(ns[filled], step_ns) for ns in (starts_ns, local_ns))
            if as_local < as_named:
                starts_ns = local_ns
            elif as_local == as_named and (local_ns != starts_ns).any():
                remarks.append(
                    f"the heading says {stamps.zone_name}, so the stamps were read as "
                    f"UTC{stamps.offset_ns[0] / HOUR_NS:+g} all year; if their clock changes, "
                    f'give the profile timezone = "{zone}"'
                )
    skipped = starts_ns == NO_TIME
    if not (skipped & filled).any() and not skipped.all():
        return starts_ns
    # A row that the clocks skip has no instant, so the one before it tells whether it is studied.
    near_ns = starts_ns[np.maximum.accumulate(np.where(skipped, skipped.argmin(), np.arange(len(skipped))))]
    first_ns = instant_ns(time.start, time.timezone, "time.start") if time.start else -np.inf
    end_ns = instant_ns(time.end, time.timezone, "time.end") if time.end else np.inf
    studied = (near_ns + step_ns >= first_ns) & (near_ns + step_ns < end_ns) | skipped.all()
    if (lost := skipped & surplus & filled & studied).any():
        raise InputError(
            f"{where}: {show(wall_ns[lost.argmax()] - DAY_NS - step_ns, None)[:10]} has more than 24 hours; "
            'name the zone whose clocks go back that day under [time], as timezone = "America/New_York"'
        )
    if not (lost := skipped & filled & ~surplus).any() and not skipped.all():
        return starts_ns
    # Stray rows are zeros, or too few to fill the hour. Any others hint that the clock is not the zone's.
    per_day = np.unique(wall_ns[lost & (values != 0)] // DAY_NS, return_counts=True)[1]
    following_ns = np.r_[starts_ns[1:], NO_TIME]
    ends_stamped = (lost & (following_ns > near_ns + step_ns)).any()  # as 01:45, 02:00, 03:15
    stray = per_day.max(initial=0) * step_ns < HOUR_NS and not ends_stamped and not skipped.all()
    stamp = show(wall_ns[lost.argmax()], None)
    fault = f"the stamp {stamp} does not exist in {zone}, where the clocks go forward"
    remedy = (
        'set label = "end" if stamps end their intervals, or give the profile the fixed zone that it keeps, '
        'as timezone = "UTC" or "Etc/GMT-1" (which is UTC+1)'
    )
    if not stray and ((lost & studied).any() or skipped.all()):
        raise InputError(f"{where}: {fault}; {remedy}")
    if not stray or (lost & studied).any():
        remarks.append(f"{fault}, so {lost.sum()} row(s) were left out" + f"; {remedy}" * (not stray))
    return starts_ns


def _dated(stamps: Stamps, first_day: datetime | None) -> Stamps:
    """Stamps without dates, counted from `first_day`; a time of day that falls back starts a new day."""
    days = np.r_[0, np.cumsum(np.diff(stamps.wall_ns) < -DAY_NS // 2)]
    midnight_ns = instant_ns(first_day or PLACEHOLDER_START, None, "start") // DAY_NS * DAY_NS
    return replace(stamps, wall_ns=stamps.wall_ns + days * DAY_NS + midnight_ns, dated=True)


def _with_closing_midnights(stamps: Stamps) -> Stamps:
    """A 00:00 that follows 23:45 of the same date, and is that date's last row, stands for 24:00."""
    wall_ns = stamps.wall_ns
    midnights = wall_ns % DAY_NS == 0
    since_ns = np.r_[0, wall_ns[:-1] - wall_ns[1:]]
    closing = (
        midnights
        & (since_ns >= _LATE_EVENING_NS)
        & (since_ns < DAY_NS)
        & np.r_[np.diff(wall_ns) > DAY_NS, True]
    )
    if not closing.any() or (midnights & ~closing).any():
        return stamps
    return replace(stamps, wall_ns=wall_ns + closing * DAY_NS, label="end")


def _newest_first(wall_ns: Ints) -> bool:
    return bool(np.sign(np.diff(wall_ns)).sum() < 0)


def _spacing(wall_ns: Ints, profile: Recording, time: Time) -> tuple[int, bool]:
    """The interval that a row covers, and whether the rows keep to it."""
    gaps_ns = np.diff(np.unique(wall_ns))
    if not len(gaps_ns):
        return to_ns(profile.step or time.step or timedelta(hours=1)), not profile.is_position
    if profile.step:
        return to_ns(profile.step), True
    step_ns = int(np.sort(gaps_ns)[(len(gaps_ns) - 1) // 2])
    usual_ns = int(_USUAL_STEPS_NS[np.abs(_USUAL_STEPS_NS - step_ns).argmin()])
    if abs(usual_ns - step_ns) <= _JITTER * usual_ns and (gaps_ns == step_ns).mean() < _NEARLY_ALL:
        step_ns = usual_ns
    share = (np.abs(gaps_ns - step_ns) <= 2 * _JITTER * step_ns).mean()
    if profile.is_position:  # a log of changes may look regular by chance
        return step_ns, bool(share >= _NEARLY_ALL and len(gaps_ns) >= 3)
    if profile.is_price and step_ns > HOUR_NS:  # so may a list of the times at which a tariff changes
        return step_ns, bool(share >= _NEARLY_ALL)
    return step_ns, bool(share >= 0.5)


def _without_jitter(wall_ns: Ints, step_ns: int) -> Ints:
    """Stamps a little off the round times, as loggers and spreadsheets leave them, are put on them."""
    rounded_ns = (wall_ns + step_ns // 2) // step_ns * step_ns
    off_ns = wall_ns - rounded_ns
    deliberate = np.ptp(off_ns) == 0 and abs(off_ns[0]) > SECOND_NS
    near = np.abs(off_ns) <= _JITTER * step_ns
    return wall_ns if deliberate or near.mean() < _NEARLY_ALL else np.where(near, rounded_ns, wall_ns)
