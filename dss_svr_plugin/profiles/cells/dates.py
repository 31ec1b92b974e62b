"""Reads dates and times of day, however they are spelled.

pandas guesses a format from the first row, and day or month first row by row. Here one order has to
fit the whole column, and 24:00 is understood. Each distinct date and time of day is parsed once.
"""

import re
import unicodedata
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ...errors import InputError, warn

Ints = NDArray[np.int64]

SECOND_NS = 10**9
HOUR_NS = 3600 * SECOND_NS
DAY_NS = 24 * HOUR_NS
LONGEST_DAY_NS = 25 * HOUR_NS
YEARS = range(1900, 2201)  # well within what nanoseconds since 1970 can count
LEAP_YEAR = 2000  # stands in for the year that stamps lack, as it has every day
REPEAT_MARK = r"(?i)(\d) ?(?:dst|\(dst\)|\*|x)$"  # on the hour that repeats; the rows' order tells the same

_CENTURY_PIVOT = 70  # a two-digit year below it is of the 2000s
_INTERVALS_PER_HOUR = (1, 2, 4, 6, 12)

# English, German, French, Spanish, Italian, Portuguese and Dutch, by their first letters.
_MONTHS = (
    "jan|ene|gen", "feb|fev", "mar|mrz|mrt|maa|mae", "apr|avr|abr", "may|mai|mag|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|dic",
)  # fmt: skip
ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2,
    "eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8,
    "pdt": -7, "aest": 10, "aedt": 11, "acst": 9.5, "acdt": 10.5, "awst": 8, "nzst": 12, "nzdt": 13,
    "akst": -9, "akdt": -8, "hst": -10, "jst": 9,
}  # fmt: skip

_MONTH = f"(?i:(?:{'|'.join(_MONTHS)}|fév|mär|aoû|déc|jän)[a-zà-ÿ]*)"
MONTH_NAME = rf"{_MONTH}\.?"
_WEEKDAY = r"[A-Za-zÀ-ÿ]{2,10}\.?,? "
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_YEAR = r"\d\d(?:\d\d)?"
DATE = "|".join(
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
        rf"(?:{_WEEKDAY})?(?:{DATE})(?:(?:\W+|T|_| at )\d.*)?",
        rf"{CLOCK_ONLY}(?:Z|[-+ ,].*\d| ?\([A-Z/]{{3,9}}\))?",
        r"\d{8}[T_ :]\d\d:?\d\d.*",
        rf"{_WEEKDAY}{_MONTH} +\d\d? \d\d:\d\d.*\d{{4}}",
        rf"(?:\d\d?[-/.]\d\d?\.?|\d\d?[-. ]*{_MONTH}|{_MONTH}[-. ]+\d\d?),? +\d\d?:\d\d.*",  # no year
    ]
)

_CLOCK = re.compile(
    r"(?<![\d+])(\d\d?)[:h](\d\d)(?::(\d\d)(?:[.,](\d+))?)?(?:\s*([ap])\.?m\b\.?|\s*uhr)?"
    r"(?:\s*(z|[a-z]{3,4})(?![a-z]))?(?:\s*([-+])(\d\d?):?(\d\d)?(?![\d:/.-]))?"
)
_NO_YEAR = r"\W*(?:\d\d?[-/.]\d\d?|\d\d?\W*[^\W\d]{3,}|[^\W\d]{3,}\W*\d\d?)\W*"
_RESPELLINGS = (
    (re.compile(r"^(\d{4})(\d\d)(\d\d)[t_ :]?(\d\d)(\d\d)(\d\d)?"), r"\1-\2-\3 \4:\5:\6"),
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
    label: Literal["start", "end"] | None = None  # where the file itself settles it
    typical: bool = False  # the dates stand for any year
    day_ns: Ints | None = None  # each row's midnight, where the intervals are numbered within their day
    zone: str | None = None  # whose clocks the file says that it follows
    zone_name: str = ""  # such as "EST", which may mean `offset_ns` all year or `zone`

    def at(self, since_ns: Ints) -> "Stamps":
        """These days with their times, which are ends if they include 24:00 and not 0:00."""
        closes = bool(since_ns.max() == DAY_NS)
        label = "end" if closes and since_ns.min() > 0 else self.label
        return replace(self, wall_ns=self.wall_ns + since_ns, has_hour_24=closes, label=label)

    def take(self, rows: Ints) -> "Stamps":
        offset_ns, day_ns = (None if each is None else each[rows] for each in (self.offset_ns, self.day_ns))
        return replace(self, wall_ns=self.wall_ns[rows], offset_ns=offset_ns, day_ns=day_ns)


def to_ns(span: timedelta) -> int:
    return span // timedelta(microseconds=1) * 1000


def to_span(span_ns: int) -> timedelta:
    return timedelta(microseconds=int(span_ns) // 1000)


def intervals_per_day(count: int) -> int | None:
    """How many an ordinary day has, where `count` of them make a day of 23, 24 or 25 hours."""
    return next(
        (24 * each for each in _INTERVALS_PER_HOUR if count in (23 * each, 24 * each, 25 * each)), None
    )


def parse_stamps(cells: "pd.Series[str]", order: str | None, where: str) -> Stamps:
    (day_codes, days), (clock_codes, clocks) = _plain_halves(cells) or _halves(cells)
    if yearless := all(re.fullmatch(_NO_YEAR, day) for day in days):
        days = [f"{day} {LEAP_YEAR}" for day in days]

    def place(rows: NDArray[np.bool_]) -> str:
        return f'{where}, line {cells.index[rows][0]}: "{cells[rows].iloc[0]}"'

    parsed = np.array([_time_of_day(clock) for clock in clocks])[clock_codes]
    clock_ns, offset_ns = parsed[:, 0], parsed[:, 1]
    if np.isnan(clock_ns).any():
        raise InputError(
            f"{place(np.isnan(clock_ns))} has no valid time or zone; correct it, or set time_format"
        )
    plain = np.isnan(offset_ns)
    if plain.any() and not plain.all():
        raise InputError(f"{place(plain)} has no UTC offset, though other rows have; write all alike")
    days_ns = np.zeros(len(cells), np.int64)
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
                f'date_order = "{each}"; correct the row, or set date_order or time_format'
            )
        chosen = _settle_order(valid, days[0], len(clocks) > 1, place(day_codes == 0))
        days_ns = chosen.astype(np.int64)[day_codes] * DAY_NS
    days_only = Stamps(days_ns, None if plain.all() else offset_ns.astype(np.int64), dated, typical=yearless)
    return days_only.at(clock_ns.astype(np.int64))


_Coded = tuple[Ints, list[str]]  # each row's place among the distinct texts, and those


def _coded(texts: pa.Array) -> _Coded:
    encoded = pc.dictionary_encode(texts)
    return encoded.indices.to_numpy(), encoded.dictionary.to_pylist()


def _halves(cells: "pd.Series[str]") -> tuple[_Coded, _Coded]:
    """The dates and the times of day."""
    codes, texts = pd.factorize(cells.str.replace(REPEAT_MARK, r"\1", regex=True))
    days, clocks = (_coded(pa.array(half)) for half in zip(*map(_split, texts.tolist()), strict=True))
    return (days[0][codes], days[1]), (clocks[0][codes], clocks[1])


def _plain_halves(cells: "pd.Series[str]") -> tuple[_Coded, _Coded] | None:
    """As `_halves`, without a call for each row, where a date in digits comes before a time."""
    text = pa.array(cells)
    text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    found = pc.extract_regex(text, r"^(?P<day>[0-9./-]{6,10})[ T](?P<clock>\d\d?:\d\d[0-9:. +APMZ-]*)$")
    if found.null_count:
        return None
    codes, clocks = _coded(found.field("clock"))
    clocks = [clock.lower() for clock in clocks]
    return (_coded(found.field("day")), (codes, clocks)) if all(map(_CLOCK.fullmatch, clocks)) else None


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
    if total_s > 86400 or int(minutes) > 59 or int(seconds or 0) > 60 or (zone and zone not in ZONE_HOURS):
        return np.nan, np.nan
    offset_h = ZONE_HOURS.get(zone, np.nan)
    if sign:
        offset_h = int(f"{sign}1") * (int(offset_hours) + int(offset_minutes or 0) / 60)
    return round(total_s * SECOND_NS), np.round(offset_h * HOUR_NS)


def _orders(text: str) -> tuple[str, ...]:
    # Nobody writes 19-Jun-10 or 19.06.10 for the year 2019.
    if re.match(r"\d{4}", text):
        return ("ymd",)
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
    year += 0 if year > 99 else 2000 if year < _CENTURY_PIVOT else 1900
    try:
        return (date(year, month, day) - date(1970, 1, 1)).days if year in YEARS else np.nan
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
