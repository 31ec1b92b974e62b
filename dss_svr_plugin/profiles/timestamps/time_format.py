"""Reads stamps as a profile's `time_format` spells them."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from ...errors import InputError
from ..cells.dates import DAY_NS, LEAP_YEAR, YEARS, Stamps, to_ns

_TRIED_ROWS = 5
_SHORTHANDS = {"%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%R": "%H:%M", "%D": "%m/%d/%y", "%-": "%", "%#": "%"}


def fits_format(cells: "pd.Series[str]", spelling: str) -> bool:
    return any(_moment(cell, _expanded(spelling)) for cell in cells.iloc[:_TRIED_ROWS])


def parse_formatted(cells: "pd.Series[str]", spelling: str, where: str) -> Stamps:
    codes, texts = pd.factorize(cells)
    expanded, moments, closing = _expanded(spelling), [], []
    for code, text in enumerate(texts.tolist()):
        if (found := _moment(text, expanded)) is None:
            raise InputError(
                f'{where}, line {cells.index[codes == code][0]}: "{text[:40]}" does not fit time_format = '
                f'"{spelling}"; correct one of them, or name the column with time_column'
            )
        moments.append(found[0])
        closing.append(found[1])
    dated = bool(re.search("%[djcx]", expanded))
    origin = datetime(1970 if dated else LEAP_YEAR, 1, 1)
    wall_ns = np.array([to_ns(moment.replace(tzinfo=None) - origin) for moment in moments])[codes]
    offset_ns = np.array([to_ns(moment.utcoffset() or timedelta()) for moment in moments])[codes]
    since_ns = np.where(np.array(closing)[codes], DAY_NS, wall_ns % DAY_NS)
    days = Stamps(wall_ns - since_ns, offset_ns if moments[0].tzinfo else None, dated)
    return replace(days, typical=dated and not _has_year(expanded)).at(since_ns)


def _expanded(spelling: str) -> str:
    return re.sub("%.", lambda code: _SHORTHANDS.get(code[0], code[0]), spelling)


def _has_year(spelling: str) -> bool:
    return bool(re.search("%[YyGcx]", spelling))


def _moment(text: str, spelling: str) -> tuple[datetime, bool] | None:
    """And whether it was written as 24:00, which strptime does not know."""
    if not _has_year(spelling):
        text, spelling = f"{LEAP_YEAR} {text}", f"%Y {spelling}"
    # 24:00 goes first, as strptime would take 2400 for 2:40.
    closing = [(spelling.replace("%H", "24"), 1)] if "%H" in spelling and "24" in text else []
    for attempt, days in (*closing, (spelling, 0)):
        with suppress(ValueError, re.error):
            moment = datetime.strptime(text, attempt)
            if moment.year in YEARS and not (days and (moment.minute or moment.second)):
                return moment + timedelta(days=days), bool(days)
    return None
