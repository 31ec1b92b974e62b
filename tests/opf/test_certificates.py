"""Any multipliers at all give a true bound, on programs small enough to solve on paper."""

import numpy as np
import pytest

from dss_svr_plugin.opf.conic.affine import Affine
from dss_svr_plugin.opf.conic.certificates import DualBound
from dss_svr_plugin.opf.conic.mccormick import Bounded, product
from dss_svr_plugin.opf.conic.program import Program
from dss_svr_plugin.opf.conic.solvers import ConicProblem

# Each of these states a problem in one parameter θ, and returns its cost and its optimum.


def power(program):
    s = program.complex_variables(Affine.of(np.ones(1)))[0]
    program.second_order(Affine.stack([program.times(0), s.real, s.imag]))
    return s.real, lambda theta: -theta


def block(size):
    def state(program):
        """The least Re(v·ī), where |v| = 1 and |i|² ≤ θ."""
        corner = program.hermitian(np.ones(size - 1))
        most = Affine.stack([*[1.0] * (size - 1), program.times(0)])
        matrix = program.block(corner, np.ones(size - 1, dtype=complex), most)
        program.zero(matrix[0, 0].real - 1)
        program.nonnegative(most - matrix.diagonal().real)
        return matrix[0, size - 1].real, lambda theta: -np.sqrt(theta)

    return state


def bilinear(program):
    """The least u·w − θ·u, where |u| ≤ 1 and 0.25 ≤ w ≤ 1."""
    u, w = (Bounded(program.variable(low, 1), low, 1) for low in (-1, 0.25))
    return product(program, u, w) - program.times(0, u.value), lambda theta: min(theta - 1, 0.25 - theta)


def semidefinite(program):
    x = program.variable(-2, 2)
    program.semidefinite(program.times(0) * np.eye(3) + x * (1 - np.eye(3)))
    return x, lambda theta: -theta / 2


@pytest.fixture(params=[power, block(2), block(3), bilinear, semidefinite])
def stated(request):
    cost, optimum = request.param(program := Program())
    return program.finish(cost), optimum


def test_no_multipliers_give_a_bound_above_the_optimum(stated):
    form, optimum = stated
    rng, dual_bound, kept = np.random.default_rng(0), DualBound(form), None
    for _ in range(200):
        size, theta = 10 ** rng.uniform(-2, 0.3), rng.uniform(0.1, 1, 1)
        duals = {cone: rng.normal(0, size, rows.shape[0]) for cone, rows in form.rows.items()}
        certificate = dual_bound.certify(form.cost, duals, rng.uniform(0.1, 1, 1))
        kept = kept.followed_by(certificate, 20) if kept else certificate
        assert dual_bound.bounds(kept, theta).max() <= optimum(theta[0]) + 1e-9


@pytest.mark.parametrize("theta", [0.2, 0.9])
def test_a_solve_gives_the_optimum_and_bounds_every_other_parameter(stated, theta):
    form, optimum = stated
    problem = ConicProblem(form, "clarabel")
    result = problem.solve(np.array([theta]))
    assert optimum(theta) - 1e-3 < result.bound <= optimum(theta) + 1e-9
    for other in np.linspace(0.05, 1, 20):
        assert problem.dual_bound.bounds(result.solution.certificate, other[None])[0] <= optimum(other) + 1e-9
