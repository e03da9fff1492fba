"""Calls as people write them, degenerate points, and what failures say."""

import dataclasses
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import sarc_mf
from asv_benchmarks.support import no_derivatives, testsets
from sarc_mf import Problem, Status, gallery


def ours(fun, x0, **keywords):
    return minimize(fun, x0, method=sarc_mf.sarc, **keywords)


@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.parametrize("curve", [lambda x: x[0] ** 2 + x[1] - 1, lambda x: x @ x - 1], ids=["parabola", "circle"])
def test_constraint_tangent_to_a_bound(curve, tol):
    """At (0, 1) the residuals vanish with multipliers that have no limit, but f falls along the curve."""
    result = ours(
        lambda x: x[0], [0.5, 0.5], constraints={"type": "eq", "fun": curve}, bounds=[(-2, 2), (0, 1)], tol=tol
    )
    assert result.success
    assert_allclose(result.x, [-1, 0], atol=2e-3)


def test_minimum_at_a_cusp_is_a_success_that_says_so():
    reference = testsets.load("HS13")
    result = sarc_mf.solve(reference.problem(), reference.x0)
    assert result.success and "degenerate" in result.message
    assert_allclose(result.x, [1, 0], atol=1e-3)


@pytest.mark.parametrize("huge", [1e19, 1e20, 1e300])
def test_infinity_as_ipopt_spells_it(huge):
    case = gallery.semilinear2d(32)
    plain, limited = (
        sarc_mf.solve(dataclasses.replace(case.problem, bounds=b), case.x0) for b in (None, (-huge, huge))
    )
    assert limited.counts == plain.counts
    assert np.array_equal(limited.x, plain.x)


@pytest.mark.parametrize("far", [1e4, 1e10, 1e18])
def test_limit_that_never_comes_near_costs_no_iteration(far):
    case = gallery.semilinear2d(64)
    plain, limited = (sarc_mf.solve(dataclasses.replace(case.problem, bounds=b), case.x0) for b in (None, (-far, far)))
    assert limited.success and limited.nit <= plain.nit + 1
    assert limited.fun == pytest.approx(plain.fun, rel=1e-8)


def test_bounds_and_constraints_as_people_build_them():
    bounds = [(-np.inf, np.inf), (np.array([1e-6]), np.array([1.5]))]
    dicts = np.array([{"type": "eq", "fun": lambda x: x[0] - x[1]}, {"type": "ineq", "fun": lambda x: 9 - x[0]}])
    assert_allclose(ours(lambda x: np.sum((x - 2) ** 2), [0, 1], bounds=bounds, constraints=dicts).x, 1.5, atol=1e-6)


@pytest.mark.parametrize("jac", [None, lambda x: 2 * (x + 1)])
def test_active_bound_is_met_exactly(jac):
    result = ours(lambda x: (x[0] + 1) ** 2, [1], jac=jac, bounds=[(0, None)])
    assert (result.success, result.x[0], result.fun) == (True, 0, 1)


@pytest.mark.parametrize("name", ["HS4", "HS21", "HS36", "HS41", "HS45", "HS71", "HS76", "HS119"])
def test_active_bounds_are_slsqps(name):
    reference = testsets.load(name)
    result, peer = (
        minimize(**no_derivatives.arguments(reference), method=method) for method in (sarc_mf.sarc, "SLSQP")
    )
    for side in reference.bounds:
        assert np.array_equal(result.x == side, abs(peer.x - side) < 1e-7)  # SLSQP is only this near.
    assert max(reference.residuals(result.x)) <= 1e-6


def test_bound_at_which_the_function_is_not_defined():
    result = ours(lambda x: x[0] + 1e-30 * math.log(x[0]) ** 2, [1], bounds=[(0, None)])
    assert result.success and 0 < result.x[0] < 1e-6


def test_nearly_singular_metric_is_named():
    case = gallery.semilinear2d(8)
    lumped = np.where(np.arange(case.x0.size) % 4, 1e-2, 1e-19)
    result = sarc_mf.solve(dataclasses.replace(case.problem, metric=lumped), case.x0, max_iter=1)
    assert not result.success
    assert "metric is nearly singular" in result.message and "quadratic element" in result.message
    with pytest.raises(ValueError, match="quadratic element"):
        dataclasses.replace(case.problem, metric=lumped - 1e-18)


def test_message_blames_no_function_that_was_not_given():
    def walled(x):
        return (x[0] - 2) ** 2 if x[0] < 1 else np.nan

    def only_at_the_start(x):
        return 1.0 if x[0] == 0 else np.nan

    for result in (sarc_mf.solve(Problem(walled), [0]), ours(walled, [0])):
        assert "objective gave NaN" in result.message
    with pytest.raises(ValueError, match="objective gave NaN"):
        sarc_mf.solve(Problem(only_at_the_start), [0])
    with pytest.raises(ValueError, match=r"^gradient gave NaN"):
        sarc_mf.solve(Problem(lambda x: x[0], lambda x: x + only_at_the_start(x), bounds=(-1, 1)), [0.5])
    limited = sarc_mf.solve(Problem(lambda x: np.cosh(x[0])), [9], max_iter=1)
    assert limited.status is Status.ITERATION_LIMIT and "derivatives" not in limited.message


@pytest.mark.sweep
def test_hock_schittkowski_without_derivatives():
    """`python -m asv_benchmarks.robustness` runs the slow ones too, and trust-constr."""
    references = [testsets.load(name) for name in testsets.all_hock_schittkowski() if name not in no_derivatives.SLOW]
    mine, peers = ([no_derivatives.run(method, each) for each in references] for method in (sarc_mf.sarc, "SLSQP"))
    assert [each.name for each, run in zip(references, mine, strict=True) if run.false_success] == []
    assert sum(run.solved for run in mine) >= max(sum(run.solved for run in peers), len(references) - 1)
    assert np.median([run.calls for run in mine]) <= 2.5 * np.median([run.calls for run in peers])
