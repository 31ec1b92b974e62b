"""Look-ahead: plan the coming intervals as one problem, and keep the plan while it holds."""

import math
from dataclasses import replace
from itertools import groupby

import numpy as np

from ..activity import announce
from ..grid.arrays import Array, Bools, Complexes, Floats, Ints
from ..grid.limits import breaks
from ..grid.scope import ControlScope
from ..grid.state import OperatingPoint, Setpoints
from ..opendss.stepping.live_circuit import LiveCircuit
from .repair.controls import Controls
from .repair.dense import FEW_POSITIONS
from .repair.integer import Period, best_positions
from .repair.linear_model import LinearModel
from .repair.merit import Merit
from .repair.path import best_path
from .timeline import Timeline
from .wear import Wear, terms_of

# Past these, neighbouring intervals share their positions in the plan.
_MOST_PERIODS = 96
_MOST_INTEGERS = 100  # in an integer program
_LEAST_PERIODS = 8
_MOST_ROUNDS = 4  # of planning, each linearised about the last
_TRUSTED_PU = 0.004  # a dispatch that moves a limit further than this is linearised again
_GAP = 2e-5  # of the power base, per interval
_KEPT_SHARE = 0.25  # of the look-ahead, for which a plan is followed


def _outdated(period: Period, found: list[Controls], trusted: int) -> bool:
    """Whether the plan has moved too far from where the period was linearised."""
    moves = [(model, x - model.origin) for model, x in zip(period.models, found, strict=True)]
    return any(
        np.abs(move.positions).max(initial=0) > trusted
        or np.abs(model.slopes.dispatch @ move.dispatch).max(initial=0) > _TRUSTED_PU
        for model, move in moves
    )


class Planner:
    def __init__(self, timeline: Timeline, steps: int, wear: Wear) -> None:
        self._timeline, self._steps, self._wear = timeline, steps, wear
        self.forget()

    def forget(self) -> None:
        self._first = 0  # the step of the plan's first row
        self._taps: Ints = np.zeros((0, 0), dtype=np.int64)
        self._dispatch_kva: Complexes = np.zeros((0, 0), dtype=np.complex128)
        self._violating: Bools = np.zeros(0, dtype=bool)
        self._worst_pu: Floats = np.zeros((0, 0))  # by step and group

    def plan(
        self, step: int, circuit: LiveCircuit, merit: Merit, present: OperatingPoint
    ) -> Setpoints | None:
        """This step's part of the plan. The circuit is left under this step's conditions."""
        end, known = self._end(step, merit.scope), self._first + len(self._taps)
        on_course = self._first < step < known and np.array_equal(
            self._taps[step - 1 - self._first], merit.scope.positions(present)
        )
        # With nothing new in sight, and no forecast to be wrong, planning again would give the same plan.
        settled = end == known and not self._timeline.has_forecast
        if not (on_course and (settled or step - self._first < _KEPT_SHARE * self._steps)):
            try:
                self._replan(step, end, circuit, merit, present)
            finally:
                self._enter(step, circuit, forecast=False)
                circuit.observe(present.taps)
        return self._planned(step, merit, present) if len(self._taps) else None

    def _end(self, step: int, scope: ControlScope) -> int:
        """A daily cap extends the plan to the end of the day that it budgets."""
        days = self._timeline.days
        end = min(step + self._steps, len(days))
        return max(end, int(np.searchsorted(days, days[step], "right"))) if terms_of(scope).daily_cap else end

    def _planned(self, step: int, merit: Merit, present: OperatingPoint) -> Setpoints:
        if not len(self._taps):
            units = merit.scope.dispatchable
            return merit.scope.redispatched(present, units.as_ceilings(units.output_kva(present), present))
        row = min(step - self._first, len(self._taps) - 1)
        return merit.scope.setpoints(self._taps[row], self._dispatch_kva[row], present)

    def _enter(self, step: int, circuit: LiveCircuit, forecast: bool) -> None:
        circuit.tried.handover.free_generators()
        self._timeline.apply(step, forecast)

    def _replan(
        self, step: int, end: int, circuit: LiveCircuit, merit: Merit, present: OperatingPoint
    ) -> None:
        """A daily budget or a capacitor ties moves together as no corridor follows, and needs HiGHS."""
        scope, days = merit.scope, self._timeline.days
        budgets = self._budgets(step, end, scope)
        by_highs = bool(budgets or len(scope.capacitors) or len(scope.discrete) > FEW_POSITIONS)
        blocks = self._blocks(
            step,
            end,
            max(_MOST_INTEGERS // len(scope.discrete), _LEAST_PERIODS) if by_highs else _MOST_PERIODS,
        )
        gap_kw = _GAP * merit.base_kw * (end - step)
        periods: dict[int, Period] = {}
        found: list[list[Controls]] | None = None
        modelled = [[0]] * len(blocks)
        # The model is good to a position either way, unless this plan is to be followed to its end.
        trusted = 0 if self._end(min(step + 1, len(days) - 1), scope) == end else 1
        for _ in range(_MOST_ROUNDS):
            guess = np.array([scope.positions(self._planned(block[0], merit, present)) for block in blocks])
            stale = [
                k for k in range(len(blocks)) if found is None or _outdated(periods[k], found[k], trusted)
            ]
            if not stale:
                break
            announce(f"planning {end - step} intervals ahead")
            for k in stale:
                if not (models := self._models(blocks[k], step, circuit, merit, present)):
                    return self.forget()
                periods[k], modelled[k] = (
                    self._period([*models.values()], blocks[k], step, present),
                    [*models],
                )
            listed = list(periods.values())
            found = (
                best_positions(listed, guess, gap_kw, budgets)
                if by_highs
                else best_path(listed, guess, gap_kw)
            )
            if found is None:
                return self.forget()
            self._adopt(step, blocks, modelled, listed, found)
        return None

    def _budgets(self, step: int, end: int, scope: ControlScope) -> dict[int, Floats]:
        days, terms = self._timeline.days, terms_of(scope)
        if not terms.daily_cap:
            return {}
        return dict.fromkeys(days[step:end].tolist(), terms.per_day) | {
            int(days[step]): self._wear.left_today(scope)
        }

    def _period(
        self, models: list[LinearModel], block: list[int], step: int, present: OperatingPoint
    ) -> Period:
        scope, wear, days = models[0].merit.scope, self._wear, self._timeline.days
        weight = len(block) / len(models)
        if block[0] > step:
            allowed = replace(wear.uncapped(scope, present), price_kw=wear.price_kw(scope))
        elif not wear.started:
            return Period(models, weight, wear.allowed(scope, present), day=-1)
        else:
            allowed = wear.allowed(scope, present)
        return Period(models, weight, allowed, terms_of(scope).per_step, int(days[block[0]]))

    def _adopt(
        self,
        step: int,
        blocks: list[list[int]],
        modelled: list[list[int]],
        periods: list[Period],
        found: list[list[Controls]],
    ) -> None:
        rows = []
        for block, steps, period, xs in zip(blocks, modelled, periods, found, strict=True):
            pairs, merit = list(zip(period.models, xs, strict=True)), period.models[0].merit
            excess = np.max([model.predicted_excess(x) for model, x in pairs], axis=0)
            worst_pu, violating = excess[merit.rows.worst_rows(excess)], breaks(merit.held(excess)).any()
            units = merit.scope.dispatchable
            dispatches = [
                units.as_ceilings(model.setpoints(x).dispatch_kva, model.point) for model, x in pairs
            ]
            positions = np.rint(xs[0].positions).astype(np.int64)
            for nearest in np.abs(np.subtract.outer(block, steps)).argmin(axis=1):
                rows.append((positions, dispatches[nearest], violating, worst_pu))
        self._first = step
        self._taps, self._dispatch_kva, self._violating, self._worst_pu = map(
            np.array, zip(*rows, strict=True)
        )

    def sacrifices(self, step: int, scope: ControlScope) -> bool:
        """Whether the plan accepts a violation at this step to keep operations for a worse one."""
        return terms_of(scope).daily_cap and bool(self._violating[step - self._first])

    def ahead_pu(self, step: int) -> Floats:
        """Each group's largest excess in the rest of the plan. One that ends the study leaves no room."""
        ahead_pu: Floats = self._worst_pu[step - self._first :].max(axis=0)
        return ahead_pu * (self._first + len(self._taps) < len(self._timeline.days))

    def _blocks(self, step: int, end: int, most: int) -> list[list[int]]:
        """This step alone, then runs of steps that stay put as the horizon rolls and never cross midnight."""
        length, days = math.ceil((end - step) / most), self._timeline.days
        return [
            [step],
            *(list(run) for _, run in groupby(range(step + 1, end), lambda k: (k // length, days[k]))),
        ]

    def _models(
        self,
        block: list[int],
        step: int,
        circuit: LiveCircuit,
        merit: Merit,
        present: OperatingPoint,
    ) -> dict[int, LinearModel]:
        """By step: local models of the block's most telling intervals, about the last plan."""
        models = {}
        for k in self._timeline.extremes(block):
            self._enter(k, circuit, forecast=k != step)
            planned = self._planned(k, merit, present)
            point = circuit.observe(planned.taps)
            scope, units = merit.scope, merit.scope.dispatchable
            if len(scope.capacitors) or units.available_kw(point).any():
                dispatch_kva = units.nearest_allowed(planned.dispatch_kva, point)
                point = circuit.attempt(replace(planned, dispatch_kva=dispatch_kva))
            if point.plausible:
                model = models[k] = LinearModel(merit, point)
                model.anticipate(model.origin)
        return models

    def checkpoint(self) -> dict[str, Array]:
        return {
            "first": np.array(self._first),
            "taps": self._taps,
            "kva": self._dispatch_kva,
            "violating": self._violating,
            "worst_pu": self._worst_pu,
        }

    def restore(self, saved: dict[str, Array]) -> None:
        self._first, self._taps = int(saved["first"]), saved["taps"]
        self._dispatch_kva, self._violating = saved["kva"], saved["violating"]
        self._worst_pu = saved.get("worst_pu", np.zeros((len(self._taps), 1)))
