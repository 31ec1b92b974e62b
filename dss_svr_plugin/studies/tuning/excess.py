"""What kind of limit each group of a reading stands for, and how much a step breaks them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...grid.arrays import Bools, Floats
from ...grid.limit_kinds import Kind
from ...grid.limits import SEVERITY_WEIGHTS, breaks

FAILING_STEPS, VIOLATING_STEPS, VOLTAGE_DEPTH, OTHER_DEPTH = range(MEASURES := 4)
UNBALANCE_PU = 0.01  # what one percent of unbalance ranks as, as in `UnbalanceLimit`
_DEPTH_PU = 0.005  # a group this much further outside its limit counts once more


@dataclass(frozen=True)
class LimitGroups:
    kinds: tuple[Kind, ...]
    max_unbalance_pct: float | None

    @staticmethod
    def of(count: int, others: Sequence[Kind], max_unbalance_pct: float | None) -> "LimitGroups":
        """`others` are the kinds that are set beside the voltage limits. With none, one group is empty."""
        others = others or [Kind.LOADING]
        zones = (count - len(others)) // 2
        return LimitGroups(
            (*[Kind.OVERVOLTAGE] * zones, *[Kind.UNDERVOLTAGE] * zones, *others), max_unbalance_pct
        )

    @cached_property
    def voltage(self) -> Bools:
        return np.array([kind in (Kind.OVERVOLTAGE, Kind.UNDERVOLTAGE) for kind in self.kinds])

    @cached_property
    def secondary(self) -> Bools:
        """The limits that give way to the voltages and the ratings."""
        return np.asarray(SEVERITY_WEIGHTS[[list(Kind).index(kind) for kind in self.kinds]] < 1)

    def measures(self, excess_pu: Floats) -> Floats:
        """`MEASURES` in place of the last axis. A depth grows with the nodes outside, which it cannot see."""
        depth = breaks(excess_pu) * (1 + excess_pu / _DEPTH_PU)
        voltage, other = depth @ self.voltage, depth @ ~self.voltage
        return np.stack([voltage + other > 0, voltage > 0, voltage, other], axis=-1)
