"""Sensitivities against dense references and differences of solves."""

import dataclasses
import functools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sarc_mf
from asv_benchmarks.support import testsets
from asv_benchmarks.support.cases import merged
from asv_benchmarks.support.reference import dense, products_only
from sarc_mf import Problem, gallery

from ..evaluation.test_scaling import in_units
from ..helpers import entries, gallery_case, random_spd, reformed, seeds, solved, swept
from ..method.test_bounds import operator_blocks


def moved(problem, dg, dc):
    """The problem in which a parameter has moved g by dg, and c by dc."""
    return dataclasses.replace(
        problem,
        objective=lambda x: problem.objective(x) + dg @ x,
        gradient=lambda x: problem.gradient(x) + dg,
        constraints=lambda x: problem.constraints(x) + dc,
    )


def assert_agrees_with_solves(problem, x0, dg, dc, step, solved_as=None, tol=1e-8):
    result = solved(solved_as or problem, x0, tol)
    found = sarc_mf.sensitivity(solved_as or problem, result).forward(dg, dc)
    ahead, behind = (solved(moved(problem, h * dg, h * dc), x0, 1e-11) for h in (step, -step))
    for derivative, name in zip(found, ("x", "multipliers"), strict=True):
        expected = (getattr(ahead, name) - getattr(behind, name)) / (2 * step)
        assert np.linalg.norm(derivative - expected) <= 1e-4 * np.linalg.norm(expected)


@given(seeds, st.booleans())
def test_quadratic_programme_against_dense_formulas(seed, operators):
    rng, wrap = np.random.default_rng(seed), products_only if operators else np.asarray
    hessian, jacobian, (g, dg, bar_x), dc = (
        random_spd(rng, 7),
        rng.standard_normal((3, 7)),
        rng.random((3, 7)),
        rng.random(3),
    )
    problem = Problem(
        lambda x: x @ hessian @ x / 2 + g @ x,
        lambda x: hessian @ x + g,
        lambda x: jacobian @ x - 1,
        lambda x: wrap(jacobian),
        lambda x, lam: wrap(hessian),
        metric=rng.uniform(0.1, 10, 7),
    )
    found = sarc_mf.sensitivity(problem, solved(problem, np.zeros(7)))
    kkt, null = np.block([[hessian, -jacobian.T], [jacobian, np.zeros((3, 3))]]), scipy.linalg.null_space(jacobian)
    dx, dlam = found.forward(dg, dc)
    assert_allclose(np.r_[dx, dlam], np.linalg.solve(kkt, -np.r_[dg, dc]), atol=1e-5)
    bar_g, bar_c = found.reverse(bar_x)
    assert bar_g @ dg + bar_c @ dc == pytest.approx(bar_x @ dx, abs=1e-5)
    assert_allclose(entries(found.covariance), null @ np.linalg.solve(null.T @ hessian @ null, null.T), atol=1e-6)
    assert np.array_equal(found.forward(dg, 0)[0], -(found.covariance @ dg))


@pytest.mark.parametrize("name", ["HS7", "HS21", "HS35", "HS43", "HS65", "HS71", "HS76", "HS100", "HS118"])
@pytest.mark.parametrize("missing", [(), ("hessian",)])
def test_small_problems_against_solves(name, missing):
    reference, rng = testsets.load(name), np.random.default_rng(0)
    problem, dg, dc = reference.problem(), rng.random(reference.x0.size), rng.random(reference.c(reference.x0).size)
    assert_agrees_with_solves(
        problem, reference.x0, dg, dc, 1e-5, dataclasses.replace(problem, **dict.fromkeys(missing))
    )


FORMS = {
    "blocks": lambda p: p,
    "matrix": lambda p: reformed(p, merged, lambda h: h),
    "operators": lambda p: reformed(p, operator_blocks),
}


@pytest.mark.parametrize(
    ("name", "form"),
    [(name, "blocks") for name in ("inverse_diffusion", "boundary_control", "navier_stokes", "maurer_mittelmann")]
    + [(name, form) for name in ("semilinear2d", "bounded_control", "bounded_state") for form in FORMS],
)
@pytest.mark.parametrize("size", swept([9, 16], 16))
def test_pde_problems_against_solves(name, form, size):
    case = gallery_case(name, size)
    problem, m = case.problem, case.problem.constraints(case.x0).size
    dg, dc = (1e-3 * np.sin(np.linspace(0, 5, n)) / n for n in (case.x0.size, m))
    assert_agrees_with_solves(problem, case.x0, dg, dc, 1e-3, FORMS[form](problem), tol=1e-10)


@pytest.mark.parametrize("derivatives", [True, False])
def test_units_and_missing_derivatives(derivatives):
    reference, dg, dc = testsets.load("HS71"), np.arange(4.0), np.ones(2)
    problem = reference.problem()
    dx, dlam = sarc_mf.sensitivity(problem, solved(problem, reference.x0)).forward(dg, dc)
    bare = problem if derivatives else dataclasses.replace(problem, gradient=None, jacobian=None, hessian=None)
    f, c, x = 1e-14, np.array([1e7, 1]), 1e-6
    scaled = in_units(bare, f, c, x)
    found = sarc_mf.sensitivity(scaled, sarc_mf.solve(scaled, x * reference.x0)).forward(dg * f / x, dc * c)
    assert_allclose(np.r_[found[0] / x, found[1] * c / f], np.r_[dx, dlam], atol=1e-3)


def test_work_is_a_fraction_of_the_solves():
    case = gallery.semilinear2d(128)
    result = solved(case.problem, case.x0)
    found = sarc_mf.sensitivity(case.problem, result)
    found.forward(case.problem.gradient(case.x0), 0)
    assert 0 < found.counts.v_cycles <= 0.5 * result.counts.v_cycles
    assert (found.counts.multigrid_setups, found.counts.factorisations) == (1, 0)


def test_what_is_refused():
    case = gallery.semilinear2d(4)
    problem, result = case.problem, solved(case.problem, case.x0)
    with pytest.raises(ValueError, match="iteration_limit; expected a success"):
        sarc_mf.sensitivity(problem, sarc_mf.solve(problem, case.x0, max_iter=1))
    with pytest.raises(ValueError, match="another problem"):
        sarc_mf.sensitivity(gallery.semilinear2d(4, beta=1e-2).problem, result)
    for arguments, complaint in [((np.ones(3), 0), "dg has shape"), ((0, np.full(16, np.nan)), "dc is not finite")]:
        with pytest.raises(ValueError, match=complaint):
            sarc_mf.sensitivity(problem, result).forward(*arguments)


@pytest.mark.parametrize(
    "problem",
    [
        Problem(lambda x: (x.sum() - 1) ** 2, lambda x: np.full(2, 2 * x.sum() - 2)),
        Problem(lambda x: x[0] ** 4 + x[1] ** 2, lambda x: np.array([4 * x[0] ** 3, 2 * x[1]])),
        Problem(lambda x: (x @ x - 1) ** 2, lambda x: 4 * (x @ x - 1) * x),
        Problem(lambda x: x @ x, lambda x: 2 * x, lambda x: x @ x - 1, lambda x: 2 * x),
        Problem(np.sum, np.ones_like, np.sum, np.ones_like, constraint_bounds=(1, None), bounds=(0, 9)),
    ],
    ids=["a line", "a quartic", "a ring", "a constant on the constraint", "an edge"],
)
@pytest.mark.parametrize("tol", [None, 1e-6, 1e-11])
def test_singular_reduced_hessian_is_named(problem, tol):
    result = sarc_mf.solve(problem, [0.7, 1.6], tol=tol)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        sarc_mf.sensitivity(problem, result)


def test_error_of_differences_does_not_pass_for_curvature():
    ring = Problem(lambda x: (x @ x - 1) ** 2, lambda x: 4 * (x @ x - 1) * x)
    named = 0
    for start in np.random.default_rng(0).uniform(0.5, 2, (40, 2)):
        try:
            sarc_mf.sensitivity(ring, sarc_mf.solve(ring, start, tol=1e-11))
        except np.linalg.LinAlgError:
            named += 1
    assert named == 40


@pytest.mark.parametrize("wrap", [products_only, lambda matrix: matrix], ids=["operator", "matrix"])
@pytest.mark.parametrize("size", [300, 5000])
def test_singular_reduced_hessian_of_a_large_problem(size, wrap):
    weights = np.r_[0, np.linspace(1, 2, size - 1)]
    hessian = scipy.sparse.diags_array(weights, format="csr")
    problem = Problem(lambda x: weights @ x**2 / 2, lambda x: weights * x, hessian=lambda x, lam: wrap(hessian))
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        sarc_mf.sensitivity(problem, sarc_mf.solve(problem, np.ones(size))).forward(np.ones(size))


@pytest.mark.parametrize("as_row", [False, True])
@pytest.mark.parametrize("tol", [None, 1e-6, 1e-10])
def test_weakly_active_limit_is_named_and_a_near_one_is_told_apart(as_row, tol):
    def found(centre):
        limits = {"bounds": ([0, -np.inf], None)}
        if as_row:
            limits = {"constraints": lambda x: x[0], "jacobian": lambda x: [1.0, 0], "constraint_bounds": (0, None)}
        problem = Problem(lambda x: np.sum((x - [centre, 1]) ** 2) / 2, lambda x: x - [centre, 1], **limits)
        return sarc_mf.sensitivity(problem, sarc_mf.solve(problem, [1, 0], tol=tol)).forward([1, 1])[0]

    with pytest.warns(RuntimeWarning, match="1 bounds are weakly active"):
        found(0.0)
    assert_allclose([found(1e-4), found(-1e-4)], [[-1, -1], [0, -1]], atol=1e-6)


def test_dependent_constraints_are_named_where_they_matter():
    problem = Problem(lambda x: x @ x, lambda x: 2 * x, lambda x: np.full(2, x.sum() - 1), lambda x: np.ones((2, 2)))
    found = sarc_mf.sensitivity(problem, solved(problem, [0, 0]))
    assert_allclose(found.forward(0, [1, 1])[0], -0.5)
    with pytest.raises(np.linalg.LinAlgError, match="dependent"):
        found.forward(0, [1, 0])


@functools.cache
def with_dense_covariance(name):
    case = gallery.CASES[name](14)
    problem, result = case.problem, solved(case.problem, case.x0, 1e-10)
    hessian, jacobian = dense(problem.hessian(result.x, result.multipliers)), entries(problem.jacobian(result.x))
    held = np.eye(result.x.size)[result.bound_multipliers != 0]
    null = scipy.linalg.null_space(np.vstack([jacobian, held]))
    return problem, result, np.diag(null @ np.linalg.solve(null.T @ hessian @ null, null.T))[len(jacobian) :]


@pytest.mark.parametrize("accuracy", [1e-2, 1e-5])
@pytest.mark.parametrize("name", ["inverse_diffusion", "semilinear2d", "bounded_control", "resistivity"])
def test_variance_against_a_dense_inverse(name, accuracy):
    problem, result, expected = with_dense_covariance(name)
    variance = sarc_mf.sensitivity(problem, result).variance(accuracy=accuracy)
    assert_allclose(variance, expected, rtol=accuracy, atol=1e-9 * expected.max())


def test_variance_of_a_reduced_problem_takes_few_products():
    rng, size = np.random.default_rng(0), 500
    observe = rng.standard_normal((10, size))
    prior = scipy.sparse.diags_array([-1, 2.1, -1], offsets=[-1, 0, 1], shape=(size, size))
    hessian = observe.T @ observe + prior
    problem = Problem(
        lambda x: x @ hessian @ x / 2, lambda x: hessian @ x, hessian=lambda x, lam: products_only(hessian)
    )
    found = sarc_mf.sensitivity(problem, sarc_mf.solve(problem, np.zeros(size)))
    assert_allclose(found.variance(prior), np.diag(np.linalg.inv(hessian)), rtol=1e-7)
    assert found.counts.hessian_products <= 70
    with pytest.warns(RuntimeWarning, match="max_rank"):
        found.variance(prior, max_rank=4)
    for wrong, complaint in [(None, "prior is missing"), (prior - 0.2 * np.eye(size), "not positive definite")]:
        with pytest.raises(ValueError, match=complaint):
            found.variance(wrong)


@pytest.mark.parametrize("name", ["bounded_control", "maurer_mittelmann"])
def test_active_set_of_a_rough_solve_is_settled(name):
    """At the default tolerance, some limits have a distance and a multiplier of like size."""
    case = gallery.CASES[name](48)
    rough, fine = (
        sarc_mf.sensitivity(case.problem, sarc_mf.solve(case.problem, case.x0, tol=tol)).forward(
            case.problem.gradient(case.x0)
        )[0]
        for tol in (None, 1e-10)
    )
    assert np.linalg.norm(rough - fine) <= 1e-4 * np.linalg.norm(fine)
