"""Settings as OpenDSS found them over the whole span, and which of two is better."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...grid.arrays import Bools, Floats, Ints
from ...grid.objective import operations
from .plan import Plan
from .trial import Log, Trial


@dataclass(frozen=True, eq=False)
class Confirmed:
    plan: Plan
    values: Floats
    trials: list[Trial]  # by case

    @cached_property
    def failing(self) -> Bools:
        """By step: outside the limits, hunting or with no power flow, in any case."""
        return np.asarray(np.any([trial.held == 0 for trial in self.trials], axis=0))

    @cached_property
    def cost_kwh(self) -> float:
        return float(costs_kwh(self.plan, self.trials[0]).sum())

    @cached_property
    def rank(self) -> tuple[int, int, float]:
        """The lower the better: failing steps, then nodes outside the limits, then cost."""
        nodes = sum(trial.figure("violations").sum() for trial in self.trials)
        return int(self.failing.sum()), int(nodes), self.cost_kwh

    def beats(self, other: "Confirmed", shipped: "Confirmed") -> bool:
        """However violations are counted, there must be no more of them than with the shipped settings."""
        return self.rank < other.rank and bool(np.all(self._counts <= shipped._counts))

    @property
    def _counts(self) -> Ints:
        nodes = self.trials[0].figure("violations")
        return np.array([*self.rank[:2], np.count_nonzero(nodes), nodes.sum()])


def costs_kwh(plan: Plan, log: Log) -> Floats:
    """By step: the objective's energy, and the price of the operations."""
    wear_kwh = operations(log.taps).sum(axis=1) * plan.scenario.control.tap_cost_kwh
    wear_kwh = wear_kwh + operations(log.steps_closed) @ plan.capacitor_prices_kwh
    return np.asarray(log.figure("objective_kw") * plan.step_seconds / 3600 + wear_kwh)
