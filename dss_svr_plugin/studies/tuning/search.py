"""Search the model for settings with CMA-ES, adding the periods on which they fail."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...activity import announce
from ...grid.arrays import Floats, Ints
from ...grid.limits import LIMIT_SLACK_PU
from .excess import OTHER_DEPTH, VOLTAGE_DEPTH
from .model import Model, Score, StressModel, joined
from .periods import weights
from .settings import COMPENSATION, REVERSE
from .space import Space

MOST_PERIODS = 64  # that are searched on
ADDED_AT_ONCE = 8
_POPULATION = 32
_ATTEMPTS = 3  # of searching, trying the whole span, and adding what fails
_GENERATIONS = (20, 6, 250)  # so many, so many more for each setting, and at most
_PATIENCE = 40  # generations without a better candidate
_FINEST_STRIDE = 0.03  # a third of a setting's step
_VIOLATION_SHARE = 0.005  # of the span's energy, which a violating step weighs as much as
_COMPENSATION_SHARE = 5e-8  # for each volt squared of change in R or X, so that ties go to the milder setting
_RANGE_SHARE = 1e-5  # likewise, for a stride out of range
_OVER_BUDGET_SHARE = 0.002  # likewise, for a step or a percent of depth more than the shipped settings have
_NO_VIOLATION = 0.25  # of a violating step: a change that removes less removes none
_POLISHING_ROUNDS = 30


class SpanTotals(NamedTuple):
    """By candidate, over the whole span."""

    cost_kwh: Floats
    penalty: Floats
    forbidden: Floats
    measures: Floats


@dataclass(frozen=True, eq=False)
class Problem:
    models: tuple[
        Model, ...
    ]  # of the span and of the user's other scenarios, whose periods count on from its
    stress: StressModel | None
    space: Space
    features: Floats  # by period of the span, to tell which are alike
    energy_kwh: float  # the scale of the span's cost
    least_gain_kwh: float
    # A good start is hard to beat at first, so a patient search goes on while it beats its own candidates.
    patient: bool
    firmness: float  # a factor on the weight of a violating step
    strictness: float  # how many violating steps one that would disqualify the settings weighs as
    budget: Floats | None = None  # of the `measures`, within which violations are free

    def score(self, candidates: Floats, periods: Sequence[int] | None = None) -> Score:
        """`periods` ascend. In the other scenarios cost does not count, and every violation is forbidden."""
        scores, first = [], 0
        for model in self.models:
            own = [k for k in range(len(model.periods)) if periods is None or first + k in periods]
            if own:
                found = model.score(candidates, own)
                none, forbidden = 0 * found.penalty, found.penalty + found.forbidden
                scores.append(
                    Score(none, none, forbidden, found.worst_pu, 0 * found.measures) if first else found
                )
            first += len(model.periods)
        return joined(scores)

    def totals(self, candidates: Floats, periods: Sequence[int] | None = None) -> SpanTotals:
        """From `periods`, each standing for those that are most like it, or from all."""
        score = self.score(candidates, periods)
        stand_for = np.ones(len(score.cost_kwh))
        if periods is not None:
            own = [k for k in periods if k < len(self.features)]
            stand_for[: len(own)] = weights(self.features, own)
        forbidden = score.forbidden.sum(axis=0)
        if self.stress:
            forbidden += self.stress.score(candidates, [0]).forbidden[0]
        measures = np.tensordot(stand_for, score.measures, axes=1)
        return SpanTotals(stand_for @ score.cost_kwh, score.penalty.sum(axis=0), forbidden, measures)

    def merit(self, candidates: Floats, totals: SpanTotals | None = None) -> Floats:
        """The lower the better. Without `totals`, over every period."""
        totals, settings = totals or self.totals(candidates), self.models[0].settings
        change_v = (candidates - [s.shipped for s in settings]) * [s.key in COMPENSATION for s in settings]
        mildness = _COMPENSATION_SHARE * (change_v**2).sum(axis=1)
        if self.budget is None:
            violations = _VIOLATION_SHARE * self.firmness * totals.penalty
        else:
            unit = np.where(np.arange(len(self.budget)) < VOLTAGE_DEPTH, 1, np.maximum(self.budget / 100, 1))
            violations = _OVER_BUDGET_SHARE * ((totals.measures - self.budget).clip(0) / unit).sum(axis=1)
        violations = violations + _VIOLATION_SHARE * self.firmness * self.strictness * totals.forbidden
        return np.asarray(totals.cost_kwh / self.energy_kwh + violations + mildness)


@dataclass(frozen=True, eq=False)
class Found:
    values: Floats
    periods: Ints  # that were searched on
    merit: Floats  # one number: the model's, over the whole span


def search(
    problem: Problem, start: Floats, periods: list[int], stride: float, seed: int, thorough: bool
) -> Found:
    """`stride` is the first spread of the candidates about `start`. Only a `thorough` one tries again."""
    tried = [start := problem.space.nearest(start)]
    attempts = _ATTEMPTS if thorough else 1
    for attempt in range(attempts):
        tried.append(_optimised(problem, tried[-1], periods, stride, _ATTEMPTS * seed + attempt))
        score = problem.score(tried[-1][None])
        penalty = (score.penalty + score.forbidden)[:, 0] * (score.worst_pu[:, 0] > LIMIT_SLACK_PU / 2)
        if attempt == attempts - 1 or (grown := with_failing(periods, penalty)) == periods:
            break
        periods, stride = grown, stride / 2
    values = _with_needless_changes_undone(problem, tried[problem.merit(np.array(tried)).argmin()])
    return Found(values, np.array(periods), problem.merit(values[None])[0])


def with_failing(periods: list[int], failure: Floats) -> list[int]:
    """Add the periods with the largest `failure`, where that is above 0."""
    worst = [k for k in np.argsort(-failure, kind="stable").tolist() if failure[k] > 0 and k not in periods]
    return sorted(periods + worst[: max(0, min(ADDED_AT_ONCE, MOST_PERIODS - len(periods)))])


def _optimised(problem: Problem, origin: Floats, periods: list[int], stride: float, seed: int) -> Floats:
    from cmaes import CMA  # it takes a second to import, which only a worker should spend

    # A few periods miscount the span's violations, so their count is set right at the origin.
    missed = 0.0
    if problem.budget is not None:
        missed = problem.totals(origin[None]).measures[0] - problem.totals(origin[None], periods).measures[0]

    def merits(candidates: Floats) -> Floats:
        totals = problem.totals(candidates, periods)
        return problem.merit(candidates, totals._replace(measures=totals.measures + missed))

    optimiser = CMA(np.zeros(len(origin)), stride, seed=seed, population_size=_POPULATION)
    best, least, improved = origin, merits(origin[None])[0], 0
    to_beat = np.inf if problem.patient else least
    generations = min(_GENERATIONS[0] + _GENERATIONS[1] * len(origin), _GENERATIONS[2])
    for generation in range(generations):
        announce(f"generation {generation} on {len(periods)} periods")
        strides = np.array([optimiser.ask() for _ in range(_POPULATION)])
        candidates, outside = problem.space.values(origin, strides)
        found = merits(candidates)
        optimiser.tell(list(zip(strides, found + _RANGE_SHARE * outside, strict=True)))
        if found.min() < least:
            best, least = candidates[found.argmin()], found.min()
        if found.min() < to_beat:
            to_beat, improved = found.min(), generation
        if generation - improved > _PATIENCE or strides.std(axis=0).max() < _FINEST_STRIDE:
            break
    for _ in range(_POLISHING_ROUNDS):
        if (
            not len(candidates := problem.space.neighbours(best))
            or (found := merits(candidates)).min() >= least
        ):
            break
        best, least = candidates[found.argmin()], found.min()
    return best


def _with_needless_changes_undone(problem: Problem, values: Floats) -> Floats:
    """A controller keeps its shipped settings where new ones earn too little and remove no violation.

    Once it is visited anyway, its reverse side changes for any gain. One that a range excludes must change.
    """
    settings = problem.models[0].settings
    control, shipped = np.array([s.control for s in settings]), np.array([s.shipped for s in settings])
    reverse = np.array([s.key in REVERSE for s in settings])
    for each in np.unique(control):
        own = control == each
        if not any(s.must_change for s in settings if s.control == each):
            pair = np.array([values, np.where(own, shipped, values)])
            totals = problem.totals(pair)
            violations = totals.measures[:, [VOLTAGE_DEPTH, OTHER_DEPTH]].sum(axis=1) + totals.forbidden
            earns = np.diff(totals.cost_kwh)[0] >= problem.least_gain_kwh
            if np.diff(problem.merit(pair, totals))[0] <= 0 or not (
                earns or np.diff(violations)[0] > _NO_VIOLATION
            ):
                values = pair[1]
                continue
        for side in (own & reverse, own & ~reverse) if (own & reverse).any() else ():
            pair = np.array(
                [values, np.where(own, problem.space.nearest(np.where(side, shipped, values)), values)]
            )
            values = pair[int(np.diff(problem.merit(pair))[0] <= 0)]
    return values
