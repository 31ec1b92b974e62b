"""Small arrays of complex affine expressions in a program's real variables."""

from functools import cache
from typing import Any

import numpy as np

from ...grid.arrays import Array, Ints

ONE = 0  # the column that holds the constant 1
_CONSTANT = np.array([ONE])


class Affine:
    """Σ_k weights[..., k]·x[columns[k]]. Columns may repeat."""

    __slots__ = ("columns", "weights")
    __array_ufunc__ = None  # numpy operands defer to the methods here

    def __init__(self, weights: Array, columns: Ints) -> None:
        self.weights, self.columns = weights, columns

    @staticmethod
    def of(value: "Operand") -> "Affine":
        return value if isinstance(value, Affine) else Affine(np.asarray(value)[..., None], _CONSTANT)

    @staticmethod
    def hermitian(columns: Ints) -> "Affine":
        """The matrix with its real parts in the upper triangle of `columns`, and imaginary parts below."""
        return Affine(_hermitian_basis(len(columns)), columns.ravel())

    @staticmethod
    def stack(parts: "list[Operand]") -> "Affine":
        """A vector of scalars."""
        scalars = [Affine.of(part) for part in parts]
        owner = [k for k, scalar in enumerate(scalars) for _ in range(len(scalar.columns))]
        whole = total(scalars)
        return Affine(np.eye(len(parts))[:, owner] * whole.weights, whole.columns)

    @property
    def real(self) -> "Affine":
        return Affine(self.weights.real, self.columns)

    @property
    def imag(self) -> "Affine":
        return Affine(self.weights.imag, self.columns)

    def conj_transpose(self) -> "Affine":
        return Affine(self.weights.conj().swapaxes(0, 1), self.columns)

    def between(self, left: Array, right: Array) -> "Affine":
        """left·X·rightᴴ"""
        rows, inner, width = self.weights.shape
        half = (left @ self.weights.reshape(rows, inner * width)).reshape(len(left), inner, width)
        return Affine(right.conj() @ half, self.columns)

    def diagonal(self) -> "Affine":
        return Affine(np.diagonal(self.weights).T, self.columns)

    def sum(self) -> "Affine":
        return Affine(self.weights.sum(axis=0), self.columns)

    def pruned(self) -> "Affine":
        used = self.weights.reshape(-1, len(self.columns)).any(axis=0)
        return Affine(self.weights[..., used], self.columns[used]) if used.any() else self

    def value(self, x: Array) -> Any:
        return self.weights @ x[self.columns]

    def __getitem__(self, index: Any) -> "Affine":
        return Affine(self.weights[index], self.columns)

    def __add__(self, other: "Operand") -> "Affine":
        return total([self, Affine.of(other)])

    def __mul__(self, factor: complex | Array) -> "Affine":
        return Affine(
            self.weights * (factor[..., None] if isinstance(factor, np.ndarray) else factor), self.columns
        )

    def __neg__(self) -> "Affine":
        return Affine(-self.weights, self.columns)

    def __sub__(self, other: "Operand") -> "Affine":
        return self + -Affine.of(other)

    def __rsub__(self, other: "Operand") -> "Affine":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__


Operand = Affine | complex | Array


def total(parts: list[Affine]) -> Affine:
    shapes = {part.weights.shape[:-1] for part in parts}
    weights = [part.weights for part in parts]
    if len(shapes) > 1:
        shape = np.broadcast_shapes(*shapes)
        weights = [np.broadcast_to(w, (*shape, w.shape[-1])) for w in weights]
    return Affine(np.concatenate(weights, axis=-1), np.concatenate([part.columns for part in parts]))


@cache
def _hermitian_basis(size: int) -> Array:
    basis = np.zeros((size,) * 4, dtype=complex)
    for i in range(size):
        for j in range(i, size):
            basis[i, j, j, i], basis[j, i, j, i] = 1j, -1j
            basis[i, j, i, j] = basis[j, i, i, j] = 1
    return basis.reshape(size, size, size * size)
