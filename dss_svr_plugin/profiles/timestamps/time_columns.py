"""Finds which of a table's columns tell the time, and reads them."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from ...errors import InputError, some, warn
from ...scenario import Recording
from ..cells.dates import (
    CLOCK_ONLY,
    DAY_NS,
    LEAP_YEAR,
    SECOND_NS,
    STAMP,
    ZONE_HOURS,
    Stamps,
    parse_stamps,
    to_ns,
)
from ..cells.headings import TIME_WORD, folded
from ..cells.numbers import NUMBER, matches, to_floats
from ..tables.table import Column, Table
from .ranges import is_range, names_zones, plain_stamps
from .time_format import fits_format, parse_formatted
from .time_parts import CLOCK_PARTS, HOUR_ENDING, elapsed_ns, find_parts, numbers_in, with_numbered_times
from .years import has_mixed_years
from .zones import with_stated_zone

_START_WORD = r"(?i).*(start|begin|\bfrom\b|\bvon\b|début|inicio).*"
_END_WORD = r"(?i).*((\b|_|time|date|interval)end(e|ing|time|date)?(\b|_)|\bto\b|\bbis\b|\bfin\b|until).*|he"
_SURE_END = rf"(?i).*({HOUR_ENDING}|(interval|period).?end|end.of.(interval|period)).*"
_COMPACT = r"(19|20)\d\d(0\d|1[012])[0-3]\d(\d{4}(\d\d)?)?"
# What a line above the header may say. "Period end: 31 May" is no such statement.
_ENDS_STATED = (
    r"(?i)(end(ing)?.of.(the.|each.)?(\w+.)?(period|interval|hour|time.?step)|(period|interval|hour).end(ing)?"
    r"|(stamp|label)\w*\W+((is|are|at|marks?|the|convention|position)\W+)*(end|right))"
    r"\b(?!\W*(date|time)?\W*(\d|\w+ \d))"
)
_ORDERS = {"mdy": r"mm?\W?dd?\W?yy", "dmy": r"(dd?|tt|jj)\W?mm?\W?(yy|jj|aa)"}  # as a heading spells them out
_SERIAL_1970 = 25569  # a spreadsheet's number for 1970-01-01
_LATEST_SERIAL = 110_000  # the year 2201
_UNIX_RANGE_S = (3e8, 7e9)  # 1979 to 2191
_FORMATTED_COLUMNS = 12  # the leading columns that time_format is tried on


def read_stamps(
    table: Table, profile: Recording, study_zone: str | None
) -> tuple[Stamps | None, list[Column]]:
    """Each row's stamp (None in a bare column), and the columns that tell time and so hold no values."""
    spelled = [column for column in table.columns if column.mostly(STAMP)]
    clocks = [column for column in spelled if column.mostly(rf"{CLOCK_ONLY}(Z|[-+][0-9:]+| ?\(.+\))?")]
    parts = find_parts(table)
    dates = [column for column in spelled if column not in clocks]
    dates = dates or [column for column in table.columns if _is_numeric_date(column)]
    used = [*dates, *clocks]
    wanted = table.sheet.download.time_column if profile.time_column is None else profile.time_column
    named = None if wanted is None else table.one(wanted, "time_column")
    if named:
        used.append(named)
        if named in clocks:
            clocks = [named]
        elif named not in parts.values():
            dates = [named]
    stamps, told = _read_formatted(named, profile, table) if profile.time_format else (None, [])
    if stamps and stamps.dated:
        clock = _choose([column for column in clocks if column not in told], profile, table)
        times = None
    else:
        times, clock = stamps, None if stamps else _choose(clocks, profile, table)
        day = _choose([column for column in dates if column not in told], profile, table)
        stamps = _read_dates(day, profile, table) if day else _dates_from_parts(parts, profile, table)
        told += [day] if day else []
    used += told
    if stamps is None:
        if ignored := [parts[part].title for part in ("year", "month") if part in parts]:
            warn(
                f"{table.where}: column {some(ignored)} makes no date without a month and a day, "
                'and was passed over; head the columns "Year", "Month" and "Day"'
            )
        if times or clock:
            return _read_text(clock, profile, table) if clock else times, used
        used += [parts[part] for part in parts.keys() - {"interval"}]
        return _elapsed(parts, profile, table), used

    if not (stamps.wall_ns % DAY_NS).any():
        used += parts.values()
        if times := _read_text(clock, profile, table) if clock else times:
            stamps = replace(
                times, wall_ns=stamps.wall_ns + times.wall_ns, dated=True, typical=stamps.typical
            )
            told += [clock] if clock else []
        else:
            stamps, more = with_numbered_times(stamps, parts, profile, table, told)
            told += more
    stamps = _with_conventions(stamps, " ".join(column.name for column in told), profile, table, study_zone)
    return stamps, [*used, *told]


def _with_conventions(
    stamps: Stamps, heading: str, profile: Recording, table: Table, study_zone: str | None
) -> Stamps:
    """What the headings and a known download add to the stamps: their zone, label and typical year."""
    download = table.sheet.download
    in_cells, stamps = stamps.zone_name, replace(stamps, zone_name="")
    if stamps.offset_ns is None and profile.timezone is None:
        stamps = _with_zone_column(stamps, table) or with_stated_zone(
            stamps, f"{heading} {in_cells}", table, study_zone
        )
    stated = any(re.search(_ENDS_STATED, " ".join(row)) for row in table.preamble)
    ends = (stated or re.fullmatch(_SURE_END, heading)) and not re.fullmatch(_START_WORD, heading)
    label = stamps.label or download.label or ("end" if ends else None)
    if (
        not label
        and profile.label == "start"
        and re.fullmatch(_START_WORD, heading)
        and not stamps.has_hour_24
    ):
        label = "start"
    if not label and profile.label == "start" and (stamps.has_hour_24 or re.fullmatch(_END_WORD, heading)):
        warn(f'{table.where}: the stamps look like the ends of their intervals; if so, set label = "end"')
    return replace(
        stamps, label=label, typical=stamps.typical or download.typical or has_mixed_years(stamps.wall_ns)
    )


def _with_zone_column(stamps: Stamps, table: Table) -> Stamps | None:
    """A column that says EST or EDT, row by row."""
    for column in table.columns:
        if re.fullmatch("(?i)time.?zone|tz|zone", column.name):
            hours = column.cells.str.lower().map(ZONE_HOURS).to_numpy(float, na_value=np.nan)
            if not np.isnan(hours).any() and not matches(column.sample, "(?i)west").all():
                return replace(stamps, offset_ns=np.round(hours * 3600).astype(np.int64) * SECOND_NS)
    return None


def _is_numeric_date(column: Column) -> bool:
    """Spreadsheet serials, Unix times and 201906120015 pass for dates only under a heading that says so."""
    if not any(
        re.fullmatch(f"{TIME_WORD}|day|.*hour.?end.*", name) for name in (column.name, *column.aliases[-2:])
    ):
        return False
    if not column.mostly(r"\d{5}([.,]\d+)?|\d{8,19}([.,]\d+)?|\d[.,]\d+[eE]\+?\d+"):
        return False
    numbers = to_floats(column.sample.str.replace(",", "."), ".")
    return bool(np.nanmin(numbers) > _SERIAL_1970)


def _choose(columns: list[Column], profile: Recording, table: Table) -> Column | None:
    """One of several time columns: the one that varies, or the end of the interval that `label` names."""
    if len(columns) < 2:
        return columns[0] if columns else None
    # ERCOT adds when each row was posted.
    columns = [column for column in columns if folded(column.name) != "addtime"] or columns
    variety = [column.cells.nunique() for column in columns]
    columns = [column for column, count in zip(columns, variety, strict=True) if 2 * count > max(variety)]
    if all(column.cells.equals(columns[0].cells) for column in columns):
        return columns[0]
    word = _END_WORD if profile.label == "end" else _START_WORD
    labelled = [column for column in columns if re.fullmatch(word, column.name)]
    if len(labelled) == 1:
        return labelled[0]
    raise InputError(
        f"{table.where}: columns {some(column.title for column in columns)} all hold times; "
        f"choose one, as time_column = {columns[0].title}"
    )


def _read_formatted(named: Column | None, profile: Recording, table: Table) -> tuple[Stamps, list[Column]]:
    """`time_format` describes one column, or two neighbours with a space between them."""
    spelling, leading = profile.time_format or "", table.columns[:_FORMATTED_COLUMNS]
    groups = [[column] for column in ([named] if named else leading)]
    groups += [list(pair) for pair in pairwise(table.columns if named else leading) if named in (None, *pair)]

    def joined(group: list[Column]) -> "pd.Series[str]":
        return group[0].cells if len(group) == 1 else group[0].cells + " " + group[1].cells

    fitting = [group for group in groups if fits_format(joined(group), spelling)]
    single = [group[0] for group in fitting if len(group) == 1]
    timely = [column for column in single if re.fullmatch(TIME_WORD, column.name)]
    chosen = _choose(timely or single, profile, table)
    group = [chosen] if chosen else (fitting or groups)[0]
    return parse_formatted(joined(group), spelling, table.where), group


def _date_order(column: Column, profile: Recording, table: Table) -> str | None:
    heading = " ".join((column.name, *column.aliases[-1:])).lower()
    spelled = next((order for order, pattern in _ORDERS.items() if re.search(pattern, heading)), None)
    return profile.date_order or spelled or table.sheet.download.date_order


def _read_text(column: Column, profile: Recording, table: Table) -> Stamps:
    cells, zones = column.cells, ""
    ranged = is_range(column)
    if ranged and profile.label == "end":
        raise InputError(f'{table.where}: the stamps give both ends of an interval; remove label = "end"')
    if ranged or names_zones(column):
        cells, zones = plain_stamps(cells, ranged=ranged)
    stamps = parse_stamps(cells, _date_order(column, profile, table), table.where)
    return replace(stamps, label="start" if ranged else stamps.label, zone_name=zones)


def _read_dates(column: Column, profile: Recording, table: Table) -> Stamps:
    if len(table.columns) > 2 and any(other.mostly(CLOCK_ONLY) for other in table.columns):
        # Beside a column of times, the date is often written on each day's first row only.
        column = replace(column, content=column.cells.mask(column.cells == "").ffill().fillna(""))
    if column.mostly(STAMP) or column.mostly(_COMPACT) or not column.mostly(NUMBER):
        return _read_text(column, profile, table)
    numbers = numbers_in(column, table)
    if numbers.min() > _SERIAL_1970 and numbers.max() < _LATEST_SERIAL:
        return Stamps(np.round((numbers - _SERIAL_1970) * 86400).astype(np.int64) * SECOND_NS)
    for per_second in (1, 10**3, 10**6, 10**9):
        if numbers.min() > _UNIX_RANGE_S[0] * per_second and numbers.max() < _UNIX_RANGE_S[1] * per_second:
            utc_ns = np.round(numbers / per_second * 1000).astype(np.int64) * 10**6
            return Stamps(utc_ns, np.zeros_like(utc_ns))
    raise InputError(
        f"{table.where}: column {column.title} holds numbers from {numbers.min():g} to {numbers.max():g}, "
        "which are not dates; set time_format, or for evenly spaced rows drop time_column and set step"
    )


def _dates_from_parts(parts: dict[str, Column], profile: Recording, table: Table) -> Stamps | None:
    def whole(part: str) -> "pd.Series[str]":
        return parts[part].cells.str.replace(r"[.,]0*$", "", regex=True)

    typical = "year" not in parts
    if {"month", "day"} <= parts.keys():
        year = str(LEAP_YEAR) if typical else whole("year")
        stamps = parse_stamps(year + "-" + whole("month") + "-" + whole("day"), "ymd", table.where)
        return replace(stamps, typical=typical)
    if not (column := parts.get("day of year")) or (typical and profile.step is not None):
        return None
    days = numbers_in(column, table)
    if days.min() < 1 or days.max() >= 367:
        raise InputError(f"{table.where}: column {column.title} must count days from 1 to 366")
    years = pd.Series(str(LEAP_YEAR + (days.max() < 366)), column.cells.index) if typical else whole("year")
    new_year_ns = parse_stamps(years + "-01-01", "ymd", table.where).wall_ns
    return Stamps(new_year_ns + np.round((days - 1) * 86400).astype(np.int64) * SECOND_NS, typical=typical)


def _elapsed(parts: dict[str, Column], profile: Recording, table: Table) -> Stamps | None:
    if not parts.keys() & CLOCK_PARTS or profile.step is not None:
        return None
    start = profile.start
    since_ns = to_ns(start - start.replace(hour=0, minute=0, second=0)) if start else 0
    ends = "hour" in parts and re.search(f"(?i){HOUR_ENDING}", parts["hour"].name)
    return Stamps(since_ns + elapsed_ns(parts, table), dated=False, label="end" if ends else None)
