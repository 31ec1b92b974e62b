"""Opens each file once, however many profiles and measurements read it."""

from pathlib import Path

from dss_svr_plugin.errors import InputError, some
from dss_svr_plugin.profiles.align import Series
from dss_svr_plugin.profiles.cells import read_sheets
from dss_svr_plugin.profiles.dates import STAMP
from dss_svr_plugin.profiles.header import find_table
from dss_svr_plugin.profiles.headings import folded
from dss_svr_plugin.profiles.intervals import Span
from dss_svr_plugin.profiles.layouts import recognised
from dss_svr_plugin.profiles.own_times import Group, chosen_group, groups_with_own_times, table_of_group
from dss_svr_plugin.profiles.series import SeriesReader
from dss_svr_plugin.profiles.sheet import Sheet
from dss_svr_plugin.profiles.sources import Pick, Source
from dss_svr_plugin.profiles.stamps import read_stamps
from dss_svr_plugin.profiles.table import Table
from dss_svr_plugin.scenario import Recording, Time

_STAMP_KEYS = {"where", "time_column", "time_format", "date_order", "label", "timezone", "step", "start"}


class Library:
    def __init__(self, time: Time) -> None:
        self._time = time
        self._sheets: dict[tuple[Path, str | None], list[Sheet]] = {}
        self._tables: dict[tuple[int, int | None], Table | None] = {}
        self._sources: dict[tuple[Table, Group, str], Source] = {}
        self._groups: dict[Table, list[Group]] = {}
        self._readers: dict[Source, SeriesReader] = {}
        self._reported: set[Table] = set()

    def open(self, profile: Recording) -> Source:
        table = self._choose_table(profile)
        if table not in self._reported:
            self._reported.add(table)
            table.report()
        if table not in self._groups:
            self._groups[table] = groups_with_own_times(table)
        group = chosen_group(self._groups[table], table, profile)
        key = (table, group, profile.model_dump_json(include=_STAMP_KEYS))
        if key not in self._sources:
            kept = table_of_group(group, table) if group else table
            kept = kept.matching(profile.where) if profile.where else kept
            stamps, time_columns = read_stamps(kept, profile, self._time.timezone)
            selecting = [kept.one(name, "where") for name in profile.where or ()]
            self._sources[key] = Source(kept, stamps, time_columns, selecting)
            self._readers[self._sources[key]] = SeriesReader(self._sources[key], self._time)
        return self._sources[key]

    def read(self, source: Source, pick: Pick, profile: Recording, span: Span) -> Series:
        return self._readers[source].read(pick, profile, span)

    def _table(self, sheet: Sheet, profile: Recording) -> Table | None:
        key = (id(sheet), profile.header_row)
        if key not in self._tables:
            self._tables[key] = find_table(sheet, profile.file, profile.header_row, profile.decimal)
        return self._tables[key]

    def _choose_table(self, profile: Recording) -> Table:
        file = (profile.file, profile.decimal)
        if file not in self._sheets:
            self._sheets[file] = [recognised(sheet) for sheet in read_sheets(profile.file, profile.decimal)]
        sheets = self._sheets[file]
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
        tables = [table for sheet in sheets if (table := self._table(sheet, profile))]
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
