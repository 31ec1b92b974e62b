"""Brings a series from the unit that its file states to the one that the scenario names."""

import re
from dataclasses import replace
from math import isclose
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...scenario import Measurement, Profile, Recording
from ..cells.dates import HOUR_NS
from ..cells.headings import POWER_WORD
from ..cells.numbers import Floats
from .registers import differenced, differenced_if_register
from .time_series import TimeSeries


class _PhysicalUnit(NamedTuple):
    base: str
    size: float  # in the base, or in the base times an hour
    is_energy: bool


_UNITS = {
    f"{prefix}{name}": _PhysicalUnit(base, size * factor, is_energy)
    for prefix, size in (("", 1.0), ("k", 1e3), ("m", 1e6))
    for name, base, factor, is_energy in (
        ("w", "w", 1, False),
        ("wh", "w", 1, True),
        ("var", "var", 1, False),
        ("varh", "var", 1, True),
        ("w/m2", "w/m2", 1, False),
        ("wh/m2", "w/m2", 1, True),
        ("j/m2", "w/m2", 1 / 3600, True),
    )
}
ACTIVE_UNITS = {name for name, unit in _UNITS.items() if unit.base == "w"} | {"p"}
_REACTIVE_UNITS = {name for name, unit in _UNITS.items() if unit.base == "var"} | {"q"}
# What a heading may say its column is in, for each of a scenario's units.
HEADING_UNITS = {
    "multiplier": {"pu", "%"},
    "kw": ACTIVE_UNITS,
    "mw": ACTIVE_UNITS,
    "kvar": _REACTIVE_UNITS,
    "mvar": _REACTIVE_UNITS,
    "w/m2": {name for name, unit in _UNITS.items() if unit.base == "w/m2"},
    "pu": {"pu", "v", "kv", "%"},
    "v120": {"v"},
    "amps": {"a", "amp", "amps"},
    "price": {"kwh", "mwh"},
    "tap": {"tap", "taps", "pos", "position"},
    "state": {"state", "status", "pos", "position"},
}

_ENERGY_WORD = r"(?i)energ|usage"


def converted(series: TimeSeries, profile: Recording) -> TimeSeries:
    stated = profile.file_unit or series.unit
    source, target = _UNITS.get(stated or ""), _UNITS.get(profile.unit)
    if profile.is_position or profile.is_price:
        return series
    if profile.cumulative:
        series = differenced(series, profile)
    elif profile.cumulative is None and (source is None or source.is_energy):
        series = differenced_if_register(series, profile, in_energy=source is not None)
    if source and series.is_register:
        source = source._replace(is_energy=False)
    if isinstance(profile, Profile) and profile.normalize:
        return series
    if source is None or target is None or source.base != target.base:
        if profile.file_unit:
            raise InputError(
                f'{series.where}: file_unit = "{stated}" does not convert to {profile.unit}; change one'
            )
        return _unconverted(series, profile)
    hours = series.intervals.step_ns / HOUR_NS if source.is_energy else 1
    factor = source.size / target.size / hours
    if not profile.file_unit and not isclose(factor, 1):
        said = f"the file says {stated}"
        if isclose(abs(profile.scale), factor, rel_tol=1e-3):
            return series  # scale converts
        west = re.search(r'(?i)[^"][ _.-]w"$', series.title) and not re.search(
            f"(?i){POWER_WORD}", series.title
        )
        ambiguous = stated == "w" and west  # as in "Feeder W"
        both_units = isinstance(profile, Measurement) and stated in ("kw", "mw", "kvar", "mvar")
        if profile.scale != 1 or ambiguous or both_units:
            return series.remarked(
                f"{said}, but was read as {profile.unit}; to convert, set scale = {factor:g} or file_unit = "
                f'"{stated}", and otherwise file_unit = "{profile.unit}"'
            )
        series = series.remarked(
            f"{said}, so it was converted to {profile.unit} as by scale = {factor:g}; "
            f'set file_unit = "{stated}" to confirm'
        )
    per_hour = HOUR_NS / _lengths_ns(series) if source.is_energy else 1.0
    if source == target:
        return series
    return replace(series, values=series.values * (source.size / target.size) * per_hour, unit=stated)


def _lengths_ns(series: TimeSeries) -> Floats:
    intervals = series.intervals
    starts_ns = intervals.starts_ns
    if intervals.unbroken:
        return np.full(1, float(intervals.step_ns))
    following_ns = np.r_[starts_ns, intervals.end_ns][np.searchsorted(starts_ns, starts_ns, side="right")]
    lengths_ns: Floats = (following_ns - starts_ns).astype(float)
    return np.minimum(lengths_ns, intervals.lengths_ns) if intervals.regular else lengths_ns


def _unconverted(series: TimeSeries, profile: Recording) -> TimeSeries:
    stated = series.unit
    if profile.scale != 1 or stated in (*HEADING_UNITS[profile.unit], "a", "p", "q"):
        return series
    if stated:
        return series.remarked(
            f"the file says {stated}, but was read as {profile.unit}; check unit, scale and normalize"
        )
    if (
        profile.unit in ("kw", "mw")
        and series.intervals.step_ns != HOUR_NS
        and re.search(_ENERGY_WORD, series.title)
    ):
        return series.remarked(
            f"the heading speaks of energy, but was read as {profile.unit}; "
            f'set file_unit = "{profile.unit}h" or "{profile.unit}", or scale'
        )
    return series
