"""Finds the table in a sheet: its header, its data rows, and what each column is called."""

import re
from dataclasses import replace
from itertools import accumulate, dropwhile, pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...errors import InputError, some
from ..cells.dates import CLOCK_ONLY, STAMP, Ints
from ..cells.headings import SUMMARY, TIME_WORD, unit_of_cell
from ..cells.numbers import MISSING, NUMBER, READING, Mark, decimal_mark, matches
from ..cells.sheet import HEAD_ROWS, Numbers, Sheet
from .blocks import with_block_names
from .day_rows import counts_a_day, numbers_intervals_across, one_reading_a_row
from .hour_ranges import with_clock_ranges
from .table import Column, Table, spread
from .title_date import days_in, with_title_date

_MOST_HEADER_ROWS = 30
_STAMP_COLUMNS = 500  # the leading columns in which stamps are sought
_READING_COLUMNS = 50  # and those in which a data row has a reading
_MOST_CHECKED_ROWS = 1000  # of the bad rows in a bare table, for being a repeated header or a comment
# Fewer stamps than both of these are dates among the export's details, in a table that has none.
_LEAST_STAMPS, _LEAST_STAMPED_SHARE = 10, 0.3
_OWN_TIMES_SHARE = 0.3  # of the longest column of stamps, in another whose rows count too
_LEAST_HOURS = 23
_CALENDAR_NAMES = {"year", "month", "day", "doy", "hour"}


def find_table(sheet: Sheet, path: Path, header_row: int | None, decimal: Mark | None) -> Table | None:
    """None where the sheet has no rows of data."""
    where = f'{path}, sheet "{sheet.name}"' if sheet.name else str(path)
    if sheet.header is not None:
        named = [
            Column(key + 1, name, (), None, _content(sheet, key)) for key, name in enumerate(sheet.header)
        ]
        return Table(where, sheet, _with_download_conventions(named, sheet)) if len(sheet.cells) else None
    header_row = header_row or sheet.download.header_row
    filled = _filled_rows(sheet)
    if header_row and header_row - 1 not in filled[:-1]:
        raise InputError(f"{where}: line {header_row} is not a header above rows; header_row counts from 1")
    named_row = header_row or _calendar_row(sheet) or _row_of_hours(sheet)
    below = filled[filled >= (named_row or 0)]
    cells = sheet.cells.iloc[_as_slice(below)]
    cells = cells[[key for key, column in cells.items() if (column != "").any()]]
    if cells.empty:
        return None
    stamped = _stamped_rows(cells)
    is_data = _numeric_rows(cells) if stamped is None else stamped
    if not is_data.any():
        return None
    data = below[is_data]
    top = filled[filled < data[0]]
    above = top[top >= (header_row or 1) - 1][-_MOST_HEADER_ROWS:]
    headings = sheet.rows(above)
    main = above.tolist().index(named_row - 1) if named_row and named_row - 1 in above else None
    columns = _named_columns(headings, main, sheet, _as_slice(data))
    remarks = _surplus_fields(columns, decimal, where) if sheet.separator == "," else []
    passed = below[~is_data & (below > data[0])]
    between = sheet.rows(passed)
    remarks += _skipped(between, passed + 1, headings, where)
    columns = with_block_names(columns, dict(zip((passed + 1).tolist(), between, strict=True)))
    if stamped is None and len(columns) == 1:
        remarks += _bare_remarks(columns[0], heading_is_given=header_row is not None)
    preamble = tuple(tuple(filter(None, row)) for row in sheet.rows(top[:HEAD_ROWS])[:-1])
    columns = _with_legend_units(columns, [" ".join(row) for row in preamble])
    if numbers_intervals_across(columns):
        columns = with_title_date(columns, preamble)
    return Table(where, sheet, _with_download_conventions(columns, sheet), tuple(remarks), preamble)


def _with_legend_units(columns: list[Column], lines: list[str]) -> list[Column]:
    """Lines above the header may explain the columns, as in "3. GHI. Global irradiation (Wh/m2)"."""
    for line in lines:
        found = re.fullmatch(r"\W*(?:\d+[.:)] *)?(.+)([\[(].+[\])])", line)
        if found and (unit := unit_of_cell(found[2])):
            name = re.split(r"[.:=] |  | - ", found[1])[0].strip()
            columns = [replace(c, unit=unit) if c.name == name and not c.stated_unit else c for c in columns]
    return columns


def _content(sheet: Sheet, key: int) -> "pd.Series[str] | Numbers":
    return sheet.numbers[key] if key in sheet.numbers else sheet.cells[key]


def _as_slice(rows: Ints) -> Ints | slice:
    """A slice copies nothing."""
    unbroken = len(rows) and rows[-1] - rows[0] == len(rows) - 1
    return slice(int(rows[0]), int(rows[-1]) + 1) if unbroken else rows


def _filled_rows(sheet: Sheet) -> Ints:
    filled = np.zeros(len(sheet.cells), bool)
    for _, column in sheet.cells.items():
        filled |= (column != "").to_numpy(bool)
    if sheet.numbers:
        blank = np.flatnonzero(~filled)
        for numbers in sheet.numbers.values():
            filled[blank] |= ~np.isnan(numbers.values[blank])
        early = blank[blank < HEAD_ROWS]
        filled[early] = list(map(any, sheet.rows(early)))
    return np.flatnonzero(filled)


def _calendar_row(sheet: Sheet) -> int | None:
    """A row that names a year, month or day is the header, whatever numbers stand above it."""
    leading = sheet.cells.iloc[:HEAD_ROWS, :_READING_COLUMNS].to_numpy().tolist()
    counts = [len(_CALENDAR_NAMES & {cell.lower() for cell in row}) for row in leading]
    return counts.index(max(counts)) + 1 if counts and max(counts) >= 3 else None


def _row_of_hours(sheet: Sheet) -> int | None:
    """A day's report has a dated title, and then a header of numbers that could pass for readings."""
    if len(sheet.cells.columns) + len(sheet.numbers) < _LEAST_HOURS:
        return None
    title: list[list[str]] = []
    for line in range(min(_MOST_HEADER_ROWS, len(sheet.cells))):
        row = sheet.rows(np.array([line]))[0]
        if sum(map(bool, row)) >= _LEAST_HOURS:
            return line + 1 if days_in(title) and counts_a_day(row) else None
        title.append([cell for cell in row if cell])
    return None


def _with_download_conventions(columns: list[Column], sheet: Sheet) -> tuple[Column, ...]:
    units = {name.lower(): unit for name, unit in sheet.download.units.items()}
    aliases = sheet.download.aliases
    for k, column in enumerate(columns):
        if unit := units.get(column.name.lower()):
            also = [aliases[column.name]] if column.name in aliases else []
            columns[k] = replace(column, unit=unit, aliases=(*column.aliases, *also))
    return tuple(one_reading_a_row(list(map(with_clock_ranges, columns))))


def _bare_remarks(column: Column, *, heading_is_given: bool) -> list[str]:
    """In a bare column a row's place is its time, so a row passed over shifts all that follow."""
    remarks = []
    lines = column.cells.index.to_numpy()
    if not heading_is_given and re.search(r"\d[.,]\d|(?<!\w)\d+$", column.name):
        remarks.append(f'"{column.name}" is taken as the heading, not as the first value')
    before = np.r_[lines[0] - 1 if column.name else 0, lines[:-1]]
    if (passed := before[lines - before > 1]).size:
        remarks.append(f"line {passed[0] + 1} has no value and counts as no row; write NaN to keep its place")
    return remarks


def _stamped_rows(cells: pd.DataFrame) -> NDArray[np.bool_] | None:
    """The rows with a date or time in the column that has most of them."""
    shares = {
        key: matches(spread(column), STAMP).mean() for key, column in cells.iloc[:, :_STAMP_COLUMNS].items()
    }
    anchor = max(shares, key=lambda key: shares[key])
    if not shares[anchor]:
        return None
    stamped = matches(cells[anchor], STAMP)
    if not stamped[stamped.argmax() :].all():  # where each series has its own times, any of them will do
        for key in (key for key, share in shares.items() if share > _OWN_TIMES_SHARE * shares[anchor]):
            stamped[stamped.argmax() :] |= matches(cells[key], STAMP)[stamped.argmax() :]
    numeric = np.zeros(len(cells), bool)
    for key, column in cells.iloc[:, :_READING_COLUMNS].items():
        if key != anchor and not numeric[stamped].all():
            numeric |= matches(column, READING)
    if stamped.sum() < _LEAST_STAMPS:
        counts = [matches(column, READING).sum() for _, column in cells.iloc[:, :_READING_COLUMNS].items()]
        if stamped.sum() < _LEAST_STAMPED_SHARE * max(counts):
            return None
    if not (stamped & numeric).any():
        return None
    # A date among the export details above the header has no readings beside it.
    first = int((stamped & numeric).argmax())
    while first and stamped[first - 1]:
        first -= 1
    return stamped & (np.arange(len(cells)) >= first)


def _numeric_rows(cells: pd.DataFrame) -> NDArray[np.bool_]:
    """Rows without stamps. A bad row between good ones stays, because its place tells the time."""
    numbers = np.column_stack([matches(column, READING) for _, column in cells.items()])
    blanks = np.column_stack([matches(column, MISSING) for _, column in cells.items()])
    counts = numbers.sum(axis=0)
    kept = counts > counts.max() / 2
    good = (numbers | blanks)[:, kept].all(axis=1) & ~matches(cells.iloc[:, 0], SUMMARY)
    if len(cells.columns) > 1:
        good &= numbers[:, kept].any(axis=1)
    if not kept.any() or not good.any():
        return np.zeros(len(cells), bool)
    first, last = np.flatnonzero(good)[[0, -1]]
    above = {tuple(row) for row in cells.iloc[:first].to_numpy()}
    data: NDArray[np.bool_] = (np.arange(len(cells)) >= first) & (np.arange(len(cells)) <= last)
    for row in np.flatnonzero(data & ~good)[:_MOST_CHECKED_ROWS]:
        repeated = tuple(cells.iloc[row]) in above or cells.iloc[row, 0].lower() in _CALENDAR_NAMES
        data[row] = not repeated and not re.match("[!#/]+ ", cells.iloc[row, 0])
    return data


def _named_columns(
    above: list[list[str]], main: int | None, sheet: Sheet, data: Ints | slice
) -> list[Column]:
    """`main` is the row of names among those `above` the data, where that is known."""
    rows = [[cell.lstrip("#! ") for cell in row] for row in above]
    width = len(sheet.cells.columns) + len(sheet.numbers)
    bare = [Column(key + 1, "", (), None, _content(sheet, key)).take(data) for key in range(width)]
    used = [
        not np.isnan(each.values).all() if isinstance(each, Numbers) else bool((each != "").any())
        for each in (column.content for column in bare)
    ]

    def likeness(index: int) -> tuple[int, bool, int]:
        names = {cell for cell, kept in zip(rows[index], used, strict=True) if cell and kept}
        names = {name for name in names if re.match(CLOCK_ONLY, name) or not re.fullmatch(STAMP, name)}
        return (
            sum(not (unit_of_cell(name) or re.fullmatch(r"-|[\[(].*[\])]", name)) for name in names),
            any(re.fullmatch(TIME_WORD, name) for name in names),
            index,
        )

    if main is None:
        main = max(range(len(rows)), key=likeness, default=None)
    merged = [_spread_right(row) for row in rows]
    columns = []
    for i, column in enumerate(bare):
        stack = [row[i] for row in rows]
        joined = [f"{up[i]} {cell}" for up, cell in zip(merged, stack[1:], strict=False) if up[i] and cell]
        units = [unit for cell in stack[main:] if (unit := unit_of_cell(cell))]
        name = "" if main is None else stack[main] or next(filter(None, stack[main:]), "")
        aliases = tuple(alias for alias in (*stack, *joined) if alias and alias != name)
        if name or used[i]:
            columns.append(replace(column, name=name, aliases=aliases, unit=units[-1] if units else None))
    return columns


def _spread_right(row: list[str]) -> list[str]:
    """A merged cell names the columns to its right too."""
    return list(accumulate(row, lambda left, cell: cell or left, initial=""))[1:]


def _surplus_fields(columns: list[Column], decimal: Mark | None, where: str) -> list[str]:
    """A remark on numbers past the last heading of a comma-separated file, such as a logger's spare channels.

    They are refused if unquoted commas in numbers (0,48 or 1,234.5) could have pushed them there, or if
    the header seems to lack the name of the time.
    """
    named = [k for k, column in enumerate(columns) if column.name]
    if len(named) < 2 or not (surplus := columns[named[-1] + 1 :]):
        return []
    counts = np.sum([matches(column.cells, r"-?\d+(\.\d+)?") for column in surplus], axis=0)
    if not (rows := np.flatnonzero(counts)[:_MOST_CHECKED_ROWS]).size:
        return []
    pieces = [c.cells.iloc[rows] for c in (*dropwhile(_precedes_values, columns[: -len(surplus)]), *surplus)]
    has_points = (decimal or decimal_mark(pd.concat([column.sample for column in columns]))) == "."
    before, after = (r"-?\d{1,3}", r"\d{3}(\.\d+)?") if has_points else (r"-?[\d.]+", r"\d+([eE].*)?")
    splits = np.sum([matches(a, before) & matches(b, after) for a, b in pairwise(pieces)], axis=0)
    shifted = columns[0].mostly(STAMP) and not re.fullmatch(f"{TIME_WORD}|day|", columns[0].name)
    fault = f"line {surplus[0].cells.index[rows[0]]}: more fields than the header has names"
    if shifted or np.mean(splits >= counts[rows]) > 0.5:
        raise InputError(
            f"{where}, {fault}; if the numbers hold commas, export with semicolons or quotes, otherwise name "
            "every column"
        )
    return [f"{fault}; the last {len(surplus)} were taken as unnamed columns, so check the headings' places"]


def _precedes_values(column: Column) -> bool:
    return column.name.lower() in _CALENDAR_NAMES or bool(re.fullmatch("[A-Z]ST|(?i:minute)|", column.name))


def _skipped(rows: list[list[str]], lines: Ints, header: list[list[str]], where: str) -> list[str]:
    """A remark on rows that hold numbers yet are not data. Totals and footers go unremarked."""
    headings = {tuple(row): sorted(row) for row in header}
    lost = []
    for line, row in zip(lines, rows, strict=True):
        if tuple(row) in headings:
            continue
        if sorted(row) in headings.values():
            raise InputError(f"{where}, line {line}: the columns change their order here; split the file")
        is_footer = re.fullmatch(f"{SUMMARY}|.*end of (report|file).*", " ".join(row))
        if any(re.fullmatch(NUMBER, cell) for cell in row) and not is_footer:
            lost.append(f'line {line} ("{next(filter(None, row))[:40]}")')
    return [f"skipped rows without a readable time: {some(lost, 3)}"] if lost else []
