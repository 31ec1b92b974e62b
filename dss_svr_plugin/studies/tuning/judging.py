"""Settings as OpenDSS found them, and which of two is better."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...grid.arrays import Bools, Floats, Ints
from ...grid.limits import LIMIT_SLACK_PU, breaks
from ...grid.objective import operations
from ...grid.unbalance import USUAL_LIMIT_PCT
from .excess import UNBALANCE_PU, LimitGroups
from .options import Preference
from .plan import TuningPlan
from .trial import Log, Trial

# Where the shipped settings break a limit in a stress case, a breach within this of theirs is no deeper.
SAME_BREACH_PU = 5e-4
_ONE_TAP_PCT = 0.3  # likewise for an unbalance past 2%, which one tap moves by about this much


@dataclass(frozen=True, eq=False)
class Confirmed:
    plan: TuningPlan
    values: Floats
    trials: list[Trial]  # by corner of the margin
    stress: "Confirmed | None" = None  # whose steps are the stress cases
    also: tuple["Confirmed", ...] = ()  # in the user's other scenarios

    @cached_property
    def groups(self) -> LimitGroups:
        limits = self.plan.scenario.limits
        return LimitGroups.of(self.excess_pu.shape[1], self.plan.other_kinds, limits.max_unbalance_pct)

    @cached_property
    def excess_pu(self) -> Floats:
        """By step and group, in the worst corner."""
        groups = self.trials[0].columns(self.plan.controllers).groups
        return np.asarray(np.max([trial.readings[:, groups] for trial in self.trials], axis=0))

    @cached_property
    def unbalance_pct(self) -> Floats:
        """By step, in the worst corner."""
        columns = self.trials[0].columns(self.plan.controllers)
        return np.asarray(np.max([columns.unbalance_pct(trial.readings) for trial in self.trials], axis=0))

    @cached_property
    def ceiling_pct(self) -> float:
        """If these are the shipped settings: the unbalance that no others may pass."""
        return max(USUAL_LIMIT_PCT, float(self.unbalance_pct.max()))

    @cached_property
    def ceilings_pct(self) -> Floats:
        """Likewise by stress case, so that a load which never comes excuses nothing at those that do."""
        past = self.unbalance_pct > USUAL_LIMIT_PCT
        return np.where(
            past, np.minimum(self.unbalance_pct + _ONE_TAP_PCT, self.ceiling_pct), USUAL_LIMIT_PCT
        )

    @cached_property
    def failing(self) -> Bools:
        """By step: outside any limit, hunting or with no power flow, in any corner."""
        return np.asarray(np.any([trial.held == 0 for trial in self.trials], axis=0))

    @cached_property
    def cost_kwh(self) -> float:
        return float(costs_kwh(self.plan, self.trials[0]).sum())

    @cached_property
    def violations(self) -> tuple[int, int, int]:
        """Failing steps, nodes outside the limits, and the mean breach of the limits that count no nodes."""
        nodes = sum(trial.figure("violations").sum() for trial in self.trials)
        breach_pu = self.excess_pu[:, self.groups.secondary].clip(0).sum(axis=1).mean()
        return int(self.failing.sum()), int(nodes), int(breach_pu / LIMIT_SLACK_PU)

    def rank(self, prefer: Preference) -> tuple[float, ...]:
        """The lower the better."""
        return (*self.violations, self.cost_kwh) if prefer == "limits" else (self.cost_kwh, *self.violations)

    def beats(self, other: "Confirmed", shipped: "Confirmed", prefer: Preference) -> bool:
        return self.rank(prefer) < other.rank(prefer) and self.no_worse_than(shipped)

    def no_worse_than(self, shipped: "Confirmed") -> bool:
        """In the span, in every stress case and in the user's other scenarios."""
        stress_holds = not (self.stress and shipped.stress and self.stress.worse_cases(shipped.stress).any())
        others_hold = all(
            mine.no_worse_than(theirs) for mine, theirs in zip(self.also, shipped.also, strict=True)
        )
        return self.no_worse_in_span(shipped) and stress_holds and others_hold

    def no_worse_in_span(self, shipped: "Confirmed") -> bool:
        """However violations are counted, there must be no more of them than with the shipped settings."""
        return bool(
            np.all(self._counts <= shipped._counts) and self.unbalance_pct.max() <= shipped.ceiling_pct
        )

    def beyond_pu(self, shipped: "Confirmed") -> Floats:
        """By step, for each group and then the ceiling: how much worse than both the limit and `shipped`."""
        allowed_pu = np.where(breaks(shipped.excess_pu), shipped.excess_pu + SAME_BREACH_PU, LIMIT_SLACK_PU)
        over_ceiling_pu = (self.unbalance_pct - shipped.ceilings_pct) * UNBALANCE_PU
        return np.column_stack([self.excess_pu - allowed_pu, over_ceiling_pu])

    def worse_cases(self, shipped: "Confirmed") -> Bools:
        """By step. A stress case stands for many hours, so it is not enough to fail in no more of them."""
        return np.asarray((self.beyond_pu(shipped) > 0).any(axis=1) | (self.failing & ~shipped.failing))

    @property
    def _counts(self) -> Ints:
        nodes = self.trials[0].figure("violations")
        return np.array([*self.violations[:2], np.count_nonzero(nodes), nodes.sum()])


def wear_kwh(plan: TuningPlan, log: Log) -> Floats:
    """By step: the price of the operations."""
    taps_kwh = operations(log.taps).sum(axis=1) * plan.scenario.control.tap_cost_kwh
    return np.asarray(taps_kwh + operations(log.steps_closed) @ plan.capacitor_prices_kwh)


def costs_kwh(plan: TuningPlan, log: Log) -> Floats:
    """By step: the objective's energy, and the price of the operations."""
    return log.figure("objective_kw") * plan.energy_weights * plan.step_seconds / 3600 + wear_kwh(plan, log)
