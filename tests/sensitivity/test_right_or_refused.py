"""Derived figures, against dense inverses and closed forms, where a wrong one would look like any other."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import sarc_mf
from sarc_mf import Problem, gallery

RNG = np.random.default_rng(0)
DESIGN, DATA = RNG.standard_normal((200, 5)), RNG.standard_normal(200)


def fitted(jacobian, design=DESIGN, data=DATA, **keywords):
    problem = Problem.least_squares(lambda x: design @ x - data, lambda x: jacobian, **keywords)
    return sarc_mf.sensitivity(problem, sarc_mf.solve(problem, np.zeros(design.shape[1])))


@pytest.mark.parametrize("prior", [1.0, 1e-4, 1e-8, 1e-14])
@pytest.mark.parametrize("unseen", [0, 40])
def test_variance_under_a_weak_prior(unseen, prior):
    design = np.hstack([DESIGN, np.zeros((200, unseen))]) / 1e-3
    expected = np.append(
        np.diag(np.linalg.inv(1e6 * DESIGN.T @ DESIGN + prior * np.eye(5))), np.full(unseen, 1 / prior)
    )
    assert_allclose(fitted(design, design, regulariser=prior).variance(), expected, rtol=0.01)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint8, np.float32])
def test_jacobian_of_few_bits(dtype, form):
    groups = np.arange(900)[:, None] % 3 == np.arange(3)
    found = fitted(form(groups.astype(dtype)), 1.0 * groups, np.arange(900.0) % 3, regulariser=1e-3)
    assert_allclose(found.variance(), 1 / 300.001, rtol=1e-6)


def test_wrong_tangent_is_named():
    jacobian = LinearOperator(DESIGN.shape, lambda v: 2 * DESIGN @ v, lambda w: DESIGN.T @ w, dtype=float)
    found = fitted(jacobian, regulariser=1.0)
    for use in (found.variance, lambda: found.covariance @ np.ones(5)):
        with pytest.raises(ValueError, match="matvec"):
            use()


def on_a_sphere(size=8, radius=1.0, sign=1.0):
    """min ½‖x − t‖² on a sphere. The solution is r t/‖t‖."""
    target = np.linspace(0.2, 0.8, size)
    return Problem(
        lambda x: (x - target) @ (x - target) / 2,
        lambda x: x - target,
        lambda x: [x @ x - radius**2],
        lambda x: 2 * x,
        lambda x, lam: (1 - 2 * sign * lam[0]) * np.eye(size),
    ), target


def test_hessian_with_the_other_sign_of_the_multipliers_is_named():
    problem, target = on_a_sphere(radius=1.3, sign=-1)
    result = sarc_mf.solve(problem, np.ones(8))
    assert_allclose(result.x, 1.3 * target / np.linalg.norm(target), atol=1e-4)
    with pytest.raises(ValueError, match="hessian is off"):
        sarc_mf.sensitivity(problem, result).forward(np.eye(8)[0])


@pytest.mark.parametrize("size", [8, 300])
def test_view_of_a_jacobian_without_a_hessian(size):
    (problem, target), row = on_a_sphere(size), np.zeros((1, size))

    def jacobian(x):
        row[:] = 2 * x
        return LinearOperator(row.shape, row.dot, row.T.dot, dtype=float)

    problem = dataclasses.replace(problem, jacobian=jacobian, hessian=None)
    found, length = sarc_mf.sensitivity(problem, sarc_mf.solve(problem, np.ones(size))), np.linalg.norm(target)
    for dg in np.eye(size)[[0, 1, 0]]:
        assert_allclose(found.forward(dg)[0], (target * (target @ dg) / length**2 - dg) / length, atol=1e-4)


@pytest.mark.parametrize(
    "change",
    [
        lambda problem: on_a_sphere(radius=3)[0],
        lambda problem: dataclasses.replace(problem, bounds=(0.3, 1)),
        lambda problem: dataclasses.replace(problem, constraint_bounds=(0, 5)),
    ],
    ids=["right side", "bounds", "limits"],
)
def test_result_of_another_problem_is_refused(change):
    problem = on_a_sphere()[0]
    with pytest.raises(ValueError, match="another problem"):
        sarc_mf.sensitivity(change(problem), sarc_mf.solve(problem, np.ones(8)))


def test_checkpoint_of_other_constraints_is_refused(tmp_path):
    options = {"checkpoint": tmp_path / "solve.npz", "resume": True}
    sarc_mf.solve(on_a_sphere()[0], np.ones(8), **options)
    with pytest.raises(ValueError, match="constraints at its point have changed"):
        sarc_mf.solve(on_a_sphere(radius=3)[0], np.ones(8), max_iter=0, **options)


@pytest.mark.parametrize("stop", [None, 2])
def test_sweep_with_a_checkpoint_goes_on_when_it_is_run_again(stop, tmp_path):
    cases = [gallery.semilinear2d(8, beta=beta) for beta in (1e-2, 1e-3, 1e-4, 1e-5)]

    def script(count=None, **options):
        solver = sarc_mf.Solver(cases[0].problem, cases[0].x0, **options)
        return [solver.resolve(case.problem) for case in cases[:count]]

    options = {"checkpoint": tmp_path / "sweep.npz", "resume": True}
    last = script(stop, **options)[-1]
    again = script(**options)
    assert [each.fun for each in again] == pytest.approx([each.fun for each in script()], rel=1e-6)
    assert [row.time for row in again[(stop or 4) - 1].history] == [row.time for row in last.history]
    with pytest.raises(ValueError, match="another problem"):
        sarc_mf.solve(cases[0].problem, cases[0].x0, **options)


def test_no_factorisation_is_counted_where_there_is_none():
    assert sarc_mf.solve(Problem(lambda x: np.sum((x - 1) ** 4 + x * x)), np.zeros(3)).counts.factorisations == 0
