"""Look-ahead: plan the coming intervals as one problem, of which only the first is applied."""

import math
from dataclasses import replace
from itertools import groupby

import numpy as np

from ..grid.arrays import Array, Bools, Complexes, Floats, Ints
from ..grid.freedom import LIMIT_SLACK_PU
from ..grid.state import OperatingPoint, Setpoints
from ..opendss.plant import Plant
from .continuous import best_fractional_taps
from .integer import Span, best_taps
from .stage import Goal, Stage
from .timeline import Timeline
from .wear import Wear, Window

_MOST_INTEGERS = 100  # past this, neighbouring intervals share their taps in the plan
_MOST_ROUNDS = 4  # of planning, each linearised about the last
_GAP = 2e-5  # of the feeder's size, per interval
_NEAR_PU = 0.015


class Planner:
    def __init__(self, timeline: Timeline, steps: int, wear: Wear) -> None:
        self._timeline, self._steps, self._wear = timeline, steps, wear
        self.forget()

    def forget(self) -> None:
        self._first = 0  # the step of the plan's first row
        self._taps: Ints = np.zeros((0, 0), dtype=np.int64)
        self._dispatch_kva: Complexes = np.zeros((0, 0), dtype=np.complex128)
        self._violating: Bools = np.zeros(0, dtype=bool)

    def plan(self, step: int, plant: Plant, goal: Goal, standing: OperatingPoint) -> Setpoints | None:
        """This step's part of the plan. The circuit is left under this step's conditions."""
        end, known = self._end(step), self._first + len(self._taps)
        on_course = self._first < step < known and np.array_equal(
            self._taps[step - 1 - self._first], standing.taps[goal.freedom.leaders]
        )
        # With nothing new in sight, and no forecast to be wrong, planning again would give the same plan.
        if not (on_course and end == known and not self._timeline.has_forecast):
            try:
                self._replan(step, end, plant, goal, standing)
            finally:
                self._enter(step, plant, forecast=False)
                plant.observe(standing.taps)
        return self._planned(step, goal, standing) if len(self._taps) else None

    def _end(self, step: int) -> int:
        """A daily cap extends the plan to the end of the day that it budgets."""
        days = self._timeline.days
        end = min(step + self._steps, len(days))
        return (
            max(end, int(np.searchsorted(days, days[step], "right")))
            if self._wear.per_day is not None
            else end
        )

    def _planned(self, step: int, goal: Goal, standing: OperatingPoint) -> Setpoints:
        if not len(self._taps):
            return Setpoints(standing.taps, goal.freedom.dispatchable.output_kva(standing))
        row = min(step - self._first, len(self._taps) - 1)
        return Setpoints(goal.freedom.spread(self._taps[row], standing.taps), self._dispatch_kva[row])

    def _enter(self, step: int, plant: Plant, forecast: bool) -> None:
        plant.handover.free_generators()
        self._timeline.apply(step, forecast)

    def _replan(self, step: int, end: int, plant: Plant, goal: Goal, standing: OperatingPoint) -> None:
        freedom, wear = goal.freedom, self._wear
        blocks = self._blocks(step, end, len(freedom.gangs))
        now = wear.allowed(freedom, standing.taps)
        later = replace(wear.uncapped(freedom, standing.taps), price_kw=wear.price_kw(freedom))
        days = self._timeline.days
        budgets = {}
        if wear.per_day is not None:
            budgets = {
                int(day): np.full(len(freedom.gangs), float(wear.per_day)) for day in set(days[step:end])
            }
            budgets[int(days[step])] = wear.left_today(freedom)

        for _ in range(_MOST_ROUNDS):
            guess = np.array(
                [self._planned(block[0], goal, standing).taps[freedom.leaders] for block in blocks]
            )
            spans = []
            for block in blocks:
                stages = self._stages(block, step, plant, goal, standing, later)
                window, most, day = later, wear.per_step, int(days[block[0]])
                if block[0] == step:
                    window, most, day = (now, most, day) if wear.started else (now, math.inf, -1)
                if not stages:
                    return self.forget()
                spans.append(Span(stages, len(block) / len(stages), window, most, day))
            found = best_taps(spans, guess, _GAP * goal.size_kw * (end - step), budgets)
            if found is None:
                return self.forget()
            self._adopt(step, blocks, spans, found)
            # The model is good to a position either way, unless this plan is to be followed to its end.
            final = self._end(min(step + 1, len(days) - 1)) == end
            if np.abs(self._taps[[block[0] - step for block in blocks]] - guess).max() <= (0 if final else 1):
                break
        return None

    def _adopt(
        self, step: int, blocks: list[list[int]], spans: list[Span], found: list[list[Floats]]
    ) -> None:
        rows = []
        for span, xs in zip(spans, found, strict=True):
            stage = span.stages[0]
            worst_pu = [s.predicted_excess(x).max(initial=0) for s, x in zip(span.stages, xs, strict=True)]
            chosen = stage.setpoints(xs[0])
            rows.append(
                (chosen.taps[stage.goal.freedom.leaders], chosen.dispatch_kva, max(worst_pu) > LIMIT_SLACK_PU)
            )
        lengths = [len(block) for block in blocks]
        self._first = step
        self._taps, self._dispatch_kva, self._violating = (
            np.repeat(c, lengths, axis=0) for c in zip(*rows, strict=True)
        )

    def sacrifices(self, step: int) -> bool:
        """Whether the plan accepts a violation at this step to keep operations for a worse one."""
        return self._wear.per_day is not None and bool(self._violating[step - self._first])

    def _blocks(self, step: int, end: int, gangs: int) -> list[list[int]]:
        """This step alone, then runs of steps that stay put as the horizon rolls and never span two days."""
        length, days = math.ceil((end - step) / max(_MOST_INTEGERS // gangs, 8)), self._timeline.days
        return [
            [step],
            *(list(run) for _, run in groupby(range(step + 1, end), lambda k: (k // length, days[k]))),
        ]

    def _stages(
        self, block: list[int], step: int, plant: Plant, goal: Goal, standing: OperatingPoint, window: Window
    ) -> list[Stage]:
        """Local models of the block's most telling intervals, about the last plan."""
        stages = []
        for k in self._timeline.extremes(block):
            self._enter(k, plant, forecast=k != step)
            planned = self._planned(k, goal, standing)
            point = plant.observe(planned.taps)
            if len(units := goal.freedom.dispatchable):
                uncurtailed = units.uncurtailed(planned.dispatch_kva)
                point = plant.attempt(Setpoints(planned.taps, units.nearest_allowed(uncurtailed, point)))
            if point.plausible:
                stage = Stage(goal, point)
                stage.anticipate(stage.origin, _NEAR_PU)
                if k == block[0]:
                    free = replace(
                        window,
                        price_kw=window.price_kw / self._steps,
                        previous=point.taps[goal.freedom.leaders],
                    )
                    stage.anticipate(best_fractional_taps(stage, free), _NEAR_PU)
                stages.append(stage)
        return stages

    def checkpoint(self) -> dict[str, Array]:
        return {
            "plan_first": np.array(self._first),
            "plan_taps": self._taps,
            "plan_kva": self._dispatch_kva,
            "plan_violating": self._violating,
        }

    def restore(self, saved: dict[str, Array]) -> None:
        self._first, self._taps = int(saved["plan_first"]), saved["plan_taps"]
        self._dispatch_kva, self._violating = saved["plan_kva"], saved["plan_violating"]
