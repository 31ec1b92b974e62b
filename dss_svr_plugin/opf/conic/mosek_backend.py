"""MOSEK, through its Optimizer API. It is optional, and needs a licence to solve but not to build a task."""

from functools import cache
from typing import Any

import numpy as np

from .backends import SolverCallback
from .standard_form import Instance, Progress, SolverAnswer, SolverStatus

_STATUSES = {
    "optimal": SolverStatus.SOLVED,
    # A stall leaves "unknown", usually with a nearly optimal point.
    "unknown": SolverStatus.INACCURATE,
    "prim_and_dual_feas": SolverStatus.INACCURATE,
    "prim_feas": SolverStatus.INACCURATE,
    "dual_feas": SolverStatus.INACCURATE,
    "prim_infeas_cer": SolverStatus.INFEASIBLE,
    "prim_illposed_cer": SolverStatus.NEARLY_INFEASIBLE,
    "dual_infeas_cer": SolverStatus.FAILED,
    "dual_illposed_cer": SolverStatus.FAILED,
}
_FEATURES = ("pts", "pton")  # the base system, and the nonlinear extension that cones need
_INSTALL = "Install this package with its extra [mosek] and get a licence"


@cache
def why_unavailable() -> str:
    """Why MOSEK cannot solve, with the remedy; empty where it can."""
    try:
        import mosek
    except ImportError:
        return f"MOSEK is not installed. {_INSTALL}"
    if not hasattr(mosek, "Task"):
        # The folder that holds a licence is called mosek, and imports as an empty package.
        found = getattr(mosek, "__file__", None) or next(iter(mosek.__path__))
        return f"MOSEK is not installed: {found} only has its name. {_INSTALL}"
    if not hasattr(mosek.Task, "appendsvecpsdconedomain"):
        return "this MOSEK is older than version 10. Upgrade it"
    for feature in _FEATURES:
        try:
            with mosek.Env() as env:
                env.checkoutlicense(getattr(mosek.feature, feature))
        except mosek.Error as error:
            return (
                f"MOSEK has no working licence for its feature {feature.upper()} ({error.errno}). Request a "
                "trial or academic licence at mosek.com and save it as mosek/mosek.lic in your home folder"
            )
    return ""


class Mosek:
    def solve(self, instance: Instance, settings: dict[str, Any], progress: Progress) -> SolverAnswer:
        import mosek

        iterations = 0

        def on_iteration(code: Any) -> bool:
            nonlocal iterations
            if code == mosek.callbackcode.intpnt:
                progress(iterations := iterations + 1)
            return False

        callback = SolverCallback(on_iteration)
        try:
            with mosek.Task() as task:
                fill_task(task, instance)
                for name, value in settings.items():
                    task.putparam(name, str(value))
                task.set_Progress(callback.should_stop)
                ending = task.optimize()
                answer = read_answer(task, instance, ending)
        except mosek.Error as error:
            answer = SolverAnswer(SolverStatus.FAILED, " ".join(str(error).split()))
        callback.reraise()
        return answer


def fill_task(task: Any, instance: Instance) -> None:
    """Every row is an affine expression, and every cone an affine conic constraint on the next few."""
    import mosek

    rows, columns = instance.matrix.shape
    task.appendvars(columns)
    task.putvarboundsliceconst(0, columns, mosek.boundkey.fr, 0.0, 0.0)
    task.putcslice(0, columns, instance.cost)
    task.putobjsense(mosek.objsense.minimize)
    order = instance.rows_by_columns()
    entries = instance.matrix.tocsr()[order].tocoo()
    entries.eliminate_zeros()
    task.appendafes(rows)
    task.putafefentrylist(entries.row.astype(np.int64), entries.col.astype(np.int32), entries.data)
    task.putafegslice(0, rows, instance.offset[order])
    domains = []
    for (kind, size), count in instance.cones:
        if kind == "zero":
            domains.append(task.appendrzerodomain(count))
        elif kind == "nonnegative":
            domains.append(task.appendrplusdomain(count))
        elif kind == "second order":
            domains += [task.appendquadraticconedomain(size)] * count
        else:
            domains += [task.appendsvecpsdconedomain(size * (size + 1) // 2)] * count
    task.appendaccsseq(domains, rows, 0, None)


def read_answer(task: Any, instance: Instance, ending: Any) -> SolverAnswer:
    import mosek

    interior = mosek.soltype.itr
    if not task.solutiondef(interior):
        return SolverAnswer(SolverStatus.FAILED, f"no solution, {ending}")
    status = str(task.getsolsta(interior)).rpartition(".")[2]
    duals = np.array(task.getaccdotys(interior))[np.argsort(instance.rows_by_columns())]
    x = np.array(task.getxx(interior))
    return SolverAnswer(_STATUSES.get(status, SolverStatus.FAILED), f"{status}, {ending}", x, duals)
