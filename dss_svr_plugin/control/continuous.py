"""A stage's best continuous move: a small quadratic program, on Clarabel."""

from dataclasses import replace

import clarabel
import numpy as np
from scipy import sparse

from ..grid.arrays import Array, Floats
from .stage import GROUP_SHARE, Stage
from .wear import Window

MILLI = 1e3  # the solvers see thousandths of a pu, and of the feeder's size
_MARGIN_PU = 2e-5  # DG aims this far inside the limits, so that the model's error does not cross them
_MOST_ROUNDS = 12
_MOST_BRANCHINGS = 3
_FEW_CONTROLS = 60


def best_dispatch(stage: Stage, gang_taps: Array) -> tuple[Floats, Floats]:
    """x with the taps held, and the merit's slope by each tap once DG has answered."""
    x = np.concatenate([gang_taps, stage.dg_centre])
    if not stage.dg_can_move:
        return x, stage.gradient_kw[: stage.gangs]
    return _solve(stage, x, None)


def best_fractional_taps(stage: Stage, window: Window) -> Floats:
    """x with positions that need not be whole, which no integer move can beat."""
    start = np.clip(stage.origin[: stage.gangs], window.lowest, window.highest)
    return _solve(stage, np.concatenate([start, stage.dg_centre]), window)[0]


def rules_out_whole_taps(stage: Stage, window: Window, fractional: Floats, merit_kw: float) -> bool:
    """Whether a few rounds of branching show that no whole positions get below `merit_kw`.

    A standing schedule is often part of a position from a limit, and this settles that quicker than HiGHS.
    """
    if len(stage.origin) > _FEW_CONTROLS:
        return False
    open_nodes = [(window, fractional)]
    for _ in range(_MOST_BRANCHINGS):
        node, x = open_nodes.pop()
        astray = np.abs(x - np.rint(x))[: stage.gangs]
        if astray.max() < 1e-3 or (astray > 1e-3).sum() > _MOST_BRANCHINGS:
            return False
        branched = np.arange(stage.gangs) == astray.argmax()
        below = np.floor(x[: stage.gangs]).astype(np.int64)
        for half in (
            replace(node, highest=np.where(branched, below, node.highest)),
            replace(node, lowest=np.where(branched, below + 1, node.lowest)),
        ):
            x = best_fractional_taps(stage, half)
            if stage.predicted_merit_kw(x) + window.cost_kw(x[: stage.gangs]) < merit_kw:
                open_nodes.append((half, x))
        if not open_nodes:
            return True
    return False


def _solve(stage: Stage, start: Floats, window: Window | None) -> tuple[Floats, Floats]:
    for _ in range(_MOST_ROUNDS):
        x, tap_slopes_kw = _solve_working(stage, start, window)
        if not stage.admit(x):
            break
    return x, tap_slopes_kw


def _solve_working(stage: Stage, start: Floats, window: Window | None) -> tuple[Floats, Floats]:
    """Variables: the move from `start`; each gang's operations; each group's excess, and the worst."""
    gangs, unit_kw = stage.gangs, stage.goal.size_kw / MILLI
    taps = (window.lowest, window.highest) if window else (start[:gangs], start[:gangs])
    lowest, highest = (
        np.append(taps[0], stage.dg_lowest) - start,
        np.append(taps[1], stage.dg_highest) - start,
    )
    free = np.flatnonzero(highest - lowest > 1e-7)
    slopes, room, group = stage.rows()
    capability, most = stage.capability
    counts = [len(free), gangs if window else 0, group.max(initial=-1) + 1, 1]
    move, operations, excess, worst = np.split(np.eye(sum(counts)), np.cumsum(counts)[:-1])
    x = np.eye(len(start))[:, free] @ move
    rows = [
        (MILLI * slopes @ x - excess[group], MILLI * (room - slopes @ start - (0 if window else _MARGIN_PU))),
        (capability @ x[gangs:], most - capability @ start[gangs:] + 1e-9),
        (move, highest[free]),
        (-move, -lowest[free]),
        (excess - worst, np.zeros(len(excess))),
        (-excess, np.zeros(len(excess))),
        (-worst, np.zeros(1)),
    ]
    gradient_kw = stage.gradient_kw + np.append(
        np.zeros(gangs), stage.curvature_kw @ (start - stage.origin)[gangs:]
    )
    cost_kw = gradient_kw @ x + stage.goal.penalty_kw_per_pu / MILLI * (
        worst[0] + GROUP_SHARE * excess.sum(axis=0)
    )
    if window:
        away = start[:gangs] - window.previous
        rows += [(x[:gangs] - operations, -away), (-x[:gangs] - operations, away)]
        cost_kw += window.price_kw @ operations

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.direct_solve_method = "qdldl" if len(free) <= _FEW_CONTROLS else "faer"  # the Hessian is dense
    matrix, bounds = np.vstack([a for a, _ in rows]), np.concatenate([b for _, b in rows])
    hessian = np.triu(x[gangs:].T @ stage.curvature_kw @ x[gangs:]) / unit_kw
    cones = [clarabel.NonnegativeConeT(len(bounds))]
    found = clarabel.DefaultSolver(
        _sparse(hessian), cost_kw / unit_kw, _sparse(matrix), bounds, cones, settings
    ).solve()
    answer = np.array(found.x)
    if not np.isfinite(answer).all():
        return start, stage.gradient_kw[:gangs]
    # Even an unfinished answer is worth trying, as OpenDSS judges it.
    tap_slopes_kw = (
        stage.gradient_kw[:gangs] + MILLI * unit_kw * np.array(found.z[: len(room)]) @ slopes[:, :gangs]
    )
    return start + np.clip(x @ answer, np.minimum(lowest, 0), np.maximum(highest, 0)), tap_slopes_kw


def _sparse(matrix: Floats) -> sparse.csc_array:
    """Several times quicker than scipy's own conversion at this size."""
    columns, rows = np.nonzero(matrix.T)
    pointers = np.searchsorted(columns, np.arange(matrix.shape[1] + 1))
    return sparse.csc_array((matrix[rows, columns], rows, pointers), shape=matrix.shape)
