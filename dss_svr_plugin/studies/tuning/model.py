"""A linear model of the feeder about a trial, and the controllers' logic run on it for many settings at once.

It only guides the search. Every figure that is reported comes from OpenDSS, unless it is called an estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...grid.arrays import Array, Floats, Ints
from ...grid.limit_kinds import Kind
from ...opendss.extract.controllers import Controllers
from .excess import MEASURES, UNBALANCE_PU, LimitGroups
from .logic import Logic, Memory, Pace
from .periods import Periods
from .readings import ReadingColumns
from .settings import Setting
from .trial import Trial, positions

RESERVE_PU = 2e-4  # kept inside the limits, for the model's own error
_SCALE_PU = 3e-4  # an excess beyond the reserve at which the penalty turns from quadratic to logarithmic
_HUNTING_PU = 0.01  # the excess that a step counts as where the controls do not settle
_SECONDARY_SHARE = 0.5  # of a voltage's penalty, for unbalance and the power at the head
_STRESS_SCALE_PU = 1e-3  # an excess in a stress case that weighs as much as a violating step
_EDGE_ROUNDS, _AT_THE_EDGE = 10, 0.05  # one for each regulator in series will do; in taps
_START_OFFSET = 12  # positions by which a period's two starts lie below and above the trial's
_ROWS_AT_ONCE = 4096  # periods times settings; more would fall out of the processor's cache


class Score(NamedTuple):
    """By period and candidate."""

    cost_kwh: Floats  # less a constant
    penalty: Floats  # about 1 for each step that is just outside the limits
    forbidden: Floats  # likewise, for what would disqualify the settings
    worst_pu: Floats  # the largest excess
    measures: Floats  # and then as `LimitGroups.measures` gives them


@dataclass(frozen=True, eq=False)
class Model:
    """readings[corner, step] = intercept[corner, step] + positions · slopes[sample[step]].

    The first corner is the scenario itself; the others are those of its margin.
    """

    controllers: Controllers
    settings: Sequence[Setting]
    periods: Periods
    step_seconds: float
    timed: bool  # the controls wait out their delays
    prices_kwh: Floats  # of an operation, by control
    energy_weights: Floats  # by step
    columns: ReadingColumns
    groups: LimitGroups
    intercept: Floats
    positions: Ints  # (corners, steps, controls), in the trials
    sample: Ints
    slopes: Floats
    ceiling_pct: float  # on the unbalance
    allowed_pu: Floats  # by step, for each group and then the ceiling: the excess that counts as none

    def readings(self, at: Array) -> Floats:
        """The first corner's (steps, readings) at (steps, controls) positions."""
        return np.asarray(self.intercept[0] + _change(at, self.sample, self.slopes))

    def excess_pu(self, readings: Floats) -> Floats:
        """Along the last axis: each group's, and then that of the unbalance over its ceiling."""
        unbalance_pct, groups = self.columns.unbalance_pct(readings), self.columns.groups
        excess_pu = readings[..., groups.start : groups.stop + 1].copy()
        excess_pu[..., -1] = (unbalance_pct - self.ceiling_pct) * UNBALANCE_PU
        if self.groups.max_unbalance_pct and self.columns.unbalance.stop > groups.stop:
            group = self.groups.kinds.index(Kind.UNBALANCE)
            excess_pu[..., group] = (unbalance_pct - self.groups.max_unbalance_pct) * UNBALANCE_PU
        return excess_pu

    def score(self, candidates: Floats, periods: Sequence[int]) -> Score:
        """`candidates` are (candidates, settings). Cost is the first corner's; all count for the limits."""
        at_once = max(1, _ROWS_AT_ONCE // (2 * len(self.intercept) * len(candidates)))
        return joined(
            [self._score(candidates, periods[k : k + at_once]) for k in range(0, len(periods), at_once)]
        )

    def _score(self, candidates: Floats, periods: Sequence[int]) -> Score:
        """A period is run from each edge of the bands, as a tap that rests in its band could be at either."""
        shape = (len(self.intercept), 2, len(periods))
        corner, edge, period = np.indices(shape).reshape(3, -1)
        steps, count = self.periods.grid[periods][period], len(candidates)
        logic = Logic(self.controllers, self.settings, candidates, len(steps))
        offset = np.outer(2 * edge - 1, logic.is_regulator) * _START_OFFSET
        start = np.clip(self.positions[corner, steps[:, 0]] + offset, logic.lowest, logic.highest)
        at = np.repeat(start, count, axis=0).astype(np.float32)
        memory, sensed = logic.fresh_memory(), self.columns.sensed
        pace = Pace.TIMED if self.timed else Pace.STATIC
        cost = np.zeros((len(steps), count), dtype=np.float32)
        penalties = np.zeros((len(at), 2), dtype=np.float32)
        measures = np.zeros((len(at) // shape[0], MEASURES), dtype=np.float32)
        worst = np.full(len(at), -np.inf, dtype=np.float32)
        for k, step in enumerate(steps.T):
            intercept, slopes = self.intercept[corner, step], self.slopes[self.sample[step]]
            sensing = intercept[:, sensed], slopes[:, :, sensed]
            if k == 0:
                settle(logic, memory, at, sensing, 0.0, Pace.SINGLY)
            before = at.copy()
            hunting = settle(logic, memory, at, sensing, k * self.step_seconds, pace)
            found = self._found(at, intercept, slopes)
            hours = self.energy_weights[step, None] * (self.step_seconds / 3600)
            cost += (found[..., 0] - intercept[:, :1]) * hours
            cost += (np.abs(at - before) @ self.prices_kwh).reshape(cost.shape)
            excess = self._beyond_allowed_pu(found, step, hunting)
            np.maximum(worst, largest := excess.max(axis=1), out=worst)
            if len(near := np.flatnonzero(largest > -RESERVE_PU)):
                penalties[near] += self._penalties(excess[near])
                at_step = np.zeros((len(at), MEASURES), dtype=np.float32)
                at_step[near] = self.groups.measures(excess[near, :-1])
                measures += at_step.reshape(shape[0], -1, MEASURES).max(axis=0)
        penalties = penalties.reshape(*shape, count, 2).mean(axis=1).sum(axis=0)
        return Score(
            cost.reshape(*shape, count)[0].mean(axis=0),
            penalties[..., 0],
            penalties[..., 1],
            worst.reshape(*shape, count).max(axis=(0, 1)),
            measures.reshape(*shape[1:], count, MEASURES).mean(axis=0),
        )

    def _found(self, at: Array, intercept: Floats, slopes: Floats) -> Floats:
        """The readings that matter once the controls have settled, and one to make room for the ceiling."""
        width = self.columns.sensed.start + 1
        by_period = at.reshape(len(slopes), -1, at.shape[1])
        return np.asarray(by_period @ slopes[:, :, :width] + intercept[:, None, :width])

    def _beyond_allowed_pu(self, found: Floats, step: Ints, hunting: Ints) -> Floats:
        excess = (self.excess_pu(found) - self.allowed_pu[step, None]).reshape(-1, self.allowed_pu.shape[1])
        excess[hunting, 0] = np.maximum(excess[hunting, 0], _HUNTING_PU)
        return np.asarray(excess)

    def _penalties(self, excess: Floats) -> Floats:
        """By row: for the limits, and for the ceiling. However bad one kind is, another is not free."""
        beyond = np.maximum(excess + RESERVE_PU, 0) / _SCALE_PU
        by_kind = np.log1p((beyond * beyond) @ self._kinds)
        return np.column_stack([by_kind[:, 0] + _SECONDARY_SHARE * by_kind[:, 1], by_kind[:, 2]])

    @cached_property
    def _kinds(self) -> Array:
        kind = np.append(self.groups.secondary.astype(int), 2)
        return np.asarray(kind[:, None] == np.arange(3), dtype=np.float32)


@dataclass(frozen=True, eq=False)
class StressModel(Model):
    """Each step is a stress case, and all of them are one period.

    Taps move by fractions here, to the very edge of their bands. A tap comes to rest as far out as that at
    some load between two cases, and the search finds its way far better without the steps.
    """

    edge: Ints

    def _score(self, candidates: Floats, periods: Sequence[int]) -> Score:
        steps, count, regulators = (
            np.arange(len(self.edge)),
            len(candidates),
            len(self.controllers.regulators),
        )
        logic = Logic(self.controllers, self.settings, candidates, len(steps))
        pushed = [False] * regulators + [each.kind != "time" for each in self.controllers.capacitors]
        start = np.where(pushed, np.outer(self.edge > 0, logic.highest), self.positions[0])
        at, edge = (np.repeat(each, count, axis=0).astype(np.float32) for each in (start, self.edge))
        intercept, slopes, memory = self.intercept[0], self.slopes[self.sample], logic.fresh_memory()
        sensing, hunting = (intercept[:, self.columns.sensed], slopes[:, :, self.columns.sensed]), steps[:0]
        if self.controllers.capacitors or any(each.reverse for each in self.controllers.regulators):
            hunting = settle(logic, memory, at, sensing, 0.0, Pace.STATIC)
        for _ in range(_EDGE_ROUNDS if regulators else 0):
            before = at.copy()
            at[:, :regulators] += logic.to_edge(_sensed(at, sensing), at, memory, edge)
            np.clip(at, logic.lowest, logic.highest, out=at)
            if np.abs(at - before).max() < _AT_THE_EDGE:
                break
        found = self._found(at, intercept, slopes)
        excess = self._beyond_allowed_pu(found, steps, hunting).reshape(len(steps), count, -1)
        # Where the shipped settings are past a limit on unbalance, like is compared with like.
        of_unbalance = [kind is Kind.UNBALANCE for kind in self.groups.kinds] + [True]
        held = (self.allowed_pu <= RESERVE_PU) & of_unbalance
        excess += (
            self._parting_pu(found, at.reshape(len(steps), count, -1), slopes)[..., None] * held[:, None]
        )
        beyond = (excess + RESERVE_PU).clip(0) / _STRESS_SCALE_PU
        forbidden = (beyond.max(axis=0) + beyond.mean(axis=0)).sum(axis=1)[None]
        none = 0 * forbidden
        return Score(none, none, forbidden, excess.max(axis=(0, 2))[None], np.zeros((1, count, MEASURES)))

    def _parting_pu(self, found: Floats, at: Array, slopes: Floats) -> Floats:
        """By case and candidate: the unbalance that is added if one regulator rests at its other edge."""
        other_edge, columns = at[::-1] - at, self.columns.unbalance  # the cases come in mirror order
        phasors = np.moveaxis(found[..., columns], -1, 0).copy()  # the short axis first, which is quicker
        worst = squared = (phasors[::2] ** 2 + phasors[1::2] ** 2).max(axis=0, initial=0)
        for k in range(len(self.controllers.regulators)):
            moved = (phasors + slopes[:, k, columns].T[..., None] * other_edge[..., k]) ** 2
            worst = np.maximum(worst, (moved[::2] + moved[1::2]).max(axis=0, initial=0))
        return np.asarray((np.sqrt(worst) - np.sqrt(squared)) * UNBALANCE_PU)


def joined(scores: Sequence[Score]) -> Score:
    return Score(*map(np.concatenate, zip(*scores, strict=True)))


def settle(
    logic: Logic,
    memory: Memory,
    at: Array,
    sensing: tuple[Floats, Floats],
    now: float,
    pace: Pace,
) -> Ints:
    """Let the controls act until none moves, and return the rows of `at` in which they hunt."""
    slopes, sensed, rows = sensing[1], _sensed(at, sensing), np.arange(len(at))
    count = len(at) // len(slopes)
    for _ in range(3 * _START_OFFSET if pace is Pace.SINGLY else logic.rounds):
        moves, acted = logic.act(rows, sensed, at[rows], memory, now, pace)
        rows, moves = rows[acted], moves[acted]
        if not len(rows):
            break
        at[rows] += moves
        sensed = sensed[acted] + (moves[:, None] @ slopes[rows // count])[:, 0]
    return rows


def _sensed(at: Array, sensing: tuple[Floats, Floats]) -> Floats:
    intercept, slopes = sensing
    return np.asarray(at.reshape(len(slopes), -1, at.shape[1]) @ slopes + intercept[:, None]).reshape(
        len(at), -1
    )


def intercepts(controllers: Controllers, trials: Sequence[Trial]) -> tuple[Floats, Ints]:
    """What makes the model exact in each trial, and the trials' positions. The first trial has the slopes."""
    at = np.array([positions(controllers, trial) for trial in trials])
    found = [
        t.readings - _change(a, trials[0].sample, trials[0].slopes) for t, a in zip(trials, at, strict=True)
    ]
    return np.array(found, dtype=np.float32), at


def _change(at: Array, sample: Ints, slopes: Floats) -> Floats:
    change = np.zeros((len(at), slopes.shape[2]))
    for k, matrix in enumerate(slopes):
        change[sample == k] = at[sample == k] @ matrix
    return change
