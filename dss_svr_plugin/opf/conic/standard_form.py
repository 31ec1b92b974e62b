"""A program as solvers take it, and what they give back."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from ...grid.arrays import Floats, Ints
from .cones import NONNEGATIVE, Cone, by_columns, height
from .program import ConicForm, row_scale

Progress = Callable[[int], None]  # is told the number of each iteration
_KINDS = ("zero", "nonnegative", "second order", "semidefinite")


@dataclass(frozen=True, eq=False)
class Instance:
    """Minimise cost·x with matrix·x + offset in the cones. The matrix's pattern is that of its program."""

    cost: Floats
    matrix: sparse.csc_array
    offset: Floats
    cones: list[tuple[Cone, int]]  # each with its count, in the order of `_KINDS`
    degree: int  # the duality gap of an interior point is this many times its barrier parameter
    gap: float  # a duality gap that is good enough

    def rows_by_columns(self) -> Ints:
        """The rows, for a solver that packs a lower triangle column by column."""
        order, first = np.arange(len(self.offset)), 0
        for cone, count in self.cones:
            rows = order[first : (first := first + count * height(cone))].reshape(count, -1)
            if cone[0] == "semidefinite":
                rows[:] = rows[:, by_columns(cone[1])]
        return order


class SolverStatus(Enum):
    SOLVED = "solved"
    INACCURATE = "stopped short of its tolerances"  # what its last iterate is worth is measured
    INFEASIBLE = "found the problem infeasible"
    NEARLY_INFEASIBLE = "found the problem infeasible, to a reduced accuracy"
    FAILED = "failed"


@dataclass(frozen=True, eq=False)
class SolverAnswer:
    status: SolverStatus
    detail: str  # in the solver's own words
    x: Floats | None = None
    duals: Floats | None = None  # by row, such that the Lagrangian is cost·x − duals·(matrix·x + offset)


class Backend(Protocol):
    def solve(self, instance: Instance, settings: dict[str, Any], progress: Progress) -> SolverAnswer:
        """What `progress` raises stops the solve, and is passed on."""


class StandardForm:
    def __init__(self, form: ConicForm) -> None:
        self._form = form
        plain, width = len(form.lowest), len(form.cost)
        parts = {cone: [rows] for cone, rows in form.rows.items()}
        parts[NONNEGATIVE] = [*parts.get(NONNEGATIVE, ()), *_limits(form)]
        for size, blocks in form.blocks.items():
            if size > 2:
                own = sparse.eye_array(width, format="csr")[blocks.columns.ravel()]
                parts.setdefault(("semidefinite", 2 * size - 1), []).append(own)
        self.cones: list[tuple[Cone, int]] = []
        self._places: dict[Cone, slice] = {}
        stacked: list[sparse.csr_array] = []
        first = 0
        for cone in sorted(parts, key=lambda cone: (_KINDS.index(cone[0]), cone[1])):
            if rows := sum(part.shape[0] for part in parts[cone]):
                self.cones.append((cone, rows // height(cone)))
                stacked += parts[cone]
            if cone in form.rows:
                self._places[cone] = slice(first, first + form.rows[cone].shape[0])
            first += rows

        # Each entry of [offset, matrix] is a weighted sum of [1, θ].
        entries = sparse.vstack(stacked, format="coo")
        self._column = np.append(np.arange(plain), form.factor)
        self._source = np.append(np.zeros(plain, dtype=np.int64), 1 + np.arange(len(form.parameter)))
        cells, self._cell = np.unique(self._column[entries.col] * first + entries.row, return_inverse=True)
        self._weights, self._entry_source = entries.data, self._source[entries.col]
        self._pattern = cells % first, np.searchsorted(cells, np.arange(plain + 1) * first)
        self._shape = first, plain
        each = {"zero": 0, "nonnegative": 1, "second order": 1}
        self.degree = sum(count * each.get(kind, order) for (kind, order), count in self.cones)

    def instance(self, cost: Floats, theta: Floats, gap: float = 0.0) -> Instance:
        values = np.append(1.0, theta[self._form.parameter])
        data = np.bincount(self._cell, self._weights * values[self._entry_source])
        whole = sparse.csc_array((data, *self._pattern), shape=self._shape)
        offset = whole[:, :1].toarray().ravel()
        return Instance(self.folded(cost, theta)[1:], whole[:, 1:], offset, self.cones, self.degree, gap)

    def folded(self, row: Floats, theta: Floats) -> Floats:
        """Weights on z, as weights on [1, x]."""
        values = np.append(1.0, theta[self._form.parameter])
        return np.bincount(self._column, row * values[self._source]).astype(np.float64)

    def by_cone(self, duals: Floats) -> dict[Cone, Floats]:
        """Those of the program's own rows. A certificate has no use for those of limits and blocks."""
        return {cone: duals[place] for cone, place in self._places.items()}


def _limits(form: ConicForm) -> list[sparse.csr_array]:
    rows = []
    for imposed, ends, sign in zip(form.imposed, (form.lowest, form.highest), (1, -1), strict=True):
        columns = np.flatnonzero(imposed)
        scale, row = sign * row_scale((form.highest - form.lowest)[columns]), np.arange(len(columns))
        entries = np.append(scale, -scale * ends[columns]), (np.tile(row, 2), np.append(columns, 0 * columns))
        rows.append(sparse.csr_array(entries, shape=(len(columns), len(form.cost))))
    return rows
