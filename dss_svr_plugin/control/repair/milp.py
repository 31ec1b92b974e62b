"""A program built a block at a time: mixed-integer and linear for HiGHS, or quadratic for Clarabel."""

from collections.abc import Sequence

import clarabel
import highspy
import numpy as np
from scipy import sparse

from ...errors import warn
from ...grid.arrays import Array, Floats, Ints

_NEGLIGIBLE = 1e-9  # HiGHS drops smaller entries, with a warning
# Counts of nodes, not of seconds, so that a run gives the same taps on any machine load.
_MOST_NODES, _LEAST_NODES = 300, 10
_NODES_TIMES_ENTRIES = 600_000  # a larger program gets fewer
_FIXED = 1e-7  # a variable with less room than this
_OPTIONS = {
    "output_flag": False,
    "mip_rel_gap": 0.0,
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


class Milp:
    def __init__(self) -> None:
        self._columns: list[Array] = []
        self._entries: list[Array] = []
        self._ceilings: list[Array] = []
        self._equalities: list[Ints] = []
        self._hessian: list[Array] = []
        self._centres: list[Array] = []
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
            i, j = np.nonzero(np.abs(matrix) > _NEGLIGIBLE)
            self._entries.append(np.array([i + self._height, columns[j], matrix[i, j]]))
        self._ceilings.append(ceilings)
        self._height += len(ceilings)

    def equal(self, terms: Sequence[tuple[Array, Ints]], values: Array) -> None:
        """Only `solve_convex` takes these, and `bend`."""
        self._equalities.append(np.arange(self._height, self._height + len(values)))
        self.at_most(terms, values)

    def bend(self, hessian: Floats, columns: Ints, about: Floats) -> None:
        """Add ½·(x − about)ᵀ·hessian·(x − about) to the cost."""
        self._centres.append(np.array([columns, hessian @ about]))
        i, j = np.nonzero(hessian)
        self._hessian.append(np.array([columns[i], columns[j], hessian[i, j]]))

    def _matrix(self, entries: list[Array], height: int) -> sparse.csc_array:
        rows, columns, values = np.hstack(entries)
        return sparse.csc_array(
            (values, (rows.astype(int), columns.astype(int))), shape=(height, self._width)
        )

    def solve_convex(self) -> Floats | None:
        """With no variable whole. Those that are fixed are left out, as they leave no interior."""
        cost, lowest, highest, _ = np.hstack(self._columns)
        free, matrix = highest - lowest > _FIXED, self._matrix(self._entries, self._height)
        x, hessian = np.where(free, 0.0, lowest), self._matrix(self._hessian, self._width)
        ceilings, matrix = np.concatenate(self._ceilings) - matrix @ x, matrix[:, free].tocsr()
        used, same = np.diff(matrix.indptr) > 0, sparse.eye_array(int(free.sum()), format="csr")
        equal = np.isin(np.arange(self._height), np.concatenate(self._equalities))
        rows = sparse.vstack([matrix[used & equal], matrix[used & ~equal], same, -same], format="csr")
        bounds = np.concatenate(
            [ceilings[used & equal], ceilings[used & ~equal], highest[free], -lowest[free]]
        )
        finite, count = np.isfinite(bounds), int((used & equal).sum())
        columns, pulls = np.hstack(self._centres)
        cost -= np.bincount(columns.astype(int), pulls, self._width)
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.direct_solve_method = False, 1, "qdldl"
        settings.tol_gap_rel = settings.tol_feas = 1e-7
        found = clarabel.DefaultSolver(
            sparse.triu(hessian[free][:, free], format="csc"),
            (cost + hessian @ x)[free],
            rows[finite].tocsc(),
            bounds[finite],
            [clarabel.ZeroConeT(count), clarabel.NonnegativeConeT(int(finite.sum()) - count)],
            settings,
        ).solve()
        x[free] = found.x
        if "Infeasible" in str(found.status) or not np.isfinite(x).all():
            return None
        return np.asarray(np.clip(x, lowest, highest))

    def solve(self, start: tuple[Ints, Array], gap: float) -> Floats | None:
        cost, lowest, highest, whole = np.hstack(self._columns)
        matrix = self._matrix(self._entries, self._height)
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
        highs, nodes = (
            highspy.Highs(),
            min(max(_NODES_TIMES_ENTRIES // matrix.nnz, _LEAST_NODES), _MOST_NODES),
        )
        for name, value in (_OPTIONS | {"mip_abs_gap": gap, "mip_max_nodes": nodes}).items():
            if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
                warn(f"HiGHS {highs.version()} has no option {name}, so repair may be slow. Upgrade highspy.")
        highs.passModel(lp)
        highs.setSolution(len(start[0]), start[0].astype(np.int32), start[1].astype(float))
        highs.run()
        found = highs.getSolution()
        return np.array(found.col_value) if found.value_valid else None
