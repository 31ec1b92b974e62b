"""Say which readings are bad, when, and what to do. A column that is wrong throughout is refused."""

import numpy as np

from ...errors import InputError
from ...grid.arrays import Array, Floats
from ...opendss.measure.meters import UNIT_SIZE
from ...profiles import Clock, Measured
from .matching import Verdict
from .screening import reading_at, remark, where

MOST_TIMES_RATED = 30  # models are often loaded far from life, but a wrong unit is a thousand times off
_LEAST_OF_RATED = 0.003
_REVERSED_SHARE = 0.2  # of the steps; with much PV, a reversed sign shows at night alone
_LARGER_UNIT = {"kw": "mw", "kvar": "mvar"}
_SMALLER_UNIT = {"mw": "kw", "mvar": "kvar"}
SET_ASIDE = "The loads there come from the other readings and the neighbouring steps."
_FAULTS = {
    Verdict.CONFIRMED_JUMP: ("a sudden jump", "Power and current agree on it, so it is kept."),
    Verdict.RESCALED: (
        "the current is over 3% from what the power takes at the model's voltage",
        "The power is matched. Check the current's scale, the source voltage and the taps.",
    ),
    Verdict.SPIKE: ("a spike", SET_ASIDE),
    Verdict.CONFLICT: ("it contradicts the other readings", SET_ASIDE),
    Verdict.BELOW_NO_LOAD: (
        "no load can produce it, as it is less than flows with no load at all",
        f"Check its sign, and whether the model lacks generation below the meter. {SET_ASIDE}",
    ),
    Verdict.IMPOSSIBLE: ("no load can produce it", SET_ASIDE),
}


def check_unit(clock: Clock, measured: Measured, rated: float, ceiling: float) -> None:
    """`rated` is what the loads below take, and `ceiling` adds all else there, in kW, kvar or amperes."""
    unit, size = measured.measurement.unit, UNIT_SIZE[measured.measurement.unit]
    live = np.flatnonzero(np.abs(measured.values) > 0)
    if not len(live):
        return
    read = np.abs(measured.values[live]) * size
    if np.median(read) > MOST_TIMES_RATED * ceiling:
        fault, other = "far more", _SMALLER_UNIT.get(unit)
    elif np.quantile(read, 0.9) < _LEAST_OF_RATED * rated and unit not in _SMALLER_UNIT:
        fault, other = "far less", _LARGER_UNIT.get(unit)
    else:
        return
    remedy = (
        f'if the column is in {other}, set unit = "{other}"'
        if other
        else "check unit, scale and the loads' kW"
    )
    raise InputError(
        f"{where(measured)}: {reading_at(measured, clock, int(live[0]))} is {fault} than the loads below "
        f"{measured.measurement.at} can take, which are rated at {rated / size:.4g} {unit}; {remedy}"
    )


def check_possible(
    measured: Measured, clock: Clock, verdicts: Array, no_load: Floats, polarity: float
) -> None:
    """The arrays cover the steps so far. `polarity` is -1 where more load lowers the reading."""
    measurement, read = measured.measurement, np.count_nonzero(verdicts != Verdict.ABSENT)
    below = np.flatnonzero(verdicts == Verdict.BELOW_NO_LOAD)
    negated = -measured.values[: len(verdicts)] * UNIT_SIZE[measurement.unit]
    negated_below = polarity * (negated - (0 if measurement.unit == "amps" else no_load)) < 0
    if len(below) > max(_REVERSED_SHARE * read, 4 * np.count_nonzero(negated_below)):
        facing = f", as the first terminal of {measurement.at} faces the loads" * int(polarity < 0)
        remedy = f"set scale = {-measurement.scale:g}"
        raise InputError(
            f"{where(measured)}: no load can produce {reading_at(measured, clock, int(below[0]))}, nor "
            f"{len(below) - 1:,} more of its readings. Its sign looks reversed{facing}; {remedy}, or add any "
            "generation that the model lacks"
        )
    impossible = np.flatnonzero(verdicts >= Verdict.BELOW_NO_LOAD)
    if len(impossible) > read / 2:
        raise InputError(
            f"{where(measured)}: no load below {measurement.at} can produce "
            f"{reading_at(measured, clock, int(impossible[0]))}, nor {len(impossible) - 1:,} more of its "
            f"{read:,} readings; check unit, scale and at, and the generation and fixed loads in the model"
        )


def remarks(measured: Measured, clock: Clock, verdicts: Array, misfit: Floats) -> list[str]:
    found = [
        m for verdict, words in _FAULTS.items() for m in remark(measured, clock, verdicts == verdict, *words)
    ]
    if (unmatched := verdicts == Verdict.UNMATCHED).any():
        worst = misfit[unmatched].max()
        fault = f"no load can produce it beside the other readings, and it is missed by up to {worst:.0%}"
        advice = "Check its scale and phase, the source voltage, and the model's phases and capacitors."
        found += remark(measured, clock, unmatched, fault, advice)
    return found


def leading_loads(measured: Measured, clock: Clock, kvar_share: Floats) -> list[str]:
    """`kvar_share` is the allocated loads' kvar by step, as a share of that at their rated power factor."""
    leading = (kvar_share < 0) & ~np.isnan(measured.values)
    if np.count_nonzero(leading) <= _REVERSED_SHARE * np.count_nonzero(~np.isnan(measured.values)):
        return []
    advice = (
        f"If its sign is reversed, set scale = {-measured.measurement.scale:g}; otherwise check the model's "
        "capacitors and their states."
    )
    return remark(measured, clock, leading, "the loads must supply kvar to produce it", advice)
