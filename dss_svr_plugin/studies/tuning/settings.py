"""The settings that are tuned, and the values that a real controller takes for each."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError, some
from ...grid.arrays import Bools, Floats
from ...grid.regulator import BASE_VOLTS
from ...opendss.api.syntax import word
from ...opendss.extract.controllers import CapacitorControl, Controllers, RegulatorControl
from ...settings import matching
from .options import TuneOptions

# On the 120 V base.
_STEP_V = 0.1
_SET_POINT_V = (110.0, 130.0)
_BAND_V = (1.0, 6.0)
_MOST_COMPENSATION_V = 24.0
_BAND_IN_TAPS = 1.25  # at least: a band of one tap hunts once a tap moves the voltage more than nominally
_LIKE_120 = 0.01  # a PT that gives 120 V this nearly at 1 pu is taken to be on the 120 V base

FORWARD = ("vreg", "band", "r", "x", "ldc_z")
REVERSE = ("revvreg", "revband", "revr", "revx", "rev_z")
COMPENSATION = FORWARD[2:] + REVERSE[2:]
THRESHOLDS = ("onsetting", "offsetting")
# By type: the unit, the step, and the range where the type has one.
_THRESHOLDS_OF = {
    "kvar": ("kvar", 1.0, -math.inf, math.inf),
    "current": ("A", 0.1, 0.0, math.inf),
    "powerfactor": ("pf", 0.01, 0.7, 1.3),
    "time": ("h", 0.25, 0.0, 23.75),
}
_CLASSES = {"regcontrol": "RegControl", "capcontrol": "CapControl"}


@dataclass(frozen=True)
class Setting:
    """Values are as the controller takes them, but a leading power factor counts on from 1: -0.98 is 1.02."""

    control: int  # the controller's place, regulators first
    element: str  # as "regcontrol.creg1a"
    key: str
    unit: str
    shipped: float
    low: float
    high: float
    step: float
    per_120v: float = 1.0  # the controller's volts for one on the 120 V base
    must_change: bool = False  # the shipped value lies outside a range that the user gave
    alone: bool = True  # False for an LDC_Z beside an R or X, which keep the compensation switched on

    @property
    def device(self) -> str:
        kind, _, name = self.element.partition(".")
        return f"{_CLASSES[kind]}.{name}"

    def entered(self, value: float) -> float:
        return round(value - 2 if self.unit == "pf" and value > 1 else value, 6) + 0.0

    def within(self, low: float, high: float) -> "Setting":
        """Narrowed to the steps between these."""
        low, high = max(self.low, low) / self.step, min(self.high, high) / self.step
        return replace(self, low=self.step * np.ceil(low - 1e-6), high=self.step * np.floor(high + 1e-6))


def settings_of(controllers: Controllers, options: TuneOptions) -> list[Setting]:
    regulators, capacitors = controllers.regulators, controllers.capacitors
    found = [s for k, each in enumerate(regulators) for s in _of_regulator(k, each, options.any_sign)]
    found += [s for k, each in enumerate(capacitors, len(regulators)) for s in _of_capacitor(k, each)]
    for name, size in options.increments.items():
        for k in _named("increment", name, found):
            found[k] = _in_steps_of(found[k], name, size)
    found = [setting.within(-math.inf, math.inf) for setting in found]
    for name, (low, high) in options.ranges.items():
        for k in _named("range", name, found):
            found[k] = _narrowed(found[k], name, low, high)
    return _with_reverse_in_force(found)


def ignored(settings: Sequence[Setting], values: Floats) -> Bools:
    """Along the last axis. Without a forward R, X or positive LDC_Z, OpenDSS compensates in no direction."""
    found = np.zeros(values.shape, dtype=bool)
    for places in _compensation(settings):
        forward = [k for k in places if settings[k].key in FORWARD]
        on = [
            values[..., k] > 0 if settings[k].key == "ldc_z" and settings[k].alone else values[..., k] != 0
            for k in forward
        ]
        found[..., places] = ~np.any(on, axis=0)[..., None] & (values[..., places] != 0)
    return found


def changed(settings: Sequence[Setting], values: Floats) -> list[int]:
    """The controllers whose settings are not the shipped ones."""
    return sorted(
        {s.control for s, value in zip(settings, values.tolist(), strict=True) if value != s.shipped}
    )


def as_shipped(settings: Sequence[Setting], values: Floats, control: int) -> Floats:
    """`values`, with one controller left as it is."""
    return np.where([s.control == control for s in settings], [s.shipped for s in settings], values)


def in_force(settings: Sequence[Setting], values: Floats) -> list[tuple[Setting, float]]:
    """Each setting with its value, less those that OpenDSS ignores on a controller that stays as it is."""
    pairs = zip(settings, values.tolist(), ignored(settings, values), strict=True)
    return [(setting, value) for setting, value, is_ignored in pairs if not is_ignored]


def edits(settings: Sequence[Setting], values: Floats) -> list[str]:
    """An OpenDSS command for each controller."""
    words: dict[str, list[str]] = {}
    for setting, value in in_force(settings, values):
        words.setdefault(setting.device, []).append(f"{setting.key}={setting.entered(value):.10g}")
    return [f"Edit {word(device)} {' '.join(given)}" for device, given in words.items()]


def _per_120v(nominal_v: float) -> float:
    ratio = nominal_v / BASE_VOLTS
    return 1.0 if not ratio or abs(ratio - 1) <= _LIKE_120 else ratio


def _of_regulator(control: int, controller: RegulatorControl, any_sign: bool) -> Iterator[Setting]:
    scale, values = _per_120v(controller.nominal_v), controller.values
    narrowest_v, most_v = (
        max(_BAND_IN_TAPS * controller.tap_v, _BAND_V[0] * scale),
        _MOST_COMPENSATION_V * min(scale, 1),
    )

    alone = not (values["r"] or values["x"])

    def setting(key: str, low: float, high: float) -> Setting:
        return Setting(
            control, controller.name, key, "V", values[key], low, high, _STEP_V, scale, alone=alone
        )

    reverses = bool(controller.reverse) and not controller.neutral_in_reverse
    for vreg, band, r, x, z in (FORWARD, REVERSE)[: 1 + reverses]:
        yield setting(vreg, _SET_POINT_V[0] * scale, _SET_POINT_V[1] * scale)
        yield setting(band, narrowest_v, max(_BAND_V[1] * scale, 2 * narrowest_v))
        # OpenDSS takes either R and X or, where LDC_Z is set, the current's magnitude.
        for key in () if controller.remote else (z,) if values["ldc_z"] else (r, x):
            # An LDC_Z of 0 would bring R and X back, and a negative one acts only beside them.
            least_v = _STEP_V / 100 if key == "ldc_z" else -most_v if any_sign else 0.0
            negative = values[key] < 0 and not (key == "ldc_z" and alone)
            yield setting(key, *((-most_v, -least_v) if negative else (least_v, most_v)))


def _compensation(settings: Sequence[Setting]) -> list[list[int]]:
    """For each regulator that has any, the places of its compensation's settings."""
    places: dict[int, list[int]] = {}
    for k, setting in enumerate(settings):
        if setting.key in COMPENSATION:
            places.setdefault(setting.control, []).append(k)
    return list(places.values())


def _with_reverse_in_force(settings: list[Setting]) -> list[Setting]:
    """Where a range asks for some reverse compensation, the forward one must stay switched on."""
    for places in _compensation(settings):
        never_zero = [settings[k] for k in places if not settings[k].low <= 0 <= settings[k].high]
        if not never_zero or never_zero[0].key in FORWARD:
            continue
        free = [k for k in places if settings[k].key in FORWARD and settings[k].low < settings[k].high]
        if not free:
            raise InputError(
                f"{never_zero[0].device}: OpenDSS ignores {never_zero[0].key} while r and x are both 0; "
                "widen the range of r or x"
            )
        first = settings[free[0]]
        ends = (first.step, math.inf) if first.high > 0 else (-math.inf, -first.step)
        settings[free[0]] = first.within(*ends)
    return settings


def _of_capacitor(control: int, controller: CapacitorControl) -> Iterator[Setting]:
    scale = _per_120v(controller.nominal_v) if controller.kind == "voltage" else 1.0
    in_volts = ("V", _STEP_V, _SET_POINT_V[0] * scale, _SET_POINT_V[1] * scale)
    unit, step, low, high = _THRESHOLDS_OF.get(controller.kind, in_volts)
    for key in THRESHOLDS:
        yield Setting(
            control,
            controller.name,
            key,
            unit,
            _counted(unit, controller.values[key]),
            low,
            high,
            step,
            scale,
        )


def _counted(unit: str, entered: float) -> float:
    return entered + 2 if unit == "pf" and entered < 0 else entered


def _named(option: str, name: str, settings: Sequence[Setting]) -> list[int]:
    """`name` is a key, with or without a glob of controllers before it."""
    glob, _, key = name.rpartition(".")
    found = [
        k
        for k, setting in enumerate(settings)
        if setting.key == key and matching(glob or "*", [setting.element, setting.element.partition(".")[2]])
    ]
    if not found:
        keys, devices = (dict.fromkeys(getattr(s, field) for s in settings) for field in ("key", "device"))
        raise InputError(
            f'{option} "{name}" matches no setting. Write one of {", ".join(keys)}, alone or after a '
            f"controller and a dot. The controllers are {some(devices)}."
        )
    return found


def _in_steps_of(setting: Setting, name: str, size: float) -> Setting:
    """`size` is in the controller's own units, as its panel shows them."""
    coarser = replace(setting, step=size)
    on_grid = coarser.within(-math.inf, math.inf)
    if on_grid.low > on_grid.high:
        raise InputError(
            f'increment "{name}": no multiple of {size:g} lies in the range of {setting.device} '
            f"{setting.key}, {setting.entered(setting.low):.4g} to {setting.entered(setting.high):.4g}; "
            "give a smaller one"
        )
    if setting.unit == "pf" and not math.isclose(1 / size, round(1 / size)):
        raise InputError(f'increment "{name}": a power factor takes steps that divide 1, as 0.01 or 0.05')
    return coarser


def _narrowed(setting: Setting, name: str, low: float, high: float) -> Setting:
    least, most = (_counted(setting.unit, end) * setting.per_120v for end in (low, high))
    if setting.per_120v != 1 and least == most:  # on another base, one value is seldom a step exactly
        least = most = round(least / setting.step) * setting.step
    narrowed = setting.within(least, most)
    if narrowed.low > narrowed.high:
        ends = (setting.entered(end / setting.per_120v) for end in (setting.low, setting.high))
        signs = (
            "; --any-sign allows the other sign"
            if 0 in (setting.low, setting.high) and setting.unit == "V"
            else ""
        )
        raise InputError(
            f'range "{name}": {low:g} to {high:g} leaves {setting.device} no {setting.key}. It takes '
            f"{' to '.join(f'{end:.4g}' for end in ends)} in steps of {setting.step:g}{signs}."
        )
    outside = not least - 1e-6 <= setting.shipped <= most + 1e-6
    return replace(narrowed, must_change=setting.must_change or outside)
