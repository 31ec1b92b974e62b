"""Move the steps of a part into the run that they follow."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from . import tables
from .files import publish
from .run_folder import RunFolder, read_part
from .tables import TABLES


def append_steps(run: RunFolder, source: RunFolder, first: int, moves: list[Mapping[str, Any]]) -> None:
    """Give `run`, which ends before the step `first`, the steps of `source` from there on.

    `moves` are the rows of `tap_operations` at that step, in place of those from the source's own past.
    The file of `steps` that begins there goes last and commits the rest, so a kill in here loses nothing.
    """
    stop, cut = source.finished_steps(), {}
    _share(source.checkpoint_path(stop), run.checkpoint_path(stop))
    end = next(part.stop for part in source.parts("steps") if part.stop > first)
    for table in reversed(TABLES):
        empty, *parts = source.parts(table)
        rows = read_part(table, next((part for part in parts if part.stop == end), empty))
        if table == "tap_operations":
            later = rows.filter(pc.field("step") > first)
            rows = pa.concat_tables([pa.Table.from_pylist(moves, rows.schema), later])
        if (rows := rows.filter(pc.field("step") >= first)).num_rows:
            cut[run.part_path(table, first, end)] = tables.encode(rows)
        for part in parts:
            if end < part.stop <= stop:
                _share(part.path, run.part_path(table, part.first, part.stop))
    publish(cut)


def _share(source: Path, target: Path) -> None:
    """By a hard link, which takes no time and no space, where the file system has them."""
    try:
        os.link(source, target)
    except OSError:
        publish({target: source.read_bytes()})
