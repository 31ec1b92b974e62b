"""Times of day that are written as numbers: hours and minutes, numbered intervals, or 1430."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ...errors import InputError
from ...scenario import Recording
from ..cells.dates import (
    DAY_NS,
    HOUR_NS,
    LONGEST_DAY_NS,
    MONTH_NAME,
    REPEAT_MARK,
    SECOND_NS,
    Ints,
    Stamps,
    intervals_per_day,
    to_ns,
)
from ..cells.headings import folded
from ..cells.numbers import NUMBER, Floats, matches, to_floats
from ..tables.table import Column, Table
from .zones import ZONE_NAME

HOUR_ENDING = r"(?<![a-z])he(?![a-z])|h(?:ou)?r.?end"
_PART_NS = {"hour": HOUR_NS, "minute": 60 * SECOND_NS, "second": SECOND_NS}
CLOCK_PARTS = frozenset(_PART_NS)

_MARKET = r"(?:(?:delivery|settlement|trading|trade|oper(?:ating)?|opr).?)?"
_PARTS = {
    "year": "year|yr|jahr",
    "month": "month|mo|monat",
    "day": "day|dy|tag",
    "day of year": "doy|day.?of.?year|julian.?day",
    "hour": rf"{_MARKET}(hours?|hr|h|he|(hour|hr).?(end|ending|beginning|of.?day)|stunde)"
    r"|t(ime)?.?[\[(]?(h|hr|hours?)[\])]?",
    "minute": r"minutes?|t(ime)?.?[\[(]?(min|minutes?)[\])]?",
    "second": r"seconds?|secs?|t(ime)?.?[\[(]?(s|sec|seconds?)[\])]?",
    "interval": rf"{_MARKET}(periodo?|interval|half.?hour|quarter.?hour|slot)"
    r"(.?(id|no\.?|num|number|index))?|sp|tp|isp|ptu|time.?code|時刻コード",
}
_SPELLINGS = {"month": f"{NUMBER}|{MONTH_NAME}", "hour": rf"(?i:he?) ?\d\d?|{NUMBER}"}
_ZONE_SUFFIX = rf"(?:[ _]?[\[(]?(?:{ZONE_NAME})[\])]?)?"
_CLOCK_NAME = rf"(?:time|zeit|uhrzeit|heure|hora)(?: ?\(hh?mm\))?{_ZONE_SUFFIX}"
_HHMM_NAME = rf"{ZONE_NAME}|.*hhmm.*"  # NREL's MIDC heads its times with the zone
_MOST_ELAPSED_NS = 36500 * DAY_NS


def find_parts(table: Table) -> dict[str, Column]:
    return {
        part: column
        for part, pattern in _PARTS.items()
        for column in table.columns
        if re.fullmatch(f"(?:{pattern}){_ZONE_SUFFIX}", folded(column.name))
        and column.mostly(_SPELLINGS.get(part, NUMBER))
    }


def with_numbered_times(
    days: Stamps, parts: dict[str, Column], profile: Recording, table: Table, dates: list[Column]
) -> tuple[Stamps, list[Column]]:
    """`days` with their times of day, and the columns that gave them."""
    interval = parts.get("interval")
    if interval and (interval.cells.nunique() == 1 or "minute" in parts):
        interval = None  # it states the intervals' length
    if "hour" in parts:
        return _with_hours(days, parts, interval, profile, table), [parts["hour"]]
    if interval:
        return _with_intervals(days, interval, profile, table), [interval]
    for column in table.columns:
        name = folded(column.name)
        if column not in dates and (
            re.fullmatch(_CLOCK_NAME, name)
            or (re.fullmatch(_HHMM_NAME, name) and len(days.wall_ns) > len(np.unique(days.wall_ns)))
        ):
            return days.at(_clock_ns(column, table)), [column]
    return days, []


def _counted(days: Stamps, ends_ns: Ints, column: Column, table: Table) -> Stamps:
    """Intervals numbered from 1 end when their number says, but for the days when the clocks change."""
    if (late := ends_ns > LONGEST_DAY_NS).any():
        raise InputError(
            f"{table.where}, {column.quote(int(late.argmax()))}: column {column.title} counts past the end "
            "of the day; check step"
        )
    return replace(days, wall_ns=days.wall_ns + ends_ns, label="end", day_ns=days.wall_ns)


def _with_hours(
    days: Stamps, parts: dict[str, Column], interval: Column | None, profile: Recording, table: Table
) -> Stamps:
    hour, since_ns = parts["hour"], elapsed_ns(parts, table)
    hours_ns = elapsed_ns({"hour": hour}, table)
    if hours_ns.max() > LONGEST_DAY_NS:
        if hours_ns.max() >= 100 * HOUR_NS and _is_hhmm(hours_ns / HOUR_NS):
            return days.at(_clock_ns(hour, table))
        if np.ptp(days.wall_ns):  # it counts the hours of the year
            return _of_the_day(days, since_ns, hour, table)
    from_one = hours_ns.min() >= HOUR_NS and not (hours_ns % HOUR_NS).any()
    named_ending = re.search(f"(?i){HOUR_ENDING}|delivery|trad|op", hour.name)
    ending = from_one and (hours_ns.max() >= DAY_NS or bool(named_ending))
    if interval and len(np.unique(days.wall_ns + since_ns)) < len(since_ns):  # numbered within the hour
        numbers = numbers_in(interval, table)
        length_ns = to_ns(profile.step) if profile.step else HOUR_NS // max(int(numbers.max()), 1)
        if numbers.min() != 1 or numbers.max() * length_ns > HOUR_NS or length_ns % SECOND_NS:
            return _with_intervals(days, interval, profile, table)
        ends_ns = since_ns - HOUR_NS * ending + numbers.astype(np.int64) * length_ns
        return _counted(days, ends_ns, interval, table)
    if (since_ns == hours_ns).all() and (ending or (from_one and profile.label == "end")):
        return _counted(days, since_ns, hour, table)
    if ending and not table.sheet.download.name and (since_ns != hours_ns).any() and since_ns.max() > DAY_NS:
        # With hours 1 to 24, minutes lie within the numbered hour; they are ends if they reach 60.
        ends = (since_ns - hours_ns).max() == HOUR_NS
        return replace(days, wall_ns=days.wall_ns + since_ns - HOUR_NS, label="end" if ends else "start")
    return days.at(since_ns)


def _of_the_day(days: Stamps, since_ns: Ints, hour: Column, table: Table) -> Stamps:
    within_ns = since_ns - (days.wall_ns - days.wall_ns[0]) - since_ns[0] // DAY_NS * DAY_NS
    if (off := (within_ns < 0) | (within_ns > DAY_NS)).any():
        raise InputError(
            f"{table.where}, {hour.quote(int(off.argmax()))}: column {hour.title} holds no hour of the row's "
            "day; correct it, or rename the column"
        )
    return days.at(within_ns)


def _is_hhmm(numbers: Floats) -> bool:
    return bool(
        ((numbers == np.round(numbers)) & (numbers >= 0) & (numbers % 100 < 60) & (numbers <= 2400)).all()
    )


def _with_intervals(days: Stamps, interval: Column, profile: Recording, table: Table) -> Stamps:
    numbers = numbers_in(interval, table)
    first = 0 if numbers.min() == 0 else 1
    per_day = intervals_per_day(int(min(numbers.max(), DAY_NS)) + 1 - first)
    if (numbers != np.round(numbers)).any() or numbers.min() < 0 or not (per_day or profile.step):
        raise InputError(
            f"{table.where}: column {interval.title} runs from {numbers.min():g} to {numbers.max():g}, which "
            'does not tell how long an interval is; set step, as step = "30min"'
        )
    length_ns = to_ns(profile.step) if profile.step else DAY_NS // (per_day or 1)
    ends_ns = np.minimum((numbers + 1 - first) * length_ns, 2 * DAY_NS).astype(np.int64)
    return _counted(days, ends_ns, interval, table)


def _clock_ns(column: Column, table: Table) -> Ints:
    """From 14.30, from 1430, or from a spreadsheet's fraction of a day."""
    numbers = numbers_in(column, table)
    hhmm = np.round(numbers * 100) if matches(column.cells, r"\d\d?\.[0-5]\d").all() else numbers
    sure = hhmm is not numbers or hhmm.max() >= 100 or re.fullmatch(_HHMM_NAME, folded(column.name))
    if (sure or matches(column.cells, r"\d{4}").all()) and _is_hhmm(hhmm):
        return (hhmm // 100 * 3600 + hhmm % 100 * 60).astype(np.int64) * SECOND_NS
    if numbers.min() >= 0 and numbers.max() <= 1:
        return np.round(numbers * 86400).astype(np.int64) * SECOND_NS
    raise InputError(
        f"{table.where}: column {column.title} holds no times of day; write them as 14:30, or set time_format"
    )


def elapsed_ns(parts: dict[str, Column], table: Table) -> Ints:
    total_ns = np.zeros(len(table.columns[0].cells))
    for part in parts.keys() & CLOCK_PARTS:
        total_ns += numbers_in(parts[part], table) * _PART_NS[part]
    if np.abs(total_ns).max() > _MOST_ELAPSED_NS:
        raise InputError(f"{table.where}: the elapsed times run past 100 years; check their unit")
    return np.round(total_ns / 10**6).astype(np.int64) * 10**6


def numbers_in(column: Column, table: Table) -> Floats:
    cells = column.cells.str.replace(",", ".").str.replace(REPEAT_MARK, r"\1", regex=True)
    numbers = to_floats(cells.str.lstrip("HEhe "), ".")
    if (bad := pd.isna(numbers)).any():
        raise InputError(
            f'{table.where}, line {column.cells.index[bad][0]}: "{column.cells[bad].iloc[0]}" in column '
            f"{column.title} is not a time; correct or remove the row"
        )
    return numbers
