"""Turns a meter file's blocks of readings into a sheet with a row for each channel and interval."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ...errors import InputError
from ..cells.dates import Ints
from ..cells.numbers import Floats
from ..cells.sheet import TEXT, Download, Sheet, check_cells

_LATEST_START_S = 7e9  # the year 2191


@dataclass(frozen=True, eq=False)
class IntervalBlock:
    """Of one channel: a day of NEM12, or a Green Button block."""

    meter: str
    channel: str
    unit: str
    line: int
    starts_s: Ints  # since 1970, on the file's clock
    lengths_s: Ints
    values: Floats
    quality: list[str]


def blocks_as_sheet(
    found: list[IntervalBlock], names: tuple[str, str, str], download: Download, path: Path
) -> Sheet:
    """A row per channel and interval. Where a meter changed its interval, the longer ones are cut up."""
    if not found:
        raise InputError(f"{path}: the {download.name} file holds no interval readings; export it again")
    for each in found:
        if each.lengths_s.min() <= 0 or each.starts_s.min() < 0 or each.starts_s.max() > _LATEST_START_S:
            raise InputError(f"{path}, line {each.line}: an interval has no valid time; export it again")
    blocks = pd.DataFrame([(each.meter, each.channel, each.unit, each.line) for each in found])
    blocks["length_s"] = [np.gcd.reduce(each.lengths_s) for each in found]
    finest_s = blocks.groupby([0, 1]).length_s.transform(lambda lengths_s: math.gcd(*lengths_s)).to_numpy()
    block = np.repeat(np.arange(len(found)), [len(each.values) for each in found])  # of each reading
    pieces = np.concatenate([each.lengths_s for each in found]) // finest_s[block]
    header = ("time", *names[:2], "value", "unit", names[2])
    check_cells(int(pieces.sum(dtype=float)) * len(header), path)
    reading = np.repeat(np.arange(len(pieces)), pieces)  # of each row
    within = np.arange(len(reading)) - (np.cumsum(pieces) - pieces)[reading]
    starts_s = np.concatenate([each.starts_s for each in found])[reading] + within * finest_s[block][reading]
    is_energy = blocks[2].str.lower().str.endswith("h").to_numpy(bool)[block]
    values = np.concatenate([each.values for each in found]) / np.where(is_energy, pieces, 1)
    meter, channel, unit, lines = (blocks[key].to_numpy()[block[reading]] for key in range(4))
    quality = np.concatenate([each.quality for each in found])[reading]
    times = starts_s.astype("datetime64[s]").astype(str)
    columns = (times, meter, channel, values[reading].astype(str), unit, quality)
    cells = pd.DataFrame(dict(enumerate(columns)), pd.Index(lines), dtype=TEXT)
    return Sheet(cells, header=header, download=replace(download, value_column="value"))
