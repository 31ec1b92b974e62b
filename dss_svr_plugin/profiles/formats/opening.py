"""Opens a profile file, whatever its format, as sheets of text cells."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ...errors import InputError
from ...scenario import parquet_parts
from ...textfile import decode, read_bytes
from ..cells.numbers import Mark
from ..cells.sheet import TEXT, Sheet, tidy
from ..downloads.green_button import read_green_button
from ..downloads.nem12 import is_nem12, read_nem12
from ..downloads.pvgis import read_pvgis_json
from .archives import MAX_FILE_BYTES, ZIP_MARK, check_unpacked, unpacked
from .delimited import read_delimited
from .parquet import read_parquet
from .wide import read_wide
from .workbook import read_workbook

_OPENDSS_BINARY = {".sng": "<f4", ".dbl": "<f8"}
_TABLE_SUFFIXES = (".csv", ".txt", ".tsv", ".xlsx", ".xml", ".epw", ".json", ".dat", ".nem12")


def read_sheets(path: Path, decimal: Mark | None) -> list[Sheet]:
    """The format is told from the content, since exports often carry the wrong extension."""
    if path.is_dir():
        return [read_parquet([read_bytes(part, MAX_FILE_BYTES) for part in parquet_parts(path)], path)]
    kind = _OPENDSS_BINARY.get(path.suffix.lower())
    if not kind and (wide := read_wide(path, decimal)):
        return [wide]
    raw = read_bytes(path, MAX_FILE_BYTES)
    if kind:
        if len(raw) % np.dtype(kind).itemsize:
            raise InputError(f"{path}: not a whole number of binary values; check the extension")
        return [Sheet(tidy(pd.DataFrame({0: np.frombuffer(raw, kind).astype(str)}, dtype=TEXT)))]
    sheets, errors, size_bytes = [], [], 0
    for name, content in unpacked(raw, "", path):
        check_unpacked(size_bytes := size_bytes + len(content), path)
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
        return [read_parquet([raw], path)]
    if raw.startswith(ZIP_MARK):
        return read_workbook(raw, path, decimal)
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
