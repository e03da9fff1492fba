"""Differences, their error bars, and functions with noise. Expected points are closed forms."""

import re
import zlib

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import NonlinearConstraint, minimize, rosen

import sarc_mf
from sarc_mf import Problem, Status
from sarc_mf._data.box import Box
from sarc_mf._evaluation.differences import Differences, estimate_noise, second_differences
from sarc_mf._linalg.team import Work

from ..helpers import seeds

pytestmark = pytest.mark.filterwarnings("ignore:(invalid value|divide by zero) encountered:RuntimeWarning")


def ours(fun, x0, **keywords):
    result = minimize(fun, x0, method=sarc_mf.sarc, **keywords)
    assert result.success, result.message
    return result


def total(value):
    return {"type": "eq", "fun": lambda x: x.sum() - value}


def noise(x):
    """Uniform in [−1, 1], and the same for the same x."""
    return zlib.crc32(x.tobytes()) / 2**31 - 1


@given(seeds, st.integers(-12, -3))
def test_noise_is_estimated_within_a_factor(seed, power):
    x, level = np.random.default_rng(seed).uniform(-2, 2, 3), 10.0**power
    found = estimate_noise(lambda z: np.array([np.sin(z).sum() + level * noise(z)]), x, np.ones(3), None)
    assert level / 30 < found[0] < 3 * level


def test_short_scale_is_not_taken_for_noise():
    assert estimate_noise(lambda z: np.sin(1e7 * z), np.zeros(1), np.ones(1), None) < 1e-9


@given(seeds, st.sampled_from([0, 1e-11, 1e-8, 1e-5]), st.booleans())
def test_error_bars_cover_the_error(seed, level, near_bounds):
    rng = np.random.default_rng(seed)
    x, rates = rng.uniform(-1, 1, 4), rng.uniform(0.5, 3, 4)
    box = Box(x - 1e-9, x + 1) if near_bounds else None

    def function(z):
        assert box is None or box.holds(z).all()
        return np.array([np.exp(rates * z).sum() + level * noise(z)])

    differences, errors = Differences("f", function, function, 4, box, Work()), []
    while differences.sharpen(x):
        found = differences.at(x)
        errors.append(np.linalg.norm(found.jacobian[0] - rates * np.exp(rates * x)))
    bar = np.sqrt(found.spread(np.ones(1)).sum())
    assert errors[-1] <= 6 * bar <= 3e3 * max(level, 1e-14) ** 0.8


def test_second_differences_match_a_closed_form():
    def function(z):
        return np.array([z[0] ** 2 * z[1], np.exp(z[0] - z[1])])

    x, differences = np.array([0.7, 0.7]), Differences("c", function, function, 2, None, Work())
    hessian = second_differences(differences, x, np.array([1.0, 2.0])).matrix
    assert_allclose(hessian, [[3.4, -0.6], [-0.6, 2]], atol=1e-3)


@pytest.mark.parametrize("start", [1e-4, 1.0])
def test_variable_below_the_usual_step(start):
    assert ours(lambda x: x[0] / 2e-6 - np.log(x[0]), [start], bounds=[(0, None)]).x == pytest.approx(2e-6, rel=1e-5)


def test_differences_keep_to_the_domain():
    positive = {"type": "ineq", "fun": lambda p: p}
    result = ours(lambda p: p @ (np.log(p) + np.array([0, 0, 20])), np.ones(3) / 3, constraints=[total(1), positive])
    assert_allclose(result.x, np.array([1, 1, np.exp(-20)]) / (2 + np.exp(-20)), atol=1e-6)


def test_start_on_the_domains_edge():
    def objective(x):
        return x[0] ** 1.5 + (x[0] - 2) ** 2 + x[1] ** 2

    x = ours(objective, [0, 0], constraints=total(1)).x
    assert 1.5 * np.sqrt(x[0]) + 4 * x[0] == pytest.approx(6, abs=1e-5)
    assert_allclose(sarc_mf.solve(Problem(objective, constraints=total(1)["fun"]), [0, 0]).x, x, atol=1e-6)


@pytest.mark.parametrize("rounded", [np.float32, lambda f: round(f, 4)], ids=["float32", "printed"])
def test_differences_that_round_to_zero(rounded):
    result = ours(lambda x: rounded(1000 + (x[0] - 1) ** 2 + (x[1] - 2) ** 2), [3, 0], constraints=total(3))
    assert_allclose(result.x, [1, 2], atol=0.005)
    assert "accuracy" in result.message


@given(seeds, st.sampled_from(["float32", "float32 + 1000", "3 decimals", "ripple"]))
def test_rounding_is_noticed_from_any_start(seed, kind):
    def objective(x):
        f = np.cosh(x[0] - 1) + (x[1] - 2) ** 2
        ripple = f + 1e-6 * np.sin(1e8 * x[0]) * np.cos(1e8 * x[1])
        return {"float32": np.float32(f), "float32 + 1000": np.float32(f + 1000), "3 decimals": round(f, 3)}.get(
            kind, ripple
        )

    start = np.random.default_rng(seed).normal(size=2) * 2 * (seed % 5 > 0)
    assert_allclose(ours(objective, start).x, [1, 2], atol=0.02)


def test_float32_values_and_gradients():
    target = np.float32([1.1, 2.3])
    result = ours(
        lambda x: np.sum((np.float32(x) - target) ** 2),
        [0, 0],
        jac=lambda x: 2 * (np.float32(x) - target),
        constraints=total(1),
    )
    assert_allclose(result.x, [-0.1, 1.1], atol=1e-6)
    assert result.nit <= 5


@pytest.mark.parametrize("start", [[0.3, 0.2], [0.5, 0.05], [0.8, 0.3]])
def test_objective_from_an_adaptive_integrator(start):
    days = np.linspace(0, 60, 30)

    def infected(rates, **accuracy):
        def slopes(t, y):
            return [-rates[0] * y[0] * y[1], rates[0] * y[0] * y[1] - rates[1] * y[1]]

        return 1000 * solve_ivp(slopes, (0, 60), [0.99, 0.01], t_eval=days, **accuracy).y[1]

    data = infected([0.4, 0.1], rtol=1e-10, atol=1e-12)
    result = ours(lambda rates: np.sum((infected(rates) - data) ** 2), start, bounds=[(0, 1)] * 2)
    assert_allclose(result.x, [0.4, 0.1], rtol=1e-3)


def noisy_bowl(level, gradient=False):
    return Problem(
        lambda x: (x[0] - 1) ** 2 + np.cosh(x[1] - 2) + level * noise(x),
        (lambda x: np.array([2 * x[0] - 2, np.sinh(x[1] - 2)]) + level * noise(2 * x)) if gradient else None,
        lambda x: x[0] + x[1] - 3 + level * noise(3 * x),
    )


@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize("level", [1e-9, 1e-6, 1e-4])
def test_noise_floor_is_a_success_that_states_its_accuracy(level, gradient):
    result = sarc_mf.solve(noisy_bowl(level, gradient), [3, 1])
    assert result.success, result
    assert_allclose(result.x, [1, 2], atol=max(20 * level**0.8, 1e-5))
    assert level < 1e-4 or f"{result.optimality:.0e}" in result.message


@pytest.mark.parametrize("gradient", [False, True])
def test_tol_below_the_floor_fails_and_names_one_that_can_be_met(gradient):
    problem = noisy_bowl(1e-5, gradient)
    result = sarc_mf.solve(problem, [3, 1], tol=1e-9)
    assert result.status is Status.STALLED
    tol = float(re.search(r"A tol of (\S+) can be met", result.message)[1])
    assert tol <= 1e-2 and sarc_mf.solve(problem, [3, 1], tol=tol).success


@pytest.mark.parametrize("gradient", [False, True])
def test_noise_that_drowns_the_function_is_no_success(gradient):
    assert not sarc_mf.solve(noisy_bowl(3.0, gradient), [3, 1]).success


def test_higher_order_reaches_a_tight_tol():
    result = ours(lambda x: rosen(x) + 10, [-1.2, 1], tol=1e-10)
    assert_allclose(result.x, 1, atol=1e-10)


def test_maximum_is_left_without_derivatives():
    assert_allclose(
        ours(lambda x: x[2], [0, 0, 1], constraints={"type": "eq", "fun": lambda x: x @ x - 1}).x, [0, 0, -1], atol=1e-5
    )


@pytest.mark.parametrize(
    ("size", "as_bounds"), [(1000, True), (1200, True), pytest.param(1200, False, marks=pytest.mark.sweep)]
)
def test_many_variables(size, as_bounds):
    """The projection on a simplex has a closed form. SLSQP takes 9,000 and 12,000 calls."""
    point = 1 + np.random.default_rng(0).standard_normal(size)
    ordered = np.sort(point)[::-1]
    shifts = (np.cumsum(ordered) - size) / np.arange(1, size + 1)
    limits = {"bounds": [(0, None)] * size, "constraints": total(size)}
    if not as_bounds:
        limits = {"constraints": [total(size), {"type": "ineq", "fun": lambda x: x}]}
    result = ours(lambda x: np.sum((x - point) ** 2) / 2, np.ones(size), **limits)
    assert_allclose(result.x, np.maximum(point - shifts[ordered > shifts][-1], 0), atol=1e-5)
    assert result.nfev <= 28 * size


@pytest.mark.parametrize("pattern", ["given", "found", "lacking"])
def test_sparse_constraints_take_few_calls(pattern):
    """The products have no slope at the start, so a pattern that is found there must grow."""
    size = 600
    expected = 0.5 + 0.3 * np.sin(np.arange(size))

    def chain(x):
        return x[:-1] + 0.3 * x[:-1] * x[1:]

    bands = {"given": [0, 1], "lacking": [0]}.get(pattern)
    sparsity = bands and scipy.sparse.diags_array([1.0] * len(bands), offsets=bands, shape=(size - 1, size))
    constraint = NonlinearConstraint(chain, chain(expected), chain(expected), finite_diff_jac_sparsity=sparsity)
    result = ours(
        lambda x: np.sum((x - expected) ** 2), np.zeros(size), jac=lambda x: 2 * (x - expected), constraints=constraint
    )
    assert_allclose(result.x, expected, atol=1e-6)
    assert result.constr_nfev[0] <= 150 + size * {"given": 0, "lacking": 1, "found": 2}[pattern]
