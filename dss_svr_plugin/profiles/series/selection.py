"""Selects a recording's series from its file: one column, a column per element, or rows per element."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ...errors import InputError, some
from ...scenario import Recording
from ..cells.dates import Ints
from ..cells.headings import Meaning, folded, meanings, unit_in
from ..cells.numbers import NUMBER
from ..tables.table import Column
from .conversion import ACTIVE_UNITS, HEADING_UNITS
from .timed_table import TimedTable, is_key

_NO_READING = (
    r"(?:meter|account|site|channel)(?:.?(?:id|no\.?|number))?|nmi|mpan|id|duration|(?:cost|price)\b.*"
)
_PRICE_HEADINGS = (
    r"pri[cxsj]|preis|precio|prezzo|tariff|lb?mp|rrp",
    "/ ?[km]wh",
    "^value$",
    "",
)  # the surest first
_CODE_HEADING = r"(?i)source|method|flag|quality|status|uncert|type"
_MOST_NAMES = 100_000  # that are compared with the elements, in a column of a long table
_LONG_SHARE = 0.75  # a table with fewer distinct stamps per row holds several series


@dataclass(frozen=True, eq=False)
class Selection:
    """A column, or some of its rows, and the elements that it is for."""

    source: TimedTable
    profile: Recording
    column: Column
    unit: str | None
    elements: tuple[str, ...]
    label: str | None = None  # the element's name or the tag, in a table with rows for several
    rows: Ints | None = None
    by_name: bool = False  # the heading names the element

    @property
    def title(self) -> str:
        return self.column.title + (f' of "{self.label}"' if self.label else "")


class Selector:
    """Finds the series for `elements` that the recording's `key` asks for."""

    def __init__(
        self, source: TimedTable, profile: Recording, elements: Sequence[str], key: str = "column"
    ) -> None:
        self._source, self._table, self._profile, self._key = source, source.table, profile, key
        self._elements, self._names, self._units = (
            tuple(elements),
            _short_names(elements),
            fitting_units(profile),
        )
        self._wanted = wanted = getattr(profile, key)
        self._glob = wanted if "*" in str(wanted) and not source.table.find(wanted) else None
        self._selection = partial(Selection, source, profile)

    def select(self) -> list[Selection]:
        if self._profile.is_price and self._wanted is None:
            return [self._only_price()]
        if self._wanted is None or (self._glob and not self._profile.is_price):
            return self._by_element()
        found = self._table.find(self._wanted)
        if not found and (tagged := self._by_tag(str(self._wanted))):
            return [tagged]
        fitting = [column for column in found if column.stated_unit in self._units]
        column = fitting[0] if len(fitting) == 1 else self._table.one(self._wanted, self._key)
        if column in self._source.time_columns:
            raise InputError(
                f"{self._table.where}: column {column.title} holds the time; set {self._key} to another"
            )
        if names := self._name_column(but=column):
            return self._by_rows(names, column)
        return [self._selection(column, column.stated_unit, self._elements)]

    def _only_price(self) -> Selection:
        numeric = self._source.readable(self._profile)
        named = ([c for c in numeric if re.search(heading, folded(c.name))] for heading in _PRICE_HEADINGS)
        if len(found := next(filter(None, named), [])) != 1:
            titles = some((column.title for column in found or self._source.others), 10)
            raise InputError(
                f"{self._table.where}: which column holds the price is unclear; set column to one of {titles}"
            )
        return self._selection(found[0], found[0].stated_unit, ())

    def _by_element(self) -> list[Selection]:
        if names := self._name_column():
            return self._by_rows(names, self._value_column(names))
        selections = [
            self._selection(column, *named, by_name=True)
            for column in self._source.others
            if (named := self._element(column.meanings, column))
        ]
        if selections:
            return self._one_for_each(selections)
        glob, numeric = self._glob, self._source.readable(self._profile) or self._source.others
        if glob is None:
            numeric = [column for column in numeric if not self._is_other(column)] or numeric
            if len(numeric) == 1:
                return [self._selection(numeric[0], numeric[0].stated_unit, self._elements)]
        if not numeric:
            raise InputError(
                f"{self._table.where}: found no column of values beside the time; check the export"
            )
        raise InputError(
            f"{self._table.where}: no column{f' matching {glob}' if glob else ''} is named after "
            f"{some(self._elements, 3)}; set {self._key} to one of {some((c.title for c in numeric), 10)}"
        )

    def _is_other(self, column: Column) -> bool:
        """Whether a column of numbers plainly holds something else than the profile's quantity."""
        unit = column.stated_unit
        in_other_unit = unit is not None and len(unit) > 1 and unit not in self._units
        return in_other_unit or not column.name or bool(re.fullmatch(_NO_READING, folded(column.name)))

    def _name_column(self, but: Column | None = None) -> Column | None:
        """In a long table, the column that says which element each row is for."""
        if self._source.stamps is None or not self._elements:
            return None
        wall_ns = self._source.stamps.wall_ns
        stamps_repeat = len(np.unique(wall_ns)) < _LONG_SHARE * len(wall_ns)
        for column in self._source.others:
            # Numbers and a publisher's codes, such as A for an actual reading, may equal a name by chance.
            is_code = re.search(_CODE_HEADING, column.name) and column.mostly(".{1,3}")
            if column is but or (
                (is_code or column.mostly(NUMBER)) and not (stamps_repeat and is_key(column, wall_ns))
            ):
                continue
            if any(self._element(meanings(name), column) for name in column.cells.unique()[:_MOST_NAMES]):
                return column
        return None

    def _value_column(self, names: Column) -> Column:
        numeric = [column for column in self._source.readable(self._profile) if column is not names]
        for fitting in (
            numeric,
            [column for column in numeric if folded(column.name) in (self._profile.unit, "value")],
            [column for column in numeric if column.stated_unit in self._units],
        ):
            if len(fitting) == 1:
                return fitting[0]
        raise InputError(
            f"{self._table.where}: column {names.title} names the series, but which column holds the values "
            f"is unclear; set column to one of {some(column.title for column in numeric)}"
        )

    def _by_rows(self, names: Column, values: Column) -> list[Selection]:
        codes, labels = pd.factorize(names.cells)
        rows_of = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        selections = [
            self._selection(values, *named, label, rows)
            for label, rows in zip(labels, rows_of, strict=True)
            if (named := self._element(meanings(label), values))
        ]
        return self._one_for_each(selections)

    def _by_tag(self, tag: str) -> Selection | None:
        """A historian's export has a row per tag and time, and `column` names the tag."""
        for names in (column for column in self._source.others if column not in self._source.numeric):
            if labels := [label for label in names.cells.unique() if folded(label) == folded(tag)]:
                values, rows = self._value_column(names), np.flatnonzero(names.cells.isin(labels))
                return self._selection(values, values.stated_unit or unit_in(tag), self._elements, tag, rows)
        return None

    def _element(self, pairs: list[Meaning], values: Column) -> tuple[str | None, tuple[str]] | None:
        """The unit and the element that a heading or label names, unless the unit is another quantity's."""
        if self._glob:
            pattern = re.escape(folded(self._glob)).replace(r"\*", "(.*)").replace(r"\?", ".")
            found = [match for name, _ in pairs if (match := re.fullmatch(pattern, name))]
            stated = next((unit for _, unit in pairs if unit in self._units), None)
            # What a star stood for is the name, so any prefix or suffix can be peeled off.
            starred = [pair for match in found for part in match.groups() for pair in meanings(part, stated)]
            pairs = starred + pairs if found else []
        for name, unit in pairs:
            if (elements := self._names.get(name)) and (unit is None or unit in self._units):
                if len(elements) > 1:
                    raise InputError(
                        f'{self._table.where}: "{name}" may be {" or ".join(elements)}; narrow applies_to'
                    )
                # The P of "P_671 [MW]" only tells the quantity.
                return values.stated_unit or unit if unit in (None, "p", "q") else unit, (elements[0],)
        return None

    def _one_for_each(self, selections: list[Selection]) -> list[Selection]:
        seen: dict[tuple[str, ...], Selection] = {}
        for each in selections:
            if (first := seen.setdefault(each.elements, each)) is not each:
                raise InputError(
                    f"{self._table.where}: columns {first.title} and {each.title} both name "
                    f'{each.elements[0]}; remove one, or select with a glob, as column = "*_kw"'
                )
        return selections


def fitting_units(profile: Recording) -> set[str]:
    return HEADING_UNITS[profile.unit] | (ACTIVE_UNITS if profile.unit == "multiplier" else set())


def _short_names(elements: Sequence[str]) -> dict[str, list[str]]:
    """The ways to write each element in a heading: load.671, load_671, load 671 or 671."""
    known: dict[str, list[str]] = {}
    for element in elements:
        known.setdefault(element.partition(".")[2], []).append(element)
    for element in elements:
        for joint in "._ -:":
            known.setdefault(element.replace(".", joint, 1), [element])
    return known
