"""A table of named columns, and how a scenario's keys find a column or rows in it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...errors import InputError, some, warn
from ...validation import suggestion
from ..cells.dates import Ints
from ..cells.headings import Meaning, folded, meanings, unit_in, unit_of_cell, without_punctuation
from ..cells.numbers import MISSING, Mark, decimal_mark, matches
from ..cells.sheet import Numbers, Sheet

_SAMPLED_ROWS = 400
_SAMPLED_NUMBERS = 8  # of a column that is known to hold numbers
_SAMPLED_COLUMNS = 200
_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac_roman", "cp932", "gbk", "cp949", "utf-8")


class NoRowsError(InputError):
    """A recording's `where` keeps nothing of a table."""


@dataclass(frozen=True, eq=False)
class Column:
    position: int  # from 1
    name: str  # empty without a header
    aliases: tuple[str, ...]  # from further header rows
    unit: str | None  # from a row of units, a legend, or a known download
    content: "pd.Series[str] | Numbers"
    _mostly: dict[str, bool] = field(default_factory=dict, init=False)

    @property
    def title(self) -> str:
        return f'"{self.name}"' if self.name else str(self.position)

    @cached_property
    def cells(self) -> "pd.Series[str]":
        """Indexed by line number, or in a joined table by a text such as "7 of may.csv"."""
        return self.content.text() if isinstance(self.content, Numbers) else self.content

    @cached_property
    def meanings(self) -> list[Meaning]:
        return [pair for name in (self.name, *self.aliases) if name for pair in meanings(name, self.unit)]

    @cached_property
    def stated_unit(self) -> str | None:
        return self.unit or unit_in(self.name)

    @cached_property
    def sample(self) -> "pd.Series[str]":
        some_cells = spread(self.cells)
        if not matches(some_cells, MISSING).any():
            return some_cells
        return spread(self.cells[~matches(self.cells, MISSING)])

    @cached_property
    def _sampled_numbers(self) -> list[str]:
        if not isinstance(self.content, Numbers):
            return []
        rows = np.flatnonzero(~np.isnan(self.content.values))
        return [self.content.cell(row) for row in rows[:: len(rows) // _SAMPLED_NUMBERS + 1]]

    def mostly(self, pattern: str) -> bool:
        if pattern not in self._mostly:
            if self._sampled_numbers:
                fits = [bool(re.fullmatch(pattern, cell)) for cell in self._sampled_numbers]
            else:
                fits = matches(self.sample, pattern).tolist()
            self._mostly[pattern] = 2 * sum(fits) >= len(fits) > 0
        return self._mostly[pattern]

    def take(self, rows: Ints | slice | None) -> "Column":
        """None stands for all the rows."""
        if rows is None:
            return self
        content = self.content
        return replace(
            self, content=content.take(rows) if isinstance(content, Numbers) else content.iloc[rows]
        )

    def quote(self, row: int) -> str:
        """A cell and its place, for a message."""
        if isinstance(self.content, Numbers):
            return f'line {self.content.lines[row]} ("{self.content.cell(row)[:40]}")'
        return f'line {self.content.index[row]} ("{self.content.iloc[row][:40]}")'


@dataclass(frozen=True, eq=False)
class Table:
    where: str  # the file and sheet, for messages
    sheet: Sheet
    columns: tuple[Column, ...]
    remarks: tuple[str, ...] = ()
    preamble: tuple[tuple[str, ...], ...] = ()  # the filled cells of each line above the header

    def report(self) -> None:
        for remark in (*self.sheet.download.remarks, *self.remarks):
            warn(f"{self.where}: {remark}")

    @cached_property
    def proven_mark(self) -> Mark | None:
        for numbers in self.sheet.numbers.values():
            return numbers.mark
        return decimal_mark(pd.concat([column.sample for column in self.columns[:_SAMPLED_COLUMNS]]))

    def detail(self, key: str) -> str:
        """What follows `key` in a line above the header, as in "Units: kWh", or nothing."""
        lines = (" ".join(row) for row in self.preamble if len(row) <= 2)
        found = (re.fullmatch(rf"(?i)\W*(?:{key})\b[\s:=]+(.+)", line) for line in lines)
        return next((each[1] for each in found if each), "")

    def find(self, wanted: str | int) -> list[Column]:
        """The columns that fit `wanted` best: by name, by position, by alias, then without a unit."""
        name, loose = folded(str(wanted)), without_punctuation(str(wanted))
        for fits in (
            lambda column: column.name == str(wanted),
            lambda column: column.position == wanted,
            lambda column: folded(column.name) == name,
            lambda column: name in map(folded, column.aliases),
            lambda column: any(stem == name for stem, unit in column.meanings if _is_unit(unit, column.name)),
            lambda column: "*" not in name and loose and without_punctuation(column.name) == loose,
            lambda column: f"({name})" in folded(column.name) and not unit_of_cell(name),
            lambda column: name in _other_code_pages(column.name),
        ):
            if found := list(filter(fits, self.columns)):
                return found
        return []

    def one(self, wanted: str | int, key: str) -> Column:
        found = self.find(wanted)
        if len(found) > 1:
            raise InputError(
                f"{self.where}: columns {some(str(column.position) for column in found)} are all called "
                f'"{wanted}"; give the position, as {key} = {found[0].position}'
            )
        if not found:
            hint = suggestion(str(wanted), (column.name for column in self.columns))
            listed = some((column.title for column in self.columns), 10)
            remedy = hint or f"; set {key} to one of {listed}, or header_row if those are not the headings"
            raise InputError(f'{self.where}: no column "{wanted}"{remedy}')
        if (
            isinstance(wanted, int)
            and found[0].position != wanted <= self.columns[-1].position
            and wanted > 0
        ):
            warn(
                f'{self.where}: {key} = {wanted} was taken as the heading "{wanted}", not as a position; '
                "give the heading in quotes"
            )
        return found[0]

    def matching(self, conditions: Mapping[str, Any]) -> "Table":
        """The rows that a profile's `where` keeps."""
        kept = np.ones(len(self.columns[0].cells), bool)
        for name, wanted in conditions.items():
            column = self.one(name, "where")
            fits = _equal(column.cells, wanted if isinstance(wanted, list) else [wanted])
            if not (kept & fits).any():
                present = some((f'"{cell}"' for cell in column.cells[kept].unique()), 10)
                raise NoRowsError(
                    f"{self.where}: no row is left with {wanted!r} in column {column.title}; "
                    f"set where to one of {present}"
                )
            kept &= fits
        rows = np.flatnonzero(kept)
        return replace(self, columns=tuple(column.take(rows) for column in self.columns))


def _equal(cells: "pd.Series[str]", choices: list[Any]) -> NDArray[np.bool_]:
    """Text is compared whatever its letter case, and a number by its value."""
    texts = {folded(str(choice)) for choice in choices}
    numbers = [choice for choice in choices if not isinstance(choice, str | bool)]
    codes, labels = pd.factorize(cells)
    values = pd.to_numeric(pd.Series([label.replace(",", ".") for label in labels]), errors="coerce")
    fits: NDArray[np.bool_] = np.array([folded(label) in texts for label in labels]) | np.isin(
        values, numbers
    )
    return fits[codes]


def _is_unit(suffix: str | None, heading: str) -> bool:
    """The a of load_a is more likely a phase than amperes."""
    return suffix is not None and (len(suffix) > 1 or heading.endswith((")", "]")))


def _other_code_pages(name: str) -> list[str]:
    """A legacy file does not name its code page, but the heading that the user asks for settles it."""
    raw = name.encode("cp1252", errors="replace")
    return [] if name.isascii() else [folded(raw.decode(page, errors="replace")) for page in _CODE_PAGES]


def spread(cells: "pd.Series[str]") -> "pd.Series[str]":
    """A sample from the whole length."""
    if len(cells) <= _SAMPLED_ROWS:
        return cells
    return cells.iloc[np.linspace(0, len(cells) - 1, _SAMPLED_ROWS).astype(int)]
