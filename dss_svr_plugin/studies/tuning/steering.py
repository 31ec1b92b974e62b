"""From confirmed settings to the next search's problem: a model about each run, and what it must hold."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...grid.arrays import Floats
from ...grid.limits import breaks
from ...grid.unbalance import USUAL_LIMIT_PCT
from .excess import UNBALANCE_PU, VIOLATING_STEPS, VOLTAGE_DEPTH
from .judging import Confirmed
from .model import RESERVE_PU, Model, StressModel, intercepts
from .options import Preference
from .periods import Periods
from .search import Problem
from .space import Space
from .stress import StressCases
from .trial import Log, positions

_UNFIXABLE_PU = 0.015  # about a band: how much further out than as shipped an unfixable node may be
_NEAR_SCHEDULE_PU = 5e-4  # and how far from the schedule's an unbalance or a head's power that is unfixable
_FIRMER = 3  # times, after each round whose settings fail where the schedule does not
_STRICTER = 5  # times, after each round whose settings are disqualified
_WHILE_FAILING_PU = 0.003  # further out than as shipped, at a step of another scenario that fails anyway
_TIGHTENING_PU = 4e-4  # more, each time that OpenDSS finds settings worse where the model did not
_NODES_TO_SPARE = 0.02  # of the shipped settings' count, which the model only estimates


class Steering:
    def __init__(self, shipped: Confirmed, schedule: Log, cases: StressCases | None) -> None:
        self._shipped, self._cases, plan = shipped, cases, shipped.plan
        series = [_load_series(each) for each in (shipped, *shipped.also)]
        self.energy_kwh = max(
            float(np.abs(series[0][:, :2]).max(axis=1).sum()) * plan.step_seconds / 3600, 1e-9
        )
        self.least_gain_kwh = self.energy_kwh * plan.options.least_gain_pct / 100
        self._features = plan.periods.features(series[0])
        # Periods are numbered through the span, and then through each other scenario.
        self.first_periods: list[int] = []
        offset = 0
        for each, columns in zip((shipped, *shipped.also), series, strict=True):
            self.first_periods += [offset + k for k in each.plan.periods.first_choice(columns)]
            offset += len(each.plan.periods)
        self._scheduled, self._schedule_held = positions(plan.controllers, schedule), schedule.held > 0
        self._firmness = self._strictness = 1.0
        self._ceiling_pu = np.zeros(len(plan.times))
        self._unfixable_pu = self._tolerated_pu()
        self._stress_pu = _allowed_under_stress_pu(shipped.stress) if shipped.stress else np.zeros((0, 0))
        self._also_pu = [
            np.where(breaks(s.excess_pu), s.excess_pu + _WHILE_FAILING_PU, 0) for s in shipped.also
        ]
        self._also_pu = [np.pad(allowed_pu, ((0, 0), (0, 1))) for allowed_pu in self._also_pu]

    def problem(self, about: Confirmed, prefer: Preference, stressed: bool = True) -> Problem:
        shipped, stress = self._shipped, None
        tolerated_pu = self._unfixable_pu * (prefer == "limits")  # the other end counts every violation
        model = Model(**_fields(about, shipped, np.column_stack([tolerated_pu, self._ceiling_pu])))
        if stressed and self._cases and about.stress and shipped.stress:
            fields = _fields(about.stress, shipped.stress, self._stress_pu)
            fields |= {"periods": Periods(*[len(self._cases.edge)] * 2), "ceiling_pct": USUAL_LIMIT_PCT}
            stress = StressModel(**fields, edge=self._cases.edge)
        others = zip(about.also, shipped.also, self._also_pu, strict=True)
        problem = Problem(
            models=(model, *(Model(**_fields(*each)) for each in others)),
            stress=stress,
            space=Space(model, self._scheduled),
            features=self._features,
            energy_kwh=self.energy_kwh,
            least_gain_kwh=self.least_gain_kwh,
            firmness=self._firmness if prefer == "limits" else 1.0,
            strictness=self._strictness,
            patient=not shipped.plan.options.second_release,
        )
        return problem if prefer == "limits" else replace(problem, budget=self._budget(problem, about))

    def failures(self, confirmed: Confirmed) -> Floats:
        """By period: the steps that fail and need not, as they hold under the schedule or as shipped."""
        found = []
        for mine, shipped in zip(
            (confirmed, *confirmed.also), (self._shipped, *self._shipped.also), strict=True
        ):
            holdable = self._schedule_held if mine is confirmed else ~shipped.failing
            steps = (mine.failing & holdable) | (mine.unbalance_pct > shipped.ceiling_pct)
            found.append(np.bincount(mine.plan.periods.of_step(), steps))
        return np.concatenate(found).astype(float)

    def tighten(self, confirmed: Confirmed, where_they_fail: bool) -> None:
        """Ask more of the next search, if it let these settings through and OpenDSS did not."""
        shipped = self._shipped
        if (confirmed.failing & self._schedule_held).any() and not shipped.plan.options.second_release:
            self._firmness *= _FIRMER  # or a saving could outweigh the few steps that fail
        if confirmed.no_worse_than(shipped):
            return
        self._strictness *= _STRICTER
        if not where_they_fail:
            return
        self._ceiling_pu -= _TIGHTENING_PU * (confirmed.unbalance_pct > shipped.ceiling_pct)
        if confirmed.stress and shipped.stress:
            self._stress_pu -= _TIGHTENING_PU * (confirmed.stress.beyond_pu(shipped.stress) > 0)
        for mine, theirs, allowed_pu in zip(confirmed.also, shipped.also, self._also_pu, strict=True):
            if not mine.no_worse_in_span(theirs):
                beyond_pu = mine.beyond_pu(theirs)
                allowed_pu -= np.clip(beyond_pu, _TIGHTENING_PU, _WHILE_FAILING_PU) * (beyond_pu > 0)

    def _tolerated_pu(self) -> Floats:
        """By step and group: the excess that no settings are asked to remove, as the schedule could not.

        Otherwise one unfixable node would drag every other after it.
        """
        shipped = self._shipped
        model = Model(**_fields(shipped, shipped, np.zeros(0)))
        at_best, as_shipped = (
            model.excess_pu(model.readings(at))[:, :-1] for at in (self._scheduled, model.positions[0])
        )
        tolerated_pu = np.where(
            shipped.groups.secondary,
            at_best + _NEAR_SCHEDULE_PU,
            np.maximum(as_shipped, at_best) + _UNFIXABLE_PU,
        )
        return np.where((at_best > 0) & ~self._schedule_held[:, None], tolerated_pu, 0)

    def _budget(self, problem: Problem, about: Confirmed) -> Floats:
        """The shipped settings' violations in the model's measures, which are set right at `about`."""
        modelled = problem.totals(about.values[None]).measures[0]
        shipped, found = _measures(self._shipped), _measures(about)
        budget = np.maximum(modelled + shipped - found, 0)
        nodes, most_nodes = about.violations[1], self._shipped.violations[1]
        if nodes and modelled[VOLTAGE_DEPTH]:
            budget[VOLTAGE_DEPTH] = modelled[VOLTAGE_DEPTH] * most_nodes / nodes * (1 - _NODES_TO_SPARE)
        return np.asarray(budget * (shipped > 0))


def _measures(confirmed: Confirmed) -> Floats:
    found = confirmed.groups.measures(confirmed.excess_pu).sum(axis=0, dtype=float)
    found[0] = confirmed.violations[0]
    found[VIOLATING_STEPS] = np.any([trial.figure("violations") for trial in confirmed.trials], axis=0).sum()
    return np.asarray(found)


def _allowed_under_stress_pu(shipped: Confirmed) -> Floats:
    """The limits, or the shipped settings' excess where that is more. No reserve is asked beyond theirs."""
    as_shipped_pu = shipped.excess_pu + RESERVE_PU * (1 + breaks(shipped.excess_pu))
    ceilings_pu = (shipped.unbalance_pct - USUAL_LIMIT_PCT).clip(0) * UNBALANCE_PU
    ceilings_pu += 2 * RESERVE_PU * (ceilings_pu > 0)
    return np.column_stack([np.maximum(as_shipped_pu, 0), ceilings_pu])


def _load_series(confirmed: Confirmed) -> Floats:
    """By step: what tells one day from another."""
    series = [confirmed.trials[0].figure(name) for name in ("load_kw", "import_kw", "import_kvar")]
    weights = confirmed.plan.energy_weights
    return np.column_stack(series + [series[0] * weights] * bool(np.ptp(weights)))


def _fields(about: Confirmed, shipped: Confirmed, allowed_pu: Floats) -> dict[str, Any]:
    """Those of a `Model` about these settings."""
    plan, first = about.plan, about.trials[0]
    intercept, at = intercepts(plan.controllers, about.trials)
    # The reserve must not ask for less unbalance than the shipped settings have.
    room_pct = shipped.ceiling_pct - shipped.unbalance_pct.max()
    return {
        "controllers": plan.controllers,
        "settings": plan.settings,
        "periods": plan.periods,
        "step_seconds": plan.step_seconds,
        "timed": bool(first.timed),
        "prices_kwh": plan.prices_kwh,
        "energy_weights": plan.energy_weights.astype(np.float32),
        "columns": first.columns(plan.controllers),
        "groups": about.groups,
        "intercept": intercept,
        "positions": at,
        "sample": first.sample,
        "slopes": first.slopes,
        "ceiling_pct": shipped.ceiling_pct + max(float(0.8 * RESERVE_PU / UNBALANCE_PU - room_pct), 0),
        "allowed_pu": allowed_pu.astype(np.float32),
    }
