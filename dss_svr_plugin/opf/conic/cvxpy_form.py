"""A program at given parameters, as cvxpy's variable and constraints. Runs never import this."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from ...grid.arrays import Floats
from .cones import height, packing
from .solvers import ConicProblem


class CvxpyForm:
    def __init__(self, problem: ConicProblem, theta: Floats) -> None:
        self._standard, self._theta = problem.standard, theta
        instance = problem.standard.instance(problem.form.cost, theta)
        self._x = cp.Variable(len(instance.cost), name="lifted")
        self.constraints: list[cp.Constraint] = []
        matrix, first = instance.matrix.tocsr(), 0
        for cone, count in instance.cones:
            (kind, order), rows = cone, slice(first, first := first + count * height(cone))
            weights, offset = matrix[rows], instance.offset[rows]
            if kind == "semidefinite":
                unpack = sparse.kron(sparse.eye_array(count), packing(order).reshape(order**2, -1), "csr")
                unpack.eliminate_zeros()
                stack = cp.reshape((unpack @ weights) @ self._x + unpack @ offset, (count, order, order), "C")
                self.constraints.append(stack >> 0)
            elif kind == "second order":
                vectors = cp.reshape(weights @ self._x + offset, (order, count), "F")
                self.constraints.append(cp.SOC(vectors[0], vectors[1:]))
            else:
                values = weights @ self._x + offset
                self.constraints.append(values == 0 if kind == "zero" else values >= 0)

    def expression(self, row: Floats) -> cp.Expression:
        """A scalar, from its weights on the program's z."""
        weights = self._standard.folded(row, self._theta)
        used = np.flatnonzero(weights[1:])
        return weights[1:][used] @ self._x[used] + weights[0] if len(used) else cp.Constant(weights[0])

    def solution(self) -> Floats | None:
        """That of the last solve, after the constant 1; None where it found none."""
        return None if self._x.value is None else np.append(1.0, self._x.value)
