"""Raise one step's bound, by narrowing the ranges that the relaxation rests on.

Only flows that cost less than a cutoff matter: if there is none, the cutoff is a bound. Among those, each
range is narrowed by optimising its quantity over the relaxation, and is split where that no longer helps.
All of it depends on the step's loads and its cutoff, so none of it is kept.

1. The power into each conductor is enclosed in a disk, whose secant caps its squared current (`disks`).
2. A solve shows which ranges cost the bound most: of a tap, a capacitor's steps, a unit's kW or kvar, or the
   voltage across a load.
3. Up to four of them are narrowed, by minimising and maximising each. Taps and steps round inwards.
4. Where that stalls, the worst range is split, at a whole position or a curve's corner if it has one. The
   part with the lowest bound is taken next.
"""

import heapq
import math
from collections.abc import Callable
from itertools import count

from ...activity import announce
from ...grid.arrays import Floats
from ..formulation.quantities import Box, Interval, Quantity
from .narrowed import NarrowedRelaxation

MOST_SOLVES = 60
_MOST_AT_ONCE = 4  # quantities narrowed between two looks at the bound
_SHARE_OF_WORST = 0.2  # of the greatest error: a quantity with less waits
_WORTH_NARROWING = 0.01  # of the gap that is left: with less error than this, the relaxation is exact
_PROGRESS = 0.85  # a range that keeps more of its width than this has stalled
_AT_END = 0.05  # of a range: a solution this near its end shows that the end cannot move
_ACCURACY = 0.01  # of a range


def tightened_kw(build: Callable[[Box], NarrowedRelaxation], bound_kw: float, cutoff_kw: float) -> float:
    """A bound between `bound_kw` and `cutoff_kw`, in at most `MOST_SOLVES`. `build` knows the cutoff."""
    return _BranchAndBound(build, cutoff_kw).run(bound_kw)


class _BranchAndBound:
    def __init__(self, build: Callable[[Box], NarrowedRelaxation], cutoff_kw: float) -> None:
        self._build, self._cutoff_kw, self._solves = build, cutoff_kw, 0

    def run(self, bound_kw: float) -> float:
        """Best first. The open boxes cover every flow below the cutoff, each with its own bound."""
        order = count()
        boxes: list[tuple[float, int, Box]] = [(bound_kw, next(order), {})]
        while boxes and self._solves < MOST_SOLVES:
            bound_kw, _, box = heapq.heappop(boxes)
            model = self._build(box)
            self._count()
            found_kw, x = model.relaxed_optimum()
            bound_kw = max(bound_kw, found_kw)
            if bound_kw >= self._cutoff_kw:
                continue
            parts = None if x is None else self._refined(model, box, x, self._cutoff_kw - bound_kw)
            for part in [box] if parts is None else parts:
                heapq.heappush(boxes, (bound_kw, next(order), part))
            # This box cannot be bettered, so nothing is gained once it is the lowest.
            if parts is None and boxes[0][0] >= bound_kw:
                break
        return boxes[0][0] if boxes else self._cutoff_kw

    def _refined(self, model: NarrowedRelaxation, box: Box, x: Floats, gap_kw: float) -> list[Box] | None:
        """Smaller boxes that hold all of this one's flows below the cutoff; None if there are none to try."""
        errors_kw = {name: q.error_kw(x) for name, q in model.quantities.items() if q.span[0] < q.span[1]}
        least_kw = max(_SHARE_OF_WORST * max(errors_kw.values(), default=0), _WORTH_NARROWING * gap_kw)
        ranked = sorted(errors_kw, key=lambda name: -errors_kw[name])
        candidates = [name for name in ranked if errors_kw[name] > least_kw][:_MOST_AT_ONCE]
        if not candidates:
            return None
        seen, progress, first = [x], False, model.quantities[candidates[0]]
        for name in candidates:
            quantity = model.quantities[name]
            span = self._narrowed(model, quantity, seen)
            if span is None:
                return []
            box = {**box, name: span}
            if span[1] - span[0] < _PROGRESS * (quantity.span[1] - quantity.span[0]):
                # A position with the greatest error is split if it will not narrow, whatever the others do.
                progress |= first.levels is None or quantity is first
        if progress:
            return [box]
        return [{**box, candidates[0]: half} for half in first.halves(x)]

    def _narrowed(self, model: NarrowedRelaxation, quantity: Quantity, seen: list[Floats]) -> Interval | None:
        ends = list(quantity.ends)
        width = ends[1] - ends[0]
        for side, sign in enumerate((1, -1)):
            reached = min(sign * (quantity.expression.value(x) - ends[side]) for x in seen)
            # The last solve is kept for the bound itself.
            if (
                reached < (0 if quantity.levels is not None else _AT_END * width)
                or self._solves + 1 >= MOST_SOLVES
            ):
                continue
            self._count()
            least, x = model.least((quantity.expression - ends[side]) * (sign / width), _ACCURACY)
            if least == math.inf:
                return None
            ends[side] += sign * width * max(least, 0)
            seen += [] if x is None else [x]
        return quantity.narrowed(*ends)

    def _count(self) -> None:
        self._solves += 1
        announce(f"tightening the bound, solve {self._solves} of at most {MOST_SOLVES}")
