"""One column's values, with the intervals that they cover and the place that they came from."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from ...errors import some, warn
from ..cells.numbers import Floats
from ..tables.table import Column
from ..timestamps.intervals import Intervals

_MOST_WARNINGS = 5


@dataclass(frozen=True, eq=False)
class TimeSeries:
    file: str  # for messages, as is the title
    title: str
    unit: str | None  # as the heading states it
    intervals: Intervals
    values: Floats  # one per intervals row; NaN where a cell held no number
    column: Column  # with the rows that `intervals.rows` count
    selection_hint: Callable[[], str]  # a `where` that would tell apart the rows of one stamp
    remarks: tuple[str, ...] = ()
    is_register: bool = False

    @property
    def where(self) -> str:
        return f"{self.file}, column {self.title}"

    def line(self, row: int) -> str:
        return self.column.quote(int(self.intervals.rows[row]))

    def remarked(self, *remarks: str) -> "TimeSeries":
        return replace(self, remarks=(*self.remarks, *remarks))


class SeriesWarnings:
    """Gives one warning for a fault that many columns share, and no flood from a wide file."""

    def __init__(self) -> None:
        self._affected: dict[str, list[tuple[str, str]]] = {}  # each series' file and title

    def add(self, series: TimeSeries, remarks: list[str]) -> None:
        for remark in remarks:
            self._affected.setdefault(remark, []).append((series.file, series.title))

    def report(self) -> None:
        listed = list(self._affected.items())
        for remark, affected in listed[:_MOST_WARNINGS]:
            warn(f"{affected[0][0]}, column {some((title for _, title in affected), 3)}: {remark}")
        if rest := [series for _, affected in listed[_MOST_WARNINGS:] for series in affected]:
            titles = dict.fromkeys(title for _, title in rest)
            warn(f"{rest[0][0]}: {len(rest)} more warnings of these kinds, on columns {some(titles, 10)}")
