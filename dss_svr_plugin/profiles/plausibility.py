"""Which units suit which elements, and which values are plausible in them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, some
from ..scenario import Profile
from .cells.numbers import Floats
from .series.time_series import TimeSeries
from .timestamps.clock import Clock

_UNITS_OF_CLASS = {
    "load": ("multiplier", "kw", "kvar"),
    "pvsystem": ("multiplier", "kw", "kvar", "w/m2"),
    "generator": ("multiplier", "kw", "kvar", "w/m2"),
    "vsource": ("pu", "multiplier"),
    "regcontrol": ("tap",),
    "capacitor": ("state",),
}
RATED_IRRADIANCE_W_M2 = 1000.0
_MAX_IRRADIANCE_W_M2 = 2000.0
_SOURCE_RANGE_PU = (0.5, 1.5)
_LARGEST_USUAL_MULTIPLIER = 5.0
_MAX_MAGNITUDE = 1e9
_MAX_LIVE_KW = 1e6  # or kvar
_NIGHT_DRAW_KW = -10.0  # of an inverter that sleeps
_WHOLE_TAP_TOLERANCE = 1e-6
_NIGHT_OFFSET = 0.02  # how far below zero a sensor may read that never saw the sun


def check_classes(unit: str, elements: Sequence[str], where: str) -> None:
    for element in elements:
        units = _UNITS_OF_CLASS[element.partition(".")[0]]
        if unit not in units:
            choices = " or ".join(f'"{each}"' for each in units)
            raise InputError(
                f'{where}: unit = "{unit}" makes no sense for {element}; '
                f"set unit to {choices}, or narrow applies_to"
            )


def is_available_power(unit: str, elements: Sequence[str]) -> bool:
    return unit != "kvar" and all(name.startswith(("pvsystem.", "generator.")) for name in elements)


def live_range(unit: str, elements: Sequence[str]) -> tuple[float, float]:
    """For values that arrive one by one. Nobody sees them before they act, so a multiplier's is narrow."""
    if any(name.startswith("vsource.") for name in elements):
        return _SOURCE_RANGE_PU
    night = -_NIGHT_OFFSET if is_available_power(unit, elements) else None
    return {
        "multiplier": (night or 0.0, 2 * _LARGEST_USUAL_MULTIPLIER),
        "w/m2": (-_NIGHT_OFFSET * RATED_IRRADIANCE_W_M2, _MAX_IRRADIANCE_W_M2),
        "kw": (_NIGHT_DRAW_KW if night else -_MAX_LIVE_KW, _MAX_LIVE_KW),
        "state": (0.0, _MAX_MAGNITUDE),
    }.get(unit, (-_MAX_LIVE_KW, _MAX_LIVE_KW))


def peak(series: TimeSeries) -> float:
    """Over the whole file, so that a day is scaled alike whatever span is studied."""
    largest = float(np.nanmax(np.abs(series.values)))
    if largest == 0:
        raise InputError(f"{series.where}: every value is zero, so there is no peak; remove normalize")
    return largest


def checked_values(
    values: Floats,
    series: TimeSeries,
    profile: Profile,
    elements: Sequence[str],
    clock: Clock,
    remarks: list[str],
) -> Floats:
    """Scaled `values` as a drive carries them. Impossible ones are refused, and unlikely ones warned of."""
    classes = {element.partition(".")[0] for element in elements}

    def refuse(wrong: NDArray[np.bool_], fault: str) -> None:
        if wrong.any():
            step = int(wrong.argmax())
            raise InputError(f"{series.where}: {values[step]:g} at {clock.times[step]} {fault}")

    if profile.unit == "state":
        refuse(
            (values < 0) | (values != np.round(values)), "is no state; give OPEN, CLOSED or the steps closed"
        )
        return values
    refuse(
        ~(np.abs(values) <= _MAX_MAGNITUDE), "is too large to be a reading; clear the cell, or check scale"
    )
    if profile.unit == "tap":
        refuse(
            np.abs(values - np.round(values)) > _WHOLE_TAP_TOLERANCE,
            "is not a whole tap position; give positions, not ratios",
        )
        return np.round(values)
    if "vsource" in classes:
        low, high = _SOURCE_RANGE_PU
        refuse(
            (values < low) | (values > high),
            f"is outside {low} to {high} pu for a source; for volts, set scale to 1 over the base voltage",
        )
    if profile.unit == "w/m2":
        refuse(values > _MAX_IRRADIANCE_W_M2, "is above any irradiance in W/m2; check unit and scale")
        values = values / RATED_IRRADIANCE_W_M2
    elif profile.unit == "multiplier" and values.max() > _LARGEST_USUAL_MULTIPLIER:
        remarks.append(
            f"multiplies {some(elements, 2)} by up to {values.max():g}; "
            'if the values are not multipliers, set unit = "kw" or normalize = true'
        )
    if is_available_power(profile.unit, elements) and values.min() < 0:
        # Sensors and inverters read a little below zero at night; much more is a sign convention.
        refuse(
            values < -max(values.max(), _NIGHT_OFFSET),
            "is negative; if output is recorded as negative, set scale = -1",
        )
        remarks.append(f"{(values < 0).sum()} negative value(s) of available power were raised to zero")
        return np.maximum(values, 0)
    return values
