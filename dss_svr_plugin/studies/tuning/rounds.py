"""Rounds of searching a model and confirming in OpenDSS. Each model is made about the last confirmed run."""

from collections.abc import Iterator

import numpy as np

from ...grid.arrays import Floats
from ...results.reader import Results
from .folder import SCHEDULE, TuneFolder
from .jobs import Job, Jobs, run_schedule
from .judging import Confirmed
from .model import Model, intercepts, tolerated_pu
from .plan import Plan
from .search import Found, Problem, search, whole_merit, with_failing
from .space import Space
from .trial import Trial, positions, run_trial

MOST_ROUNDS = 5
# The first spread of each search of a round. Their number is fixed, so that the workers change no result.
_FIRST_STRIDES, _LATER_STRIDES = (0.5, 1.0), (0.2, 0.4)
_WORTH_A_ROUND = 1e-4  # of the span's energy


class Rounds:
    """Making one runs the schedule and the shipped settings. Iterating yields after each round."""

    def __init__(self, plan: Plan, jobs: Jobs, folder: TuneFolder, afresh: bool) -> None:
        self.plan, self._jobs, self._folder = plan, jobs, folder
        schedule = {
            "the schedule": Job(None, run_schedule, (plan.schedule(), folder.path / SCHEDULE, afresh))
        }
        # Side by side, on the guess that the schedule will hold every node.
        self._unfixable: frozenset[str] = frozenset()
        jobs.run(schedule | self._trials("the shipped settings", plan.shipped), warns=True)
        self.results = Results.open(folder.path / SCHEDULE)
        self.schedule, self._unfixable = plan.log_of(self.results), plan.nodes_outside(self.results)
        again = " again" if self._unfixable else ""
        trials = jobs.run(self._trials(f"the shipped settings{again}", plan.shipped))
        self.shipped = self.best = Confirmed(plan, plan.shipped, list(trials.values()))
        self.history: list[tuple[int, Confirmed]] = []  # with the number of periods searched on
        series = np.column_stack(
            [self.shipped.trials[0].figure(name) for name in ("load_kw", "import_kw", "import_kvar")]
        )
        self._features = plan.periods.features(series)
        self.searched = plan.periods.first_choice(series)
        self._energy_kwh = max(
            float(np.abs(series[:, :2]).max(axis=1).sum()) * plan.step_seconds / 3600, 1e-9
        )
        self._scheduled = positions(plan.controllers, self.schedule)
        self._tolerated_pu = tolerated_pu(self._model(self.shipped), self._scheduled, self.schedule.held > 0)

    def __iter__(self) -> Iterator[None]:
        latest, periods = self.shipped, self.searched
        for number in range(1, MOST_ROUNDS + 1):
            model = self._model(latest)
            model.intercept[:, :, model.groups] -= self._tolerated_pu
            space = Space(model, self._scheduled)
            problem = Problem(model, space, self._features, self._energy_kwh)
            start, strides = (space.fit, _FIRST_STRIDES) if number == 1 else (latest.values, _LATER_STRIDES)
            searches = {
                f"round {number}, search {k + 1}": Job(
                    Found, search, (start, periods, stride, len(strides) * number + k)
                )
                for k, stride in enumerate(strides)
            }
            results: list[Found] = list(self._jobs.run(searches, shared=problem).values())
            found = min(results, key=lambda each: float(each.merit))
            if self._is_finished(problem, latest, found):
                return
            periods = found.periods.tolist()
            self.searched = sorted({*self.searched, *periods})
            trials = self._jobs.run(self._trials(f"round {number}", found.values))
            latest = Confirmed(self.plan, found.values, list(trials.values()))
            self.history.append((len(periods), latest))
            if latest.beats(self.best, self.shipped):
                self.best = latest
            periods = with_failing(
                periods, np.bincount(self.plan.periods.of_step(), self._avoidable(latest)).astype(float)
            )
            yield

    def _is_finished(self, problem: Problem, latest: Confirmed, found: Found) -> bool:
        if any(
            np.array_equal(found.values, each.values)
            for each in (self.shipped, *(c for _, c in self.history))
        ):
            return True
        if latest is self.shipped or self._avoidable(latest).any():
            return False
        return bool(whole_merit(problem, latest.values[None])[0] - found.merit < _WORTH_A_ROUND)

    def _avoidable(self, confirmed: Confirmed) -> Floats:
        """By step: 1 where these settings fail and the schedule does not."""
        return np.asarray(confirmed.failing * self.schedule.held, dtype=float)

    def _trials(self, name: str, values: Floats) -> dict[str, Job]:
        scenario, jobs = self.plan.trial(values), {}
        for load, sun in self.plan.cases:
            case = (
                name if (load, sun) == (1, 1) else f"{name} at {load:.9g} of the load, {sun:.9g} of the sun"
            )
            jobs[case] = Job(
                Trial,
                run_trial,
                (scenario, (load, sun), self._unfixable, self._folder.stage_path(f"{case} in part")),
            )
        return jobs

    def _model(self, about: Confirmed) -> Model:
        plan, first = self.plan, about.trials[0]
        intercept, at = intercepts(plan.controllers, about.trials)
        return Model(
            controllers=plan.controllers,
            settings=plan.settings,
            periods=plan.periods,
            step_seconds=plan.step_seconds,
            timed=bool(first.timed),
            prices_kwh=plan.prices_kwh,
            intercept=intercept,
            positions=at,
            sample=first.sample,
            slopes=first.slopes,
        )
