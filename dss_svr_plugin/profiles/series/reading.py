"""Reads a selected column's values, and the intervals that they cover."""

from functools import partial

import numpy as np
import pandas as pd

from ...errors import InputError, some, warn
from ...scenario import Recording, Time
from ..cells.dates import Ints, to_ns
from ..cells.headings import folded, unit_in, unit_of_cell
from ..cells.numbers import (
    Floats,
    assumed_mark,
    decimal_mark,
    to_floats,
    to_states,
    without_codes,
    without_infinity,
)
from ..cells.sheet import Numbers
from ..tables.quality import flags_of, marked_as_bad
from ..tables.table import Column, Table
from ..timestamps.intervals import Intervals, instant_ns
from ..timestamps.placement import bare_intervals, stamped_intervals
from .conversion import converted
from .selection import Selection, fitting_units
from .time_series import TimeSeries
from .timed_table import UNITS_HEADING, TimedTable, is_key


def read_series(selection: Selection, time: Time) -> TimeSeries:
    """The series in the recording's unit, not yet scaled. The span in `time` places rows that lack a date."""
    source, profile = selection.source, selection.profile
    where = f"{source.table.where}, column {selection.title}"
    rows, unit = _rows_and_unit(selection, where)
    column = selection.column.take(rows)
    values, remarks = _values(column, profile, source.table, where), list[str]()
    for flag in flags_of(selection.column, source.flags, source.numeric):
        bad = marked_as_bad(flag.take(rows), remarks) & ~np.isnan(values)
        if bad.any():
            remarks.append(f"column {flag.title} marks {bad.sum()} reading(s) as bad, which count as missing")
            values = np.where(bad, np.nan, values)
            if np.isnan(values).all():
                raise InputError(f"{where}: column {flag.title} marks every reading as bad; check the export")
    key = (None if rows is None else rows.tobytes(), profile.is_position, type(profile), time)
    if key not in source.intervals:
        source.intervals[key] = _intervals(source, rows, values, profile, time, where)
    intervals, hint = source.intervals[key], partial(_selection_hint, selection, rows)
    values = values[intervals.selection]
    series = TimeSeries(source.table.where, selection.title, unit, intervals, values, column, hint)
    return converted(series.remarked(*remarks), profile)


def _rows_and_unit(selection: Selection, where: str) -> tuple[Ints | None, str | None]:
    """A column of units states the unit, and sets aside the rows of other quantities."""
    source, rows, unit = selection.source, selection.rows, selection.unit
    wanted = fitting_units(selection.profile)
    if not source.unit_columns or (unit in wanted - {"p", "q"} and selection.column.stated_unit):
        return rows, unit or unit_in(source.table.detail(UNITS_HEADING))
    after = (units for units in source.unit_columns if units.position > selection.column.position)
    units = next(after, source.unit_columns[-1])
    codes, labels = pd.factorize(units.take(rows).cells)
    stated = [unit_of_cell(label) or unit_in(label) or folded(label) for label in labels]
    fitting = set(stated) & wanted
    if len(rivals := fitting or set(stated) - {""}) > 1:
        raise InputError(
            f"{where}: its rows are in {some(sorted(rivals))}; keep one unit, as "
            f'where = {{{units.title} = "{labels[0]}"}}'
        )
    kept = np.array([not fitting or each in fitting or not each for each in stated])[codes]
    rows = rows if kept.all() else np.flatnonzero(kept) if rows is None else rows[kept]
    return rows, next(iter(rivals), unit)


def _values(column: Column, profile: Recording, table: Table, where: str) -> Floats:
    # Markets do clear at 9999 and at -999.99.
    screened = without_infinity if profile.is_price else without_codes
    if isinstance(column.content, Numbers) and profile.unit != "state":
        return screened(column.content.values)
    cells = column.cells
    mark = profile.decimal or decimal_mark(column.sample) or decimal_mark(cells) or table.proven_mark
    mark = mark or assumed_mark(cells, table.sheet.separator, where)
    return to_states(cells, mark) if profile.unit == "state" else screened(to_floats(cells, mark))


def _intervals(
    source: TimedTable, rows: Ints | None, values: Floats, profile: Recording, time: Time, where: str
) -> Intervals:
    table, stamps = source.table, source.stamps
    if stamps is None:
        step_ns = _bare_step_ns(len(values), profile, source.time, table)
        return bare_intervals(len(values), step_ns, profile, time, where)
    if stamps.dated and not stamps.typical and profile.start:
        raise InputError(f"{table.where}: the file has its own dates; move start from the profile to [time]")
    return stamped_intervals(stamps if rows is None else stamps.take(rows), values, profile, time, table)


def _selection_hint(selection: Selection, rows: Ints | None) -> str:
    stamps, own = selection.source.stamps, slice(None) if rows is None else rows
    for column in (other.take(own) for other in selection.source.others if other is not selection.column):
        if stamps and not column.mostly(r".*[.,]\d+") and is_key(column, stamps.wall_ns[own]):
            labels = column.cells.unique()
            return f'choose one of {some(labels)}, as where = {{{column.title} = "{labels[0]}"}}'
    return "keep one series with where, and write each row's full date and time"


def _bare_step_ns(count: int, profile: Recording, time: Time, table: Table) -> int:
    if profile.step:
        return to_ns(profile.step)
    if time.step and not (time.start and time.end):
        warn(f"{table.where}: no times found, so each row is one step; set the profile's step to confirm")
        return to_ns(time.step)
    if time.step and time.start and time.end:
        start_ns, end_ns = (instant_ns(moment, time.timezone, "[time]") for moment in (time.start, time.end))
        if count * to_ns(time.step) == end_ns - start_ns:
            return to_ns(time.step)
    first = table.columns[0]
    raise InputError(
        f"{table.where}: found no column of dates (line {first.cells.index[0]} starts "
        f'"{first.cells.iloc[0][:40]}"); name it with time_column and time_format, or give the spacing of '
        f'its {count} rows, as step = "15min"'
    )
