"""Solve one parametrised program again and again: which solver, with which settings, and what it is worth."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...activity import announce
from ...errors import InputError
from ...grid.arrays import Floats
from . import mosek_backend
from .backends import Clarabel, Scs
from .certificates import Certificate, DualBound
from .cones import ZERO
from .program import ConicForm
from .standard_form import Backend, SolverAnswer, SolverStatus, StandardForm

_CLARABEL = {
    "tol_infeas_abs": 1e-5,
    "tol_infeas_rel": 1e-5,
    "max_iter": 100,
    "max_threads": 1,
    "direct_solve_method": "qdldl",  # faster than faer on blocks this small
    "chordal_decomposition_enable": False,
    "presolve_enable": False,
}
# The rows are scaled already, and the bound allows for whatever residual the steps leave.
_QUICK = {
    "equilibrate_enable": False,
    "iterative_refinement_enable": False,
    "static_regularization_constant": 1e-7,
    "max_step_fraction": 0.95,  # stays nearer the central path, which saves iterations
}
# Tried in turn until one gives a bound close to its own objective.
ATTEMPTS: dict[str, tuple[dict[str, Any], ...]] = {
    "CLARABEL": (
        _CLARABEL | _QUICK,
        _CLARABEL | {"static_regularization_constant": 1e-7},
        _CLARABEL | {"static_regularization_constant": 1e-6, "max_step_fraction": 0.9, "max_iter": 200},
    ),
    "MOSEK": ({"MSK_IPAR_NUM_THREADS": 1, "MSK_DPAR_INTPNT_CO_TOL_REL_GAP": 1e-6},),
    "SCS": ({"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iters": 50_000, "scale": 1.0},),
}
_BACKENDS: dict[str, type[Backend]] = {"CLARABEL": Clarabel, "MOSEK": mosek_backend.Mosek, "SCS": Scs}
# The duality gap at which Clarabel stops, as a share of the power base. The last digits of a large program
# take a third of its iterations, so the gap grows with the number of its cones.
_GAP_PER_DEGREE, _LEAST_GAP, _MOST_GAP = 5e-8, 1e-5, 1e-3
_SMALL_PROGRAM_GAP = 2e-4
_RETRY_SHARE = 0.02  # of that gap, once it has not been enough
# Each cone's multipliers shrink as their number grows, and a solver starts them all at one.
_COST_SCALE_PER_DEGREE = 5e-4
# The distance from a solve's objective down to its bound, as a share of the power base.
_GOOD_SPREAD, _USABLE_SPREAD = 1e-3, 5e-2
_GOOD_GAPS = 4  # a large program may be this many of its gaps away instead
_USABLE_RESIDUAL = 1e-3  # in the equations, of a solve that stopped short


@dataclass(frozen=True, eq=False)
class ConicSolution:
    x: Floats  # starts with the constant 1
    certificate: Certificate
    spread: float


@dataclass(frozen=True, eq=False)
class ConicResult:
    solution: ConicSolution | None  # None where the problem is infeasible, or no attempt gave a usable answer
    bound: float  # proved in any case: +∞ where the problem is infeasible, and −∞ where nothing is known
    failure: str = ""  # why a problem that may be feasible has no solution


def check_solver(asked: str) -> None:
    if asked == "mosek" and (why_unavailable := mosek_backend.why_unavailable()):
        raise InputError(f'control.solver is "mosek", but {why_unavailable}, or set solver = "clarabel".')


def _solvers(asked: str) -> Iterator[str]:
    """Under "auto", MOSEK is not even looked for until Clarabel has failed."""
    yield "CLARABEL" if asked == "auto" else asked.upper()
    if asked == "auto" and not mosek_backend.why_unavailable():
        yield "MOSEK"


class ConicProblem:
    def __init__(self, form: ConicForm, solver: str) -> None:
        """`solver` is a value of `control.solver`."""
        self.form, self.dual_bound, self.standard = form, DualBound(form), StandardForm(form)
        self._asked = solver
        self._backends = {name: kind() for name, kind in _BACKENDS.items()}
        self._cost_scale = max(_COST_SCALE_PER_DEGREE * self.standard.degree, 1.0)
        self.gap = min(max(_GAP_PER_DEGREE * self.standard.degree, _LEAST_GAP), _MOST_GAP)

    def solve(self, theta: Floats, precise: bool = False) -> ConicResult:
        """An infeasible problem is not tried again. Only a small one can afford to be `precise`."""
        gap = self.gap * (_RETRY_SHARE if precise and self.gap < _SMALL_PROGRAM_GAP else 1)
        good_spread = max(_GOOD_SPREAD, _GOOD_GAPS * gap)
        best, bound, failures = None, -math.inf, {}
        for name in _solvers(self._asked):
            for k, settings in enumerate(ATTEMPTS[name]):
                answer = self._attempt(
                    name, settings, self.form.cost, theta, gap * (_RETRY_SHARE if k else 1)
                )
                found = self.verify(answer, self.form.cost, theta)
                bound, failures[name] = max(bound, found.bound), found.failure
                if found.solution and (best is None or found.solution.spread < best.spread):
                    best = found.solution
                if not found.failure and (found.solution is None or found.solution.spread < good_spread):
                    return ConicResult(best, bound)
            if best:
                return ConicResult(best, bound)
        return ConicResult(None, bound, "; ".join(f"{name} {failure}" for name, failure in failures.items()))

    def least(self, cost: Floats, theta: Floats, gap: float) -> ConicResult:
        """One attempt at another cost, to about `gap`."""
        name = next(_solvers(self._asked))
        return self.verify(self._attempt(name, ATTEMPTS[name][0], cost, theta, gap), cost, theta)

    def _attempt(
        self, name: str, settings: dict[str, Any], cost: Floats, theta: Floats, gap: float
    ) -> SolverAnswer:
        announce("solving the SDP")
        instance = self.standard.instance(cost * self._cost_scale, theta, gap * self._cost_scale)
        return self._backends[name].solve(
            instance, settings, lambda k: announce(f"solving the SDP, iteration {k}")
        )

    def verify(self, answer: SolverAnswer, cost: Floats, theta: Floats) -> ConicResult:
        """What an answer proves, whatever the solver thinks of it."""
        status, failure = answer.status, f"{answer.status.value} ({answer.detail})"
        infeasible = status in (SolverStatus.INFEASIBLE, SolverStatus.NEARLY_INFEASIBLE)
        if status is SolverStatus.FAILED or answer.duals is None or not np.isfinite(answer.duals).all():
            return ConicResult(None, -math.inf, "" if infeasible else failure)
        duals = self.standard.by_cone(answer.duals / self._cost_scale)
        # With no cost, a bound above zero is a contradiction.
        solved = status is SolverStatus.SOLVED
        if not solved and self._bound(self.dual_bound.certify(0 * cost, duals, theta), theta) > 0:
            return ConicResult(None, math.inf)
        if infeasible or answer.x is None:
            return ConicResult(None, -math.inf)
        certificate = self.dual_bound.certify(cost, duals, theta)
        bound, x = self._bound(certificate, theta), np.append(1.0, answer.x)
        z = self.form.extended(x, theta)
        spread = abs(float(cost @ z) - bound)
        if solved:
            failure = f"left its objective {100 * spread:.0f}% of the power base from its bound"
        elif not np.abs(self.form.rows[ZERO] @ z).max() < _USABLE_RESIDUAL:
            return ConicResult(None, bound, failure)
        if spread < _USABLE_SPREAD:
            return ConicResult(ConicSolution(x, certificate, spread), bound)
        return ConicResult(None, bound, failure)

    def _bound(self, certificate: Certificate, theta: Floats) -> float:
        return float(self.dual_bound.bounds(certificate, theta)[0])
