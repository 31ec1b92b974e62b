"""Solve the linearised power flow with one sparse factorisation."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .arrays import Array, Complexes, Ints
from .topology import Topology


class Jacobian:
    """In real and imaginary parts, as a load's current depends on conj(v) too."""

    def __init__(self, topology: Topology, rows: Ints, columns: Ints) -> None:
        """`rows` and `columns` are the nodes of the admittance entries."""
        self._live, legs = topology.live, topology.feeder.legs
        size, plus, minus = len(self._live), legs.plus, legs.minus
        rows = np.concatenate([rows, plus, minus, plus, minus, np.arange(size)]) % size
        columns = np.concatenate([columns, plus, minus, minus, plus, np.arange(size)]) % size
        self._kept = self._live[rows] & self._live[columns]
        self._kept[-size:] = True
        rows, columns = 2 * rows[self._kept], 2 * columns[self._kept]
        keys = np.concatenate([columns, columns + 1] * 2) * 2 * size + np.concatenate(
            [rows, rows, rows + 1, rows + 1]
        )
        unique, self._place = np.unique(keys, return_inverse=True)
        self._indices = (unique % (2 * size)).astype(np.int32)
        self._pointers = np.searchsorted(unique // (2 * size), np.arange(2 * size + 1)).astype(np.int32)

    def solve(self, admittance: Array, direct: Array, mirrored: Array, forcing: Array) -> Complexes:
        """dv by column of `forcing`, where a leg's current changes by direct·du + mirrored·conj(du)."""
        size, signs = len(self._live), np.array([1, 1, -1, -1])[:, None]
        # The trace of shunt holds a section with no ground; dead nodes and ground get rows of their own.
        trace = np.where(self._live, 1e-6, 1.0)
        a = np.concatenate([admittance, (signs * direct).ravel(), trace])[self._kept]
        b = np.concatenate([np.zeros(len(admittance)), (signs * mirrored).ravel(), np.zeros(size)])[
            self._kept
        ]
        values = np.bincount(
            self._place, np.concatenate([(a + b).real, (b - a).imag, (a + b).imag, (a - b).real])
        )
        matrix = sparse.csc_array((values, self._indices, self._pointers), shape=(2 * size, 2 * size))
        right = np.stack([forcing.real, forcing.imag], axis=1) * self._live[:, None, None]
        factors = splu(matrix, permc_spec="MMD_AT_PLUS_A")
        change = factors.solve(right.reshape(2 * size, -1)).reshape(right.shape)
        return np.asarray(change[:, 0] + 1j * change[:, 1], dtype=np.complex128)
