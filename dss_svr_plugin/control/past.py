"""What the recent past has shown of each group of limits, and of what each position would have saved."""

from typing import NamedTuple

import numpy as np

from ..grid.arrays import Floats, Ints

DAY_H = 24.0
_WINDOWS_PER_DOUBLING = 2
_SLOT_H = 0.25  # the last day is kept no finer than this
_AHEAD_SLOTS = np.array([1, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96])


class Past(NamedTuple):
    """By window, the oldest first. Each runs from its first step to the present one."""

    first: Ints  # counted from 1
    worst_pu: Floats  # by group: the largest excess, as the schedule went
    frozen_pu: Floats  # likewise, had the present positions stood throughout
    slope_kwh: Floats  # by position: what one more would have added to the objective
    last_day_pu: Floats  # as `frozen_pu`, but for each slot of the last day

    @staticmethod
    def begun(excess_pu: Floats, slope_kwh: Floats) -> "Past":
        return Past(
            np.ones(1, dtype=np.int64), excess_pu[None], excess_pu[None], slope_kwh[None], excess_pu[None]
        )

    def extended(self, excess_pu: Floats, slope_kwh: Floats, moved_pu: Floats, step_h: float) -> "Past":
        """Every step starts a window. Older ones are thinned, so that their lengths grow geometrically."""
        first, now_pu = self.first[-1] + 1, excess_pu[None]
        kept = first - self.first < 2 * _WINDOWS_PER_DOUBLING * (self.first & -self.first)
        kept[0] = True
        steps, slots = _slots(step_h)
        day_pu = self.last_day_pu + moved_pu
        if (first - 1) % steps:
            day_pu[-1] = np.maximum(day_pu[-1], excess_pu)
        else:
            day_pu = np.concatenate([day_pu, now_pu])[-slots - 1 :]
        return Past(
            np.append(self.first[kept], first),
            np.concatenate([np.maximum(self.worst_pu[kept], now_pu), now_pu]),
            np.concatenate([np.maximum(self.frozen_pu[kept] + moved_pu, now_pu), now_pu]),
            np.concatenate([self.slope_kwh[kept] + slope_kwh, slope_kwh[None]]),
            day_pu,
        )

    def shifted(self, shift_pu: Floats, bend_kwh: Floats) -> "Past":
        """As if a move had been made long ago, so that the same evidence does not pay for it twice."""
        worst_pu, frozen_pu, day_pu = (
            part + shift_pu for part in (self.worst_pu, self.frozen_pu, self.last_day_pu)
        )
        return Past(self.first, worst_pu, frozen_pu, self.slope_kwh + bend_kwh, day_pu)

    def hours(self, step_h: float) -> Floats:
        return np.asarray((self.first[-1] + 1 - self.first) * step_h, dtype=np.float64)

    def outlook(self, step_h: float) -> tuple[Floats, Floats]:
        """Hours ahead, and each group's largest excess until then, if it changes as it did a day ago."""
        (steps, slots), day_pu = _slots(step_h), self.last_day_pu
        ahead = _AHEAD_SLOTS[slots * (len(day_pu) > slots) >= _AHEAD_SLOTS]
        rise_pu = np.maximum.accumulate(day_pu)[ahead] - day_pu[0]
        return ahead * steps * step_h, day_pu[-1] + rise_pu


def _slots(step_h: float) -> tuple[int, int]:
    """The steps in a slot, and the slots in a day."""
    steps = max(round(_SLOT_H / step_h), 1)
    return steps, round(DAY_H / (steps * step_h))
