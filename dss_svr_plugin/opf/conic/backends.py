"""Clarabel and SCS, called directly."""

from collections.abc import Callable, Generator
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from .standard_form import Instance, Progress, SolverAnswer, SolverStatus

_CLARABEL_STATUSES = {
    "Solved": SolverStatus.SOLVED,
    "AlmostSolved": SolverStatus.INACCURATE,
    "MaxIterations": SolverStatus.INACCURATE,
    "InsufficientProgress": SolverStatus.INACCURATE,
    "NumericalError": SolverStatus.INACCURATE,
    "PrimalInfeasible": SolverStatus.INFEASIBLE,
    "AlmostPrimalInfeasible": SolverStatus.NEARLY_INFEASIBLE,
    "CallbackTerminated": SolverStatus.SOLVED,  # at the instance's gap
    # The program is bounded, and no limit is set on the time.
    "DualInfeasible": SolverStatus.FAILED,
    "AlmostDualInfeasible": SolverStatus.FAILED,
    "MaxTime": SolverStatus.FAILED,
    "Unsolved": SolverStatus.FAILED,
}
_CLARABEL_RESIDUAL = 1e-4
_SCS_STATUSES = {
    1: SolverStatus.SOLVED,
    2: SolverStatus.INACCURATE,
    -2: SolverStatus.INFEASIBLE,
    -7: SolverStatus.NEARLY_INFEASIBLE,
}
_SCS_INTERRUPTED = -5


class SolverCallback:
    """A solver's callback. Compiled code would swallow what is raised in it, such as Ctrl-C."""

    def __init__(self, on_iteration: Callable[[Any], bool]) -> None:
        """`on_iteration` says whether to stop."""
        self._raised: BaseException | None = None
        # Python raises a pending signal on entering a function, before its `try`. A generator resumes inside.
        watching = self._watch(on_iteration)
        next(watching)
        self.should_stop = watching.send

    def _watch(self, on_iteration: Callable[[Any], bool]) -> Generator[bool, Any, None]:
        try:
            stop = False
            while True:
                stop = on_iteration((yield stop))
        except GeneratorExit:
            return
        except BaseException as error:
            self._raised = error
        while True:
            yield True

    def reraise(self) -> None:
        if self._raised:
            raise self._raised


class Clarabel:
    """Keeps its ordering of the linear system from one solve of a program to the next."""

    def __init__(self) -> None:
        self._solver: Any = None
        self._settings: dict[str, Any] | None = None

    def solve(self, instance: Instance, settings: dict[str, Any], progress: Progress) -> SolverAnswer:
        def on_iteration(info: Any) -> bool:
            progress(info.iterations)
            # Its own gap can be small by chance, with residuals that cancel. κ/τ is the barrier parameter.
            gap = max(info.gap_abs, info.ktratio * instance.degree)
            return bool(gap < instance.gap and max(info.res_primal, info.res_dual) < _CLARABEL_RESIDUAL)

        callback = SolverCallback(on_iteration)
        # One that a failure has touched is not used again, so that no solve depends on an earlier one.
        solver, self._solver = self._solver if settings == self._settings else None, None
        try:
            if solver is not None and solver.is_data_update_allowed():
                solver.update(q=instance.cost, A=-instance.matrix.data, b=instance.offset)
            else:
                solver = _set_up(instance, settings)
            solver.set_termination_callback(callback.should_stop)
            found = solver.solve()
        except BaseException as error:
            if type(error).__name__ != "PanicException":  # from its Rust code, and not importable
                raise
            return SolverAnswer(SolverStatus.FAILED, f"panic: {error}")
        callback.reraise()
        status = _CLARABEL_STATUSES.get(str(found.status), SolverStatus.FAILED)
        if status is SolverStatus.SOLVED and settings.get("equilibrate_enable") is False:
            self._solver, self._settings = solver, settings
        return SolverAnswer(status, str(found.status), np.array(found.x), np.array(found.z))


def _set_up(instance: Instance, settings: dict[str, Any]) -> Any:
    options = clarabel.DefaultSettings()
    for name, value in ({"verbose": False} | settings).items():
        setattr(options, name, value)
    cones = []
    for (kind, order), count in instance.cones:
        if kind in ("zero", "nonnegative"):
            cones.append((clarabel.ZeroConeT if kind == "zero" else clarabel.NonnegativeConeT)(count))
        else:
            cone = clarabel.SecondOrderConeT if kind == "second order" else clarabel.PSDTriangleConeT
            cones += [cone(order)] * count
    no_square = sparse.csc_array((len(instance.cost),) * 2)
    return clarabel.DefaultSolver(no_square, instance.cost, -instance.matrix, instance.offset, cones, options)


class Scs:
    def solve(self, instance: Instance, settings: dict[str, Any], progress: Progress) -> SolverAnswer:
        """It has no callback, but stops for Ctrl-C by itself."""
        import scs  # type: ignore[import-untyped, unused-ignore]

        cones: dict[str, Any] = {"q": [], "s": []}
        for (kind, order), count in instance.cones:
            if kind in ("zero", "nonnegative"):
                cones["z" if kind == "zero" else "l"] = count
            else:
                cones["q" if kind == "second order" else "s"] += [order] * count
        rows = instance.rows_by_columns()
        data = {
            "A": sparse.csc_matrix(-instance.matrix[rows]),
            "b": instance.offset[rows],
            "c": instance.cost,
        }
        found = scs.solve(data, cones, verbose=False, **settings)
        code, detail = found["info"]["status_val"], found["info"]["status"]
        if code == _SCS_INTERRUPTED:
            raise KeyboardInterrupt
        duals = found["y"][np.argsort(rows)]
        return SolverAnswer(_SCS_STATUSES.get(code, SolverStatus.FAILED), detail, found["x"], duals)
