"""With no tol, the answer does not depend on the units. Expected points are closed forms, or the unscaled solve's."""

import dataclasses
import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize, rosen, rosen_der

import sarc_mf
from asv_benchmarks.support import invariance, testsets
from sarc_mf import Problem, Status, gallery

from ..helpers import true_residuals


def in_units(problem, f=1.0, c=1.0, x=1.0):
    """The problem with f and c multiplied, and in variables that are `x` times as large."""

    def jacobian(z):
        j = problem.jacobian(z / x)
        if isinstance(j, sarc_mf.StateControlJacobian):
            return sarc_mf.StateControlJacobian(j.state * (c / x), j.control * (c / x))
        return np.reshape(c, (-1, 1)) * j / x

    def hessian(z, lam):
        h = problem.hessian(z / x, lam * c / f) * f
        return h / np.outer(x, x) if np.ndim(x) else h / x**2

    def limits(pair, factor):
        return pair and tuple(None if side is None else np.multiply(side, factor) for side in pair)

    return dataclasses.replace(
        problem,
        objective=lambda z: f * problem.objective(z / x),
        gradient=problem.gradient and (lambda z: f * problem.gradient(z / x) / x),
        constraints=lambda z: c * problem.constraints(z / x),
        jacobian=problem.jacobian and jacobian,
        hessian=problem.hessian and hessian,
        bounds=limits(problem.bounds, x),
        constraint_bounds=limits(problem.constraint_bounds, c),
    )


@functools.cache
def small(name, derivatives):
    reference = testsets.load(name)
    missing = dict.fromkeys(["gradient", "jacobian", "hessian"][derivatives:])
    problem = dataclasses.replace(reference.problem(), **missing)
    return problem, reference.x0, sarc_mf.solve(reference.problem(), reference.x0, tol=1e-10)


# Each has one minimum within reach. They start inside their bounds, on them, outside them, and at zero.
names = st.sampled_from(["HS7", "HS12", "HS14", "HS21", "HS28", "HS35", "HS43", "HS53", "HS65", "HS71", "HS76"])
powers = st.floats(-12, 12).map(lambda power: 10**power)


@settings(max_examples=60)
@given(names, st.sampled_from([0, 2, 3]), powers, powers, st.sampled_from([1.0, 1e-9, 1e9]))
@pytest.mark.sweep
def test_small_problems_in_any_units(name, derivatives, f, first_row, x):
    problem, x0, expected = small(name, derivatives)
    c = np.r_[first_row, np.ones(expected.multipliers.size - 1)]
    result = sarc_mf.solve(in_units(problem, f, c, x), x0 * x)
    assert result.success, result
    assert_allclose(result.x / x, expected.x, atol=1e-4 * abs(expected.x).max())
    assert result.fun / f == pytest.approx(expected.fun, rel=1e-4, abs=1e-4)
    assert_allclose(result.multipliers * c / f, expected.multipliers, rtol=1e-3, atol=1e-3)
    assert_allclose(result.bound_multipliers * x / f, expected.bound_multipliers, rtol=1e-3, atol=1e-3)


@given(names, st.sampled_from([0, 3]), st.integers(0, 10**6))
def test_each_variable_in_a_unit_of_its_own(name, derivatives, seed):
    problem, x0, expected = small(name, derivatives)
    x = np.random.default_rng(seed).choice([1e-9, 1e-5, 1.0, 1e6], x0.size)
    result = sarc_mf.solve(in_units(problem, x=x), x0 * x)
    assert result.success, result
    assert_allclose(result.x / x, expected.x, atol=1e-4 * abs(expected.x).max())


@functools.cache
def pde(name):
    case = gallery.CASES[name](24)
    return case, sarc_mf.solve(case.problem, case.x0, tol=1e-10).x


@pytest.mark.parametrize(
    "units", [{"f": 1e-2}, {"f": 1e-4}, {"f": 1e-12}, {"f": 1e12}, {"c": 1e-12}, {"c": 1e12}, {"x": 1e-9}], ids=str
)
@pytest.mark.parametrize("name", ["inverse_diffusion", "semilinear2d", "maurer_mittelmann"])
def test_pde_problems_in_any_units(name, units):
    (case, expected), x = pde(name), units.get("x", 1.0)
    result = sarc_mf.solve(in_units(case.problem, **units), case.x0 * x)
    assert result.success, result
    assert np.linalg.norm(result.x / x - expected) <= 1e-4 * np.linalg.norm(expected)
    assert result.nit <= 20


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_metrics_that_hold_the_units_are_not_scaled_again(unit):
    problem, x0 = invariance.heating(40)
    plain = sarc_mf.solve(problem, x0)
    scaled = invariance.in_units(problem, np.full(40, unit), 1.0, unit)
    result = sarc_mf.solve(dataclasses.replace(scaled, metric=unit**-2, multiplier_metric=unit**2), x0)
    assert result.success and result.nit <= plain.nit + 2
    assert_allclose(result.x / unit, plain.x, atol=1e-4)


def test_small_objective():
    assert minimize(lambda x: 1e-7 * (x[0] - 1) ** 2, [0], method=sarc_mf.sarc).x == pytest.approx(1, abs=1e-5)


def test_small_objective_at_a_maximum():
    assert abs(sarc_mf.solve(Problem(lambda x: 1e-12 * (x[0] ** 2 - 1) ** 2), [0]).x) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("start", [0.0, 0.5, 1.0])
def test_small_variables(start):
    s, target = 1e-7, np.array([2e-8, 8e-8])
    problem = Problem(lambda x: np.sum((x - target) ** 2) / s**2, lambda x: 2 * (x - target) / s**2, bounds=(0, s))
    result = sarc_mf.solve(problem, [start * s] * 2)
    assert result.success
    assert_allclose(result.x, target, rtol=1e-6)
    assert not result.bound_multipliers.any()


def test_a_tol_keeps_its_meaning():
    problem = Problem(lambda x: 1e-7 * (x[0] - 1) ** 2, lambda x: 2e-7 * (x - 1))
    result = sarc_mf.solve(problem, [0], tol=1e-6)
    assert (result.success, result.nit, result.optimality) == (True, 0, 2e-7)


@pytest.mark.parametrize("units", [{"f": 1e5}, {"f": 1e-6}, {"c": 1e7}, {"x": 1e-4}], ids=str)
@pytest.mark.parametrize("name", ["HS7", "HS71"])
def test_default_success_still_has_residuals_within_a_millionth(name, units):
    problem, x0, _ = small(name, 3)
    problem = in_units(problem, **units)
    result = sarc_mf.solve(problem, x0 * units.get("x", 1.0))
    assert max(result.optimality, result.constr_violation, *true_residuals(problem, result)) <= 1e-6


@pytest.mark.parametrize("name", ["semilinear2d", "bounded_control", "burgers"])
def test_well_scaled_problem_takes_no_further_step(name):
    case = gallery.CASES[name](48)
    default, fixed = (sarc_mf.solve(case.problem, case.x0, tol=tol) for tol in (None, 1e-6))
    assert default.nit == fixed.nit
    assert_allclose(default.x, fixed.x, atol=1e-12)
    assert sarc_mf.solve(case.problem, default).nit <= 2 * (name == "bounded_control")


def test_flat_minimum_is_found_to_four_digits():
    result = sarc_mf.solve(Problem(lambda x: (x[0] - 1) ** 4, lambda x: 4 * (x - 1) ** 3), [0])
    assert result.x == pytest.approx(1, abs=2e-4)


@pytest.mark.parametrize("max_iter", [20, 1000])
def test_success_is_kept_where_more_digits_are_out_of_reach(max_iter):
    """There is no minimum, but the gradient is within 1e-6 after 14 iterations."""
    result = sarc_mf.solve(Problem(lambda x: np.exp(-x[0]), lambda x: -np.exp(-x)), [0], max_iter=max_iter)
    assert result.success and result.nit < 100
    assert "fewer than four digits" in result.message


@pytest.mark.parametrize("start", [1e-12, 1e-5])
def test_tiny_start_is_no_tiny_scale(start):
    assert_allclose(sarc_mf.solve(Problem(rosen, rosen_der), [start, 2]).x, 1, atol=1e-5)


def solve_from_noise(name, size):
    reference = testsets.load(name)
    result = sarc_mf.solve(reference.watched().problem(), size * np.cos(np.arange(reference.x0.size)), max_iter=100)
    return result, max(reference.residuals(result.x))


@pytest.mark.parametrize("name", ["HS12", "HS43", "S338"])
def test_ordinary_step_from_a_tiny_start_shows_nothing_unbounded(name):
    result, residual = solve_from_noise(name, 1e-17)
    assert result.success and residual < 1e-5


@pytest.mark.parametrize("start", [1e-17, 1e-9])
def test_unbounded_problem_is_still_named_from_a_tiny_start(start):
    problem = Problem(lambda x: -x.sum(), lambda x: -np.ones(2), lambda x: x[:1] - x[1:], lambda x: np.array([[1, -1]]))
    result = sarc_mf.solve(problem, [start, start])
    assert result.status is Status.UNBOUNDED and result.fun < -1e10


@pytest.mark.parametrize("name", ["HS28", "HS74", "TRO4X4", "CLUSTER", "DENSCHNFNE", "HS22"])
def test_start_that_stands_for_zero_gives_no_unit(name):
    result, residual = solve_from_noise(name, 1e-12)
    assert result.success and residual < 1e-4


def test_units_that_are_outgrown_are_found_anew():
    """Near the start, the logarithm makes x look tiny."""
    problem = Problem(lambda x: x[0] - np.log(x[0]) + (x[1] - x[0]) ** 2, bounds=([0, -np.inf], None))
    result = sarc_mf.solve(problem, [1e-14, 1])
    assert result.success and result.nit < 100
    assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_relative_tolerance(scale):
    """The start fits the data, and so has no gradient. The first iterate's counts."""
    case = gallery.inverse_diffusion(16)
    loose, tight = (sarc_mf.solve(in_units(case.problem, f=scale), case.x0, rtol=rtol) for rtol in (1e-2, 1e-10))
    first = loose.history[1].optimality
    assert loose.success and 1e-10 * first < loose.optimality <= 1e-2 * first
    assert tight.success and tight.optimality <= 1e-10 * first
    assert loose.counts.hessian_products < tight.counts.hessian_products


def test_either_tolerance_will_do():
    problem = Problem(rosen, rosen_der)
    results = [sarc_mf.solve(problem, [-1.2, 1], tol=tol, rtol=rtol) for tol, rtol in ((1e-12, 1e-4), (1e-2, 1e-14))]
    assert all(result.success and 1e-10 < result.optimality < 0.03 for result in results)
    with pytest.raises(ValueError, match="rtol is 2"):
        sarc_mf.solve(problem, [0, 0], rtol=2)


@pytest.mark.parametrize("tol", [None, 1e-3])
def test_scaled_solve_is_resumed_and_warm_started(tol, tmp_path):
    problem, x0, expected = small("HS71", 3)
    problem, path = in_units(problem, 1e-8, np.array([1e8, 1]), 1e-6), tmp_path / "solve.npz"
    early = sarc_mf.solve(problem, 1e-6 * x0, max_iter=3, checkpoint=path)
    assert early.status is Status.ITERATION_LIMIT
    for result in (
        sarc_mf.solve(problem, 1e-6 * x0, checkpoint=path, resume=True, tol=tol),
        sarc_mf.solve(problem, early),
    ):
        assert result.success and max(result.optimality, result.constr_violation) <= 1e-3
        assert_allclose(result.x * 1e6, expected.x, atol=1e-4 if tol is None else 0.1)
