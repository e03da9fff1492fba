"""Preconditioners for the reduced Hessian, and state blocks found in plain sparse Jacobians."""

import dataclasses

import numpy as np
import pyamg
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from asv_benchmarks.support.reference import products_only
from sarc_mf import Problem, StateControlJacobian, gallery

from ..helpers import assembled, entries, linear_quadratic, reformed, solved


def unmatched(problem):
    """Matching needs the blocks assembled."""
    return reformed(problem, lambda j: StateControlJacobian(j.state, products_only(j.control)), lambda h: h)


def projectors(result):
    return {row.projector for row in result.history}


@pytest.mark.parametrize("name", ["semilinear2d", "convection"])
@pytest.mark.parametrize("beta", [1e-2, 1e-5, 1e-8])
def test_matching_makes_lanczos_independent_of_beta(name, beta):
    case = gallery.CASES[name](80, beta=beta)
    result = solved(case.problem, case.x0)
    assert projectors(result) == {"matching"}
    assert result.counts.lanczos_steps <= 25


def poisson_control(control, beta, size=70):
    h, line = 1 / (size + 1), np.linspace(0, 1, size)
    state = scipy.sparse.csr_array(pyamg.gallery.poisson((size, size)))
    return linear_quadratic(state, -h * h * control, np.outer(line, np.sin(5 * line)).ravel(), beta, h * h)


def consistent_mass():
    line = scipy.sparse.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=(70, 70))
    return scipy.sparse.kron(line, line, "csr")


@pytest.mark.parametrize(
    ("control", "name"),
    [(consistent_mass(), "matching"), (scipy.sparse.eye_array(4900, format="csc")[:, 700:2800], "KKT multigrid")],
)
def test_weak_regularisation_with_other_control_blocks(control, name):
    problem, x0 = poisson_control(control, 1e-8), np.zeros(4900 + control.shape[1])
    result, plain = solved(problem, x0, 1e-11), solved(unmatched(problem), x0, 1e-11)
    assert name in projectors(result)
    assert result.fun == pytest.approx(plain.fun, rel=1e-8)
    assert result.counts.lanczos_steps <= 60


@pytest.mark.parametrize("whole", [False, True], ids=["on the control", "on all variables"])
def test_users_own_preconditioner(whole):
    """The exact inverse of the reduced Hessian leaves one or two Lanczos steps an iteration."""
    problem = poisson_control(scipy.sparse.eye_array(100, format="csr"), 1e-7, size=10)
    jacobian, x0 = problem.jacobian(None), np.zeros(200)
    basis = np.vstack([-np.linalg.solve(jacobian.state.toarray(), jacobian.control.toarray()), np.eye(100)])
    inverse = np.linalg.inv(basis.T @ entries(problem.hessian(None, None)) @ basis)
    problem = reformed(problem, assembled) if whole else problem
    inverse = basis @ inverse @ basis.T if whole else inverse
    hooked = dataclasses.replace(problem, hessian_preconditioner=lambda x, lam: products_only(inverse))
    result = solved(hooked, x0, check_curvature=False)
    assert result.counts.lanczos_steps <= 3 * result.nit
    assert result.fun == pytest.approx(solved(problem, x0).fun, rel=1e-6)


def test_indefinite_preconditioner_is_refused():
    case = gallery.semilinear2d(8)
    negative = LinearOperator((64, 64), np.negative, dtype=float)
    with pytest.raises(ValueError, match="hessian_preconditioner has negative curvature"):
        solved(dataclasses.replace(case.problem, hessian_preconditioner=lambda x, lam: negative), case.x0)


@pytest.mark.parametrize("name", ["semilinear2d", "boundary_control"])
@pytest.mark.parametrize("layout", ["state first", "control first", "shuffled"])
def test_state_block_is_found(name, layout):
    case = gallery.CASES[name](70)
    p, n = case.problem, case.x0.size
    order = {"state first": np.arange(n), "control first": np.roll(np.arange(n), n - 4900)}.get(layout)
    order = np.random.default_rng(0).permutation(n) if order is None else order
    back = np.argsort(order)
    problem = Problem(
        lambda z: p.objective(z[back]),
        lambda z: p.gradient(z[back])[order],
        lambda z: p.constraints(z[back]),
        lambda z: assembled(p.jacobian(z[back]))[:, order],
        lambda z, lam: p.hessian(z[back], lam)[order][:, order],
        metric=p.metric[order],
        multiplier_metric=p.multiplier_metric,
    )
    result = solved(problem, case.x0)
    assert result.fun == pytest.approx(solved(p, case.x0).fun, rel=1e-8)
    assert result.counts.v_cycles > 0
    assert "factorised" not in projectors(result)


def test_found_block_that_does_not_work_gives_way_to_a_factorisation():
    """The largest entries form a singular Neumann matrix, and a few controls cannot be matched."""
    matrix = scipy.sparse.csr_array(pyamg.gallery.poisson((60, 60)))
    neumann, control = matrix - scipy.sparse.diags_array(matrix.sum(axis=1)), 0.1 * scipy.sparse.eye_array(3600, 7)
    problem = reformed(linear_quadratic(neumann, control, np.ones(3600), 1.0), assembled)
    result = solved(problem, np.zeros(3607))
    assert projectors(result) == {"factorised"}
    assert result.fun == pytest.approx(0, abs=1e-12)
