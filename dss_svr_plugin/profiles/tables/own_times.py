"""A historian's layout in which each series has its own column of times: time, value, time, value."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError, some
from ...scenario import Recording
from ..cells.dates import STAMP
from ..cells.numbers import NUMBER, matches
from .table import Column, Table

Group = tuple[Column, ...]  # the columns of times, and the values that go with them

# Such a heading marks another time of the same row.
_SAME_ROW = (
    r"(?i)(?<![a-z])(start|end|from|to|utc|gmt|lst|local)(?![a-z])|post|publi|creat|updat|modif|addtime"
)


def groups_with_own_times(table: Table) -> list[Group]:
    """No groups where one time serves the whole row."""
    columns = table.columns
    is_time = [column.mostly(STAMP) for column in columns]
    firsts = [k for k, timed in enumerate(is_time) if timed and not (k and is_time[k - 1])]
    if (
        len(firsts) < 2
        or (is_time[0] and is_time[-1])
        or any(re.search(_SAME_ROW, columns[k].name) for k in firsts[1:])
    ):
        return []
    times = [column.cells for column, timed in zip(columns, is_time, strict=True) if timed]
    each = len(times) // len(firsts)
    if all(map(lambda one, other: one.equals(other), times, times[each:])):
        return []
    edges = [0, *(first + each for first in firsts)] if is_time[-1] else [*firsts, len(columns)]
    groups = [columns[first:end] for first, end in pairwise(edges)]
    for group in groups:  # a reading without a time beside it belongs to the row's
        if (untimed := ~_timed_rows(group)).any() and any(
            matches(c.cells[untimed], NUMBER).any() for c in group
        ):
            return []
    return groups


def chosen_group(groups: list[Group], table: Table, profile: Recording) -> Group:
    """The group of `time_column`, or else that of `column`. It is empty where the whole table is meant."""
    if not groups:
        return ()
    named = [found for key in (profile.time_column, profile.column) if key and (found := table.find(key))]
    holding = [group for group in groups if all(set(found) & set(group) for found in named)]
    alike = len(set(map(len, groups))) == 1 and groups[0][0].mostly(STAMP)
    if profile.time_column is None and not alike and all(_timed_rows(group).all() for group in groups):
        return ()  # such as a date of manufacture among the readings
    if not named and profile.column is not None and "*" not in str(profile.column):
        return ()  # a tag, or a misspelt heading
    if len(holding) > 1:
        values = [column for group in holding for column in group if not column.mostly(STAMP)]
        titles = (column.title for column in values)
        raise InputError(
            f"{table.where}: columns {some(titles)} each have their own times; give each an entry of its "
            f"own, with column = {values[0].position} and so on"
        )
    return holding[0] if holding else ()


def table_of_group(group: Group, table: Table) -> Table:
    """Without the rows that only the other series fill."""
    rows = np.flatnonzero(_timed_rows(group))
    columns = [column.take(rows) for column in group]
    if len(group) == 2 and group[0].mostly(STAMP):  # a tag above the times names the values
        time, values = columns
        columns = [
            replace(time, aliases=time.aliases[1:]),
            replace(values, aliases=(*time.aliases[:1], *values.aliases)),
        ]
    return replace(table, columns=tuple(columns))


def _timed_rows(group: Group) -> NDArray[np.bool_]:
    return np.asarray(
        np.any([matches(column.cells, STAMP) for column in group if column.mostly(STAMP)], axis=0)
    )
