"""How OpenDSS's load models vary with voltage, inside and outside vminpu..vmaxpu."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .arrays import Floats

CUTOFF_SHARPNESS = 500.0  # OpenDSS fades a ZIPV load out with tanh(500·(u − cutoff))
_NEAR_ZERO_PU = 1e-9  # keeps a voltage, or the width of a range, from dividing by zero


class Curve(NamedTuple):
    """Power over nominal power at u, the voltage over the device's rated voltage.

    u ≤ low           u²
    low < u ≤ v_min   u times a current that runs straight from `low` to `current_at_min`
    up to v_max       z·u² + i·u + p·u^exponent
    above             admittance_above·u²
    """

    z: float
    i: float
    p: float
    exponent: float
    low: float
    v_min: float
    v_max: float
    current_at_min: float
    admittance_above: float
    cutoff: float = 0.0


def zip_curve(z: float, i: float, p: float, low: float, v_min: float, v_max: float) -> Curve:
    v_min, v_max = max(v_min, low + _NEAR_ZERO_PU), max(v_max, _NEAR_ZERO_PU)
    return Curve(z, i, p, 0.0, low, v_min, v_max, z * v_min + i + p / v_min, z + i / v_max + p / v_max**2)


IMPEDANCE = zip_curve(1, 0, 0, 0.5, 0.95, 1.05)
POWER = zip_curve(0, 0, 1, 0, 0.01, 100)


def load_curves(
    model: int, low: float, v_min: float, v_max: float, cvr: tuple[float, float], zipv: Sequence[float]
) -> tuple[Curve, Curve]:
    """The active and reactive curves of a Load of model 1 to 8."""
    power = zip_curve(0, 0, 1, low, v_min, v_max)
    if model == 2:
        return IMPEDANCE, IMPEDANCE
    if model == 3:
        return power, power._replace(exponent=2)
    if model == 4:
        return power._replace(exponent=cvr[0]), power._replace(exponent=cvr[1])
    if model == 5:
        current = zip_curve(0, 1, 0, low, v_min, v_max)
        return current, current
    if model in (6, 7):
        power = zip_curve(0, 0, 1, 0, v_min, v_max)
        fixed = power._replace(current_at_min=power.v_min, admittance_above=1)
        return power, fixed if model == 6 else IMPEDANCE
    if model == 8:
        active, reactive = (zip_curve(z, i, p, low, v_min, v_max) for z, i, p in (zipv[:3], zipv[3:6]))
        return active._replace(cutoff=zipv[6]), reactive._replace(cutoff=zipv[6])
    return power, power


def evaluate(curves: Floats, u: Floats) -> tuple[Floats, Floats]:
    """Values and slopes. The first axis of `curves` holds the fields of `Curve`; the rest broadcasts."""
    z, i, p, exponent, low, v_min, v_max, current_at_min, admittance_above, cutoff = curves
    u = np.maximum(u, _NEAR_ZERO_PU)
    term = p * u**exponent
    value = (z * u + i) * u + term
    slope = 2 * z * u + i + exponent * term / u
    if (outside := (u <= v_min) | (u > v_max)).any():
        rise = (current_at_min - low) / (v_min - low)
        current = low + rise * (u - low)
        admittance = np.where(u > v_max, admittance_above, 1.0)
        sloping = (u > low) & (u <= v_min)
        value = np.where(outside, np.where(sloping, u * current, admittance * u * u), value)
        slope = np.where(outside, np.where(sloping, current + u * rise, 2 * admittance * u), slope)
    if cutoff.any():
        fade = np.where(cutoff > 0, np.tanh(CUTOFF_SHARPNESS * (u - cutoff)), 1.0)
        slope = slope * (1 + fade) / 2 + value * CUTOFF_SHARPNESS * (1 - fade**2) / 2
        value = value * (1 + fade) / 2
    return value, slope
