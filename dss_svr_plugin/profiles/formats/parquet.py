"""Reads a Parquet file, or a folder of its parts, as one sheet."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ...errors import InputError
from ..cells.numbers import Floats
from ..cells.sheet import LEADING_COLUMNS, TEXT, WIDE_COLUMNS, Numbers, Sheet, check_cells, tidy


def read_parquet(parts: list[bytes], path: Path) -> Sheet:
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
