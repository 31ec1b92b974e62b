"""What a battery can give or take, and what that does to its energy, by OpenDSS's rules for Storage.

Power is positive into the feeder. An idle battery draws its idling losses, and so keeps its energy.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .arrays import Bools, Floats

CURVE_SHARES = np.linspace(0, 1, 101)  # of the kVA rating: the DC powers at which efficiency is tabled
_PAST_THRESHOLD = 1.001  # an inverter that is asked for just its cut-in may stay off
_INVERSIONS = 6  # of the efficiency curve, each of which gains a digit or so


@dataclass(frozen=True)
class Battery:
    """A Storage element's ratings."""

    most_kw: float
    capacity_kwh: float
    reserve_kwh: float
    charging: float  # the cells' efficiency
    discharging: float
    idling_kw: float  # DC
    cut_in_kw: float  # DC: the least power at which the inverter is sure to run
    inverter: tuple[float, ...]  # its efficiency at `CURVE_SHARES`
    no_vars_below_kw: float  # while it charges or discharges
    full_vars_from_kw: float  # below this, its kvar limits shrink with its kW
    idle_vars: bool
    defaulted: tuple[str, ...] = ()  # the ratings that were left at OpenDSS's own, whatever its size


class Batteries:
    """The scheduled ones, as arrays."""

    def __init__(
        self, names: Sequence[str], each: Sequence[Battery], rating_kva: Floats, wear_cost_kwh: Floats
    ) -> None:
        def column(name: str) -> Floats:
            return np.array([getattr(battery, name) for battery in each], dtype=float)

        self.names, self.rating_kva, self.wear_cost_kwh = tuple(names), rating_kva, wear_cost_kwh
        self.most_kw, self.capacity_kwh, self.reserve_kwh = map(
            column, ("most_kw", "capacity_kwh", "reserve_kwh")
        )
        self._charging, self._discharging, self._idling_kw = map(
            column, ("charging", "discharging", "idling_kw")
        )
        self._no_vars_below_kw, self._full_vars_from_kw = map(
            column, ("no_vars_below_kw", "full_vars_from_kw")
        )
        self._idle_vars = column("idle_vars")
        self._inverter = column("inverter").reshape(len(each), len(CURVE_SHARES))
        self.has_curve = (self._inverter != 1).any(axis=1)
        self.idle_kw = self._ac_kw(-self._idling_kw)
        cut_in_kw = _PAST_THRESHOLD * column("cut_in_kw")
        # Between these two the inverter stays off, and the battery idles.
        self.least_charge_kw = np.minimum(self._ac_kw(-cut_in_kw), self.idle_kw)
        self.least_discharge_kw = np.where(cut_in_kw > self._idling_kw, self._ac_kw(cut_in_kw), self.idle_kw)

    def __len__(self) -> int:
        return len(self.names)

    def gain_kw(self, output_kw: Floats) -> Floats:
        """The rate at which the stored energy grows."""
        dc_kw = output_kw
        for _ in range(_INVERSIONS if self.has_curve.any() else 0):
            dc_kw = output_kw * self._efficiency(dc_kw) ** -np.sign(output_kw)
        net_kw = -dc_kw - self._idling_kw
        return np.asarray(net_kw * np.where(net_kw > 0, self._charging, 1 / self._discharging))

    def output_kw(self, gain_kw: Floats) -> Floats:
        """What gives that rate, or comes nearest within the rating."""
        net_kw = gain_kw / np.where(gain_kw > 0, self._charging, 1 / self._discharging)
        return np.asarray(np.clip(self._ac_kw(-net_kw - self._idling_kw), -self.most_kw, self.most_kw))

    def stays_off(self, output_kw: Floats) -> Bools:
        """Whether an output other than idling is too small for the inverter to start."""
        between = (self.least_charge_kw < output_kw) & (output_kw < self.least_discharge_kw)
        return np.asarray(between & (output_kw != self.idle_kw))

    def var_share(self, lowest_kw: Floats, highest_kw: Floats) -> Floats:
        """Of the kvar limits: what is there at every output in a range."""
        least_kw = np.maximum(np.maximum(lowest_kw, -highest_kw), 0)
        share = np.minimum((least_kw + 1e-12) / np.maximum(self._full_vars_from_kw, 1e-12), 1)
        share *= least_kw >= self._no_vars_below_kw
        may_idle = (lowest_kw <= self.idle_kw) & (self.idle_kw <= highest_kw)
        share = np.where(may_idle & (lowest_kw == highest_kw), 1.0, share)
        return np.asarray(np.where(may_idle, share * self._idle_vars, share))

    def _ac_kw(self, dc_kw: Floats) -> Floats:
        return np.asarray(dc_kw * self._efficiency(dc_kw) ** np.sign(dc_kw))

    def _efficiency(self, dc_kw: Floats) -> Floats:
        place = np.abs(dc_kw) / self.rating_kva * (len(CURVE_SHARES) - 1)
        below, each = np.minimum(place, len(CURVE_SHARES) - 2).astype(np.int64), np.arange(len(self))
        low, high = self._inverter[each, below], self._inverter[each, below + 1]
        return np.asarray(low + (high - low) * np.minimum(place - below, 1))
