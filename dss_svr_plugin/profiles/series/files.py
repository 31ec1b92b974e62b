"""Opens each file once, however many profiles and measurements read it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

from ...errors import InputError, some
from ...scenario import Recording, Time, files_matching
from ...settings import matching
from ..cells.dates import STAMP
from ..cells.headings import folded
from ..cells.numbers import Mark
from ..cells.sheet import Sheet
from ..downloads.recognition import recognised
from ..formats.opening import read_sheets
from ..tables.header import find_table
from ..tables.joining import joined
from ..tables.own_times import Group, chosen_group, groups_with_own_times, table_of_group
from ..tables.table import NoRowsError, Table
from ..tables.title_date import as_title, has_times_of_day, with_title_date
from .timed_table import TimedTable

_STAMP_KEYS = {"where", "time_column", "time_format", "date_order", "label", "timezone", "step", "start"}

_JOIN_KEYS = {"file", "sheet", "header_row", "decimal", "where", "start"}


class ProfileFiles:
    """The work on each file, kept for as long as one scenario is being read."""

    def __init__(self, time: Time) -> None:
        self._time = time
        self._sheets = cache(_sheets_of)
        self._table, self._report_once = cache(find_table), cache(Table.report)
        self._dated = cache(_dated)
        self._groups = cache(groups_with_own_times)
        self._joined: dict[str, Table] = {}
        self._timed: dict[tuple[Table, Group, str], TimedTable] = {}

    def open(self, profile: Recording) -> TimedTable:
        paths = files_matching(profile.file)
        if len(paths) > 1 or "*" in (profile.sheet or "") or "?" in (profile.sheet or ""):
            table = self._join(paths, profile)
        else:
            table = _tables(self._sheets(paths[0], profile.decimal), paths[0], profile, self._table)[0]
            if not profile.start and (profile.is_price or paths[0] != profile.file):
                table = self._dated(table, paths[0])
        self._report_once(table)
        group = chosen_group(self._groups(table), table, profile)
        key = (table, group, profile.model_dump_json(include=_STAMP_KEYS))
        if key not in self._timed:
            self._timed[key] = TimedTable(
                table_of_group(group, table) if group else table, profile, self._time
            )
        return self._timed[key]

    def _join(self, paths: list[Path], profile: Recording) -> Table:
        """One file is held at a time, as `where` seldom keeps much of a market's."""
        key = profile.model_dump_json(include=_JOIN_KEYS)
        if key not in self._joined or (profile.column and not self._joined[key].find(profile.column)):
            self._joined[key] = joined(_parts(paths, profile), profile.file, profile.sheet)
        return self._joined[key]


def _sheets_of(path: Path, decimal: Mark | None) -> list[Sheet]:
    return list(map(recognised, read_sheets(path, decimal)))


def _dated(table: Table, path: Path) -> Table:
    """Rows with times of day alone take the date in the title, or else in the sheet's or the file's name."""
    columns = list(table.columns)
    if has_times_of_day(columns):
        for title in (table.preamble, as_title(table.sheet.name), as_title(path.stem)):
            columns = with_title_date(columns, title)
    return replace(table, columns=tuple(columns))


def _parts(paths: list[Path], profile: Recording) -> Iterator[tuple[str, Table]]:
    """Each table that has rows to keep, under its file's or its sheet's name."""
    lacking: list[NoRowsError] = []
    count = 0
    for path in paths:
        for table in _tables(_sheets_of(path, profile.decimal), path, profile, find_table):
            count += 1
            name = " in ".join(filter(None, [table.sheet.name, path.name * (len(paths) > 1)]))
            try:
                kept = table.matching(profile.where) if profile.where else table
                yield name or path.name, kept if profile.start else _dated(kept, path)
            except NoRowsError as error:
                lacking.append(error.with_traceback(None))
    if len(lacking) == count:
        raise lacking[0]


def _tables(
    sheets: list[Sheet],
    path: Path,
    profile: Recording,
    find: Callable[[Sheet, Path, int | None, Mark | None], Table | None],
) -> list[Table]:
    """A file's one table, or all that a glob in `sheet` joins."""
    names, joins = [f'"{sheet.name}"' for sheet in sheets if sheet.name], False
    if profile.sheet is not None:
        named = [sheet for sheet in sheets if folded(sheet.name) == folded(profile.sheet)]
        joins = not named
        sheets = named or [sheet for sheet in sheets if matching(folded(profile.sheet), [folded(sheet.name)])]
        if not sheets:
            remedy = (
                f"choose one of {some(names, 10)}" if names else "remove sheet, as this is not a workbook"
            )
            raise InputError(f'{path}: no sheet "{profile.sheet}" with content; {remedy}')
    if profile.header_row:
        sheets = [sheet for sheet in sheets if len(sheet.cells) > profile.header_row] or sheets
    tables = [table for sheet in sheets if (table := find(sheet, path, profile.header_row, profile.decimal))]
    if not tables:
        remedy = "open and save the workbook if it holds formulas" if names else "check the export"
        raise InputError(f"{path}: found no rows of numbers; {remedy}")
    if len(tables) > 1:
        tables = [table for table in tables if profile.column and table.find(profile.column)] or tables
        tables = [table for table in tables if any(c.mostly(STAMP) for c in table.columns)] or tables
        tables = [table for table in tables if not table.sheet.hidden] or tables
    if len(tables) > 1 and not joins:
        names = [f'"{table.sheet.name}"' for table in tables]
        raise InputError(
            f"{path}: sheets {some(names)} all hold data; choose one, as sheet = {names[0]}, or join them "
            'with sheet = "*"'
        )
    return tables
