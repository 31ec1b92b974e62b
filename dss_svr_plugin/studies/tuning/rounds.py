"""Rounds of searching a model and confirming in OpenDSS. Each model is made about the last confirmed run."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from ...grid.arrays import Floats
from ...results.reader import Results
from .excess import FAILING_STEPS
from .folder import SCHEDULE, TuneFolder
from .jobs import Job, Jobs, run_schedule
from .judging import Confirmed
from .options import PREFERENCES, Preference
from .plan import TuningPlan
from .search import MOST_PERIODS, Found, Problem, search, with_failing
from .settings import as_shipped, changed
from .steering import Steering
from .stress import stress_cases
from .trial import Trial, run_stress_trial, run_trial

MOST_ROUNDS = 5
_ROUNDS_FOR_SHOW = 2  # for the end of the trade-off that the user has not asked for
# The first spread of each search of a round. Their number is fixed, so that the workers change no result.
_FIRST_STRIDES, _LATER_STRIDES = (0.5, 1.0), (0.2, 0.4)
_WORTH_A_ROUND = 1e-4  # of the span's energy
# A change that earns so many least gains in the model, or mends so many steps, needs no run of its own.
_CLEAR_GAINS, _CLEAR_STEPS = 3, 20


class ControllerChange(NamedTuple):
    """Why one controller is worth a visit, with all the others tuned."""

    reason: Literal["gain", "violations", "range"]
    gain_kwh: float
    estimated: bool  # by the model; otherwise OpenDSS ran the span without this change


class Rounds:
    """Making one runs the schedule and the shipped settings. Iterating yields after each round."""

    def __init__(self, plan: TuningPlan, jobs: Jobs, folder: TuneFolder, afresh: bool) -> None:
        self.plan, self._jobs, self._folder = plan, jobs, folder
        self.cases = None if plan.options.span_only else stress_cases(plan.scenario, plan.profiles)
        schedule = {
            "the schedule": Job(None, run_schedule, (plan.schedule(), folder.path / SCHEDULE, afresh))
        }
        # Side by side, on the guess that the schedule will hold every node.
        self._unfixable: frozenset[str] = frozenset()
        jobs.run(schedule | self._trials(plan, "the shipped settings", plan.shipped), warns=True)
        self.results = Results.open(folder.path / SCHEDULE)
        self.schedule, self._unfixable = plan.log_of(self.results), plan.nodes_outside(self.results)
        self._tried: list[Confirmed] = []
        self.shipped = self._confirm(f"the shipped settings{' again' * bool(self._unfixable)}", plan.shipped)
        self.ends = dict.fromkeys(PREFERENCES, self.shipped)  # the best settings under each preference
        self.history: list[tuple[int, Confirmed]] = []  # with the number of periods searched on
        self.unstressed: Confirmed | None = None  # the best settings without the stress cases
        self.changes: dict[int, ControllerChange] = {}
        self.steering = Steering(self.shipped, self.schedule, self.cases)
        self._periods = self.searched = self.steering.first_periods

    @property
    def best(self) -> Confirmed:
        return self.ends[self.plan.options.prefer]

    def __iter__(self) -> Iterator[None]:
        options = self.plan.options
        # With no failing step to spend, both ends are the cheapest settings that hold the limits.
        two_ends = bool(self.shipped.failing.any())
        yield from self._rounds("limits", "round", thorough=options.prefer == "limits" or not two_ends)
        if options.second_release:
            return
        if two_ends:
            wanted = options.prefer == "cost"
            if wanted and len(self.plan.periods) <= MOST_PERIODS // 2:  # a count needs every period
                self._periods = sorted({*self._periods, *range(len(self.plan.periods))})
            yield from self._rounds("cost", "cost round", thorough=wanted)
        if self.cases:
            problem = self.steering.problem(self.best, options.prefer, stressed=False)
            strides = _FIRST_STRIDES[:1] if self.best is self.shipped else _LATER_STRIDES[:1]
            start = problem.space.fit if self.best is self.shipped else self.best.values
            found = self._search("without stress cases", problem, start, strides, 0, thorough=False)
            self.unstressed = self._offer(self._confirm("without stress cases", found.values))
        while self._undo_a_needless_change():
            yield

    def _rounds(self, prefer: Preference, name: str, thorough: bool) -> Iterator[None]:
        latest = self.ends[prefer]
        for number in range(1, (MOST_ROUNDS if thorough else _ROUNDS_FOR_SHOW) + 1):
            problem = self.steering.problem(latest, prefer)
            strides: tuple[float, ...] = _FIRST_STRIDES if number == 1 else _LATER_STRIDES
            start = problem.space.fit if number == 1 and latest is self.shipped else latest.values
            strides = strides if thorough and (prefer == "limits" or number == 1) else strides[:1]
            found = self._search(f"{name} {number}", problem, start, strides, number, thorough)
            if self._known(found.values) or (number > 1 and self._is_finished(problem, latest, found)):
                return
            latest = self._offer(self._confirm(f"{name} {number}", found.values))
            self.history.append((len(found.periods), latest))
            self.steering.tighten(latest, number > 1)  # the first model is made far from its result
            self._periods = with_failing(found.periods.tolist(), self.steering.failures(latest))
            self.searched = sorted({*self.searched, *found.periods.tolist()})
            yield

    def _search(
        self,
        name: str,
        problem: Problem,
        start: Floats,
        strides: tuple[float, ...],
        number: int,
        thorough: bool,
    ) -> Found:
        searches = {
            f"{name}, search {k + 1}": Job(
                Found, search, (start, self._periods, stride, 2 * number + k, thorough)
            )
            for k, stride in enumerate(strides)
        }
        results: list[Found] = list(self._jobs.run(searches, shared=problem).values())
        return min(results, key=lambda each: float(each.merit))

    def _is_finished(self, problem: Problem, latest: Confirmed, found: Found) -> bool:
        if not latest.no_worse_than(self.shipped):
            return False
        if problem.budget is None and self.steering.failures(latest)[: len(self.plan.periods)].any():
            return False
        return bool(problem.merit(latest.values[None])[0] - found.merit < _WORTH_A_ROUND)

    def _offer(self, confirmed: Confirmed) -> Confirmed:
        for prefer, best in self.ends.items():
            if confirmed.beats(best, self.shipped, prefer):
                self.ends[prefer] = confirmed
        return confirmed

    def _undo_a_needless_change(self) -> bool:
        """Leave one controller as it is if its change, with all the others made, is not worth a visit."""
        best, settings, prefer = self.best, self.plan.settings, self.plan.options.prefer
        self.changes, controls = {}, changed(settings, best.values)
        without = np.array([best.values, *(as_shipped(settings, best.values, k) for k in controls)])
        totals = self.steering.problem(best, prefer, stressed=False).totals(without)
        gains_kwh, mended = (by[1:] - by[0] for by in (totals.cost_kwh, totals.measures[:, FAILING_STEPS]))
        least_kwh = self.steering.least_gain_kwh
        for k in np.argsort(gains_kwh, kind="stable"):
            control, gain_kwh = controls[k], float(gains_kwh[k])
            if any(s.must_change for s in settings if s.control == control):
                self.changes[control] = ControllerChange("range", gain_kwh, True)
                continue
            clear = gain_kwh > _CLEAR_GAINS * least_kwh
            if (clear or mended[k] >= _CLEAR_STEPS) and not self._known(without[k + 1]):
                self.changes[control] = ControllerChange("gain" if clear else "violations", gain_kwh, True)
                continue
            undone = self._confirm(
                f"{len(controls)} changes less that of controller {control}", without[k + 1]
            )
            gain_kwh = undone.cost_kwh - best.cost_kwh
            earns = gain_kwh >= least_kwh and gain_kwh > 0
            if not earns and undone.violations <= best.violations and undone.no_worse_than(self.shipped):
                self.ends |= {end: undone for end, each in self.ends.items() if each is best}
                return True
            self.changes[control] = ControllerChange("gain" if earns else "violations", gain_kwh, False)
        return False

    def _known(self, values: Floats) -> Confirmed | None:
        return next((each for each in self._tried if np.array_equal(values, each.values)), None)

    def _confirm(self, name: str, values: Floats) -> Confirmed:
        """Run the span, the stress cases and the user's other scenarios side by side."""
        if known := self._known(values):
            return known
        plans = [self.plan, *self.plan.also]
        names = [name, *(f"{name} in scenario {k}" for k in range(2, len(plans) + 1))]
        trials = [self._trials(plan, each, values) for plan, each in zip(plans, names, strict=True)]
        jobs, under_stress = (
            {key: job for each in trials for key, job in each.items()},
            f"{name} under stress",
        )
        if self.cases:
            arguments = self.plan.under_stress(values), self.cases, self._unfixable
            jobs[under_stress] = Job(Trial, run_stress_trial, arguments)
        done = self._jobs.run(jobs)
        span, *also = ([done[key] for key in each] for each in trials)
        stress = Confirmed(self.plan, values, [done[under_stress]]) if self.cases else None
        others = tuple(Confirmed(plan, values, each) for plan, each in zip(plans[1:], also, strict=True))
        self._tried.append(Confirmed(self.plan, values, span, stress, others))
        return self._tried[-1]

    def _trials(self, plan: TuningPlan, name: str, values: Floats) -> dict[str, Job]:
        scenario, jobs, unbalance = plan.trial(values), {}, not plan.options.second_release
        for load, sun in plan.corners:
            key = name if (load, sun) == (1, 1) else f"{name} at {load:.9g} of the load, {sun:.9g} of the sun"
            unfinished = self._folder.stage_path(f"{key} in part")
            jobs[key] = Job(Trial, run_trial, (scenario, (load, sun), self._unfixable, unfinished, unbalance))
        return jobs
