"""A file's cells, before anything is known of its header or its columns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from .dates import Ints
from .numbers import Floats, Mark

MAX_CELLS = 50_000_000  # held as text
HEAD_ROWS = 100  # in which the header is sought; CAMS has the longest preamble, of about 70 lines
TEXT = pd.StringDtype("pyarrow")
# A sheet with more columns than WIDE_COLUMNS keeps them as numbers, but for the first LEADING_COLUMNS,
# among which the time and the names nearly always are.
WIDE_COLUMNS = 16
LEADING_COLUMNS = 8

_PADDING = " \t\n\xa0\u200b\u200e\u200f\u202f\"'="  # spreadsheets protect text as ="text" or 'text
_HARD_SPACE = "Â?\xa0|[\u2000-\u200a\u202f\u3000]"  # the Â is left by reading UTF-8 as Windows-1252
_INVISIBLE = "[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]"


@dataclass(frozen=True)
class Download:
    """What a publisher's format settles, although its rows do not say it."""

    name: str = ""
    header_row: int | None = None
    time_column: str | None = None  # where several hold the time
    value_column: str | None = None  # where all the others hold labels, even if those are numbers
    label: Literal["start", "end"] | None = None
    short_rows_end: bool = False  # stamps end the intervals that are shorter than an hour
    date_order: Literal["mdy", "dmy"] | None = None
    prices_per: Literal["mwh"] | None = None
    offset_h: float | None = None  # of a clock that never changes, ahead of UTC
    zone: str | None = None  # of one that does
    typical: bool = False  # the rows stand for any year
    within_hour: bool = False  # an hourly row stands for the hour in which its stamp lies
    units: Mapping[str, str] = field(default_factory=dict)  # by heading
    aliases: Mapping[str, str] = field(default_factory=dict)  # likewise
    remarks: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Numbers:
    """A column of a wide file. As text it would take several times the memory and the time."""

    values: Floats  # NaN where a cell holds no number
    lines: Ints
    words: Mapping[int, str] = field(default_factory=dict)  # by line: cells that are kept as written
    mark: Mark = "."

    def take(self, rows: Ints | slice) -> "Numbers":
        return Numbers(self.values[rows], self.lines[rows], self.words, self.mark)

    def cell(self, row: int) -> str:
        value = float(self.values[row])
        spelled = "" if np.isnan(value) else repr(value).removesuffix(".0").replace(".", self.mark)
        return self.words.get(int(self.lines[row]), spelled)

    def text(self) -> "pd.Series[str]":
        spelled = pa.array(self.values, from_pandas=True).cast(pa.string()).fill_null("")
        written = np.isin(self.lines, list(self.words))
        words = pa.array([self.words[line] for line in self.lines[written].tolist()], pa.string())
        cells = pc.replace_with_mask(pc.replace_substring(spelled, ".", self.mark), pa.array(written), words)
        return as_series(cells, pd.Index(self.lines))


@dataclass(frozen=True, eq=False)
class Sheet:
    cells: pd.DataFrame  # trimmed text; columns count from 0, and the index is the line number from 1
    name: str = ""  # in a workbook or an archive
    hidden: bool = False
    separator: str = ""  # in a text file
    header: tuple[str, ...] | None = None  # where the format keeps names apart from the data
    numbers: Mapping[int, Numbers] = field(default_factory=dict)  # the columns that `cells` lacks
    download: Download = Download()

    def rows(self, positions: Ints) -> list[list[str]]:
        """Whole rows as text, by their positions from 0."""
        rows: list[list[str]] = self.cells.iloc[positions].to_numpy().tolist()
        for key in sorted(self.numbers):
            for row, position in zip(rows, positions, strict=True):
                row.insert(key, self.numbers[key].cell(position))
        return rows


def as_series(text: pa.Array | pa.ChunkedArray, index: "pd.Index[int] | None" = None) -> "pd.Series[str]":
    return pd.Series(pd.arrays.ArrowStringArray(text.cast(pa.large_string())), index)


def trimmed(text: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    text = pc.utf8_trim(text.fill_null(""), _PADDING)
    if pc.all(pc.string_is_ascii(text)).as_py():
        return text
    text = pc.replace_substring_regex(pc.replace_substring_regex(text, _HARD_SPACE, " "), _INVISIBLE, "")
    # East Asian keyboards type digits at full width.
    full_width = pc.any(pc.match_substring_regex(text, "[０-９]")).as_py()
    return pc.utf8_normalize(text, "NFKC") if full_width else text


def tidy(cells: pd.DataFrame) -> pd.DataFrame:
    """Text as a `Sheet` holds it."""
    lines = pd.RangeIndex(1, len(cells) + 1)
    columns = {
        key: as_series(trimmed(pa.array(column, pa.large_string())), lines) for key, column in cells.items()
    }
    return pd.DataFrame(columns, lines, copy=False)


def check_cells(count: int, path: Path, limit: int = MAX_CELLS) -> None:
    if count > limit:
        raise InputError(f"{path}: more than {limit:,} cells; keep only the rows and columns needed")
