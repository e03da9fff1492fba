"""`Problem.least_squares`, against normal equations and SciPy."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import sarc_mf
from sarc_mf import Problem

from ..helpers import random_spd

N = 30
FORMS = {
    "dense": np.asarray,
    "sparse": scipy.sparse.csr_array,
    "operator": aslinearoperator,
    "rmatvec only": lambda j: LinearOperator(j.shape, None, lambda r: j.conj().T @ r, dtype=j.dtype),
}
REGULARISERS = {
    "scalar": (0.3, 0.3 * np.eye(N)),
    "diagonal": (np.arange(1.0, N + 1), np.diag(np.arange(1.0, N + 1))),
    "matrix": 2 * (random_spd(np.random.default_rng(1), N),),
    "operator": (aslinearoperator(2 * np.eye(N)), 2 * np.eye(N)),
}
forms = pytest.mark.parametrize("form", FORMS)


def linear(form, is_complex=False, **keywords):
    """With the real matrix and data that it stands for."""
    rng = np.random.default_rng(0)
    both = rng.standard_normal((40, N + 1)) + (1j * rng.standard_normal((40, N + 1)) if is_complex else 0)
    matrix, data = both[:, :N], both[:, N]
    problem = Problem.least_squares(lambda x: matrix @ x - data, lambda x: FORMS[form](matrix), **keywords)
    return problem, np.vstack([matrix.real, matrix.imag]), np.r_[data.real, data.imag]


@forms
@pytest.mark.parametrize("regulariser", REGULARISERS)
@pytest.mark.parametrize("is_complex", [False, True])
def test_normal_equations(form, regulariser, is_complex):
    (given, dense), reference = REGULARISERS[regulariser], np.linspace(0, 1, N)
    problem, matrix, data = linear(form, is_complex, regulariser=given, reference=reference)
    result = sarc_mf.solve(problem, np.zeros(N), tol=1e-8)
    assert result.success
    assert_allclose(
        result.x, np.linalg.solve(matrix.T @ matrix + dense, matrix.T @ data + dense @ reference), atol=1e-7
    )


@forms
def test_bounds(form):
    problem, matrix, data = linear(form, bounds=(-0.1, 0.2))
    result = sarc_mf.solve(problem, np.zeros(N), tol=1e-8)
    assert result.success
    assert_allclose(result.x, scipy.optimize.lsq_linear(matrix, data, (-0.1, 0.2), "bvls").x, atol=1e-6)


@forms
@pytest.mark.parametrize("rows", [2, 25])
def test_constraints(form, rows):
    border = np.random.default_rng(2).standard_normal((rows, N))
    problem, matrix, data = linear(form, constraints=lambda x: border @ x - 1, jacobian=lambda x: border)
    kkt = np.block([[matrix.T @ matrix, border.T], [border, np.zeros((rows, rows))]])
    result = sarc_mf.solve(problem, np.zeros(N), tol=1e-7)
    assert result.success
    assert_allclose(result.x, np.linalg.solve(kkt, np.r_[matrix.T @ data, np.ones(rows)])[:N], atol=1e-5)


def curved(form, data):
    matrix = np.random.default_rng(0).standard_normal((40, N)) / 5

    def dense(x):
        return np.exp(matrix @ x)[:, None] * matrix

    return Problem.least_squares(
        lambda x: np.exp(matrix @ x) - data, lambda x: FORMS[form](dense(x)), regulariser=0.5
    ), dense


@pytest.mark.parametrize("form", ["dense", "sparse", "operator"])
def test_variance_is_gauss_newtons_and_derivatives_are_true(form):
    data, change = np.linspace(0.2, 3, 40), np.cos(np.arange(40))
    problem, dense = curved(form, data)
    result = sarc_mf.solve(problem, np.zeros(N), tol=1e-10)
    found, jacobian = sarc_mf.sensitivity(problem, result), dense(result.x)
    covariance = np.linalg.inv(jacobian.T @ jacobian + 0.5 * np.eye(N))
    assert_allclose(found.variance(), covariance.diagonal(), rtol=1e-6)
    assert_allclose(found.covariance @ np.ones(N), covariance.sum(axis=1), atol=1e-3)
    moved = sarc_mf.solve(curved(form, data + 1e-5 * change)[0], result.x, tol=1e-11)
    assert_allclose(found.forward(-jacobian.T @ change)[0], (moved.x - result.x) / 1e-5, atol=1e-3)


@forms
def test_variance_with_bounds(form):
    problem, matrix, _ = linear(form, regulariser=2.0, bounds=(-0.1, 0.2))
    result = sarc_mf.solve(problem, np.zeros(N), tol=1e-9)
    free, expected = abs(result.bound_multipliers) < 1e-6, np.zeros(N)
    expected[free] = np.linalg.inv(matrix[:, free].T @ matrix[:, free] + 2 * np.eye(free.sum())).diagonal()
    assert 0 < free.sum() < N
    assert_allclose(sarc_mf.sensitivity(problem, result).variance(), expected, atol=1e-5)


def test_large_residual():
    """Brown and Dennis's function, on which Gauss-Newton steps alone do not converge. Moré et al. give its minimum."""
    t = np.arange(1, 21) / 5

    def parts(x):
        return x[0] + t * x[1] - np.exp(t), x[2] + np.sin(t) * x[3] - np.cos(t)

    def jacobian(x):
        a, b = parts(x)
        return 2 * np.column_stack([a, a * t, b, b * np.sin(t)])

    result = sarc_mf.solve(
        Problem.least_squares(lambda x: np.sum(np.square(parts(x)), axis=0), jacobian), [25, 5, -5, -1]
    )
    assert result.success
    assert 2 * result.fun == pytest.approx(85822.2, rel=1e-6)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"residual_jacobian": None}, TypeError, "residual_jacobian"),
        ({"residual_jacobian": lambda x: np.eye(2)}, ValueError, "residual_jacobian has shape"),
        ({"residual_jacobian": lambda x: LinearOperator((3, 3), np.copy, dtype=float)}, TypeError, "no rmatvec"),
        ({"regulariser": -1}, ValueError, "regulariser"),
        ({"regulariser": np.ones(2)}, ValueError, "regulariser has shape"),
        ({"reference": np.ones(2)}, ValueError, "reference has shape"),
        ({"gradient": np.copy}, TypeError, "gradient"),
    ],
)
def test_bad_input_is_named(changes, error, words):
    with pytest.raises(error, match=words):
        parts = {"residual": np.sin, "residual_jacobian": lambda x: np.diag(np.cos(x)), **changes}
        sarc_mf.solve(Problem.least_squares(**parts), np.ones(3))
