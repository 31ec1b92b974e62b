"""What the user asks of a tuning, checked."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal, get_args

from ...errors import InputError

Ranges = Mapping[str, Sequence[float]]
Preference = Literal["limits", "cost"]
PREFERENCES: tuple[Preference, ...] = get_args(Preference)
LEAST_GAIN_PCT = 0.05
SPAN_ONLY_RISK = (
    "No stress case was checked, so these settings are known to be safe for this span alone. At a higher or "
    "lower load, or with more sun, they may leave customers outside the limits where the shipped ones do not."
)
_INCREMENTS = (0.001, 1e6)


@dataclass(frozen=True)
class TuneOptions:
    ranges: dict[str, list[float]]
    increments: dict[str, float]
    any_sign: bool
    span_only: bool
    prefer: Preference
    least_gain_pct: float  # of the span's energy, which a change of a controller's settings must earn
    # The second release knew only ranges and signs. It had no stress cases, ceiling on unbalance, least
    # gain or other end of the trade-off, and its schedule looked ahead only where the scenario did.
    second_release: bool = False

    @staticmethod
    def checked(
        ranges: Ranges | None = None,
        increments: Mapping[str, float] | None = None,
        any_sign: bool = False,
        span_only: bool = False,
        prefer: str = "limits",
        least_gain_pct: float = LEAST_GAIN_PCT,
    ) -> "TuneOptions":
        chosen = [each for each in PREFERENCES if each == prefer]
        if not chosen:
            raise InputError(f'prefer "{prefer}": write limits or cost')
        if not 0 <= _number(least_gain_pct) <= 100:
            raise InputError(f"least gain {least_gain_pct}: give a percentage from 0 to 100, as 0.05")
        return TuneOptions(
            ranges={_key(name): _range(name, ends) for name, ends in (ranges or {}).items()},
            increments={_key(name): _increment(name, size) for name, size in (increments or {}).items()},
            any_sign=bool(any_sign),
            span_only=bool(span_only),
            prefer=chosen[0],
            least_gain_pct=float(least_gain_pct),
        )

    def as_begun_by_the_second_release(self) -> "TuneOptions | None":
        """None if these ask for something that it could not do."""
        if self.increments or self.prefer != "limits" or self.least_gain_pct != LEAST_GAIN_PCT:
            return None
        return replace(self, span_only=True, least_gain_pct=0.0, second_release=True)

    def stored(self) -> dict[str, Any]:
        """For tune.json."""
        if self.second_release:
            return {"ranges": self.ranges, "any_sign": self.any_sign}
        return {key: value for key, value in asdict(self).items() if key != "second_release"}


def _key(name: object) -> str:
    return str(name).strip().lower()


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def _range(name: str, ends: Any) -> list[float]:
    try:
        low, high = map(float, () if isinstance(ends, str) else ends)
    except (TypeError, ValueError):
        low = high = math.nan
    if not (math.isfinite(low) and math.isfinite(high)):
        raise InputError(f'range "{name}": give two numbers, the lowest and the highest value')
    return [low, high]


def _increment(name: str, size: Any) -> float:
    if not _INCREMENTS[0] <= _number(size) <= _INCREMENTS[1]:
        raise InputError(f'increment "{name}": give one number of at least {_INCREMENTS[0]:g}, as 0.5')
    return float(size)
