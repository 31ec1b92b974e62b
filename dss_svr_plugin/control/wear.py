"""The price of operations, and the hard caps on them.

Without look-ahead, part of a daily cap is kept for the limits: half, and at least four operations; or one, on
a feeder with no scheduled regulator.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..grid.arrays import Array, Floats, Ints
from ..grid.scope import ControlScope
from ..grid.state import OperatingPoint
from .repair.controls import PositionRange

TIE_SHARE = 1e-6  # of the power base: the least price, so that a tie keeps the present position
_DEAREST_SHARE = 10.0  # beyond this no saving pays, and a higher price would only upset the solvers
_RESERVE_SHARE = 0.05  # the price of a reserved operation
_COVERED_SWING = 0.35  # of the voltage band: what headroom and a day's operations together should cover


class Terms(NamedTuple):
    """The controls' prices and caps, by position."""

    cost_kwh: Floats
    per_day: Floats
    per_step: Floats
    reserved: Floats

    @property
    def daily_cap(self) -> bool:
        return bool(np.isfinite(self.per_day).any())

    @property
    def any_cap(self) -> bool:
        return self.daily_cap or bool(np.isfinite(self.per_step).any())


@lru_cache(maxsize=1)
def terms_of(scope: ControlScope) -> Terms:
    return Terms(*(np.array([getattr(s, key) for s in scope.discrete], dtype=float) for key in Terms._fields))


class Wear:
    """Counts each device's operations in the present day. The first step places them for free."""

    def __init__(self, hours: float) -> None:
        self.hours = hours  # of one interval
        self.started = False
        self._day = 0
        self._used: dict[str, int] = {}  # by name, as the circuit may change

    def begin_day(self, day: int) -> None:
        if day != self._day:
            self._day, self._used = day, {}

    def count(self, scope: ControlScope, moved: Ints) -> None:
        """`moved` is by position."""
        for k in np.flatnonzero(moved) if self.started else ():
            for name in scope.discrete[k].members:
                self._used[name] = self._used.get(name, 0) + abs(int(moved[k]))

    def price_kw(self, scope: ControlScope) -> Floats:
        """By position: one operation's price, spread over the interval."""
        base_kw, price_kw = scope.topology.feeder.base_kva, terms_of(scope).cost_kwh / self.hours
        return np.minimum(np.maximum(price_kw, TIE_SHARE * base_kw), _DEAREST_SHARE * base_kw)

    def dearest_kw(self, scope: ControlScope) -> float:
        reserve_kw = _RESERVE_SHARE * scope.topology.feeder.base_kva * terms_of(scope).daily_cap
        return float(self.price_kw(scope).max(initial=reserve_kw))

    def left_today(self, scope: ControlScope) -> Floats:
        """By position."""
        used = [max(self._used.get(name, 0) for name in control.members) for control in scope.discrete]
        return np.maximum(terms_of(scope).per_day - used, 0)

    def capped(self, scope: ControlScope) -> bool:
        return self.started and terms_of(scope).any_cap

    def uncapped(self, scope: ControlScope, present: OperatingPoint) -> PositionRange:
        positions = scope.positions(present)
        tie_kw = TIE_SHARE * scope.topology.feeder.base_kva
        price_kw = self.price_kw(scope) if self.started else np.full(len(positions), tie_kw)
        return PositionRange(positions, *scope.position_range, price_kw)

    def allowed(
        self, scope: ControlScope, present: OperatingPoint, keeping: Floats | float = 0
    ) -> PositionRange:
        whole = self.uncapped(scope, present)
        if not self.capped(scope):
            return whole
        return whole.around(
            whole.previous, np.clip(self.left_today(scope) - keeping, 0, terms_of(scope).per_step)
        )

    def ranges(
        self, scope: ControlScope, present: OperatingPoint, whole: PositionRange
    ) -> list[PositionRange]:
        """The ranges to try until the limits hold: without the reserved operations, then with them."""
        terms = terms_of(scope)
        if not (terms.daily_cap and self.started):
            return [whole]
        price_kw = np.maximum(whole.price_kw, self.dearest_kw(scope) * np.isfinite(terms.per_day))
        return [self.allowed(scope, present, keeping=terms.reserved), replace(whole, price_kw=price_kw)]

    def starting_reserve_pu(self, scope: ControlScope) -> float | None:
        """Under a tight daily cap, the first taps leave this much room to both limits if they can."""
        if self.started:
            return None
        if not scope.gangs or math.isinf(per_day := scope.discrete[0].per_day):
            return 0.0
        step_pu = min(unit.voltage_step_pu for unit in scope.topology.feeder.regulators)
        band_pu = float((scope.limits.v_max_pu - scope.limits.v_min_pu).min())
        return max(_COVERED_SWING * band_pu - per_day * step_pu, 0.0)

    def checkpoint(self) -> dict[str, Array]:
        return {
            "day": np.array(self._day),
            "names": np.array(list(self._used), dtype=str),
            "used": np.array(list(self._used.values()), dtype=np.int64),
        }

    def restore(self, saved: dict[str, Array]) -> None:
        self.started, self._day = True, int(saved["day"])
        self._used = dict(zip(saved["names"].tolist(), saved["used"].tolist(), strict=True))
