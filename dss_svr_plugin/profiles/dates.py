"""Reads dates and times of day, however they are spelled.

pandas guesses a format from the first row, and day or month first row by row. Here one order has to
fit the whole column, and 24:00 is understood. Each distinct date and time of day is parsed once.
"""

import re
import unicodedata
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dss_svr_plugin.errors import InputError, warn

Ints = NDArray[np.int64]

SECOND_NS = 10**9
HOUR_NS = 3600 * SECOND_NS
DAY_NS = 24 * HOUR_NS

# English, German, French, Spanish, Italian, Portuguese and Dutch, by their first letters.
_MONTHS = (
    "jan|ene|gen", "feb|fev", "mar|mrz|mrt|maa|mae", "apr|avr|abr", "may|mai|mag|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|dic",
)  # fmt: skip
_ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2,
    "eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8,
    "pdt": -7, "aest": 10, "aedt": 11,
}  # fmt: skip

_MONTH = f"(?i:(?:{'|'.join(_MONTHS)}|fév|mär|aoû|déc|jän)[a-zà-ÿ]*)"
_WEEKDAY = r"[A-Za-zÀ-ÿ]{2,10}\.?,? "
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_YEAR = r"\d\d(?:\d\d)?"
_DATE = "|".join(
    [
        r"\d{4}[-/.]\d\d?[-/.]\d\d?",
        rf"\d\d?[-/]\d\d?[-/]{_YEAR}",
        rf"\d\d?\. ?\d\d?\. ?{_YEAR}",
        rf"{_DAY}(?:\.| de)?[-/ ]?{_MONTH}(?:\.| de)?[-/ ,]*{_YEAR}",
        rf"{_MONTH}\.?[-/ ]{_DAY}[-/ ,]+{_YEAR}",
        rf"\d{{4}}[-/ ]{_MONTH}[-/ ]\d\d?",
        r"\d{4}年\d\d?月\d\d?日",
    ]
)
CLOCK_ONLY = (
    r"\d{1,2}[:h]\d\d(?::\d\d(?:[.,]\d+)?)?(?:\W?[AaPp]\.?[Mm]\.?| Uhr)?(?: ?[-–] ?\d\d?:\d\d(?::\d\d)?)?"
)
# Tells stamps from titles and numbers; `parse_stamps` has the last word.
STAMP = "|".join(
    [
        rf"(?:{_WEEKDAY})?(?:{_DATE})(?:(?:\W+|T|_| at )\d.*)?",
        rf"{CLOCK_ONLY}(?:Z|[-+ ,].*\d)?",
        r"\d{8}[T_ ]\d\d:?\d\d.*",
        rf"{_WEEKDAY}{_MONTH} +\d\d? \d\d:\d\d.*\d{{4}}",
        r"\d\d?/\d\d? +\d\d?:\d\d.*",  # no year: recognised so that the message can say so
    ]
)

_CLOCK = re.compile(
    r"(?<![\d+])(\d\d?)[:h](\d\d)(?::(\d\d)(?:[.,](\d+))?)?(?:\s*([ap])\.?m\b\.?|\s*uhr)?"
    r"(?:\s*(z|[a-z]{3,4})(?![a-z]))?(?:\s*([-+])(\d\d?):?(\d\d)?(?![\d:/.-]))?"
)
_RESPELLINGS = (
    (re.compile(r"^(\d{4})(\d\d)(\d\d)[t_ ]?(\d\d)(\d\d)(\d\d)?"), r"\1-\2-\3 \4:\5:\6"),
    (re.compile(r"(?<=\d\d)[t_ ](\d\d?)[.-](\d\d)(?:[.-](\d\d))?$"), r" \1:\2:\3"),
    (re.compile(r"^(\d\d?)\.?(\d\d)()$"), r"\1:\2"),
    (re.compile(r"(\d[-/.]\d+)[t ](\d\d?)(\s*[ap]m)?$"), r"\1 \2:00\3"),
    (re.compile(r":(?!\d)"), ""),
)


@dataclass(frozen=True)
class Stamps:
    wall_ns: Ints  # as written, counted from 1970; from midnight where there are no dates
    offset_ns: Ints | None = None  # ahead of UTC, where the stamps say
    dated: bool = True
    has_hour_24: bool = False

    def take(self, rows: Ints) -> "Stamps":
        offset_ns = None if self.offset_ns is None else self.offset_ns[rows]
        return Stamps(self.wall_ns[rows], offset_ns, self.dated, self.has_hour_24)


def parse_stamps(cells: "pd.Series[str]", order: str | None, where: str) -> Stamps:
    codes, texts = pd.factorize(cells)
    day_texts, clock_texts = zip(*map(_split, texts.tolist()), strict=True)
    day_codes, days = pd.factorize(np.array(day_texts, dtype=object))
    clock_codes, clocks = pd.factorize(np.array(clock_texts, dtype=object))
    day_codes, clock_codes = day_codes[codes], clock_codes[codes]

    def place(rows: NDArray[np.bool_]) -> str:
        return f'{where}, line {cells.index[rows][0]}: "{cells[rows].iloc[0]}"'

    parsed = np.array([_time_of_day(clock) for clock in clocks])[clock_codes]
    clock_ns, offset_ns = parsed[:, 0], parsed[:, 1]
    if np.isnan(clock_ns).any():
        raise InputError(f"{place(np.isnan(clock_ns))} has no valid time or zone; write it as 14:30:00+02:00")
    plain = np.isnan(offset_ns)
    if plain.any() and not plain.all():
        raise InputError(f"{place(plain)} has no UTC offset, though other rows have; write all alike")
    wall_ns = clock_ns.astype(np.int64)
    if dated := any(days):
        fits = {
            each: np.array([_day(text, each) for text in days])
            for each in ([order] if order else _orders(days[0]))
        }
        valid = {each: found for each, found in fits.items() if not np.isnan(found).any()}
        if not valid:
            each = min(fits, key=lambda each: np.isnan(fits[each]).sum())
            raise InputError(
                f"{place(np.isnan(fits[each])[day_codes])} is not a date with a year that fits "
                f'date_order = "{each}"; correct the row, or set date_order'
            )
        chosen = _settle_order(valid, days[0], len(texts) > len(days), place(day_codes == 0))
        wall_ns += chosen.astype(np.int64)[day_codes] * DAY_NS
    return Stamps(
        wall_ns, None if plain.all() else offset_ns.astype(np.int64), dated, bool((clock_ns == DAY_NS).any())
    )


def _split(text: str) -> tuple[str, str]:
    """A stamp's date and its time of day."""
    text = text.lower()
    found = _CLOCK.search(text)
    if not found:
        for pattern, spelling in _RESPELLINGS:
            text = pattern.sub(spelling, text)
        found = _CLOCK.search(text)
    if not found:
        return text, "0:00"
    before, after = text[: found.start()], text[found.end() :]
    return f"{before} {after}".strip() if after else before, found[0]


def _time_of_day(text: str) -> tuple[float, float]:
    """Nanoseconds from midnight (NaN if invalid), and the UTC offset (NaN if none)."""
    found = _CLOCK.match(text)
    assert found, "_split returns only what _CLOCK matched"
    hours, minutes, seconds, fraction, half, zone, sign, offset_hours, offset_minutes = found.groups("")
    hour = int(hours) % 12 + 12 * (half == "p") if half and int(hours) <= 12 else int(hours)
    total_s = hour * 3600 + int(minutes) * 60 + float(f"{seconds or 0}.{fraction}")
    if total_s > 86400 or int(minutes) > 59 or int(seconds or 0) > 60 or (zone and zone not in _ZONE_HOURS):
        return np.nan, np.nan
    offset_h = _ZONE_HOURS.get(zone, np.nan)
    if sign:
        offset_h = int(f"{sign}1") * (int(offset_hours) + int(offset_minutes or 0) / 60)
    return round(total_s * SECOND_NS), np.round(offset_h * HOUR_NS)


def _orders(text: str) -> tuple[str, ...]:
    # Nobody writes 19-Jun-10 or 19.06.10 for the year 2019.
    named = re.search(r"[a-z]{3}|\d\.", text)
    return ("dmy", "mdy") if named else ("dmy", "mdy", "ymd")


def _day(text: str, order: str) -> float:
    """Days since 1970, or NaN. A month's name or a leading four-digit year overrules `order`."""
    text = unicodedata.normalize("NFKD", text).encode("ascii", "replace").decode()
    text = re.sub(r"(?<=[a-z])\?|\[.*\]", "", text)  # accents, and a zone's name after its offset
    fields: list[str] = re.findall(r"\d+", re.sub(r"^(\d{4})(\d\d)(\d\d)(?!\d)", r"\1-\2-\3", text))
    months = [
        number
        for word in re.findall("[a-z]{3,}", text)
        for number, starts in enumerate(_MONTHS, 1)
        if re.match(starts, word)
    ]
    if fields and len(fields[0]) == 4:
        order = "ymd"
    elif order == "ymd" and fields and len(fields[-1]) == 4:
        return np.nan
    if months and len(fields) == 2:
        fields.insert(order.index("m"), str(months[-1]))
    if len(fields) != 3 or len(fields[order.index("y")]) not in (2, 4):
        return np.nan
    year, month, day = (int(fields[order.index(part)]) for part in "ymd")
    year += 0 if year > 99 else 2000 if year < 70 else 1900
    try:
        return (date(year, month, day) - date(1970, 1, 1)).days if 1900 <= year <= 2200 else np.nan
    except (ValueError, OverflowError):
        return np.nan


def _settle_order(
    valid: dict[str, NDArray[np.float64]], first: str, has_clock: bool, place: str
) -> NDArray[np.float64]:
    days = next(iter(valid.values()))
    if all(np.array_equal(days, other) for other in valid.values()):
        return days
    if "dmy" in valid and re.search(r"\d\. ?\d+\.", first):  # dots are a day-first habit everywhere
        return valid["dmy"]
    unbroken = [order for order, found in valid.items() if np.ptp(found) == len(np.unique(found)) - 1]
    if len(unbroken) == 1 and has_clock:
        warn(
            f'{place} was read as date_order = "{unbroken[0]}", the only order in which the days follow '
            "one another; set date_order to confirm it"
        )
        return valid[unbroken[0]]
    choices = " or ".join(
        f'date_order = "{order}" ({pd.Timestamp(int(found[0]), unit="D"):%d %B %Y})'
        for order, found in valid.items()
    )
    raise InputError(f"{place} is ambiguous, as the day or the month may come first; set {choices}")
