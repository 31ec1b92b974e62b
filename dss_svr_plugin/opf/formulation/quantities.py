"""The quantities whose ranges decide how tight the relaxation is."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...grid.arrays import Floats
from ...grid.reduced.network import Leg
from ..conic.affine import Affine

# A gang's tap or a capacitor's closed steps, by its place among the positions; a dispatched unit's output
# in ratings; or the squared voltage across some loads.
QuantityName = tuple[Literal["position", "kw", "kvar", "voltage"], Hashable]
Interval = tuple[float, float]
Box = Mapping[QuantityName, Interval]  # those that are narrowed

_WHOLE = 0.02  # of a position: kept beyond a bound, for what the model itself may be off by
_NARROWEST = 1e-4  # leaves a solver an interior


def voltage_name(leg: Leg) -> QuantityName:
    """Legs across one voltage share it."""
    return "voltage", leg.coordinates.tobytes() + leg.weights.tobytes()


@dataclass(frozen=True, eq=False)
class Quantity:
    expression: Affine
    span: Interval
    # About what the width of the span costs the bound, given a relaxed solution.
    error_kw: Callable[[Floats], float]
    levels: Floats | None = None  # of a position: the expression's value at each whole one in the span
    corners: tuple[float, ...] = ()  # where it is best split

    @property
    def ends(self) -> Interval:
        """The expression's least and greatest values."""
        return self.span if self.levels is None else (float(self.levels.min()), float(self.levels.max()))

    def at(self, value: float) -> float:
        """The quantity, for a value of its expression."""
        if self.levels is None:
            return value
        order = np.argsort(self.levels)
        return self.span[0] + float(np.interp(value, self.levels[order], order))

    def narrowed(self, least: float, most: float) -> Interval | None:
        """The span that is left where the expression lies between these; None if nothing is."""
        if least > most:
            return None
        if self.levels is None:
            return max(least - _NARROWEST, self.span[0]), min(most + _NARROWEST, self.span[1])
        low, high = sorted((self.at(least), self.at(most)))
        low, high = math.ceil(low - _WHOLE), math.floor(high + _WHOLE)
        return (low, high) if low <= high else None

    def halves(self, x: Floats) -> tuple[Interval, Interval]:
        """Two spans that cover it, split near a relaxed solution so as to cut that off."""
        (low, high), value = self.span, self.at(float(self.expression.value(x)))
        if self.levels is not None:
            below = min(max(math.floor(value), low), high - 1)
            return (low, below), (below + 1, high)
        inner = [corner for corner in self.corners if low + _NARROWEST < corner < high - _NARROWEST]
        middle = min(inner, key=lambda corner: abs(corner - value)) if inner else (low + high + 2 * value) / 4
        return (low, middle), (middle, high)
