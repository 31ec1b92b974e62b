"""Any set-points that hold the limits, for a caller that asks only whether there are some."""

from dataclasses import replace
from enum import Enum, auto

import numpy as np

from ...grid.limits import LIMIT_SLACK_PU
from ...grid.state import OperatingPoint
from . import dense
from .best_move import held
from .controls import Controls, PositionRange
from .integer import add_dispatch
from .linear_model import MILLI, MOST_ROUNDS, LinearModel
from .milp import Milp
from .search import Repair

_MOST_MOVES = 6  # each corrects the linear model's error in the last
_USED_SLACK_PU = 0.8 * LIMIT_SLACK_PU  # a node beside a source at its limit can be no further in
_FAR_PU = 0.005  # a violation that takes so long a move that the model may wrongly see no way
_ERROR_SHARE = 0.1  # of such a violation
_ANY_COST_KW = 1e12


class Effort(Enum):
    """How far repair goes at a step whose limits are hard to hold."""

    FULL = auto()  # a violation that cannot be avoided is made as small as it can be
    HOLDING = auto()  # it holds just the steps that FULL holds, and leaves the others as it finds them
    FEASIBILITY = auto()  # it takes any set-points that hold, whatever they cost, and may miss some


def any_holding(repair: Repair, start: OperatingPoint) -> OperatingPoint | None:
    """Give a flow that holds, or else `start`. None where there are too many controls for the dense solver.

    It stops where the linear model holds nowhere, which is when a full repair begins to take long.
    """
    merit, point = repair.merit, start
    for _ in range(_MOST_MOVES):
        if merit.holds(point) or not point.converged:
            break
        model = LinearModel(replace(merit, reserve_pu=-_USED_SLACK_PU), point)
        if not dense.suits(model):
            return None
        if (x := _nearest_holding(model, repair.allowed)) is None and model.excess.max() > _FAR_PU:
            model = LinearModel(replace(merit, reserve_pu=-_ERROR_SHARE * model.excess.max()), point)
            x = _nearest_holding(model, repair.allowed)
        if x is None:
            break
        point = repair.circuit.attempt(model.setpoints(x))
    return point if merit.holds(point) else start


def _nearest_holding(model: LinearModel, allowed: PositionRange) -> Controls | None:
    """The model is the most exact near its own positions, so the moves from those alone are priced."""
    positions = model.origin.positions
    if (kept := held(model, positions)) or not len(positions):
        return kept[0] if kept else None
    near = replace(allowed, previous=positions, price_kw=np.full(len(positions), model.merit.base_kw))
    found = dense.whole_positions(model, near, _ANY_COST_KW, _ANY_COST_KW)
    return found.x if found else _by_milp(model, allowed)


def _by_milp(model: LinearModel, allowed: PositionRange) -> Controls | None:
    """Where the dense solver has too many controls, or so little room that it runs out of nodes."""
    start = model.origin.positions
    for _ in range(MOST_ROUNDS):
        milp, (slopes, room, _), same = Milp(), model.rows(), np.eye(len(start))
        positions = milp.variables(0 * start, allowed.lowest, allowed.highest, whole=True)
        moved = milp.variables(np.ones(len(start)), 0, np.inf)
        for sign in (1, -1):
            milp.at_most([(sign * same, positions), (-same, moved)], sign * start)
        dg = add_dispatch(milp, model, 0 * model.dg_centre)
        milp.at_most([(MILLI * slopes.positions, positions), (MILLI * slopes.dispatch, dg)], MILLI * room)
        if (found := milp.solve((positions[:0], start[:0]), _ANY_COST_KW)) is None:
            return None
        if not model.admit(x := Controls(np.rint(found[positions]), found[dg])):
            return x
    return None
