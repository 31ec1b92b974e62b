"""Says what was taken from a file, for `inspect`."""

from collections.abc import Sequence

import numpy as np

from ..errors import some
from ..scenario import Measurement, Profile
from ..settings import format_duration
from .cells.dates import HOUR_NS, to_span
from .cells.numbers import ALL_STEPS, Floats
from .series.selection import Selection
from .series.time_series import TimeSeries
from .timestamps.clock import Clock
from .timestamps.intervals import show

_SHOWN_VALUES = 4


def note(selections: Sequence[Selection], series: TimeSeries, clock: Clock) -> str:
    """`series` is that of the first selection."""
    intervals, profile, sheet = series.intervals, selections[0].profile, selections[0].source.table.sheet
    file = profile.file.name + (f" ({sheet.download.name})" if sheet.download.name else "")
    file += f', sheet "{sheet.name}"' if sheet.name else ""
    several = f"{len(selections)} series, one per element, the first"
    what = f"{several if len(selections) > 1 else 'column'} {series.title}"
    what += "".join(f' where "{name}" is {wanted}' for name, wanted in (profile.where or {}).items())
    spacing = f"of {format_duration(to_span(intervals.step_ns))}" if intervals.regular else "at uneven times"
    timing = [
        *([] if intervals.offset_ns is None else [f"UTC{intervals.offset_ns / HOUR_NS:+g}"]),
        *["a typical year"] * intervals.typical,
        *["stamped at their ends"] * intervals.ends_are_stamped,
        *["a register's differences"] * series.is_register,
        *([f"the file says {series.unit}"] if series.unit and series.unit != profile.unit else []),
    ]
    details = [
        profile.unit,
        *["over its peak"] * (isinstance(profile, Profile) and profile.normalize),
        *[f"times {profile.scale:g}"] * (profile.scale != 1),
    ]
    if to_span(intervals.step_ns) != clock.step:
        details.append(f"({'sample' if profile.is_position else profile.resample} per step)")
    if isinstance(profile, Measurement):
        target = f"at {profile.at}" + (f", phase {profile.phase}" if profile.phase else "")
        target += ", allocating" if profile.allocate else ", compared"
    elif profile.is_price:
        target = "for the tariff"
    else:
        target = f"for {some((element for each in selections for element in each.elements), 3)}"
    first = max(int(np.searchsorted(intervals.starts_ns, clock.edges_ns[0], side="right")) - 1, 0)
    values = ", ".join(map(_shown, series.values[first : first + _SHOWN_VALUES]))
    span = f"from {show(intervals.starts_ns[0], clock.zone)} to {show(intervals.end_ns, clock.zone)}"
    span += f" ({some(timing)})" if timing else ""
    return (
        f"{file}, {what}: {len(intervals.rows)} rows {spacing} {span}, as {' '.join(details)} {target}; "
        f"first values, from {series.line(first)}: {values}"
    )


def price_note(prices: Floats) -> str:
    return (
        f"the tariff is from {prices.min():g} to {prices.max():g} per kWh, and {prices.mean():.4g} on "
        f"average; first steps: {', '.join(map(_shown, prices[:_SHOWN_VALUES]))}"
    )


def _shown(value: float) -> str:
    return "closed" if value == ALL_STEPS else "none" if np.isnan(value) else f"{value:g}"
