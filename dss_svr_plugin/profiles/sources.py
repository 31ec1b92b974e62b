"""Picks a profile's series out of its file: one column, a column per element, or rows per element."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from dss_svr_plugin.errors import InputError, some
from dss_svr_plugin.profiles.conversion import ACTIVE_UNITS, HEADING_UNITS
from dss_svr_plugin.profiles.dates import Ints, Stamps
from dss_svr_plugin.profiles.headings import folded, readings, unit_in
from dss_svr_plugin.profiles.numbers import (
    NUMBER,
    STATE,
)
from dss_svr_plugin.profiles.quality import is_flag
from dss_svr_plugin.profiles.table import Column, Table
from dss_svr_plugin.scenario import Recording

_NO_READING = (
    r"(?:meter|account|site|channel)(?:.?(?:id|no\.?|number))?|nmi|mpan|id|duration|(?:cost|price)\b.*"
)
_CODE_HEADING = r"(?i)source|method|flag|quality|status|uncert|type"
_MOST_NAMES = 100_000  # that are compared with the elements, in a column of a long table
_LONG_SHARE = 0.75  # a table with fewer distinct stamps per row holds several series
_MOST_KEY_CLASHES = 0.1  # of the rows, in a column that tells the series apart


@dataclass(frozen=True, eq=False)
class Pick:
    """A column, or some of its rows, and the elements that it is for."""

    column: Column
    title: str
    unit: str | None
    elements: tuple[str, ...]
    rows: Ints | None = None
    by_name: bool = False  # the heading names the element


@dataclass(eq=False)
class Source:
    """A table with its stamps."""

    table: Table
    stamps: Stamps | None
    time_columns: list[Column]
    selecting: list[Column]  # those that `where` names

    @property
    def rank(self) -> int:
        """The order of placing files: with dates, with dates but no sure minute, typical years, the rest."""
        if self.stamps is None or not self.stamps.dated:
            return 3
        return 2 if self.stamps.typical else int(self.table.sheet.layout.within_hour)

    @cached_property
    def others(self) -> list[Column]:
        return [column for column in self.table.columns if column not in self.time_columns]

    @cached_property
    def flags(self) -> list[Column]:
        return [
            column for column in self.others if column not in self.selecting and is_flag(column, self.table)
        ]

    @cached_property
    def numeric(self) -> list[Column]:
        if known := self.table.sheet.layout.value_column:
            return self.table.find(known)
        aside = {*self.flags, *self.selecting}
        return [column for column in self.others if column not in aside and column.mostly(NUMBER)]

    def readable(self, profile: Recording) -> list[Column]:
        """The columns that could hold the profile's values."""
        switched = [
            column
            for column in self.others
            if profile.unit == "state" and column.mostly(STATE) and column not in self.flags
        ]
        return switched or self.numeric

    def pick(
        self, profile: Recording, wanted: str | int | None, key: str, elements: Sequence[str]
    ) -> list[Pick]:
        """The series that `wanted`, the value of the profile's `key`, selects for `elements`."""
        glob = wanted if isinstance(wanted, str) and "*" in wanted and not self.table.find(wanted) else None
        if wanted is None or glob:
            return self._pick_by_element(profile, glob, key, elements)
        found = self.table.find(wanted)
        if not found and (tagged := self._pick_by_tag(profile, str(wanted), elements)):
            return [tagged]
        fitting = [column for column in found if column.stated_unit in fitting_units(profile)]
        column = fitting[0] if len(fitting) == 1 else self.table.one(wanted, key)
        if column in self.time_columns:
            raise InputError(
                f"{self.table.where}: column {column.title} holds the time; set {key} to another"
            )
        if names := self._name_column(profile, elements, None, but=column):
            return self._pick_rows(profile, names, column, None, elements)
        return [Pick(column, column.title, column.stated_unit, tuple(elements))]

    def _pick_by_element(
        self, profile: Recording, glob: str | None, key: str, elements: Sequence[str]
    ) -> list[Pick]:
        if names := self._name_column(profile, elements, glob):
            return self._pick_rows(profile, names, self._value_column(profile, names), glob, elements)
        known = _short_names(elements)
        picks = [
            Pick(column, column.title, _surer(named[1], column), (named[0],), by_name=True)
            for column in self.others
            if (named := _element(column.readings, known, profile, glob, self.table))
        ]
        if picks:
            return _unique(picks, self.table)
        numeric = self.readable(profile) or self.others
        if glob is None and len(numeric) > 1:
            numeric = [column for column in numeric if not self._is_other(column, profile)] or numeric
        if glob is None and len(numeric) == 1:
            return [Pick(numeric[0], numeric[0].title, numeric[0].stated_unit, tuple(elements))]
        if not numeric:
            raise InputError(
                f"{self.table.where}: found no column of values beside the time; check the export"
            )
        raise InputError(
            f"{self.table.where}: no column{f' matching {glob}' if glob else ''} is named after "
            f"{some(elements, 3)}; set {key} to one of {some((column.title for column in numeric), 10)}"
        )

    def _is_other(self, column: Column, profile: Recording) -> bool:
        """Whether a column of numbers plainly holds something else than the profile's quantity."""
        unit = column.stated_unit
        in_other_unit = unit is not None and len(unit) > 1 and unit not in fitting_units(profile)
        return in_other_unit or not column.name or bool(re.fullmatch(_NO_READING, folded(column.name)))

    def _name_column(
        self, profile: Recording, elements: Sequence[str], glob: str | None, but: Column | None = None
    ) -> Column | None:
        """In a long table, the column that says which element each row is for."""
        if self.stamps is None:
            return None
        known = _short_names(elements)
        wall_ns = self.stamps.wall_ns
        stamps_repeat = len(np.unique(wall_ns)) < _LONG_SHARE * len(wall_ns)
        for column in self.others:
            # Numbers and a publisher's codes, such as A for an actual reading, may equal a name by chance.
            coded = column.mostly(NUMBER) or (
                re.search(_CODE_HEADING, column.name) and column.mostly(".{1,3}")
            )
            if column is but or (coded and not (stamps_repeat and is_key(column, wall_ns))):
                continue
            names = column.cells.unique()[:_MOST_NAMES]
            if any(_element(readings(name), known, profile, glob, self.table) for name in names):
                return column
        return None

    def _value_column(self, profile: Recording, names: Column) -> Column:
        numeric = [column for column in self.readable(profile) if column is not names]
        for fitting in (
            numeric,
            [column for column in numeric if folded(column.name) in (profile.unit, "value")],
            [column for column in numeric if column.stated_unit in fitting_units(profile)],
        ):
            if len(fitting) == 1:
                return fitting[0]
        raise InputError(
            f"{self.table.where}: column {names.title} names the series, but which column holds the values "
            f"is unclear; set column to one of {some(column.title for column in numeric)}"
        )

    def _pick_rows(
        self, profile: Recording, names: Column, values: Column, glob: str | None, elements: Sequence[str]
    ) -> list[Pick]:
        known = _short_names(elements)
        codes, labels = pd.factorize(names.cells)
        rows_of = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        picks = [
            Pick(
                values,
                f'{values.title} of "{label}"',
                _surer(named[1], values),
                (named[0],),
                rows_of[code],
            )
            for code, label in enumerate(labels)
            if (named := _element(readings(label), known, profile, glob, self.table))
        ]
        return _unique(picks, self.table)

    def _pick_by_tag(self, profile: Recording, tag: str, elements: Sequence[str]) -> Pick | None:
        """A historian's export has a row per tag and time, and `column` names the tag."""
        for names in self.others:
            if names in self.numeric:
                continue
            if labels := [label for label in names.cells.unique() if folded(label) == folded(tag)]:
                values = self._value_column(profile, names)
                rows = np.flatnonzero(names.cells.isin(labels))
                return Pick(
                    values,
                    f'{values.title} of "{tag}"',
                    values.stated_unit or unit_in(tag),
                    tuple(elements),
                    rows,
                )
        return None


def fitting_units(profile: Recording) -> set[str]:
    return HEADING_UNITS[profile.unit] | (ACTIVE_UNITS if profile.unit == "multiplier" else set())


def _surer(named: str | None, column: Column) -> str | None:
    """The unit beside an element's name, unless that only tells the quantity, as the P of "P_671 [MW]"."""
    return named if named and named not in ("p", "q") else column.stated_unit or named


def is_key(column: Column, wall_ns: Ints) -> bool:
    """Whether a column of numbers, such as bus numbers, tells apart the rows of each stamp."""
    codes, labels = pd.factorize(column.cells)
    per_stamp = len(wall_ns) / len(np.unique(wall_ns))
    return bool(
        len(labels) <= 2 * per_stamp
        and pd.MultiIndex.from_arrays([wall_ns, codes]).duplicated().mean() < _MOST_KEY_CLASHES
    )


def _short_names(elements: Sequence[str]) -> dict[str, list[str]]:
    """The ways to write each element in a heading: load.671, load_671, load 671 or 671."""
    known: dict[str, list[str]] = {}
    for element in elements:
        known.setdefault(element.partition(".")[2], []).append(element)
    for element in elements:
        for joint in "._ -:":
            known.setdefault(element.replace(".", joint, 1), [element])
    return known


def _element(
    pairs: list[tuple[str, str | None]],
    known: dict[str, list[str]],
    profile: Recording,
    glob: str | None,
    table: Table,
) -> tuple[str, str | None] | None:
    """The element that a heading names and the unit it states, unless that is another quantity's."""
    if glob:
        pattern = re.escape(folded(glob)).replace(r"\*", "(.*)").replace(r"\?", ".")
        found = [match for name, _ in pairs if (match := re.fullmatch(pattern, name))]
        stated = next((unit for _, unit in pairs if unit in fitting_units(profile)), None)
        # What a star stood for is the name, so any prefix or suffix can be peeled off.
        pairs = [pair for match in found for part in match.groups() for pair in readings(part, stated)] + (
            pairs if found else []
        )
    for name, unit in pairs:
        if name in known and (unit is None or unit in fitting_units(profile)):
            if len(known[name]) > 1:
                raise InputError(
                    f'{table.where}: "{name}" may be {" or ".join(known[name])}; narrow applies_to'
                )
            return known[name][0], unit
    return None


def _unique(picks: list[Pick], table: Table) -> list[Pick]:
    seen: dict[tuple[str, ...], Pick] = {}
    for pick in picks:
        if (first := seen.setdefault(pick.elements, pick)) is not pick:
            raise InputError(
                f"{table.where}: columns {first.title} and {pick.title} both name {pick.elements[0]}; "
                'remove one, or select with a glob, as column = "*_kw"'
            )
    return picks
