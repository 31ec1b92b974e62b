"""Array types and the two graph helpers that the grid code shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Array = NDArray[Any]

# The node index of earth. Voltage arrays end with an extra zero, so that indexing with it just works.
GROUND = -1


def components(size: int, pairs: Array) -> Ints:
    """Label `size` vertices by the connected parts that the (n, 2) `pairs` make."""
    ends = np.asarray(pairs, dtype=np.int64).reshape(-1, 2) % size
    graph = sparse.coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(size, size))
    return np.asarray(connected_components(graph, directed=False)[1], dtype=np.int64)


def sum_by(index: Ints, values: Array, size: int) -> Complexes:
    """Add complex `values` into `size` bins."""
    total = np.bincount(index, values.real, size) + 1j * np.bincount(index, values.imag, size)
    return np.asarray(total, dtype=np.complex128)
