"""NEM12, the Australian market's format for a meter's readings."""

import csv
import re
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..cells.sheet import Download, Sheet
from .interval_blocks import IntervalBlock, blocks_as_sheet

_DAY_S = 86400
_EPOCH = datetime(1970, 1, 1)
NEM_OFFSET_H = 10  # market time, in every state and all year


def is_nem12(text: str) -> bool:
    """Retailers' downloads often lack the 100 record."""
    return bool(re.match(r'\s*(?:"?100"?,"?NEM1[23]|"?200"?,.*\n"?300"?,"?\d{8}"?,)', text, re.IGNORECASE))


def read_nem12(text: str, path: Path) -> Sheet:
    found: list[IntervalBlock] = []
    details: list[str] = []
    records = csv.reader(text.split("\n"))
    try:
        for record in records:
            record = [field.strip() for field in record]
            kind = record[0] if record else ""
            if kind == "250":
                raise ValueError("this is NEM13, which has no intervals; ask for NEM12")
            if kind == "200":
                details = record
            elif kind == "300":
                found.append(_nem12_day(record, details, records.line_num))
            elif kind == "400":  # the quality of some of the last day's intervals
                for interval in range(int(record[1]) - 1, int(record[2])):
                    found[-1].quality[interval] = record[3]
    except (ValueError, IndexError, csv.Error) as error:
        cause = "a record is cut short or out of place" if isinstance(error, IndexError) else error
        raise InputError(
            f"{path}, line {records.line_num}: not valid NEM12 ({cause}); export it again"
        ) from None
    for day in found:
        day.values[[flag.startswith("N") for flag in day.quality]] = np.nan  # null data is written as zero
    return blocks_as_sheet(
        found, ("NMI", "suffix", "method"), Download("NEM12", label="start", offset_h=NEM_OFFSET_H), path
    )


def _nem12_day(record: list[str], details: list[str], line: int) -> IntervalBlock:
    length_s = 60 * int(details[8])
    if length_s <= 0 or _DAY_S % length_s:
        raise ValueError(f"{details[8]} minutes do not divide a day")
    count = _DAY_S // length_s
    if len(record) < count + 3 or not record[count + 2][:1].isalpha():
        raise ValueError(f"the day should have {count} values of {details[8]} minutes, and then its quality")
    midnight_s = (datetime.strptime(record[1], "%Y%m%d") - _EPOCH) // timedelta(seconds=1)
    values = np.array([float(value or "nan") for value in record[2 : count + 2]])
    starts_s, quality = midnight_s + length_s * np.arange(count), [record[count + 2]] * count
    return IntervalBlock(
        details[1], details[4], details[7], line, starts_s, np.full(count, length_s), values, quality
    )
