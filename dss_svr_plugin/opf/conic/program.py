"""Collect a conic program row by row, with a range for every variable.

Parameters enter only as products θ[k]·x[j] (with x[ONE] = 1), each of which has a column of its own.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from ...grid.arrays import Array, Bools, Complexes, Floats, Ints
from .affine import ONE, Affine
from .cones import NONNEGATIVE, ZERO, Cone, packing

_NOISE = 1e-12  # a weight below this is rounding error
# An interior-point solver starts every slack near one, and needs fewer iterations where that is apt.
_MOST_ROW_SCALE = 30.0
_UNBALANCE = 0.4  # the scale of how far a block's voltages stray from their no-load pattern
_PHASE_PU = 0.3  # a conductor below this with no load is too small to measure the others against


@dataclass(frozen=True, eq=False)
class BlockGroup:
    """The Hermitian matrices X ⪰ 0 of one size. All of them are sums of terms x·xᴴ."""

    # By block. Of size 2: X₀₀, X₀₁ as its two parts, and X₁₁. Else a real matrix Y ⪰ 0, packed.
    columns: Ints
    to_real: Floats  # by block: takes [Re x; Im x[1:]] to the y of Y = y·yᵀ
    most_squares: sparse.csr_array  # times z, the most that each block's diag X can be


@dataclass(frozen=True, eq=False)
class ConicForm:
    """Minimise cost·z with rows[cone]·z in each cone, where z = [1, x, θ[parameter]·[1, x][factor]].

    Each variable is in a block, or lies between `lowest` and `highest`, or has a row in `reach`.
    """

    cost: Floats
    rows: dict[Cone, sparse.csr_array]  # those of the blocks of size 2 come first in their cone
    blocks: dict[int, BlockGroup]  # by size
    lowest: Floats  # by entry of [1, x]
    highest: Floats
    imposed: Bools  # (lowest or highest, entry): False where the other constraints see to it
    reached: Ints
    reach: sparse.csr_array  # times z, the most that the magnitudes of x[reached] can be
    parameter: Ints
    factor: Ints

    def extended(self, x: Floats, theta: Floats) -> Floats:
        """z, for an x that starts with the constant 1."""
        return np.append(x, theta[self.parameter] * x[self.factor])


class Program:
    def __init__(self) -> None:
        self._lowest, self._highest = [1.0], [1.0]
        self._floors: set[int] = set()
        self._ceilings: set[int] = set()
        self._rows: dict[Cone, list[Affine]] = defaultdict(list)
        self._blocks: dict[int, list[tuple[Ints, Floats, Affine]]] = defaultdict(list)
        self._reach: list[tuple[Ints, Affine]] = []
        self._products: dict[tuple[int, int], int] = {}
        self._product_list: list[tuple[int, int]] = []

    def variable(self, lowest: float, highest: float, imposed: bool = True) -> Affine:
        """Without `imposed`, the range is one that the caller's own constraints imply."""
        if lowest == highest:
            return Affine.of(lowest)
        columns = self._columns(1)
        self.confine(int(columns[0]), lowest, highest, imposed, imposed)
        return Affine(np.ones(1), columns)

    def complex_variables(self, most: Affine) -> Affine:
        """`most` are the largest magnitudes that they have in any true power flow."""
        count = len(most.weights)
        columns = self._columns(2 * count)
        self._reach += [(columns[:count], most), (columns[count:], most)]
        return Affine(np.hstack([np.eye(count), 1j * np.eye(count)]), columns)

    def hermitian(self, most: Floats) -> Ints:
        """The columns of a matrix v·vᴴ, with |v| at most `most` in any true power flow."""
        size, reach = len(most), np.outer(most, most)
        first = len(self._lowest)
        self._lowest += (reach * (np.eye(size) - 1)).ravel().tolist()
        self._highest += reach.ravel().tolist()
        return np.arange(first, first + size * size).reshape(size, size)

    def block(self, corner: Ints, nominal: Complexes, most_squares: Affine) -> Affine:
        """A Hermitian matrix ⪰ 0 whose top left is the matrix with the columns `corner`.

        It is a sum of terms x·xᴴ, and each x can be turned so that its first entry is real. So it is a
        linear image of a real matrix ⪰ 0 of order 2·size − 1, which solves a third faster than the usual
        embedding of order 2·size. x starts with something like `nominal`, and |x|² ≤ `most_squares`.
        """
        size = len(most_squares.weights)
        if size == 2:
            columns = np.append(corner, self._columns(3))
            self._blocks[size].append((columns, np.eye(3), most_squares))
            self._reach.append(
                (columns[1:], Affine(_PAIR_REACH @ most_squares.weights, most_squares.columns))
            )
            return Affine.hermitian(columns.reshape(2, 2))
        pattern = np.round(nominal[1:] / nominal[0], 1).tolist() if abs(nominal[0]) > _PHASE_PU else []
        to_real, image = _real_form(size, tuple(pattern))
        columns, known = self._columns(image.shape[-1]), slice(len(corner))
        self._blocks[size].append((columns, to_real, most_squares))
        matrix = Affine(image, columns)
        self.zero_hermitian(matrix[known, known] - Affine.hermitian(corner))
        return matrix

    def confine(
        self, column: int, lowest: float, highest: float, floor: bool = True, ceiling: bool = True
    ) -> None:
        """An end that is not imposed, by `floor` or `ceiling`, still narrows the certificates' box."""
        self._lowest[column] = max(self._lowest[column], lowest)
        self._highest[column] = min(self._highest[column], highest)
        if floor:
            self._floors.add(column)
        if ceiling:
            self._ceilings.add(column)

    def times(self, parameter: int, value: Affine | None = None) -> Affine:
        """θ[parameter]·value. Products have negative columns until `finish`."""
        value = _UNIT if value is None else value.pruned()
        pairs = [(parameter, column) for column in value.columns.tolist()]
        for pair in pairs:
            if pair not in self._products:
                self._product_list.append(pair)
                self._products[pair] = -len(self._product_list)
        return Affine(value.weights, np.array([self._products[pair] for pair in pairs]))

    def zero(self, real: Affine) -> None:
        self._rows[ZERO].append(real)

    def zero_complex(self, value: Affine) -> None:
        self._rows[ZERO].append(Affine(np.array([value.weights.real, value.weights.imag]), value.columns))

    def zero_hermitian(self, matrix: Affine) -> None:
        weights = matrix.weights
        self.zero(Affine(np.where(_below(len(weights)), weights.imag, weights.real), matrix.columns))

    def nonnegative(self, real: Affine, slack: float = 1.0) -> None:
        """`slack` is how far above zero the rows can be."""
        self._rows[NONNEGATIVE].append(real if slack == 1 else real * float(row_scale(slack)))

    def second_order(self, vector: Affine) -> None:
        """vector[0] ≥ ‖vector[1:]‖"""
        self._rows["second order", len(vector.weights)].append(vector)

    def semidefinite(self, matrix: Affine, slack: float = 1.0) -> None:
        w = matrix.weights * row_scale(slack)
        if len(w) == 1:
            self.nonnegative(Affine(w.real, matrix.columns))
        elif len(w) == 2:
            rows = [(w[0, 0] + w[1, 1]).real, (w[0, 0] - w[1, 1]).real, 2 * w[0, 1].real, 2 * w[0, 1].imag]
            self.second_order(Affine(np.array(rows), matrix.columns))
        else:
            if w.imag.any():
                w = np.vstack([np.hstack([w.real, -w.imag]), np.hstack([w.imag, w.real])])
            packed = np.tensordot(packing(len(w)), w.real, ((0, 1), (0, 1)))
            self._rows["semidefinite", len(w)].append(Affine(packed, matrix.columns))

    def enclosure(self, value: Affine, theta: Floats) -> tuple[complex, float]:
        """The centre and radius of a disk that holds a complex scalar, over its variables' ranges."""
        ends = []
        for column in value.columns.tolist():
            parameter, factor = self._product_list[-1 - column] if column < ONE else (None, column)
            size = 1.0 if parameter is None else theta[parameter]
            ends.append((size * self._lowest[factor], size * self._highest[factor]))
        first, last = np.array(ends).T
        half_widths = np.abs([value.weights.real, value.weights.imag]) @ np.abs(last - first) / 2
        return complex(value.weights @ (first + last) / 2), float(np.hypot(*half_widths))

    def finish(self, cost: Affine) -> ConicForm:
        parameter, factor = np.array(self._product_list, dtype=np.int64).reshape(-1, 2).T
        blocks = {}
        for size, members in self._blocks.items():
            columns, to_real, most_squares = zip(*members, strict=True)
            blocks[size] = BlockGroup(np.array(columns), np.array(to_real), self._matrix(list(most_squares)))
        rows = dict(self._rows)
        if pairs := [Affine(PAIR_ROWS, columns) for columns, *_ in self._blocks.get(2, ())]:
            rows[PAIR_CONE] = pairs + rows.get(PAIR_CONE, [])
        imposed = np.zeros((2, len(self._lowest)), dtype=bool)
        imposed[0, list(self._floors)] = imposed[1, list(self._ceilings)] = True
        return ConicForm(
            cost=self.row(cost),
            rows={cone: self._matrix(parts) for cone, parts in rows.items()},
            blocks=blocks,
            lowest=np.array(self._lowest),
            highest=np.array(self._highest),
            imposed=imposed,
            reached=np.concatenate([np.zeros(0, dtype=np.int64), *(columns for columns, _ in self._reach)]),
            reach=self._matrix([most for _, most in self._reach]),
            parameter=parameter,
            factor=factor,
        )

    def row(self, scalar: Affine) -> Floats:
        """Its weights on z, once the program has all its columns."""
        return np.asarray(self._matrix([scalar]).toarray()[0], dtype=np.float64)

    def _columns(self, count: int) -> Ints:
        self._lowest += [-math.inf] * count
        self._highest += [math.inf] * count
        return np.arange(len(self._lowest) - count, len(self._lowest))

    def _matrix(self, parts: list[Affine]) -> sparse.csr_array:
        plain = len(self._lowest)
        if not parts:
            return sparse.csr_array((0, plain + len(self._products)))
        values = np.concatenate([part.weights.real.ravel() for part in parts])
        widths = np.array([len(part.columns) for part in parts])
        heights = np.array([part.weights.size for part in parts]) // widths
        row_ends = np.cumsum(np.repeat(widths, heights))
        used = np.flatnonzero(np.abs(values) > _NOISE)
        row = np.searchsorted(row_ends, used, side="right")
        # Counted back from the end of its row, an entry is as far from the end of its part's columns.
        place = np.repeat(np.cumsum(widths), heights)[row] - (row_ends[row] - used)
        column = np.concatenate([part.columns for part in parts])[place]
        column = np.where(column < ONE, plain - 1 - column, column)
        return sparse.csr_array(
            (values[used], (row, column)), shape=(len(row_ends), plain + len(self._products))
        )


def row_scale(slack: Floats | float) -> Floats:
    """What brings a row with so much slack to order one."""
    return np.asarray(1 / np.clip(slack, 1 / _MOST_ROW_SCALE, 1))


_UNIT = Affine.of(1.0)
# A block [a, b + jc; b − jc, d] ⪰ 0 is the cone a + d ≥ ‖a − d, 2b, 2c‖, in which |b|, |c| ≤ (a + d)/2.
PAIR_CONE: Cone = ("second order", 4)
PAIR_ROWS = np.array([[1.0, 0, 0, 1], [1, 0, 0, -1], [0, 2, 0, 0], [0, 0, 2, 0]])
_PAIR_REACH = np.array([[0.5, 0.5], [0.5, 0.5], [0, 1]])


@lru_cache
def _below(size: int) -> Bools:
    return np.tri(size, k=-1, dtype=bool)[..., None]


@lru_cache(maxsize=256)
def _real_form(size: int, pattern: tuple[complex, ...]) -> tuple[Floats, Array]:
    """The matrix that takes [Re x; Im x[1:]] to y, and the weights of x·xᴴ in the packed y·yᵀ.

    y holds x₀, how far the next entries are from `pattern`·x₀, and the rest as they are.
    """
    basis, following = np.eye(size, dtype=complex), np.arange(1, 1 + len(pattern))
    basis[following, 0], basis[following, following] = pattern, _UNBALANCE
    to_complex = np.hstack([basis, 1j * basis[:, 1:]])
    packed = packing(2 * size - 1)
    image = Affine(packed, np.arange(packed.shape[-1])).between(to_complex, to_complex).weights
    return np.linalg.inv(np.vstack([to_complex.real, to_complex.imag[1:]])).astype(np.float64), image
