"""Streams a large delimited file of many numeric columns straight into floats.

The result is the sheet that `read_delimited` gives. Any file that is not plainly so is left to that.
"""

import csv
import gzip
import zlib
from collections.abc import Iterator
from io import BufferedIOBase
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv as pacsv

from ...errors import InputError
from ...textfile import decode
from ..cells.numbers import (
    MISSING,
    PLAIN,
    Floats,
    Mark,
    assumed_mark,
    decimal_mark,
    matches,
    plain_floats,
    to_floats,
)
from ..cells.sheet import LEADING_COLUMNS, WIDE_COLUMNS, Numbers, Sheet, as_series, check_cells, trimmed
from ..downloads.nem12 import is_nem12
from .archives import GZIP_MARK
from .delimited import find_separator

MAX_WIDE_BYTES = 4 * 2**30
MAX_WIDE_CELLS = 200_000_000

_LEAST_BYTES = 2**20  # a smaller file is read as text in no time
_BLOCK_BYTES = 8 * 2**20
_HEAD_LINES = 100  # kept as written, as the header is among them
_LONGEST_LINE_BYTES = 2**20
_MOST_WORDS = 2_000_000  # past this, the columns are not numbers after all
_NO_MARK = "\x01"  # as the decimal mark, it lets only whole numbers through


class _NotWide(Exception):
    """The file needs the general reader."""


def read_wide(path: Path, decimal: Mark | None) -> Sheet | None:
    try:
        if path.stat().st_size < _LEAST_BYTES:
            return None
        with path.open("rb") as file:
            packed = file.read(len(GZIP_MARK)) == GZIP_MARK
            file.seek(0)
            return _read(gzip.GzipFile(fileobj=file) if packed else file, path, decimal)
    except (_NotWide, pa.ArrowInvalid, csv.Error, OSError, EOFError, zlib.error):
        return None


def _read(stream: BufferedIOBase, path: Path, decimal: Mark | None) -> Sheet:
    raw = list(islice(iter(lambda: stream.readline(_LONGEST_LINE_BYTES), b""), _HEAD_LINES))
    if not raw or not all(line.endswith(b"\n") and b"\0" not in line for line in raw):
        raise _NotWide
    if max(raw[-1].count(separator) for separator in b",;|\t") < WIDE_COLUMNS:
        raise _NotWide
    text = decode(b"".join(raw), path)
    lines = text.split("\n")[:-1]
    separator = find_separator(lines[len(lines) // 2 :], path, decimal)
    head = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    if len(head) != len(raw) or separator == " " or is_nem12(text) or text.lstrip().startswith(("<", "{")):
        raise _NotWide
    if lines[0].strip('"').lower().startswith("sep="):
        head[0] = []
    body_start = stream.tell()
    count = len(head) + sum(block.count(b"\n") for block in _blocks(stream, path))
    check_cells(count * max(map(len, head)), path, MAX_WIDE_CELLS)
    reader = _WideParser(head, count, separator, decimal, path)
    stream.seek(body_start)
    for block in _blocks(stream, path):
        reader.add(block)
    return reader.sheet()


def _blocks(stream: BufferedIOBase, path: Path) -> Iterator[bytes]:
    """Whole lines, the last one ended too."""
    while block := stream.read(_BLOCK_BYTES) + stream.readline(_LONGEST_LINE_BYTES):
        if stream.tell() > MAX_WIDE_BYTES:
            raise InputError(f"{path}: the file is above the limit of {MAX_WIDE_BYTES // 2**30} GB; split it")
        yield block if block.endswith(b"\n") else block + b"\n"


class _WideParser:
    """It tells the numeric columns from the first lines, and then takes the file block by block."""

    def __init__(
        self, head: list[list[str]], count: int, separator: str, mark: Mark | None, path: Path
    ) -> None:
        width = max(map(len, head))
        flat = trimmed(pa.array([cell for row in head for cell in (*row, *[""] * (width - len(row)))]))
        lower = as_series(flat[len(head) // 2 * width :])
        # Blank cells of a numeric column count for it; a column of words or stamps has no numbers.
        plain = matches(lower, PLAIN.replace(r"\.", "[.,]") + f"|{MISSING}").reshape(-1, width).mean(axis=0)
        numeric = [key for key in range(LEADING_COLUMNS, width) if plain[key] > 0.5]
        if len(numeric) < WIDE_COLUMNS - LEADING_COLUMNS:
            raise _NotWide
        check_cells(count * (width - len(numeric)), path)
        self.path, self.separator, self.mark = path, separator, mark or decimal_mark(lower)
        columns = [flat.take(np.arange(key, len(flat), width)) for key in range(width)]
        self.values = np.empty((len(numeric), count))
        # The cells of each numeric column that are kept as written, by line; and the other columns' blocks.
        self.words = {key: dict(enumerate(columns[key].to_pylist(), 1)) for key in numeric}
        self.text: dict[int, list[pa.Array]] = {key: [] for key in range(width) if key not in self.words}
        self.done = 0  # lines
        self.untidy = False  # whether the last block had words among its numbers
        self._store(columns)

    def add(self, block: bytes) -> None:
        if b"\0" in block or not block.isascii():
            block = decode(block, self.path).encode()
        table = None if self.untidy else self._parsed(block, typed=True)
        table = table or self._parsed(block, typed=False) or self._parsed(self._padded(block), typed=False)
        if (
            table is None
            or table.num_rows != block.count(b"\n")
            or self.done + table.num_rows > self.values.shape[1]
        ):
            raise _NotWide
        self._store([column.chunk(0) for column in table.combine_chunks().columns])

    def sheet(self) -> Sheet:
        index = pd.RangeIndex(1, self.done + 1)
        lines = index.to_numpy()
        cells = {key: as_series(trimmed(pa.chunked_array(parts)), index) for key, parts in self.text.items()}
        numbers = {
            key: Numbers(values[: self.done], lines, words, self.mark or ".")
            for (key, words), values in zip(self.words.items(), self.values, strict=True)
        }
        return Sheet(pd.DataFrame(cells, index, copy=False), separator=self.separator, numbers=numbers)

    @property
    def _decimal_point(self) -> str:
        return self.mark or ("." if self.separator == "," else _NO_MARK)

    def _padded(self, block: bytes) -> bytes:
        """Short lines, such as a footer's, filled up to the full width."""
        separator, most = self.separator.encode(), len(self.words) + len(self.text) - 1
        return b"".join(
            line + separator * (most - line.count(separator)) + b"\n" for line in block.splitlines()
        )

    def _parsed(self, block: bytes, *, typed: bool) -> pa.Table | None:
        kinds = {
            str(key): pa.float64() if typed and key in self.words else pa.string()
            for key in range(len(self.words) + len(self.text))
        }
        try:
            return pacsv.read_csv(
                pa.BufferReader(block),
                pacsv.ReadOptions(column_names=list(kinds), use_threads=False, block_size=len(block) + 1),
                pacsv.ParseOptions(delimiter=self.separator, ignore_empty_lines=False),
                pacsv.ConvertOptions(
                    column_types=kinds, decimal_point=self._decimal_point, strings_can_be_null=True
                ),
            )
        except pa.ArrowInvalid:
            return None

    def _store(self, columns: list[pa.Array]) -> None:
        count = len(columns[0])
        target = self.values[:, self.done : self.done + count]
        numeric = [columns[key] for key in self.words]
        if pa.types.is_string(numeric[0].type):
            target[:] = self._untidy_floats(pa.concat_arrays(numeric), count).reshape(-1, count)
        else:
            for row, column in enumerate(numeric):
                target[row] = column.to_numpy(zero_copy_only=False)
        for key, parts in self.text.items():
            parts.append(columns[key])
        self.done += count

    def _untidy_floats(self, text: pa.Array, count: int) -> Floats:
        """Of all the numeric columns end to end, as a call for each would take far longer."""
        known = self._decimal_point != _NO_MARK
        values = plain_floats(text, self.mark or ".") if known else np.full(len(text), np.nan)
        others = np.flatnonzero(np.isnan(values) & text.is_valid().to_numpy(zero_copy_only=False))
        self.untidy = self.done > 0 and len(others) > 0
        if not len(others):
            return values
        cells = as_series(trimmed(text.take(others)), pd.Index(self.done + 1 + others % count))
        self.mark = self.mark or (None if known else decimal_mark(cells))
        values[others] = to_floats(cells, self.mark or assumed_mark(cells, self.separator, str(self.path)))
        unread = np.flatnonzero(np.isnan(values[others]) & (cells != "").to_numpy(bool))
        if len(unread) + sum(map(len, self.words.values())) > _MOST_WORDS:
            raise _NotWide
        words = list(self.words.values())
        for place, word in zip(others[unread].tolist(), cells.iloc[unread].tolist(), strict=True):
            words[place // count][self.done + 1 + place % count] = word
        return values
