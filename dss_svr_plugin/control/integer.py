"""Whole tap positions for one interval or many: a mixed-integer linear program, on HiGHS."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse

from ..grid.arrays import Array, Floats, Ints
from .continuous import MILLI
from .stage import GROUP_SHARE, Stage
from .wear import Window

_MOST_ROUNDS = 8
_CURVED_DIRECTIONS = 8
_TANGENTS = np.outer([1, -1], [0.6, 0.3, 0.15, 0.06]).ravel()  # as shares of a direction's range
# A count of nodes, not of seconds, so that a run gives the same taps on any machine load.
_OPTIONS = {
    "output_flag": False,
    "mip_rel_gap": 0.0,
    "mip_max_nodes": 300,
    # These problems are small and start from a good guess, so heuristics and cuts only cost time.
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_detect_symmetry": False,
    "mip_pscost_minreliable": 0,
    "mip_allow_restart": False,
}


@dataclass(frozen=True, eq=False)
class Span:
    """Intervals that share one setting of the taps. Each stage stands for `weight` of them."""

    stages: Sequence[Stage]
    weight: float
    window: Window  # only the first span's `previous` is used
    most_move: float = math.inf
    day: int = 0


class _Model:
    def __init__(self) -> None:
        self._columns: list[Array] = []
        self._entries: list[Array] = []
        self._ceilings: list[Array] = []
        self._width = self._height = 0

    def variables(
        self, cost: Array, lowest: Array | float, highest: Array | float, whole: bool = False
    ) -> Ints:
        self._columns.append(np.array(np.broadcast_arrays(cost, lowest, highest, whole), dtype=float))
        self._width += len(cost)
        return np.arange(self._width - len(cost), self._width)

    def at_most(self, terms: Sequence[tuple[Array, Ints]], ceilings: Array) -> None:
        """Σ matrix·x[columns] ≤ ceilings"""
        for matrix, columns in terms:
            i, j = np.nonzero(np.abs(matrix) > 1e-9)
            self._entries.append(np.array([i + self._height, columns[j], matrix[i, j]]))
        self._ceilings.append(ceilings)
        self._height += len(ceilings)

    def solve(self, start: tuple[Ints, Array], gap: float) -> Floats | None:
        cost, lowest, highest, whole = np.hstack(self._columns)
        rows, columns, values = np.hstack(self._entries)
        matrix = sparse.csc_array(
            (values, (rows.astype(int), columns.astype(int))), shape=(self._height, self._width)
        )
        lp = highspy.HighsLp()
        lp.num_col_, lp.num_row_ = self._width, self._height
        lp.col_cost_, lp.col_lower_, lp.col_upper_ = cost, lowest, highest
        lp.row_lower_, lp.row_upper_ = np.full(self._height, -np.inf), np.concatenate(self._ceilings)
        lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = (
            matrix.indptr,
            matrix.indices,
            matrix.data,
        )
        lp.integrality_ = [highspy.HighsVarType(int(kind)) for kind in whole]
        highs = highspy.Highs()
        for name, value in (_OPTIONS | {"mip_abs_gap": gap}).items():
            highs.setOptionValue(name, value)
        highs.passModel(lp)
        highs.setSolution(len(start[0]), start[0].astype(np.int32), start[1].astype(float))
        highs.run()
        found = highs.getSolution()
        return np.array(found.col_value) if found.value_valid else None


def best_taps(
    spans: Sequence[Span], start: Array, gap_kw: float, budgets: dict[int, Floats] | None = None
) -> list[list[Floats]] | None:
    """x for each span's stages, within `gap_kw` of the best. `start` is a guess of the taps, by span.

    `budgets` holds the operations that each gang has left, by day.
    """
    found = None
    for _ in range(_MOST_ROUNDS):
        answer = _solve_working(spans, start, gap_kw, budgets or {})
        if answer is None:
            break
        found, start = answer, np.array([xs[0][: start.shape[1]] for xs in answer])
        broken = [
            stage.admit(x)
            for span, xs in zip(spans, found, strict=True)
            for stage, x in zip(span.stages, xs, strict=True)
        ]
        if not any(broken):
            break
    return found


def _solve_working(
    spans: Sequence[Span], start: Array, gap_kw: float, budgets: dict[int, Floats]
) -> list[list[Floats]] | None:
    model, gangs = _Model(), start.shape[1]
    unit_kw, same = spans[0].stages[0].goal.size_kw / MILLI, np.eye(gangs)
    before = model.variables(np.zeros(gangs), spans[0].window.previous, spans[0].window.previous)
    taps, operations, columns = [], [], []
    for span in spans:
        window = span.window
        cost_kw = span.weight * np.sum([stage.gradient_kw[:gangs] for stage in span.stages], axis=0)
        now = model.variables(cost_kw / unit_kw, window.lowest, window.highest, whole=True)
        moved = model.variables(window.price_kw / unit_kw, 0, span.most_move)
        for sign in (1, -1):
            model.at_most([(sign * same, now), (-sign * same, before), (-same, moved)], np.zeros(gangs))
        columns.append([_add_stage(model, stage, now, span.weight / unit_kw) for stage in span.stages])
        taps.append(before := now)
        operations.append(moved)
    for day, left in budgets.items():
        model.at_most(
            [(same, moved) for span, moved in zip(spans, operations, strict=True) if span.day == day], left
        )

    x = model.solve((np.concatenate(taps), start.ravel()), gap_kw / unit_kw)
    if x is None:
        return None
    x[np.concatenate(taps)] = np.rint(x[np.concatenate(taps)])
    return [[x[own] for own in stages] for stages in columns]


def _add_stage(model: _Model, stage: Stage, taps: Ints, weight: float) -> Ints:
    dg = model.variables(weight * stage.gradient_kw[stage.gangs :], stage.dg_lowest, stage.dg_highest)
    x, (slopes, room, group) = np.concatenate([taps, dg]), stage.rows()
    penalty, groups = weight * stage.goal.penalty_kw_per_pu / MILLI, np.eye(group.max(initial=-1) + 1)
    excess = model.variables(np.full(len(groups), GROUP_SHARE * penalty), 0, np.inf)
    worst = model.variables(np.array([penalty]), 0, np.inf)
    model.at_most([(MILLI * slopes, x), (-groups[group], excess)], MILLI * room)
    model.at_most([(groups, excess), (-np.ones((len(groups), 1)), worst)], np.zeros(len(groups)))
    if not stage.dg_can_move:
        return x
    capability, most = stage.capability
    model.at_most([(capability, dg)], most + 1e-9)

    # HiGHS has no integer QP, so the losses' curvature enters as tangents along its main directions.
    width = stage.dg_highest - stage.dg_lowest
    values, vectors = np.linalg.eigh(stage.curvature_kw)
    reach = width @ np.abs(vectors)
    for k in np.argsort(-values * reach**2)[:_CURVED_DIRECTIONS]:
        if weight * values[k] * reach[k] ** 2 > 1e-2 * weight * stage.goal.size_kw / MILLI:
            touch = reach[k] * _TANGENTS
            slope, loss = weight * values[k] * touch, model.variables(np.ones(1), 0, np.inf)
            ceilings = slope * (touch / 2 + vectors[:, k] @ stage.origin[stage.gangs :])
            model.at_most([(np.outer(slope, vectors[:, k]), dg), (-np.ones((len(touch), 1)), loss)], ceilings)
    return x
