"""Where the limits cannot all be held: which to concede, so that the violation is the least severe."""

import numpy as np

from ...grid.arrays import Bools, Ints
from ...grid.limits import LIMIT_SLACK_PU, NODE_CHARGE_PU, SEVERITY_WEIGHTS, breaks, severity_pu
from .controls import Controls, PositionRange
from .integer import add_dispatch
from .linear_model import MILLI, LinearModel
from .milp import Milp
from .moves import small_moves

_RANKS = np.unique(np.rint(1.45 ** np.arange(36)).astype(np.int64)) - 1  # every one at first, then fewer
_FEW_ROWS = 200  # up to this many, every limit stands for itself
_FAR_PU = 0.1  # no healthy node further than this from its limit is worth giving up
_WHOLE_RANGE_PU = 0.3  # more than the controls can move a voltage
_MODEL_ERROR_PU = 0.005  # the model's error over the whole range of the taps
_NODES_PER_OPERATION = 1e-3  # breaks ties towards the present positions
_GAP_NODES = 0.5
_STRIDES = (1, 2, 3, 4, 8, 16, 32)  # positions; long ones get past the charge for each node that is given up
_MOST_WEIGHED = 4_000_000  # moves times rows


def beyond_reach(model: LinearModel, allowed: PositionRange) -> bool:
    """Whether some limit stays broken with every control at the end of its range that helps it most."""
    broken = breaks(model.excess)
    lowest = np.concatenate(Controls(allowed.lowest, model.dg_lowest) - model.origin)
    highest = np.concatenate(Controls(allowed.highest, model.dg_highest) - model.origin)
    slopes = np.hstack([by[broken] for by in model.slopes])
    return bool(
        (
            model.excess[broken] + np.minimum(slopes * lowest, slopes * highest).sum(axis=1) > _MODEL_ERROR_PU
        ).any()
    )


def least_severe(model: LinearModel, allowed: PositionRange) -> tuple[Controls, Bools]:
    """The controls at which the linear model's violation is the least severe, and the limits then broken.

    A group's nodes move together, so they leave their limits in the order of their excess. A few of each
    stand for the others, and one binary variable concedes all from one of those to the next. That program
    charges for each node and for its excess, and a search on the true severity then corrects its answer.
    """
    milp, count, group = Milp(), len(allowed.previous), model.merit.rows.group
    positions = milp.variables(np.zeros(count), allowed.lowest, allowed.highest, whole=True)
    moved, same = milp.variables(np.full(count, _NODES_PER_OPERATION), 0, np.inf), np.eye(count)
    for sign in (1, -1):
        milp.at_most([(sign * same, positions), (-same, moved)], sign * allowed.previous)
    dg = add_dispatch(milp, model, np.zeros(len(model.dg_centre)))
    start = Controls(allowed.nearest(model.origin.positions), model.dg_centre)
    room, at_start = model.slopes.times(model.origin) - model.excess, model.predicted_excess(start)
    guess, tiers = [(positions, start.positions)], []
    for number in np.unique(group):
        rows: Ints = np.flatnonzero(group == number)
        rows = rows[np.argsort(-at_start[rows], kind="stable")]
        ranks = (
            np.arange(len(rows)) if len(group) <= _FEW_ROWS else _RANKS[: np.searchsorted(_RANKS, len(rows))]
        )
        ranks = ranks[: np.count_nonzero(at_start[rows[ranks]] > -_FAR_PU) + 1]
        chosen, sizes = rows[ranks], np.diff(ranks, append=len(rows))
        gained_pu = np.append(-np.diff(at_start[chosen]), _WHOLE_RANGE_PU + max(at_start[chosen[-1]], 0))
        nodes = sizes * SEVERITY_WEIGHTS[model.merit.rows.kind[rows[0]]]
        given = milp.variables(nodes, 0, 1, whole=True)
        outside = milp.variables(nodes / (MILLI * NODE_CHARGE_PU), 0, np.inf)
        terms = [(MILLI * by[chosen], x) for by, x in zip(model.slopes, (positions, dg), strict=True)]
        gained = MILLI * np.triu(np.tile(gained_pu, (len(ranks), 1)))
        milp.at_most([*terms, (-gained, given)], MILLI * room[chosen])
        milp.at_most([*terms, (-np.eye(len(ranks)), outside)], MILLI * room[chosen])
        milp.at_most([(np.diff(np.eye(len(ranks)), axis=0), given)], np.zeros(len(ranks) - 1))
        guess.append((given, at_start[chosen] > 0))
        tiers.append((rows, sizes, given))
    columns, values = (np.concatenate(part) for part in zip(*guess, strict=True))
    found = milp.solve((columns, values), _GAP_NODES)
    if found is None:
        x = _weighed_exactly(model, allowed, start)
        return x, breaks(model.predicted_excess(x))
    x, conceded = Controls(np.rint(found[positions]), found[dg]), np.zeros(len(group), dtype=bool)
    for rows, sizes, given in tiers:
        conceded[rows[: sizes[found[given] > 0.5].sum()]] = True
    weighed = _weighed_exactly(model, allowed, x)
    excess = model.predicted_excess(weighed)
    return (x, conceded & (excess > 0)) if weighed is x else (weighed, breaks(excess))


def _weighed_exactly(model: LinearModel, allowed: PositionRange, x: Controls) -> Controls:
    """Move the positions for as long as that lessens the severity of all the rows."""
    excess, slopes, rows = model.predicted_excess(x), model.slopes.positions, model.merit.rows
    if not len(x.positions) or not breaks(excess).any():
        return x
    small = small_moves(slopes[rows.worst_rows(excess)])
    strides = np.vstack([stride * small for stride in _STRIDES])
    for _ in range(len(x.positions) + len(_STRIDES)):
        moves = allowed.nearest(x.positions + strides) - x.positions
        near = excess + np.abs(slopes) @ np.abs(moves).max(axis=0) > 0
        moves, kind = moves[: _MOST_WEIGHED // max(near.sum(), 1)], rows.kind[near]
        severities_pu = severity_pu(excess[near] + moves @ slopes[near].T, kind)
        if severities_pu.min() > severity_pu(excess[near], kind) - LIMIT_SLACK_PU:
            break
        x = x._replace(positions=x.positions + moves[severities_pu.argmin()])
        excess = model.predicted_excess(x)
    return x
