"""A linear model of the feeder about a trial, and the controllers' logic run on it for many settings at once.

It only guides the search. Every figure that is reported comes from OpenDSS.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...grid.arrays import Array, Floats, Ints
from ...opendss.extract.controllers import CAPACITOR_READINGS, REGULATOR_READINGS, Controllers
from .logic import Logic, Memory
from .periods import Periods
from .settings import Setting
from .trial import Trial, positions

RESERVE_PU = 2e-4  # kept inside the limits, for the model's own error
_SCALE_PU = 3e-4  # an excess beyond the reserve at which the penalty turns from quadratic to logarithmic
_HUNTING_PU = 0.01  # the excess that a step counts as where the controls do not settle
_START_OFFSET = 12  # positions by which a period's two starts lie below and above the trial's
_TOLERATED_PU = 0.015  # about a band: how much further out than as shipped an unfixable node may be
_ROWS_AT_ONCE = 4096  # periods times settings; more would fall out of the processor's cache


class Score(NamedTuple):
    """By period and candidate."""

    cost_kwh: Floats  # less a constant
    penalty: Floats  # about 1 for each step that is just outside the limits
    worst_pu: Floats  # the largest excess


@dataclass(frozen=True, eq=False)
class Model:
    """readings[case, step] = intercept[case, step] + positions · slopes[sample[step]].

    The first case is the scenario itself; the others are the corners of its margin.
    """

    controllers: Controllers
    settings: Sequence[Setting]
    periods: Periods
    step_seconds: float
    timed: bool  # the controls wait out their delays
    prices_kwh: Floats  # of an operation, by control
    intercept: Floats
    positions: Ints  # (cases, steps, controls), in the trials
    sample: Ints
    slopes: Floats

    @property
    def groups(self) -> slice:
        """Where the limits' excesses are among the readings. The controllers' follow."""
        sensed = REGULATOR_READINGS * len(self.controllers.regulators)
        sensed += CAPACITOR_READINGS * len(self.controllers.capacitors)
        return slice(1, self.slopes.shape[2] - sensed)

    def readings(self, at: Array) -> Floats:
        """The first case's (steps, readings) at (steps, controls) positions."""
        return np.asarray(self.intercept[0] + _change(at, self.sample, self.slopes))

    def score(self, candidates: Floats, periods: Sequence[int]) -> Score:
        """`candidates` are (candidates, settings). Cost is the first case's; all count for the limits."""
        at_once = max(1, _ROWS_AT_ONCE // (2 * len(self.intercept) * len(candidates)))
        parts = [self._score(candidates, periods[k : k + at_once]) for k in range(0, len(periods), at_once)]
        return Score(*map(np.concatenate, zip(*parts, strict=True)))

    def _score(self, candidates: Floats, periods: Sequence[int]) -> Score:
        """A period is run from each edge of the bands, as a tap that rests in its band could be at either."""
        shape = (len(self.intercept), 2, len(periods))
        case, edge, period = np.indices(shape).reshape(3, -1)
        steps, count = self.periods.grid[periods][period], len(candidates)
        logic = Logic(self.controllers, self.settings, candidates, len(steps))
        start = self.positions[case, steps[:, 0]] + np.outer(2 * edge - 1, logic.is_regulator) * _START_OFFSET
        at = np.repeat(np.clip(start, logic.lowest, logic.highest), count, axis=0).astype(np.float32)
        memory, groups = logic.fresh_memory(), self.groups
        cost, penalty = np.zeros((2, len(steps), count), dtype=np.float32)
        worst = np.full((len(steps), count), -np.inf, dtype=np.float32)
        for k in range(steps.shape[1]):
            intercept, slopes = self.intercept[case, steps[:, k]], self.slopes[self.sample[steps[:, k]]]
            sensing = (intercept[:, groups.stop :], slopes[:, :, groups.stop :])
            if k == 0:
                settle(logic, memory, at, sensing, None, starting=True)
            before = at.copy()
            hunting = settle(logic, memory, at, sensing, k * self.step_seconds if self.timed else None)
            by_period = at.reshape(len(steps), count, -1)
            found = by_period @ slopes[:, :, : groups.stop] + intercept[:, None, : groups.stop]
            cost += (found[..., 0] - intercept[:, :1]) * (self.step_seconds / 3600)
            cost += (np.abs(at - before) @ self.prices_kwh).reshape(cost.shape)
            excess = found[..., groups].reshape(len(at), -1)
            excess[hunting, 0] = np.maximum(excess[hunting, 0], _HUNTING_PU)
            largest = excess.max(axis=1)
            near = np.flatnonzero(largest > -RESERVE_PU)
            beyond = np.maximum(excess[near] + RESERVE_PU, 0) / _SCALE_PU
            penalty.ravel()[near] += np.log1p((beyond * beyond).sum(axis=1))
            np.maximum(worst, largest.reshape(worst.shape), out=worst)
        return Score(
            cost.reshape(*shape, count)[0].mean(axis=0),
            penalty.reshape(*shape, count).mean(axis=1).sum(axis=0),
            worst.reshape(*shape, count).max(axis=(0, 1)),
        )


def settle(
    logic: Logic,
    memory: Memory,
    at: Array,
    sensing: tuple[Floats, Floats],
    now: float | None,
    starting: bool = False,
) -> Ints:
    """Let the controls act until none moves, and return the rows of `at` in which they hunt.

    While `starting` a period, each moves one position at a time and none waits for another.
    """
    intercept, slopes = sensing
    count = len(at) // len(slopes)
    sensed = (at.reshape(len(slopes), count, -1) @ slopes + intercept[:, None]).reshape(len(at), -1)
    rows = np.arange(len(at))
    for _ in range(3 * _START_OFFSET if starting else logic.rounds):
        moves, acted = logic.act(rows, sensed, at[rows], memory, now, starting)
        rows, moves = rows[acted], moves[acted]
        if not len(rows):
            break
        at[rows] += moves
        sensed = sensed[acted] + (moves[:, None] @ slopes[rows // count])[:, 0]
    return rows


def intercepts(controllers: Controllers, trials: Sequence[Trial]) -> tuple[Floats, Ints]:
    """What makes the model exact in each trial, and the trials' positions. The first trial has the slopes."""
    at = np.array([positions(controllers, trial) for trial in trials])
    found = [
        t.readings - _change(a, trials[0].sample, trials[0].slopes) for t, a in zip(trials, at, strict=True)
    ]
    return np.array(found, dtype=np.float32), at


def tolerated_pu(model: Model, scheduled: Ints, schedule_held: Array) -> Floats:
    """By step and group: the excess that no settings are asked to remove, as the schedule could not.

    `model` is about the shipped settings. Otherwise one unfixable node would drag every other after it.
    """
    at_best, shipped = (model.readings(at)[:, model.groups] for at in (scheduled, model.positions[0]))
    unfixable = (at_best > 0) & ~schedule_held[:, None]
    return np.where(unfixable, np.maximum(shipped, at_best) + _TOLERATED_PU, 0)


def _change(at: Array, sample: Ints, slopes: Floats) -> Floats:
    change = np.zeros((len(at), slopes.shape[2]))
    for k, matrix in enumerate(slopes):
        change[sample == k] = at[sample == k] @ matrix
    return change
