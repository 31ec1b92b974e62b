"""A meter's layout of one row a day and one column an interval, as one reading a row."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ..cells.dates import CLOCK_ONLY, STAMP, intervals_per_day
from ..cells.headings import SUMMARY, folded, unit_in
from ..cells.numbers import MISSING, NUMBER, matches
from ..cells.sheet import TEXT
from .hour_ranges import as_clock_range
from .table import Column

_LEAST_SLOTS = 12
_UNIT = r"(?:[ _]?[\[(]?[km]?(?:wh?|varh?)[\])]?[ _]?)?"
_WORD = r"(?:h[ebrh]?|hour(?:.?(?:ending|beginning))?|[st]?p|period|int|interval|iv?|qh|slot|value|reading)?"
_CLOCK = re.compile(rf"(?i)(?:he ?|hour ending )?{_UNIT}({CLOCK_ONLY}|\d\d? ?[ap]m){_UNIT}")
_NUMBERED = re.compile(rf"({_WORD})[ _.#-]?{_UNIT}(\d{{1,4}})(?: ?(?:x|\*|dst|\(dst\)))?{_UNIT}")
_MIDNIGHT = r"(?i)0?0[:h]00(:00)?|12:00(:00)? ?a\.?m\.?"
_TIME_OF_DAY = r".*(?:[1-9]\d?:\d\d(?::00)?|:(?:0[1-9]|[1-5]\d)).*"


def one_reading_a_row(columns: list[Column]) -> list[Column]:
    """The columns as they are, unless they have that layout."""
    name, slots = _clock_slots(columns) or _numbered_slots(columns) or ("", {})
    if not slots:
        return columns
    first, count = next(iter(slots)), len(slots)
    lines = first.cells.index.repeat(count)

    def stacked(sources: list[Column]) -> "pd.Series[str]":
        order = np.arange(len(lines)).reshape(count, -1).T.ravel()
        return pd.concat([source.cells for source in sources]).iloc[order]

    # A flag may follow each reading.
    after = [columns[k + 1] for k, column in enumerate(columns[:-1]) if column in slots]
    flags = after if len(after) == count and not set(after) & slots.keys() else []
    kept = [c for c in columns if c not in slots and c not in flags and not re.fullmatch(SUMMARY, c.name)]
    values = stacked(list(slots))
    made = [
        *(replace(column, content=column.cells.repeat(count)) for column in kept),
        Column(
            first.position, name, (), None, pd.Series(list(slots.values()) * len(first.cells), lines, TEXT)
        ),
        Column(first.position + 1, "value", (), first.unit or unit_in(first.name), values),
        *([Column(first.position + 2, "quality", (), None, stacked(flags))] if flags else []),
    ]
    # The columns for the long day's extra hour are empty on all other days.
    labels = list(slots.values())
    usual = count if name == "time" else intervals_per_day(count) or count
    extra = [
        label in labels[:k] or (label.isdecimal() and int(label) > usual) for k, label in enumerate(labels)
    ]
    rows = np.flatnonzero(~(np.tile(extra, len(first.cells)) & matches(values, MISSING)))
    return [column.take(rows) for column in made]


def numbers_intervals_across(columns: list[Column]) -> bool:
    """Whether the headings number a day's intervals, in a table with a row for each series and no times."""
    found = {column: each for column in columns if (each := _NUMBERED.fullmatch(folded(column.name)))}
    others = [column for column in columns if column not in found]
    labelled = others and not others[0].mostly(f"{STAMP}|{NUMBER}")
    return bool(intervals_per_day(len(found)) and (labelled or all(each[1] for each in found.values())))


def counts_a_day(row: list[str]) -> bool:
    """Whether a row is a header that goes on from its labels to 1, 2 and so on through a day's intervals."""
    found = [_NUMBERED.fullmatch(folded(cell)) for cell in row]
    numbers = [int(each[2]) for each in found if each]
    return not found[0] and bool(intervals_per_day(len(numbers))) and numbers == [*range(1, len(numbers) + 1)]


def _clock_slots(columns: list[Column]) -> tuple[str, dict[Column, str]] | None:
    names = {column: as_clock_range(column.name) or column.name for column in columns}
    slots = {column: found[1] for column, name in names.items() if (found := _CLOCK.fullmatch(name))}
    slots = {column: re.sub(r"(?i)^(\d+) ?([ap]m)", r"\1:00 \2", clock) for column, clock in slots.items()}
    return _with_closing_midnight(slots) if len(slots) >= _LEAST_SLOTS else None


def _with_closing_midnight(slots: dict[Column, str]) -> tuple[str, dict[Column, str]]:
    *_, last = slots
    return "time", slots | ({last: "24:00"} if re.fullmatch(_MIDNIGHT, slots[last]) else {})


def _numbered_slots(columns: list[Column]) -> tuple[str, dict[Column, str]] | None:
    """HE01 to HE24, 1 to 48, or 0030 to 2400."""
    found = {column: each for column in columns if (each := _NUMBERED.fullmatch(folded(column.name)))}
    if len(found) < _LEAST_SLOTS or len({each[1] for each in found.values()}) > 1:
        return None
    if not _one_row_a_day([column for column in columns if column not in found]):
        return None  # the numbers name meters or buses
    numbers = [int(each[2]) for each in found.values()]
    distinct = sorted(set(numbers))
    if (
        distinct[0] <= 1
        and distinct[-1] - distinct[0] == len(distinct) - 1
        and intervals_per_day(len(distinct))
    ):
        beginning = next(iter(found.values()))[1].endswith(("hb", "beginning"))
        return "hour beginning" if beginning else "interval", dict(zip(found, map(str, numbers), strict=True))
    minutes = [number // 100 * 60 + number % 100 for number in distinct]
    if set(np.diff(minutes)) == {24 * 60 / len(distinct)}:
        clocks = (f"{number // 100}:{number % 100:02}" for number in numbers)
        return _with_closing_midnight(dict(zip(found, clocks, strict=True)))
    return None


def _one_row_a_day(others: list[Column]) -> bool:
    names = {folded(column.name) for column in others}
    dates = [column for column in others if column.mostly(rf"{STAMP}|(?:19|20)\d{{6}}|[3-5]\d{{4}}")]
    if dates:
        return not matches(dates[0].sample, _TIME_OF_DAY).any() and not names & {"hour", "he", "time"} - {
            folded(dates[0].name)
        }
    return {"month", "day"} <= names and "hour" not in names
