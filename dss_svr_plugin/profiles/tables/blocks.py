"""Blocks of rows that cover the same times, each under a header of its own, as Delivered and Received."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..cells.dates import STAMP
from ..cells.sheet import TEXT
from .table import Column

_WORD = r"[^\W_]+"
_LEAST_REPEATED = 0.3  # of the stamps


def with_block_names(columns: list[Column], between: Mapping[int, list[str]]) -> list[Column]:
    """With a column "block" of the words in which the headers differ. `between` has other rows, by line."""
    if not between or not (times := [column for column in columns if column.mostly(STAMP)]):
        return columns
    lines = times[0].cells.index.to_numpy()
    headers = {0: [column.name for column in columns]}
    for line, row in between.items():
        names = [row[column.position - 1] for column in columns]
        if list(map(bool, names)) == list(map(bool, headers[0])) and line + 1 in times[0].cells.index:
            headers[line] = names
    words = [dict.fromkeys(re.findall(_WORD, " ".join(names))) for names in headers.values()]
    shared = set.intersection(*map(set, words))
    labels = [" ".join(word for word in each if word not in shared) for each in words]
    repeated = pd.concat([column.cells.reset_index(drop=True) for column in times], axis=1).duplicated()
    if not shared or not all(labels) or repeated.mean() < _LEAST_REPEATED:
        return columns
    block = np.searchsorted(list(headers), lines, side="right") - 1
    named = pd.Series(pd.array(labels, TEXT)[block], times[0].cells.index)
    return [*columns, Column(columns[-1].position + 1, "block", (), None, named)]
