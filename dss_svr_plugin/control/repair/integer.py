"""Whole positions for one interval or many, as a mixed-integer linear program."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...grid.arrays import Array, Floats, Ints
from ...grid.limits import NODE_CHARGE_PU
from .controls import Controls, PositionRange
from .linear_model import MILLI, ROUNDING, LinearModel
from .milp import Milp

_MOST_ROUNDS = 8
_CURVED_DIRECTIONS = 8
_FLAT_SHARE = 1e-5  # of the power base: a direction that adds less to the losses counts as straight
_TANGENTS = np.outer([1, -1], [0.6, 0.3, 0.15, 0.06]).ravel()  # as shares of a direction's range


@dataclass(frozen=True, eq=False)
class Period:
    """Intervals that share one setting of the positions. Each model stands for `weight` of them."""

    models: Sequence[LinearModel]
    weight: float
    allowed: PositionRange  # only the first period's `previous` is used
    most_move: Floats | float = math.inf
    day: int = 0


def best_positions(
    periods: Sequence[Period], start: Array, gap_kw: float, budgets: dict[int, Floats] | None = None
) -> list[list[Controls]] | None:
    """The controls for each period's models, within `gap_kw` of the best. `start` guesses the positions.

    `budgets` holds the operations that each position has left, by day.
    """
    found = None
    for _ in range(_MOST_ROUNDS):
        answer = _solve_working(periods, start, gap_kw, budgets or {})
        if answer is None:
            break
        found, start = answer, np.array([xs[0].positions for xs in answer])
        broken = [
            model.admit(x) | _add_tangent(model, x, gap_kw)
            for period, xs in zip(periods, found, strict=True)
            for model, x in zip(period.models, xs, strict=True)
        ]
        if not any(broken):
            break
    return found


class Horizon(NamedTuple):
    """The periods as one program, in thousandths of the power base, and where its variables are."""

    milp: Milp
    positions: list[Ints]  # by period
    dispatch: list[list[Ints]]  # by period and model

    def controls(self, x: Floats) -> list[list[Controls]]:
        pairs = zip(self.positions, self.dispatch, strict=True)
        return [[Controls(x[now], x[dg]) for dg in own] for now, own in pairs]


def _solve_working(
    periods: Sequence[Period], start: Array, gap_kw: float, budgets: dict[int, Floats]
) -> list[list[Controls]] | None:
    horizon, unit_kw = horizon_of(periods, budgets, convex=False), periods[0].models[0].merit.base_kw / MILLI
    positions = np.concatenate(horizon.positions)
    x = horizon.milp.solve((positions, start.ravel()), gap_kw / unit_kw)
    if x is None:
        return None
    x[positions] = np.rint(x[positions])
    return horizon.controls(x)


def horizon_of(periods: Sequence[Period], budgets: dict[int, Floats], convex: bool) -> Horizon:
    """One that is `convex` has the losses' exact curvature, for a solver that takes no whole numbers."""
    milp, count = Milp(), len(periods[0].allowed.previous)
    unit_kw, same = periods[0].models[0].merit.base_kw / MILLI, np.eye(count)
    before = milp.variables(np.zeros(count), periods[0].allowed.previous, periods[0].allowed.previous)
    positions, operations, columns = [], [], []
    for period in periods:
        allowed = period.allowed
        cost_kw = period.weight * np.sum([model.gradient_kw.positions for model in period.models], axis=0)
        now = milp.variables(cost_kw / unit_kw, allowed.lowest, allowed.highest, whole=True)
        moved = milp.variables(allowed.price_kw / unit_kw, 0, period.most_move)
        for sign in (1, -1):
            milp.at_most([(sign * same, now), (-sign * same, before), (-same, moved)], np.zeros(count))
        columns.append([_add_interval(milp, m, now, period.weight / unit_kw, convex) for m in period.models])
        positions.append(before := now)
        operations.append(moved)
    for day, left in budgets.items():
        milp.at_most(
            [(same, moved) for period, moved in zip(periods, operations, strict=True) if period.day == day],
            left,
        )

    return Horizon(milp, positions, columns)


def _add_tangent(model: LinearModel, x: Controls, gap_kw: float) -> bool:
    """Where a capacitor has switched, the fixed tangents may understate the losses. Say if one was added."""
    move, banks = np.concatenate(x - model.origin), slice(len(model.merit.scope.gangs), len(x.positions))
    known = any(np.array_equal(at[banks], move[banks]) for at in model.tangents_at)
    if known or not move[banks].any() or model.bend_kw(move) < gap_kw:
        return False
    model.tangents_at.append(move)
    return True


def add_dispatch(milp: Milp, model: LinearModel, cost: Floats) -> Ints:
    dg = milp.variables(cost, model.dg_lowest, model.dg_highest)
    if model.dg_can_move:
        capability, most = model.capability
        milp.at_most([(capability, dg)], most + ROUNDING)
    return dg


def _add_interval(milp: Milp, model: LinearModel, positions: Ints, weight: float, convex: bool) -> Ints:
    dg = add_dispatch(milp, model, weight * model.gradient_kw.dispatch)
    slopes, room, group = model.rows()
    groups, group = np.unique(group, return_inverse=True)
    (weights_kw, held), same = model.merit.weights_kw_per_pu(groups), np.eye(len(groups))
    penalised = milp.variables(weight * weights_kw / MILLI, 0, np.inf)
    excess, worst = penalised[:-1], penalised[-1:]
    terms = [(MILLI * slopes.positions, positions), (MILLI * slopes.dispatch, dg), (-same[group], excess)]
    milp.at_most(terms, MILLI * room)
    milp.at_most([(same[held], excess), (-np.ones((held.sum(), 1)), worst)], np.zeros(held.sum()))
    if convex:
        milp.bend(weight * model.curvature_kw, np.concatenate([positions, dg]), np.concatenate(model.origin))
        # As in the severity of a violation: where there must be one, it is spread thin.
        milp.bend(weight * weights_kw[None, -1:] / NODE_CHARGE_PU / MILLI**2, worst, np.zeros(1))
    elif model.dg_can_move or len(model.merit.scope.capacitors):
        _add_losses(milp, model, np.concatenate([positions, dg]), weight)
    return dg


def _add_losses(milp: Milp, model: LinearModel, x: Ints, weight: float) -> None:
    """HiGHS has no integer QP, so the losses' curvature enters as tangents along its main directions."""
    lowest, highest = model.merit.scope.position_range
    width = np.concatenate([highest - lowest, model.dg_highest - model.dg_lowest])
    origin, (values, vectors) = np.concatenate(model.origin), np.linalg.eigh(model.curvature_kw)
    extent, losses = width @ np.abs(vectors), [milp.variables(np.ones(1), 0, np.inf)]
    for k in np.argsort(-values * extent**2)[:_CURVED_DIRECTIONS]:
        if values[k] * extent[k] ** 2 > _FLAT_SHARE * model.merit.base_kw:
            touch = extent[k] * _TANGENTS
            slope, loss = weight * values[k] * touch, milp.variables(np.ones(1), 0, np.inf)
            ceilings = slope * (touch / 2 + vectors[:, k] @ origin)
            milp.at_most([(np.outer(slope, vectors[:, k]), x), (-np.ones((len(touch), 1)), loss)], ceilings)
            losses.append(loss)
    for move in model.tangents_at:
        slope = weight * model.curvature_kw @ move
        terms = [(slope[None], x), (-np.ones((1, len(losses))), np.concatenate(losses))]
        milp.at_most(terms, np.array([slope @ (origin + move / 2)]))
