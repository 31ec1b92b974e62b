"""Opens each file once, however many profiles and measurements read it."""

from functools import cache

from ...errors import InputError, some
from ...scenario import Recording, Time
from ..cells.dates import STAMP
from ..cells.headings import folded
from ..downloads.recognition import recognised
from ..formats.opening import read_sheets
from ..tables.header import find_table
from ..tables.own_times import Group, chosen_group, groups_with_own_times, table_of_group
from ..tables.table import Table
from .timed_table import TimedTable

_STAMP_KEYS = {"where", "time_column", "time_format", "date_order", "label", "timezone", "step", "start"}


class ProfileFiles:
    """The work on each file, kept for as long as one scenario is being read."""

    def __init__(self, time: Time) -> None:
        self._time = time
        self._sheets = cache(lambda path, decimal: list(map(recognised, read_sheets(path, decimal))))
        self._table, self._report_once = cache(find_table), cache(Table.report)
        self._groups = cache(groups_with_own_times)
        self._timed: dict[tuple[Table, Group, str], TimedTable] = {}

    def open(self, profile: Recording) -> TimedTable:
        table = self._choose_table(profile)
        self._report_once(table)
        group = chosen_group(self._groups(table), table, profile)
        key = (table, group, profile.model_dump_json(include=_STAMP_KEYS))
        if key not in self._timed:
            self._timed[key] = TimedTable(
                table_of_group(group, table) if group else table, profile, self._time
            )
        return self._timed[key]

    def _choose_table(self, profile: Recording) -> Table:
        sheets = self._sheets(profile.file, profile.decimal)
        names = [f'"{sheet.name}"' for sheet in sheets if sheet.name]
        if profile.sheet is not None:
            sheets = [sheet for sheet in sheets if folded(sheet.name) == folded(profile.sheet)]
            if not sheets:
                remedy = (
                    f"choose one of {some(names, 10)}" if names else "remove sheet, as this is not a workbook"
                )
                raise InputError(f'{profile.file}: no sheet "{profile.sheet}" with content; {remedy}')
        if profile.header_row:
            sheets = [sheet for sheet in sheets if len(sheet.cells) > profile.header_row] or sheets
        found = (self._table(sheet, profile.file, profile.header_row, profile.decimal) for sheet in sheets)
        tables = [table for table in found if table]
        if not tables:
            remedy = "open and save the workbook if it holds formulas" if names else "check the export"
            raise InputError(f"{profile.file}: found no rows of numbers; {remedy}")
        if len(tables) > 1:
            tables = [table for table in tables if profile.column and table.find(profile.column)] or tables
            tables = [table for table in tables if any(c.mostly(STAMP) for c in table.columns)] or tables
            tables = [table for table in tables if not table.sheet.hidden] or tables
        if len(tables) > 1:
            names = [f'"{table.sheet.name}"' for table in tables]
            raise InputError(
                f"{profile.file}: sheets {some(names)} all hold data; choose one, as sheet = {names[0]}"
            )
        return tables[0]
