"""The price of tap operations, and the hard caps on them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..grid.arrays import Array, Floats, Ints
from ..grid.freedom import Freedom
from ..settings import Control

_TIE_SHARE = 1e-6  # of the feeder's size: the least price, so that a tie keeps the present position
_DEAREST_SHARE = 10.0  # beyond this no saving pays, and a higher price would only upset the solvers
_RESERVE_OPERATIONS = 4
_RESERVE_SHARE = 0.05  # the price of a reserved operation
_COVERED_SWING = 0.35  # of the voltage band: what headroom and a day's operations together should cover


@dataclass(frozen=True, eq=False)
class Window:
    """Where each gang may go in this step, and what one position away from `previous` costs."""

    previous: Ints
    lowest: Ints
    highest: Ints
    price_kw: Floats

    def cost_kw(self, gang_taps: Array) -> float:
        return float(self.price_kw @ np.abs(gang_taps - self.previous))

    def around(self, gang_taps: Array, reach: Array | float) -> "Window":
        lowest = np.clip(gang_taps - reach, self.lowest, self.highest).astype(np.int64)
        highest = np.clip(gang_taps + reach, self.lowest, self.highest).astype(np.int64)
        return replace(self, lowest=lowest, highest=highest)


class Wear:
    """Counts each regulator's operations in the present day. The first step places the taps for free."""

    def __init__(self, control: Control, hours: float) -> None:
        self._control, self._hours = control, hours
        self.per_day = control.max_tap_operations_per_day
        self.per_step = math.inf if (most := control.max_tap_operations_per_step) is None else most
        self.started = False
        self._day = 0
        self._used: dict[str, int] = {}  # by name, as the circuit may change

    def begin_day(self, day: int) -> None:
        if day != self._day:
            self._day, self._used = day, {}

    def count(self, freedom: Freedom, before: Ints, after: Ints) -> None:
        if self.started:
            for unit, moved in zip(
                freedom.topology.feeder.regulators, np.abs(after - before).tolist(), strict=True
            ):
                self._used[unit.name] = self._used.get(unit.name, 0) + moved
        self.started = True

    def price_kw(self, freedom: Freedom) -> Floats:
        """By gang: one position's price, spread over the interval."""
        size_kw = freedom.topology.feeder.size_kva
        price_kw = np.clip(
            self._control.tap_cost_kwh / self._hours, _TIE_SHARE * size_kw, _DEAREST_SHARE * size_kw
        )
        return np.asarray(price_kw * freedom.membership.sum(axis=0), dtype=np.float64)

    def dearest_kw(self, freedom: Freedom) -> float:
        reserve_kw = 0.0 if self.per_day is None else _RESERVE_SHARE * freedom.topology.feeder.size_kva
        return float(self.price_kw(freedom).max(initial=reserve_kw))

    def left_today(self, freedom: Freedom) -> Floats:
        """By gang."""
        units, most = freedom.topology.feeder.regulators, math.inf if self.per_day is None else self.per_day
        used = [max(self._used.get(units[k].name, 0) for k in gang) for gang in freedom.gangs]
        return np.array([max(most - count, 0) for count in used], dtype=float)

    def uncapped(self, freedom: Freedom, taps: Ints) -> Window:
        leaders = freedom.leaders
        tie_kw = np.full(len(leaders), _TIE_SHARE * freedom.topology.feeder.size_kva)
        price_kw = self.price_kw(freedom) if self.started else tie_kw
        return Window(taps[leaders], freedom.lowest[leaders], freedom.highest[leaders], price_kw)

    def allowed(self, freedom: Freedom, taps: Ints, keeping: int = 0) -> Window:
        window = self.uncapped(freedom, taps)
        reach = np.clip(self.left_today(freedom) - keeping, 0, self.per_step)
        return window.around(window.previous, reach) if self.started else window

    @property
    def capped(self) -> bool:
        return self.started and (self.per_day is not None or self.per_step < math.inf)

    def windows(self, freedom: Freedom, taps: Ints) -> list[Window]:
        """The windows to try in turn until the limits hold, for a scheduler that cannot see ahead.

        Half of a day's budget, and at least a few operations, is kept for the limits.
        """
        whole = self.allowed(freedom, taps)
        if self.per_day is None or not self.started:
            return [whole]
        spare = self.allowed(freedom, taps, keeping=max(_RESERVE_OPERATIONS, math.ceil(self.per_day / 2)))
        return [spare, replace(whole, price_kw=np.maximum(whole.price_kw, self.dearest_kw(freedom)))]

    def starting_reserve_pu(self, freedom: Freedom) -> float:
        """Under a tight daily cap, the first taps leave this much room to both limits if they can."""
        if self.started or self.per_day is None or not freedom.gangs:
            return 0.0
        step_pu = min(unit.step_pu for unit in freedom.topology.feeder.regulators)
        band_pu = freedom.limits.v_max - freedom.limits.v_min
        return max(_COVERED_SWING * band_pu - self.per_day * step_pu, 0.0)

    def checkpoint(self) -> dict[str, Array]:
        return {
            "wear_day": np.array(self._day),
            "wear_names": np.array(list(self._used), dtype=str),
            "wear_used": np.array(list(self._used.values()), dtype=np.int64),
        }

    def restore(self, saved: dict[str, Array]) -> None:
        self.started, self._day = True, int(saved["wear_day"])
        self._used = dict(zip(saved["wear_names"].tolist(), saved["wear_used"].tolist(), strict=True))
