"""The usual case, quickly: few controls, and limits that can all be held.

The limits are then hard constraints of a small dense quadratic program, which DAQP solves in microseconds.
Whole positions come from branching on it. Where it finds nothing, solvers that weigh violations take over.
"""

import heapq
import math
from typing import NamedTuple

import daqp
import numpy as np

from ...grid.arrays import Array, Floats
from .controls import Controls, PositionRange
from .linear_model import FIXED_RANGE, MILLI, MOST_ROUNDS, ROUNDING, LinearModel

_MOST_CONTROLS = 400
FEW_POSITIONS = 16  # with more, the independent parts of a feeder multiply the search
_FEW_DISPATCHED = 100  # kW and kvar controls; with more, each node is too dear
_MOST_NODES = 250  # past this, HiGHS is quicker
_CONVEXITY = 1e-4  # DAQP needs a definite Hessian; a move of 16 positions then costs 1e-5 of the power base
_WHOLE = 1e-4  # a position this near to a whole one is that one
_SOLVED, _INFEASIBLE = 1, -1  # DAQP's exit flags


class Branched(NamedTuple):
    x: Controls | None  # None where it is proved that nothing beats the cutoff
    may_gain: bool  # whether fractional positions would


def suits(model: LinearModel) -> bool:
    return model.merit.conceded is None and sum(map(len, model.origin)) <= _MOST_CONTROLS


def held_dispatch(model: LinearModel, positions: Array, margin_pu: float) -> tuple[Controls, Floats] | None:
    """The best dispatch at these positions, and the merit's slope by each once DG has answered."""
    start, count = Controls(positions, model.dg_centre), len(positions)
    unit_kw = model.merit.base_kw / MILLI
    hessian = model.curvature_kw[count:, count:] / unit_kw + _CONVEXITY * np.eye(len(model.dg_centre))
    cost = (
        model.gradient_kw.dispatch + model.curvature_kw[count:] @ np.concatenate(start - model.origin)
    ) / unit_kw
    capability, most = model.capability
    spare = most - capability @ model.dg_centre + ROUNDING
    for _ in range(MOST_ROUNDS):
        slopes, room, _ = model.rows()
        rows = np.concatenate([MILLI * slopes.dispatch, capability])
        room = MILLI * (room - slopes.times(start) - margin_pu)
        highest = np.concatenate([model.dg_highest - model.dg_centre + ROUNDING, room, spare])
        lowest = np.concatenate([model.dg_lowest - model.dg_centre, np.full(len(rows), -np.inf)])
        move, _, flag, details = daqp.solve(hessian, cost, rows, highest, lowest)
        if flag != _SOLVED:
            return None
        x = Controls(
            positions, np.minimum(np.maximum(model.dg_centre + move, model.dg_lowest), model.dg_highest)
        )
        if not model.admit(x):
            duals = details["lam"][len(move) : len(move) + len(room)]
            return x, model.gradient_kw.positions + MILLI * unit_kw * duals @ slopes.positions
    return None


def whole_positions(
    model: LinearModel, allowed: PositionRange, cutoff_kw: float, gap_kw: float
) -> Branched | None:
    """The best controls that hold the limits, if their merit and wear are below `cutoff_kw`."""
    if len(allowed.previous) > FEW_POSITIONS or len(model.dg_centre) > _FEW_DISPATCHED:
        return None
    for _ in range(MOST_ROUNDS):
        found = _Branching(model, allowed).search(cutoff_kw, gap_kw)
        if found is None or found.x is None or not model.admit(found.x):
            return found
    return None


class _Branching:
    """Variables: each position's rise from the previous one, its fall, and the dispatch's move."""

    def __init__(self, model: LinearModel, allowed: PositionRange) -> None:
        self._model, self._allowed = model, allowed
        count = self._count = len(allowed.previous)
        start = self._start = Controls(allowed.previous, model.dg_centre)
        self._free = np.flatnonzero(model.dg_highest - model.dg_lowest > FIXED_RANGE)
        same = np.eye(count + len(model.dg_centre))
        placed = self._placed = np.hstack([same[:, :count], -same[:, :count], same[:, count + self._free]])
        unit_kw = self._unit_kw = model.merit.base_kw / MILLI
        away = np.concatenate(start - model.origin)
        self._start_kw = model.predicted_cost_kw(start)
        self._hessian = placed.T @ model.curvature_kw @ placed / unit_kw + _CONVEXITY * np.eye(
            placed.shape[1]
        )
        self._cost = (np.concatenate(model.gradient_kw) + model.curvature_kw @ away) @ placed / unit_kw
        self._cost[: 2 * count] += np.tile(allowed.price_kw, 2) / unit_kw
        slopes, room, _ = model.rows()
        rows, ceilings = [MILLI * np.hstack(slopes) @ placed], [MILLI * (room - slopes.times(start))]
        if len(self._free):
            capability, most = model.capability
            rows.append(capability @ placed[count:])
            ceilings.append(most - capability @ model.dg_centre + ROUNDING)
        self._rows, ends = np.concatenate(rows), np.zeros(2 * count)
        dg_ends = ((end - model.dg_centre)[self._free] for end in (model.dg_lowest, model.dg_highest))
        self._lowest = np.concatenate([ends, next(dg_ends), np.full(len(self._rows), -np.inf)])
        self._highest = np.concatenate([ends, next(dg_ends), *ceilings])

    def search(self, cutoff_kw: float, gap_kw: float) -> Branched | None:
        """Best first. Without a cutoff, finding nothing means that the limits cannot be held."""
        allowed, count = self._allowed, self._count
        ends = (allowed.lowest - allowed.previous, allowed.highest - allowed.previous)
        waiting, best, may_gain = [(-math.inf, 0, *ends)], None, False
        for number in range(1, _MOST_NODES):
            if not waiting or waiting[0][0] >= cutoff_kw:
                return Branched(best, may_gain) if math.isfinite(cutoff_kw) else None
            *_, lowest, highest = heapq.heappop(waiting)
            z, merit_kw = self._relaxed(lowest, highest)
            if math.isnan(merit_kw):
                return None
            if merit_kw >= cutoff_kw:
                continue
            move, may_gain = z[:count] - z[count : 2 * count], True
            fraction = np.abs(move - np.rint(move))
            if fraction[k := fraction.argmax()] < _WHOLE:
                dispatch = self._start.dispatch + self._placed[count:] @ z
                best, cutoff_kw = Controls(allowed.previous + np.rint(move), dispatch), merit_kw - gap_kw
                continue
            below, above = highest.copy(), lowest.copy()
            below[k], above[k] = math.floor(move[k]), math.ceil(move[k])
            heapq.heappush(waiting, (merit_kw, 2 * number, lowest, below))
            heapq.heappush(waiting, (merit_kw, 2 * number + 1, above, highest))
        return None

    def _relaxed(self, lowest: Array, highest: Array) -> tuple[Floats, float]:
        moves = slice(2 * self._count)
        self._lowest[moves] = np.maximum(np.concatenate([lowest, -highest]), 0)
        self._highest[moves] = np.maximum(np.concatenate([highest, -lowest]), 0) + ROUNDING
        z, _, flag, _ = daqp.solve(self._hessian, self._cost, self._rows, self._highest, self._lowest)
        if flag != _SOLVED:
            return z, math.inf if flag == _INFEASIBLE else math.nan
        return z, self._start_kw + self._unit_kw * float((self._cost + self._hessian @ z / 2) @ z)
