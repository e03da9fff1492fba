"""Problems whose PDE is inside the objective, where each product costs two solves."""

import functools

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import sarc_mf
from asv_benchmarks.support import reduced

from ..helpers import swept

solves = functools.cache(reduced.solves)


@pytest.mark.parametrize("hessian", ["exact", "differences", "lbfgs"])
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("graded", [False, True])
@pytest.mark.parametrize("tol", swept([1e-6, 1e-7, 1e-8], 1e-7, 1e-8))
def test_solves_against_l_bfgs_b(tol, graded, bounded, hessian):
    allowed = 2.5 if bounded else 1.2
    search = 2 * 15  # L-BFGS-B makes none for negative curvature.
    assert solves(graded, bounded, hessian, tol) - search <= allowed * solves(graded, bounded, "L-BFGS-B", tol)


@pytest.mark.parametrize("bounds", [None, reduced.BOUNDS])
def test_unprovoked_curvature_search_is_short(bounds):
    default, none, full = (
        reduced.PoissonControl(40, bounds=bounds).ours(1e-8, check_curvature=choice).counts.hessian_products
        for choice in (None, False, True)
    )
    assert 0 < default - none <= min(max(15, none / 3), full - none)


@pytest.mark.parametrize("hessian", ["exact", "lbfgs"])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_saddle_that_no_gradient_points_to(start, hessian):
    """The minimum is −1, at x₀ = ±2 and zero elsewhere. The iterates keep x₀ = 0 until the search moves them."""
    curvatures = np.append(-1.0, 0.01 + 10.0 / np.arange(1, 600) ** 2)
    first = np.eye(1, 600).ravel()

    def second(x, lam):
        return LinearOperator((600, 600), lambda v: (curvatures + 0.75 * first * x * x) * v, dtype=float)

    problem = sarc_mf.Problem(
        lambda x: curvatures @ x**2 / 2 + x[0] ** 4 / 16,
        lambda x: curvatures * x + first * x**3 / 4,
        hessian=second if hessian == "exact" else None,
    )
    options = {} if hessian == "exact" else {"hessian_approximation": hessian}
    result = sarc_mf.solve(problem, start * (1 - first), **options)
    assert result.success and result.fun == pytest.approx(-1)


def test_side_constraint_beside_bounds():
    """The mean of the control is fixed. The reference is the same problem with its Hessian assembled."""
    p = reduced.PoissonControl(24)
    dense = np.array([p.hessian(p.cells, None).matvec(unit) for unit in np.eye(576)])

    def run(hessian):
        functions = p.objective, p.gradient, lambda u: p.cells @ u - 3, lambda u: p.cells, hessian
        return sarc_mf.solve(
            sarc_mf.Problem(*functions, metric=p.cells, bounds=reduced.BOUNDS), np.zeros(576), tol=1e-8
        )

    result, reference = run(p.hessian), run(lambda u, lam: dense)
    assert result.success and result.fun == pytest.approx(reference.fun, rel=1e-8)
    assert result.counts.hessian_products < 40
