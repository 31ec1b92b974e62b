"""Opens a profile file, whatever its format, as sheets of text cells."""

import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dss_svr_plugin.errors import InputError
from dss_svr_plugin.profiles.delimited import read_delimited
from dss_svr_plugin.profiles.layouts import read_pvgis_json
from dss_svr_plugin.profiles.meter_files import is_nem12, read_green_button, read_nem12
from dss_svr_plugin.profiles.numbers import Floats, Mark
from dss_svr_plugin.profiles.sheet import (
    LEADING_COLUMNS,
    TEXT,
    WIDE_COLUMNS,
    Numbers,
    Sheet,
    check_cells,
    tidy,
)
from dss_svr_plugin.profiles.wide import GZIP_MARK, read_wide
from dss_svr_plugin.scenario import parquet_parts
from dss_svr_plugin.textfile import decode, read_bytes

MAX_FILE_BYTES = 512 * 2**20  # after unpacking

_OPENDSS_BINARY = {".sng": "<f4", ".dbl": "<f8"}
_ZIP_MARK = b"PK\x03\x04"
_TABLE_SUFFIXES = (".csv", ".txt", ".tsv", ".xlsx", ".xml", ".epw", ".json", ".dat", ".nem12")
_DEEPEST_ARCHIVE = 3  # markets pack a zip file for each day into one for the month


def read_sheets(path: Path, decimal: Mark | None) -> list[Sheet]:
    """The format is told from the content, since exports often carry the wrong extension."""
    if path.is_dir():
        return [_parquet([read_bytes(part, MAX_FILE_BYTES) for part in parquet_parts(path)], path)]
    kind = _OPENDSS_BINARY.get(path.suffix.lower())
    if not kind and (wide := read_wide(path, decimal)):
        return [wide]
    raw = read_bytes(path, MAX_FILE_BYTES)
    if kind:
        if len(raw) % np.dtype(kind).itemsize:
            raise InputError(f"{path}: not a whole number of binary values; check the extension")
        return [Sheet(tidy(pd.DataFrame({0: np.frombuffer(raw, kind).astype(str)}, dtype=TEXT)))]
    sheets, errors, size_bytes = [], [], 0
    for name, content in _unpacked(raw, "", path, _DEEPEST_ARCHIVE):
        _check_unpacked(size_bytes := size_bytes + len(content), path)
        try:
            sheets += [replace(sheet, name=sheet.name or name) for sheet in _sheets(content, path, decimal)]
        except InputError as error:
            if name.lower().endswith(_TABLE_SUFFIXES):
                raise
            errors.append(error)  # an archive may also hold a logo or a PDF
    if not sheets:
        raise errors[0] if errors else InputError(f"{path}: the zip file is empty; export it again")
    return sheets


def _sheets(raw: bytes, path: Path, decimal: Mark | None) -> list[Sheet]:
    if raw.startswith(b"PAR1"):
        return [_parquet([raw], path)]
    if raw.startswith(_ZIP_MARK):
        return _workbook(raw, path, decimal)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: an old .xls or password-protected workbook; save it as plain .xlsx or CSV")
    text = decode(raw, path)
    if re.match(r"\s*<[?!a-zA-Z:-]+[\s>]", text):
        if "IntervalReading" not in text:
            raise InputError(
                f"{path}: HTML or XML other than Green Button; save the table as CSV, xlsx or Parquet"
            )
        return [read_green_button(text, path)]
    if re.match(r"\s*\[?\s*\{", text):
        return [read_pvgis_json(text, path)]
    return [read_nem12(text, path) if is_nem12(text) else read_delimited(text, path, decimal)]


def _unpacked(raw: bytes, name: str, path: Path, depth: int) -> Iterator[tuple[str, bytes]]:
    """The files in an archive, with their names. Anything else, a workbook included, is given as it is."""
    if raw.startswith(GZIP_MARK):
        raw = _gunzip(raw, path)
    if not (depth and raw.startswith(_ZIP_MARK) and zipfile.is_zipfile(io.BytesIO(raw))):
        yield name, raw
        return
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            _check_unpacked(sum(member.file_size for member in archive.infolist()), path)
            if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                yield name, raw
                return
            for member in archive.namelist():
                if not re.search(r"(?i)^__MACOSX|/$|(^|/)\.|\.(md|rst|log)$", member):
                    yield from _unpacked(archive.read(member), member, path, depth - 1)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:  # the last for a password
        raise InputError(
            f"{path}: cannot be unpacked ({error}); unpack it, and name the file in it"
        ) from None


def _gunzip(raw: bytes, path: Path) -> bytes:
    try:
        unpacked = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: a damaged gzip file ({error}); export it again") from None
    _check_unpacked(len(unpacked), path)
    return unpacked


def _check_unpacked(size_bytes: int, path: Path) -> None:
    if size_bytes > MAX_FILE_BYTES:
        raise InputError(f"{path}: unpacks to more than {MAX_FILE_BYTES // 2**20} MB; split it")


def _workbook(raw: bytes, path: Path, decimal: str | None) -> list[Sheet]:
    import openpyxl  # slow to import, and most studies never need it

    sheets = []
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            _check_unpacked(sum(member.file_size for member in archive.infolist()), path)
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            for page in openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True).worksheets:
                page.reset_dimensions()  # many exporters state them wrongly
                rows: list[list[str]] = []
                width = 0
                for row in page.iter_rows(values_only=True):
                    rows.append([_cell_text(value) for value in row])
                    width = max(width, len(row))
                    check_cells(width * len(rows), path)
                if not any(map(any, rows)):
                    continue
                if any(any(row[1:]) for row in rows):
                    cells = tidy(pd.DataFrame(rows, dtype=TEXT))
                else:  # a CSV opened with the wrong separator has whole lines in column A
                    cells = read_delimited("\n".join("".join(row) for row in rows), path, decimal).cells
                sheets.append(Sheet(cells, page.title, hidden=page.sheet_state != "visible"))
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise
        raise InputError(
            f"{path}: not a readable .xlsx workbook ({error}); save it as .xlsx or CSV"
        ) from None
    if not sheets:
        raise InputError(f"{path}: the workbook is empty; export it again")
    return sheets


def _cell_text(value: object) -> str:
    if isinstance(value, datetime) and value.year > 1900:
        return value.isoformat(" ")
    if isinstance(value, datetime):  # how Excel holds a time of day from 24:00 on
        value = value - datetime(1899, 12, 31)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, float):
        # A fourth decimal keeps a true 1.234 from looking like grouped thousands.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value)).removesuffix(".0")
    return "" if value is None else str(value)


def _parquet(parts: list[bytes], path: Path) -> Sheet:
    if not parts:
        raise InputError(f"{path}: the folder holds no .parquet files; name a file, or a run's table")
    try:
        files = [pq.ParquetFile(pa.BufferReader(part)) for part in parts]
        check_cells(sum(file.metadata.num_rows * file.metadata.num_columns for file in files), path)
        table = pa.concat_tables([file.read() for file in files], promote_options="permissive")
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path}: not a readable Parquet file ({error}); export it again") from None
    kept = [
        (name, column)
        for name, column in zip(table.column_names, table.columns, strict=True)
        if not pa.types.is_nested(column.type)
        and not (name.startswith("__index_level_") and pa.types.is_integer(column.type))
    ]
    lines = np.arange(1, table.num_rows + 1)
    numbers = {
        key: Numbers(_arrow_floats(column), lines)
        for key, (_, column) in enumerate(kept)
        if len(kept) > WIDE_COLUMNS and key >= LEADING_COLUMNS and pa.types.is_floating(column.type)
    }
    cells = pd.DataFrame(
        {key: _arrow_text(column) for key, (_, column) in enumerate(kept) if key not in numbers}
    )
    return Sheet(tidy(cells), header=tuple(name.strip() for name, _ in kept), numbers=numbers)


def _arrow_floats(column: pa.ChunkedArray) -> Floats:
    """By way of text, a float32 of 0.1 stays 0.1."""
    exact = column if pa.types.is_float64(column.type) else column.cast(pa.string()).cast(pa.float64())
    return np.asarray(exact.to_numpy())


def _arrow_text(column: pa.ChunkedArray) -> "pd.Series[str]":
    """Arrow writes the shortest text that gives a float back, so nothing is lost."""
    text: pd.Series[str]
    if pa.types.is_timestamp(column.type) and column.type.tz:
        # pandas finds time zones on Windows, where Arrow has no database of them.
        text = column.to_pandas().astype(TEXT)
        return text
    try:
        text = column.cast(pa.string()).to_pandas(types_mapper=lambda _: TEXT)
    except pa.ArrowException:
        text = column.to_pandas().astype(TEXT)
    return text
