"""Any set-points that hold the limits, for a caller that asks only whether there are some."""

from dataclasses import replace
from enum import Enum, auto

import numpy as np

from ...grid.limits import LIMIT_SLACK_PU
from ...grid.state import OperatingPoint
from . import dense
from .best_move import held
from .controls import Controls, PositionRange
from .linear_model import LinearModel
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
        if not (dense.suits(model) and dense.can_branch(model)):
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
    return found.x if found else None
