"""Brings a series from the unit that its file states to the one that the scenario names."""

import re
from dataclasses import replace
from math import isclose
from typing import NamedTuple

import numpy as np

from dss_svr_plugin.errors import InputError
from dss_svr_plugin.profiles.align import Series, longest_gap_ns
from dss_svr_plugin.profiles.clock import MAX_STEPS
from dss_svr_plugin.profiles.dates import DAY_NS, HOUR_NS
from dss_svr_plugin.profiles.headings import POWER_WORD
from dss_svr_plugin.profiles.numbers import Floats
from dss_svr_plugin.scenario import Measurement, Profile, Recording


class _Unit(NamedTuple):
    base: str
    size: float  # in the base, or in the base times an hour
    is_energy: bool


_UNITS = {
    f"{prefix}{name}": _Unit(base, size * factor, is_energy)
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
    "tap": {"tap", "taps", "pos", "position"},
    "state": {"state", "status", "pos", "position"},
}

_REGISTER_WORD = r"(?i)cumul|register|z[äa]e?hlerstand|odometer|counter|lifetime|totali[sz]er"
_READING_WORD = r"(?i)read|index|total|meter|energ|usage"
_ENERGY_WORD = r"(?i)energ|usage"
_MOST_FALLS = 0.05  # per rise, in a register that is reset now and then
_LEAST_REGISTER_ROWS = 12  # unless the values are far above their rises
_SOMEWHAT_ABOVE, _FAR_ABOVE = 10, 200  # times the largest rise: enough to warn, and enough to convert
_SURELY_REGISTER_NS = 2 * DAY_NS  # no load rises for so long


def converted(series: Series, profile: Recording) -> Series:
    stated = profile.file_unit or series.unit
    source, target = _UNITS.get(stated or ""), _UNITS.get(profile.unit)
    if profile.is_position:
        return series
    if _is_register(series, profile, source):
        series = _differenced(series, profile)
        source = source and source._replace(is_energy=False)
    elif profile.cumulative is None and (source or profile.unit != "w/m2") and _rises(series, source):
        series = _doubted(series, source)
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
        doubtful = stated == "w" and west  # as in "Feeder W"
        both_units = isinstance(profile, Measurement) and stated in ("kw", "mw", "kvar", "mvar")
        if profile.scale != 1 or doubtful or both_units:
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


def _lengths_ns(series: Series) -> Floats:
    intervals = series.intervals
    starts_ns = intervals.starts_ns
    if intervals.unbroken:
        return np.full(1, float(intervals.step_ns))
    following_ns = np.r_[starts_ns, intervals.end_ns][np.searchsorted(starts_ns, starts_ns, side="right")]
    lengths_ns: Floats = (following_ns - starts_ns).astype(float)
    return np.minimum(lengths_ns, intervals.step_ns) if intervals.regular else lengths_ns


def _unconverted(series: Series, profile: Recording) -> Series:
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


def _rises(series: Series, source: _Unit | None) -> bool:
    """Whether the values climb as a register's do. Where the file says that they are power, they are."""
    if source and not source.is_energy:
        return False
    values = series.values[~np.isnan(series.values)]
    changes = np.diff(values)
    rises = changes[changes > 0]
    if len(values) < 3 or not len(rises) or (changes < 0).sum() > _MOST_FALLS * len(rises):
        return False
    far_above = values[0] > _SOMEWHAT_ABOVE * rises.max()
    if source or re.search(_REGISTER_WORD, series.title):
        return bool(
            far_above or len(rises) >= _LEAST_REGISTER_ROWS or re.search(_REGISTER_WORD, series.title)
        )
    if re.search(_READING_WORD, series.title):
        return bool(far_above or len(rises) >= _LEAST_REGISTER_ROWS)
    return _climbs_for_days(series)


def _climbs_for_days(series: Series) -> bool:
    """And unevenly, unlike a ramp that somebody drew."""
    changes = np.diff(series.values[~np.isnan(series.values)])
    long = series.intervals.end_ns - series.intervals.starts_ns[0] > _SURELY_REGISTER_NS
    uneven = not np.allclose(changes, np.median(changes), rtol=0.05)
    return bool(
        long
        and uneven
        and (changes > 0).sum() >= 4 * _LEAST_REGISTER_ROWS
        and series.intervals.step_ns < DAY_NS
    )


def _is_register(series: Series, profile: Recording, source: _Unit | None) -> bool:
    if profile.cumulative is not None:
        return profile.cumulative
    if re.search(_REGISTER_WORD, series.title):
        return _rises(series, source)
    named = source is not None and bool(re.search(r"(?i)read|index|total", series.title))
    return named and _rises(series, source) and _is_far_above(series)


def _is_far_above(series: Series) -> bool:
    values = series.values[~np.isnan(series.values)]
    return bool(values[0] > _FAR_ABOVE * np.diff(values).max())


def _doubted(series: Series, source: _Unit | None) -> Series:
    doubt = (
        "the values keep rising, as a cumulative register's do; set cumulative = true to use their "
        "differences, or false to use them as they are"
    )
    if source and _climbs_for_days(series):
        raise InputError(f"{series.where}: {doubt}")
    return series.remarked(doubt)


def _differenced(series: Series, profile: Recording) -> Series:
    """The rise per hour between one reading of a register and the next. Missed readings lose no energy."""
    intervals = series.intervals
    read = np.flatnonzero(~np.isnan(series.values))
    read_ns = intervals.stamps_ns[read]
    last = np.r_[np.diff(read_ns) > 0, True][: len(read)]
    read, read_ns = read[last], read_ns[last]
    if len(read) < 2:
        raise InputError(f"{series.where}: a cumulative register needs two readings; check column")
    rises, lengths_ns = np.diff(series.values[read]), np.diff(read_ns)
    per_hour = rises * HOUR_NS / lengths_ns
    per_hour[lengths_ns - intervals.step_ns > longest_gap_ns(profile, intervals)] = np.nan
    remarks = []
    if profile.cumulative is None:
        remarks.append(
            "was read as a cumulative register, by its differences; set cumulative = true to confirm"
        )
    # A register that often falls is a net one. One that seldom does was reset or rolled over.
    if 0 < (rises < 0).sum() <= max(_MOST_FALLS * (rises >= 0).sum(), 1):
        remarks.append(f"the register falls at {series.line(read[1:][rises < 0][0])}, which counts as a gap")
        per_hour[rises < 0] = np.nan
        if (after := np.flatnonzero(rises[:-1] < 0)).size:  # a dropout to zero comes back with a leap
            back = after[rises[after + 1] >= -rises[after]] + 1
            per_hour[back] = np.nan
    starts_ns, pair = read_ns[:-1], np.arange(len(rises))
    if intervals.regular and (lengths_ns != intervals.step_ns).any():
        if (read_ns[-1] - read_ns[0]) // intervals.step_ns > MAX_STEPS:
            raise InputError(f"{series.where}: over {MAX_STEPS:,} rows are missing; check the profile's step")
        starts_ns = np.union1d(starts_ns, np.arange(read_ns[0], read_ns[-1], intervals.step_ns))
        pair = np.searchsorted(read_ns, starts_ns, side="right") - 1
        remarks.append("readings are missing; the register's rise was spread evenly over each such gap")
    rows = intervals.rows[read[pair]]
    if len(read) == len(series.values) and intervals.unbroken and not intervals.ends_are_stamped:
        starts_ns, rows = intervals.starts_ns[:-1], intervals.rows[:-1]  # shared by a wide file's columns
    between = replace(
        intervals, starts_ns=starts_ns, rows=rows, end_ns=int(read_ns[-1]), ends_are_stamped=False
    )
    return replace(series, intervals=between, values=per_hour[pair], is_register=True).remarked(*remarks)
