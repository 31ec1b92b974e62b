"""A program at given parameters, as cvxpy's variable and constraints. Runs never import this."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ...grid.arrays import Floats
from .cones import Cone, height, packing
from .solvers import ConicProblem

# The variable counts hundredths. In whole units, a cost in kW has multipliers so large that Clarabel's
# default regularisation keeps it from its default tolerances.
_UNIT = 1e-2
# Clarabel often stalls just short of its default gap of 1e-8, and cvxpy then warns of an inaccurate solution.
_CLARABEL_GAPS = {"tol_gap_rel": 1e-6, "tol_gap_abs": 1e-3}


class _Problem(cp.Problem):
    def solve(self, *args: Any, **options: Any) -> Any:
        if not args and options.keys().isdisjoint(("solver", "solver_path", "method")):
            options["solver"] = "CLARABEL"  # cvxpy would choose an installed MOSEK, even with no licence
        if str(args[0] if args else options.get("solver")).upper() == "CLARABEL":
            options = _CLARABEL_GAPS | options
        return super().solve(*args, **options)  # type: ignore[no-untyped-call]


class CvxpyForm:
    def __init__(self, problem: ConicProblem, theta: Floats) -> None:
        self._standard, self._theta = problem.standard, theta
        instance = problem.standard.instance(problem.form.cost, theta)
        self._x = cp.Variable(len(instance.cost), name="lifted")
        self._constraints: list[cp.Constraint] = []
        matrix, first = _UNIT * instance.matrix.tocsr(), 0
        for cone, count in instance.cones:
            rows = slice(first, first := first + count * height(cone))
            self._constraints += self._in_cones(cone, matrix[rows], instance.offset[rows])

    def _in_cones(self, cone: Cone, weights: sparse.csr_array, offset: Floats) -> list[cp.Constraint]:
        kind, order = cone
        if kind == "semidefinite":
            # One constraint each: with a stack of matrices, cvxpy warns at every solve.
            unpack, size = sparse.csr_array(packing(order).reshape(order**2, -1)), height(cone)
            each = (slice(first, first + size) for first in range(0, len(offset), size))
            entries = ((unpack @ weights[rows]) @ self._x + unpack @ offset[rows] for rows in each)
            return [flat.reshape((order, order), "F") >> 0 for flat in entries]
        values = weights @ self._x + offset
        if kind == "second order":
            vectors = values.reshape((order, len(offset) // order), "F")
            return [cp.SOC(vectors[0], vectors[1:])]
        return [values == 0 if kind == "zero" else values >= 0]

    def problem(self, cost: cp.Expression) -> cp.Problem:
        return _Problem(cp.Minimize(cost), self._constraints)

    def expression(self, row: Floats) -> cp.Expression:
        """A scalar, from its weights on the program's z."""
        constant, weights = np.split(self._standard.folded(row, self._theta), [1])
        used = np.flatnonzero(weights)
        return _UNIT * weights[used] @ self._x[used] + constant[0] if len(used) else cp.Constant(constant[0])

    def solution(self) -> Floats | None:
        """That of the last solve, after the constant 1; None where it found none."""
        return None if self._x.value is None else np.append(1.0, _UNIT * self._x.value)
