"""Kinds of problem that have defeated the globalisation. Optima are closed forms, published, or planted."""

import math

import numpy as np
import pyamg
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import sarc_mf
from asv_benchmarks.support import planted
from sarc_mf import Problem, StateControlJacobian, Status

from ..helpers import swept


@pytest.mark.parametrize("size", swept([20, 40, 60, 100], 40, 60, 100))
def test_start_where_the_jacobian_is_zero(size):
    """A rope of length 12 hangs between (0, 1) and (10, 1), and starts straight. The limit is a catenary."""
    h = 10 / (size + 1)

    def pieces(y):
        heights = np.r_[1, y, 1]
        return (heights[1:] + heights[:-1]) / 2, np.hypot(h, np.diff(heights))

    length = {"type": "eq", "fun": lambda y: pieces(y)[1].sum() - 12}
    result = scipy.optimize.minimize(
        lambda y: np.dot(*pieces(y)), np.ones(size), constraints=length, method=sarc_mf.sarc
    )
    a = scipy.optimize.brentq(lambda a: 2 * a * math.sinh(5 / a) - 12, 1, 100)
    energy = 12 * (1 - a * math.cosh(5 / a)) + a * (5 + a * math.sinh(10 / a) / 2)
    assert result.success
    assert result.fun == pytest.approx(energy, abs=20 / size**2)


def test_rounding_of_vast_multipliers_is_no_excuse():
    """They reach 1e11 in this linear programme, and hide a gradient that would lower the objective by 4%."""
    assert not planted.run(planted.Recipe.drawn(914)).fault


@pytest.mark.parametrize("seed", swept(range(80), *range(4, 80)))
def test_quadratic_programme_without_an_interior(seed):
    assert planted.run(planted.Recipe(seed, 600, no_interior=True)).is_solved


def badly_scaled(size, form):
    d = np.geomspace(1e-4, 1e4, size)
    functions = lambda x: np.sum((x / d - 1) ** 2), lambda x: 2 * (x / d - 1) / d
    return Problem(*functions, hessian=lambda x, lam: form(2 / d**2)), np.zeros(size)


@pytest.mark.parametrize("size", swept([10, 150, 500, 2000], 2000))
@pytest.mark.parametrize("form", [np.diag, scipy.sparse.diags_array])
def test_badly_scaled_variables_at_every_size(size, form):
    result = sarc_mf.solve(*badly_scaled(size, form))
    assert result.success
    assert_allclose(result.x, np.geomspace(1e-4, 1e4, size), rtol=1e-4)
    assert result.nit <= 20


@pytest.mark.parametrize("size", [600, 4000])
@pytest.mark.parametrize("limits", [False, True])
def test_unbounded_at_every_size(size, limits):
    run = planted.run(planted.Recipe(0, size, limits=limits, ending=Status.UNBOUNDED), max_iter=100)
    assert run.result.status is Status.UNBOUNDED


def bratu_fold(size):
    """The largest λ for which −Δy = λ eʸ has a solution."""
    m, h2 = size * size, 1 / (size + 1) ** 2
    stiffness = scipy.sparse.csr_array(pyamg.gallery.poisson((size, size)))

    def jacobian(x):
        source = h2 * np.exp(x[:m])
        return StateControlJacobian(
            stiffness - scipy.sparse.diags_array(x[m] * source), scipy.sparse.csr_array(-source[:, None])
        )

    def hessian(x, lam):
        weights = h2 * lam * np.exp(x[:m])
        blocks = [[scipy.sparse.diags_array(x[m] * weights), weights[:, None]], [weights[None], None]]
        return scipy.sparse.block_array(blocks, format="csr")

    problem = Problem(
        lambda x: -x[m],
        lambda x: -np.eye(1, m + 1, m)[0],
        lambda x: stiffness @ x[:m] - h2 * x[m] * np.exp(x[:m]),
        jacobian,
        hessian,
        metric=np.r_[np.full(m, h2), 1],
        multiplier_metric=h2,
    )
    return problem, np.zeros(m + 1)


@pytest.mark.parametrize("size", swept([32, 128], 128))
def test_state_block_that_is_singular_at_the_solution(size):
    with np.errstate(over="ignore"):  # A trial point may overshoot.
        result = sarc_mf.solve(*bratu_fold(size), max_iter=200)
    assert result.success
    assert result.x[-1] == pytest.approx(6.8081, abs=3 / size**2 + 1e-4)  # The published limit of fine meshes.
