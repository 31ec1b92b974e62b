"""The cones of a program, and symmetric matrices packed as vectors."""

from functools import cache
from typing import Literal

import numpy as np

from ...grid.arrays import Array, Floats, Ints

Cone = tuple[Literal["zero", "nonnegative", "second order", "semidefinite"], int]  # with its order
ZERO: Cone = ("zero", 1)
NONNEGATIVE: Cone = ("nonnegative", 1)


def height(cone: Cone) -> int:
    """The rows that one such cone takes."""
    kind, order = cone
    return order * (order + 1) // 2 if kind == "semidefinite" else order


@cache
def packing(order: int) -> Floats:
    """(order, order, entries): an orthonormal basis, over the lower triangle row by row."""
    i, j = np.tril_indices(order)
    basis = np.zeros((order, order, len(i)))
    basis[i, j, np.arange(len(i))] = basis[j, i, np.arange(len(i))] = np.where(i == j, 1, np.sqrt(0.5))
    return basis


@cache
def by_columns(order: int) -> Ints:
    """The packed entries in the order of the lower triangle's columns."""
    return np.lexsort(np.tril_indices(order))


def unpack(packed: Array, order: int) -> Floats:
    """A stack of matrices."""
    basis = packing(order).reshape(order * order, -1)
    return np.asarray(packed.reshape(-1, basis.shape[1]) @ basis.T).reshape(-1, order, order)


def into_dual_cone(cone: Cone, multipliers: Floats) -> Floats:
    """Mend what rounding, or an unfinished solve, has left outside it."""
    kind, order = cone
    if kind == "nonnegative":
        return np.maximum(multipliers, 0)
    if kind == "second order":
        rows = multipliers.reshape(-1, order).copy()
        rows[:, 0] = np.maximum(rows[:, 0], np.linalg.norm(rows[:, 1:], axis=1))
        return rows.ravel()
    if kind == "semidefinite":
        values, vectors = np.linalg.eigh(unpack(multipliers, order))
        matrices = (vectors * np.maximum(values, 0)[:, None, :]) @ vectors.swapaxes(1, 2)
        return np.asarray(np.tensordot(matrices, packing(order))).ravel()
    return multipliers
