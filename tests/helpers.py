"""Small builders that several test files share."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator

import sarc_mf
from asv_benchmarks.support.cases import merged
from asv_benchmarks.support.reference import products_only
from sarc_mf import gallery

seeds = st.integers(0, 10**6)


def swept(values, *slow):
    """Parameters, of which the slow ones are left to the sweeps."""
    return [pytest.param(value, marks=[pytest.mark.sweep] * (value in slow)) for value in values]


def random_spd(rng, size, condition=30.0):
    q = np.linalg.qr(rng.standard_normal((size, size)))[0]
    matrix = q * np.geomspace(1, condition, size) @ q.T
    return (matrix + matrix.T) / 2


def random_symmetric(rng, size):
    matrix = rng.standard_normal((size, size))
    return matrix + matrix.T


def entries(operator):
    """The dense matrix of a small operator. Only tests may do this."""
    return operator @ np.eye(operator.shape[1])


assembled = merged


def gallery_case(name, size, **settings):
    """With about as many variables as a two-dimensional problem of that size has."""
    if name in ("semilinear3d", "heat", "seismic"):
        size = round(size ** (2 / 3))
    elif name == "elasticity3d":
        size = max(round((size * size / 6) ** (1 / 3)), 2)
    return gallery.CASES[name](size, **settings)


def lu_preconditioner(matrix):
    factors = scipy.sparse.linalg.splu(scipy.sparse.csc_array(matrix))
    return LinearOperator(matrix.shape, factors.solve, lambda w: factors.solve(w, "T"), dtype=float)


def reformed(problem, jacobian, hessian=products_only, **changes):
    """The problem with its Jacobian and Hessian passed through these functions."""
    return dataclasses.replace(
        problem,
        jacobian=lambda x: jacobian(problem.jacobian(x)),
        hessian=lambda x, lam: hessian(problem.hessian(x, lam)),
        **changes,
    )


def true_residuals(problem, result):
    """Both residuals of the stopping test, recomputed with SciPy."""

    def norm(dual, metric):
        if metric is None or np.ndim(metric) < 2:
            return np.sqrt(dual @ (dual / (1.0 if metric is None else metric)))
        return np.sqrt(dual @ scipy.sparse.linalg.spsolve(scipy.sparse.csc_array(metric), dual))

    x, c = result.x, problem.constraints(result.x)
    gradient = problem.gradient(x) - problem.jacobian(x).T @ result.multipliers - result.bound_multipliers
    c = c - np.clip(c, *(problem.constraint_bounds or (0, 0)))
    return norm(c, problem.multiplier_metric), norm(gradient, problem.metric)


def solved(problem, x0, tol=1e-8, **options):
    """Solve, and insist on a success that stands up to recomputation."""
    result = sarc_mf.solve(problem, x0, tol=tol, **options)
    assert result.success, result
    assert max(true_residuals(problem, result)) <= tol * (1 + 1e-3)
    return result


def linear_quadratic(state, control, target, beta, mass=1.0):
    """min ½‖y − target‖² + β/2 ‖u‖² subject to state·y + control·u = 0, with a scalar mass."""
    m, k = control.shape
    weights = mass * np.concatenate([np.ones(m), np.full(k, beta)])
    desired = np.concatenate([target, np.zeros(k)])
    return sarc_mf.Problem(
        lambda x: (x - desired) @ (weights * (x - desired)) / 2,
        lambda x: weights * (x - desired),
        lambda x: state @ x[:m] + control @ x[m:],
        lambda x: sarc_mf.StateControlJacobian(state, control),
        lambda x, lam: scipy.sparse.diags_array(weights),
        metric=mass,
        multiplier_metric=mass,
    )


# The gallery's problems whose PDE is a constraint.
FULL_SPACE = [name for name in gallery.CASES if name != "seismic"]
