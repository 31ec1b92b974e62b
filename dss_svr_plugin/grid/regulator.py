"""One tap changer, and the tap formula."""

from dataclasses import dataclass

import numpy as np

from .arrays import Floats

BASE_VOLTS = 120  # what a regulator's control reads at 1 pu
_ZERO_TAP_PU = 1e-4  # what OpenDSS computes with where a winding's tap is 0


def nonzero_taps(winding_taps: Floats | float) -> Floats:
    """Winding taps to divide by. A series winding's passes through 0."""
    return np.asarray(np.where(np.abs(winding_taps) < 1e-12, _ZERO_TAP_PU, winding_taps), dtype=np.float64)


@dataclass(frozen=True)
class SeriesWinding:
    """What makes a unit an autotransformer: one winding's voltage is added to the common winding's."""

    winding: int  # 0 or 1; the other is the common one
    turns: float  # per turn of the common winding, where the regulated tap is 1; negative where it bucks


@dataclass(frozen=True)
class Regulator:
    """A RegControl with its transformer. Positions count from the middle of the range.

    A positive position raises the sensed winding's side. Type A has its tap on that winding, type B on
    the other.
    """

    name: str
    transformer: str
    phases: int
    sensed_winding: int  # from 0
    tapped_winding: int
    middle_pu: float
    step_pu: float
    max_tap: int
    reaches_ends: bool = True
    frozen: bool = False  # the feeder keeps its own control from moving it
    series: SeriesWinding | None = None

    @property
    def type_a(self) -> bool:
        return self.sensed_winding == self.tapped_winding

    @property
    def signed_step_pu(self) -> float:
        return self.step_pu if self.type_a else -self.step_pu

    def winding_tap(self, tap: float) -> float:
        return self.middle_pu + self.signed_step_pu * tap

    def position(self, winding_tap: float) -> int:
        """The position nearest to a per-unit winding tap."""
        tap = round((winding_tap - self.middle_pu) / self.signed_step_pu)
        return max(-self.max_tap, min(self.max_tap, tap))

    def effective_tap(self, tap: float) -> float:
        """The winding tap of the two-winding unit that acts alike: its own, but for an autotransformer."""
        if self.series is None:
            return self.winding_tap(tap)
        gain = self._series_gain(tap) / self._series_gain(0)
        return gain if self._gain_follows_winding_tap else 1 / gain

    def ratio(self, tap: float) -> float:
        """v_primary / v_secondary: 1 / (1 + step·tap) for type A, 1 − step·tap for type B."""
        return 1 / self.effective_tap(tap) if self.type_a else self.effective_tap(tap)

    def tap_for(self, ratio: float) -> int:
        """The tap formula: the position nearest to a continuous ratio."""
        if self.series:
            return min(range(-self.max_tap, self.max_tap + 1), key=lambda tap: abs(self.ratio(tap) - ratio))
        return self.position(1 / ratio if self.type_a else ratio)

    @property
    def voltage_step_pu(self) -> float:
        """What one position near neutral does to the voltage."""
        return abs(self.effective_tap(0.5) - self.effective_tap(-0.5)) if self.series else self.step_pu

    @property
    def tap_on_series(self) -> bool:
        return self.series is not None and self.series.winding == self.tapped_winding

    @property
    def raises_series_end(self) -> bool:
        """Whether an autotransformer's secondary is the free end of its series winding."""
        return self._series_gain(1) > self._series_gain(0)

    @property
    def _gain_follows_winding_tap(self) -> bool:
        return self.raises_series_end == self.type_a

    def _series_gain(self, tap: float) -> float:
        """The voltage at the series winding's free end, over that of the common winding."""
        assert self.series is not None
        winding_tap = self.winding_tap(tap)
        return 1 + self.series.turns * (winding_tap if self.tap_on_series else 1 / winding_tap)
