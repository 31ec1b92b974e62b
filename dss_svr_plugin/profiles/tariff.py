"""A scenario's [tariff] on the study's clock."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import InputError, warn
from ..scenario import Tariff, TariffPeriod, Time
from .cells.dates import SECOND_NS, Ints
from .cells.numbers import Floats
from .series.align import held_values, mean_per_step
from .series.files import ProfileFiles
from .series.reading import read_series
from .series.selection import Selection, Selector
from .series.time_series import SeriesWarnings, TimeSeries
from .timestamps.clock import Clock
from .timestamps.intervals import show

_KWH_IN = {"kwh": 1.0, "mwh": 1000.0}
_ZONE_MINUTES = 15  # every zone's offset is a multiple of it
_SATURDAY = 5
_DEAR_PER_KWH = 5.0  # in most currencies, a usual price above it is one per MWh
_DECIMALS = 12  # so that a mean of equal prices is that price, and one of opposite prices is zero


@dataclass(frozen=True, eq=False)
class Quotes:
    """The prices in a tariff's file, as they are written."""

    selection: Selection
    series: TimeSeries


def read_quotes(tariff: Tariff, files: ProfileFiles, time: Time, where: str) -> Quotes | None:
    if (recording := tariff.recording) is None:
        return None
    with _naming(f"{where}.file"):
        selection = Selector(files.open(recording), recording, ()).select()[0]
        return Quotes(selection, read_series(selection, time))


def prices_per_kwh(tariff: Tariff, quotes: Quotes | None, clock: Clock, where: str) -> Floats:
    """Each step's mean price over time."""
    per: str = tariff.per or "kwh"
    starts_ns, prices = clock.edges_ns[:1], np.array([math.nan if tariff.price is None else tariff.price])
    if quotes:
        with _naming(f"{where}.file"):
            starts_ns, prices, remarks = held_values(quotes.series, clock, quotes.selection.profile)
        log = SeriesWarnings()
        log.add(quotes.series, remarks)
        log.report()
        prices = prices * tariff.scale
        per = _per(tariff, _stated_per(quotes), prices, where)
    if tariff.periods:
        starts_ns, prices = _with_periods(starts_ns, prices, tariff.periods, clock, where)
    return np.round(mean_per_step(starts_ns, prices, clock) / _KWH_IN[per], _DECIMALS)


@contextmanager
def _naming(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _stated_per(quotes: Quotes) -> str | None:
    """From the heading, the cells, the lines above them, or the market. CAISO's heading MW says nothing."""
    table, column = quotes.selection.source.table, quotes.series.column
    if quotes.series.unit in _KWH_IN:
        return quotes.series.unit
    for texts in ((*column.aliases, *column.sample[:1]), (cell for line in table.preamble for cell in line)):
        if len(found := set(re.findall(r"(?:/|\bper) ?([km]wh)", " ".join(texts).lower()))) == 1:
            return str(found.pop())
    return table.sheet.download.prices_per


def _per(tariff: Tariff, stated: str | None, prices: Floats, where: str) -> str:
    if stated == "mwh" and math.isclose(tariff.scale, 1e-3):
        stated = "kwh"  # scale converts
    if tariff.per and stated and stated != tariff.per:
        warn(
            f'{where}.per: the file\'s prices are per {stated}, but were read as per "{tariff.per}"; check it'
        )
    elif not tariff.per and stated == "mwh" and tariff.periods:
        raise InputError(f"{where}.per: the file's prices are per MWh; type the periods' so, and set \"mwh\"")
    elif not (tariff.per or stated) and (usual := np.median(np.abs(prices))) > _DEAR_PER_KWH:
        warn(f'{where}.per: prices of about {usual:g} were read as per kWh; set per = "mwh" or "kwh"')
    return tariff.per or stated or "kwh"


def _with_periods(
    starts_ns: Ints, prices: Floats, periods: tuple[TariffPeriod, ...], clock: Clock, where: str
) -> tuple[Ints, Floats]:
    """Time is cut wherever a period could start or end, and each piece is priced by its local time."""
    if clock.snapshot:
        raise InputError(f"{where}.periods: the study has no dates; set start, end and step under [time]")
    bounds = [(_minutes(period.start), _minutes(period.end)) for period in periods]
    piece_ns = math.gcd(_ZONE_MINUTES, *(minute for pair in bounds for minute in pair)) * 60 * SECOND_NS
    first_ns, end_ns = clock.edges_ns[[0, -1]]
    grid_ns = np.arange(first_ns // piece_ns * piece_ns, end_ns, piece_ns)
    cuts_ns = np.unique(np.r_[grid_ns, starts_ns[starts_ns < end_ns]].clip(first_ns))
    prices = prices[np.searchsorted(starts_ns, cuts_ns, side="right") - 1]
    local = pd.DatetimeIndex(cuts_ns.astype("datetime64[ns]"), tz="UTC").tz_convert(clock.zone)
    minute, month = (local.hour * 60 + local.minute).to_numpy(), local.month.to_numpy()
    weekend = local.day_of_week.to_numpy() >= _SATURDAY
    for period, (start, end) in zip(periods, bounds, strict=True):
        within = (minute >= start) & (minute < end) if start < end else (minute >= start) | (minute < end)
        on_its_days = True if period.days == "all" else weekend == (period.days == "weekends")
        prices[within & on_its_days & np.isin(month, period.months)] = period.price
    if np.isnan(prices).any():
        raise InputError(
            f"{where}.periods: none covers {show(cuts_ns[np.isnan(prices).argmax()], clock.zone)}; add one, "
            "or a price under [tariff] for all other times"
        )
    return cuts_ns, prices


def _minutes(time_of_day: str) -> int:
    hours, minutes = time_of_day.split(":")
    return 60 * int(hours) + int(minutes)
