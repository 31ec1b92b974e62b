"""A scenario's [tariff] on the study's clock."""

import math

import numpy as np
import pandas as pd

from ..errors import InputError
from ..scenario import Tariff, TariffPeriod
from .cells.dates import SECOND_NS, Ints
from .cells.numbers import Floats
from .series.align import held_values, mean_per_step
from .series.time_series import SeriesWarnings, TimeSeries
from .timestamps.clock import Clock
from .timestamps.intervals import show

_KWH_IN = {"kwh": 1.0, "mwh": 1000.0}
_ZONE_MINUTES = 15  # every zone's offset is a multiple of it
_SATURDAY = 5
_DECIMALS = 12  # so that a mean of equal prices is that price, and one of opposite prices is zero


def prices_per_kwh(tariff: Tariff, quoted: TimeSeries | None, clock: Clock, where: str) -> Floats:
    """Each step's mean price over time. `quoted` is the series in the tariff's file."""
    starts_ns, prices = clock.edges_ns[:1], np.array([math.nan if tariff.price is None else tariff.price])
    if quoted and (recording := tariff.recording):
        log = SeriesWarnings()
        starts_ns, prices, remarks = held_values(quoted, clock, recording)
        prices = prices * tariff.scale
        log.add(quoted, remarks)
        log.report()
    if tariff.periods:
        starts_ns, prices = _with_periods(starts_ns, prices, tariff.periods, clock, where)
    return np.round(mean_per_step(starts_ns, prices, clock) / _KWH_IN[tariff.per or "kwh"], _DECIMALS)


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
    weekend = local.dayofweek.to_numpy() >= _SATURDAY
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
