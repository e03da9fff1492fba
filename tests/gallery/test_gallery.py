"""The gallery: derivatives, known optima, mesh independence, and every form of Jacobian."""

import dataclasses
import functools

import numpy as np
import pyamg
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import sarc_mf
from asv_benchmarks.support.reference import products_only
from sarc_mf import StateControlJacobian, gallery

from ..helpers import (
    FULL_SPACE,
    assembled,
    entries,
    gallery_case,
    linear_quadratic,
    lu_preconditioner,
    reformed,
    solved,
    swept,
)


@pytest.mark.parametrize("name", FULL_SPACE)
def test_derivatives_match_central_differences(name):
    case, rng = gallery_case(name, 5), np.random.default_rng(0)
    p = case.problem
    x, d = rng.standard_normal((2, case.x0.size))
    lam = rng.standard_normal(p.constraints(x).size)

    def check(found, function):
        expected = (function(x + 1e-5 * d) - function(x - 1e-5 * d)) / 2e-5
        assert_allclose(found, expected, rtol=0, atol=1e-7 * np.max(abs(expected)))

    check(p.gradient(x) @ d, p.objective)
    check(p.jacobian(x) @ d, p.constraints)
    check(p.hessian(x, lam) @ d, lambda z: p.gradient(z) - p.jacobian(z).T @ lam)
    assert lam @ (p.jacobian(x) @ d) == pytest.approx(d @ (p.jacobian(x).T @ lam))


@pytest.mark.parametrize(
    ("name", "size", "beta", "optimum"),
    [  # Ipopt reaches the same values: see asv_benchmarks/compare.py.
        ("semilinear2d", 64, 1e-4, 0.6334584753),
        ("semilinear2d", 256, 1e-4, 0.6339698792),
        pytest.param("semilinear2d", 1024, 1e-4, 0.6340025945, marks=pytest.mark.sweep),
        ("semilinear3d", 32, 1e-4, 0.4516990549),
        ("semilinear2d", 256, 1e-8, 1.451957814e-4),
    ],
)
def test_reference_optima(name, size, beta, optimum):
    case = gallery.CASES[name](size, beta=beta)
    result = solved(case.problem, case.x0)
    assert result.fun == pytest.approx(optimum, rel=1e-9)
    assert result.nit <= 8
    assert result.counts.v_cycles > 0


@pytest.mark.parametrize("name", [name for name in FULL_SPACE if name != "heat_sink"])  # Its design gains detail.
def test_sixteen_times_the_variables_costs_few_more_iterations(name):
    sizes = {"semilinear3d": (12, 31), "heat": (12, 31), "elasticity3d": (2, 6), "navier_stokes": (20, 80)}.get(
        name, (32, 128)
    )
    tol = 1e-6 if name == "bounded_state" else 1e-8  # Beyond that, the edge of its active set is resolved node by node.
    coarse, fine = (solved(case.problem, case.x0, tol=tol).nit for case in map(gallery.CASES[name], sizes))
    assert fine <= 1.5 * coarse


@pytest.mark.parametrize(
    "name",
    swept(
        [name for name in FULL_SPACE if name not in ("heat_sink", "elasticity3d", "resistivity")],
        "inverse_diffusion",
        "positive_diffusion",
        "boundary_control",
    ),
)
def test_optimum_agrees_with_slsqp(name):
    case = gallery_case(name, 7, beta=1e-2)
    p = case.problem
    dense = entries if name in ("burgers", "spectral") else lambda jacobian: assembled(jacobian).toarray()
    constraint = {"type": "eq", "fun": p.constraints, "jac": lambda x: dense(p.jacobian(x))}
    options = {"ftol": 1e-15, "maxiter": 3000}
    peer = scipy.optimize.minimize(
        p.objective,
        case.x0,
        jac=p.gradient,
        constraints=constraint,
        bounds=p.bounds and scipy.optimize.Bounds(*p.bounds),
        method="SLSQP",
        options=options,
    )
    assert solved(p, case.x0).fun == pytest.approx(peer.fun, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "size", "optimum"),
    [("navier_stokes", 70, 2.004726e-4), ("elasticity3d", 8, 1.906587e-4), ("resistivity", 64, 5.45071e-5)],
)
def test_systems_reach_the_optima_of_independent_statements(name, size, optimum):
    """Ipopt reaches the first and the last too. The beam was also assembled by scikit-fem."""
    case = gallery.CASES[name](size)
    assert solved(case.problem, case.x0, tol=1e-7).fun == pytest.approx(optimum, rel=1e-6)


def test_poisson_control_converges_at_second_order():
    """With s = sin πx₁ sin πx₂ and the target (1 + 4π⁴β) s, the solution is y = s and u = 2π² s."""
    beta, errors = 1e-3, []
    for size in (19, 39, 79, 159):
        h = 1 / (size + 1)
        line = np.sin(np.pi * h * np.arange(1, size + 1))
        s, control = np.outer(line, line).ravel(), -h * h * scipy.sparse.eye_array(size**2)
        problem = linear_quadratic(
            pyamg.gallery.poisson((size, size)), control, (1 + 4 * np.pi**4 * beta) * s, beta, h * h
        )
        y, u = solved(problem, np.zeros(2 * s.size), tol=1e-10).x.reshape(2, -1)
        errors.append([h * np.linalg.norm(y - s), h * np.linalg.norm(u - 2 * np.pi**2 * s)])
    assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 2, atol=0.05)


@functools.cache
def optimum(size):
    case = gallery.semilinear2d(size)
    return solved(case.problem, case.x0, tol=1e-10).fun


def with_multigrid(jacobian):
    """A user's own preconditioner; pyamg's has no rmatvec."""
    cycle = pyamg.ruge_stuben_solver(scipy.sparse.csr_matrix(jacobian.state)).aspreconditioner()
    return StateControlJacobian(products_only(jacobian.state), products_only(jacobian.control), cycle)


FORMS = {
    "operator blocks and multigrid": (64, with_multigrid, "state/control"),
    "operator blocks and LU": (
        64,
        lambda j: StateControlJacobian(products_only(j.state), products_only(j.control), lu_preconditioner(j.state)),
        "state/control",
    ),
    "operator blocks alone": (
        24,
        lambda j: StateControlJacobian(*map(products_only, (j.state, j.control))),
        "state/control",
    ),
    "one bare operator": (24, lambda j: products_only(assembled(j)), "iterative"),
    "one sparse matrix": (16, assembled, "factorised"),
    "one dense matrix": (12, lambda j: assembled(j).toarray(), "factorised"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_jacobian(form):
    size, convert, projector = FORMS[form]
    case = gallery.semilinear2d(size)
    result = solved(reformed(case.problem, convert), case.x0, recover_sparsity=False)
    assert result.fun == pytest.approx(optimum(size), rel=1e-8)
    assert result.nit <= 8
    assert {row.projector for row in result.history} == {projector}


def test_bare_operator_without_metrics():
    case = gallery.semilinear2d(24)
    problem = reformed(case.problem, lambda j: products_only(assembled(j)), metric=None, multiplier_metric=None)
    assert solved(problem, case.x0, tol=1e-9).fun == pytest.approx(optimum(24), rel=1e-7)


def test_jacobian_preconditioner_cuts_the_products():
    case = gallery.semilinear2d(24)
    bare = reformed(case.problem, lambda j: products_only(assembled(j)))

    def inverse(x):
        jacobian = assembled(case.problem.jacobian(x))
        return lu_preconditioner(jacobian @ scipy.sparse.diags_array(1 / case.problem.metric) @ jacobian.T)

    result = solved(dataclasses.replace(bare, jacobian_preconditioner=inverse), case.x0)
    assert result.fun == pytest.approx(optimum(24), rel=1e-8)
    assert result.counts.jacobian_products < 500


def test_operators_that_solve_well_are_never_probed_and_products_are_counted():
    case, vectors = gallery.semilinear2d(64), []

    def watched(matrix):
        def product(operator):
            return lambda v: (vectors.append(np.count_nonzero(v)), operator @ v)[1]

        return LinearOperator(matrix.shape, product(matrix), product(matrix.T), dtype=float)

    def blocks(j):
        return StateControlJacobian(watched(j.state), watched(j.control), lu_preconditioner(j.state))

    counts = sarc_mf.solve(reformed(case.problem, blocks, watched), case.x0, tol=1e-8).counts
    assert len(vectors) == counts.jacobian_products + counts.hessian_products < 400
    assert all(filled == 0 or filled > 1000 for filled in vectors)


@pytest.mark.parametrize("size", [12, 70])
def test_singular_state_block_falls_back(size):
    """A pure Neumann problem: the state is fixed only up to a constant, and u must have mean zero."""
    matrix, h = scipy.sparse.csr_array(pyamg.gallery.poisson((size, size))), 1 / size
    neumann = matrix - scipy.sparse.diags_array(matrix.sum(axis=1))
    wave = np.repeat(np.cos(np.pi * h * (np.arange(size) + 0.5)), size)
    problem = linear_quadratic(neumann, -h * h * scipy.sparse.eye_array(size**2), 3 + wave, 1e-2, h * h)
    eigenvalue = (2 * np.sin(np.pi * h / 2) / h) ** 2
    for form in (
        problem,
        reformed(problem, lambda j: StateControlJacobian(j.state, products_only(j.control))),
    ):
        if form is problem or size < 20:
            y = solved(form, np.zeros(2 * size**2)).x[: size**2]
            assert_allclose(y, 3 + wave / (1 + 1e-2 * eigenvalue**2), atol=1e-6)


def test_indefinite_state_block():
    """Helmholtz, with an eigenfunction as the target so that the solution is a multiple of it."""
    size, h = 70, 1 / 71
    line, identity = np.sin(3 * np.pi * h * np.arange(1, size + 1)), scipy.sparse.eye_array(size**2)
    wave, state = np.outer(line, line).ravel(), pyamg.gallery.poisson((size, size)) - 700 * h * h * identity
    eigenvalue = 2 * (2 * np.sin(1.5 * np.pi * h) / h) ** 2 - 700
    result = solved(linear_quadratic(state, -h * h * identity, wave, 1e-5, h * h), np.zeros(2 * size**2))
    assert_allclose(result.x[: size**2], wave / (1 + 1e-5 * eigenvalue**2), atol=1e-6)


def test_small_lanczos_memory_reaches_the_same_optimum():
    case = gallery.boundary_control(24)
    free, capped = (solved(case.problem, case.x0, lanczos_memory=memory) for memory in (2**20, 2 * 8 * 92))
    assert capped.fun == pytest.approx(free.fun, rel=1e-8)
    assert capped.counts.lanczos_steps > free.counts.lanczos_steps


def test_seismic_inversion_finds_both_bodies():
    case = gallery.seismic(20)
    result = sarc_mf.solve(case.problem, case.x0, rtol=1e-3)
    truth, found = (picture.field.ravel() for picture in case.pictures(result.x))
    assert result.success
    assert np.linalg.norm(found - truth) < 0.3 * np.linalg.norm(case.x0 - truth)
