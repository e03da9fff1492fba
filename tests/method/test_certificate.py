"""Success needs true residuals, derivatives that agree with differences, and a finished curvature search."""

import ast
import dataclasses
import functools
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import sarc_mf
from asv_benchmarks.support.formulas import from_formulas
from asv_benchmarks.support.reference import products_only
from sarc_mf import Problem, StateControlJacobian, Status, gallery

from ..helpers import FULL_SPACE, assembled, gallery_case, random_spd, reformed, seeds, solved, true_residuals
from ..method.test_bounds import guarded, operator_blocks
from .test_hard_cases import build

FORMS = {
    "blocks": lambda problem: problem,
    "one matrix": lambda problem: reformed(problem, assembled, lambda h: h),
    "operators": lambda problem: reformed(problem, operator_blocks),
}
forms = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def test_one_function_gives_the_status_converged():
    """Elsewhere the status is only compared with, or looked up."""
    givers = []
    for path in Path(sarc_mf.__file__).parent.rglob("*.py"):
        for call in (node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.Call)):
            givers += [path.name for each in call.args if ast.unparse(each) == "Status.CONVERGED"]
    assert givers == ["certify.py"]


def assert_blames(result, word):
    assert result.status is Status.BAD_DERIVATIVES
    assert word in result.message


@forms
@pytest.mark.parametrize("name", ["semilinear2d", "bounded_control"])
def test_wrong_gradient_that_vanishes_at_the_start(name, form):
    case = gallery.CASES[name](16)
    at_zero = case.problem.gradient(case.x0)
    problem = dataclasses.replace(case.problem, gradient=lambda x: case.problem.gradient(x) - at_zero)
    assert_blames(sarc_mf.solve(form(problem), case.x0), "gradient")


@forms
@pytest.mark.parametrize("size", [16, 60])
def test_wrong_jacobian_however_often_it_is_restarted(size, form):
    """3y² is left out. On the finer grid that is under 10⁻³ of the Jacobian's entries."""
    case = gallery.semilinear2d(size)
    linear, result = case.problem.jacobian(case.x0), case.x0
    problem = form(dataclasses.replace(case.problem, jacobian=lambda x: linear))
    near = sarc_mf.solve(problem, case.x0, check_derivatives=False, tol=1e-3, max_iter=30).x
    for start in (case.x0, near):
        for _ in range(3):
            start = result = sarc_mf.solve(problem, start, tol=1e-3)
            assert_blames(result, "Jacobian")


@forms
@pytest.mark.parametrize(("beta", "tol"), [(1e-4, 1e-4), (1e-8, 1e-8)])
def test_error_in_the_control_block_alone(beta, tol, form):
    right, doubled = (gallery.semilinear2d(16, beta=each).problem for each in (beta, 2 * beta))
    problem = form(dataclasses.replace(doubled, objective=right.objective))
    assert_blames(sarc_mf.solve(problem, np.zeros(512), tol=tol), "gradient")


def test_term_of_the_gradient_that_the_objective_lacks():
    """f is exactly constant along the control."""
    case = gallery.semilinear2d(16)
    state_only = dataclasses.replace(
        case.problem, objective=lambda x: case.problem.objective(x * (np.arange(512) < 256))
    )
    assert_blames(sarc_mf.solve(state_only, solved(case.problem, case.x0).x), "gradient")


def test_wrong_sign_that_holds_a_variable_at_its_bound():
    problem = Problem(lambda x: (x[0] - 1) ** 2 - x[1], lambda x: np.array([2 * (x[0] - 1), 1.0]), bounds=(0, [3, 2]))
    fooled = sarc_mf.solve(dataclasses.replace(problem, objective=lambda x: (x[0] - 1) ** 2 + x[1]), [1, 1])
    assert_blames(sarc_mf.solve(guarded(problem), fooled), "gradient")


def quadratic_programme(rng, n, m):
    q, linear, rows = random_spd(rng, n), rng.standard_normal(n), rng.standard_normal((m, n))
    return Problem(
        lambda x: x @ q @ x / 2 + linear @ x, lambda x: q @ x + linear, rows.dot, lambda x: rows, lambda x, _: q
    )


@given(seeds, st.integers(3, 30), st.integers(1, 2), st.sampled_from(["gradient", "jacobian"]), st.integers(-3, 0))
def test_one_wrong_entry_is_found_even_from_its_own_solution(seed, n, m, name, exponent):
    """The start solves the wrong problem, so no step is there to raise a doubt."""
    rng = np.random.default_rng(seed)
    right = quadratic_programme(rng, n, m)
    function, rows = getattr(right, name), right.jacobian(None)
    error = np.zeros_like(function(np.zeros(n)))
    error.flat[rng.integers(error.size)] = 10.0**exponent
    wrong = dataclasses.replace(right, **{name: lambda x: function(x) + error})
    matrix = np.block([[right.hessian(0, 0), -wrong.jacobian(None).T], [rows, np.zeros((m, m))]])
    x = np.linalg.solve(matrix, np.r_[-wrong.gradient(np.zeros(n)), np.zeros(m)])[:n]
    result = sarc_mf.solve(wrong, x)
    assert result.nit == 0
    assert result.status is Status.BAD_DERIVATIVES or true_residuals(right, result)[1] < 2e-4


@given(seeds, st.integers(-14, -2), st.sampled_from(["noisy", "rounded", "single"]))
def test_right_derivatives_of_inaccurate_values_are_never_blamed(seed, exponent, kind):
    rng, level = np.random.default_rng(seed), 10.0**exponent
    right = quadratic_programme(rng, 4, 1)
    spoil = {
        "noisy": lambda value, x: value + level * np.sin(1e14 * x @ [1, 2, 3, 4]),
        "rounded": lambda value, x: np.round(value / level) * level,
        "single": lambda value, x: np.float32(value + 1 / level),
    }[kind]
    problem = dataclasses.replace(right, objective=lambda x: spoil(right.objective(x), x))
    assert sarc_mf.solve(problem, solved(right, np.zeros(4), 1e-12).x, tol=1e-9).success


@pytest.mark.parametrize(
    ("objective", "x0", "bounds"),
    [
        ("sqrt(x1**2 + 1e-24) + x1/2 + (x2 - 1)**2", [-1e-12 / 3**0.5, 1], None),
        ("x1*log(x1) + 30*x1 + (x2 - 1)**2", [np.exp(-31), 1], None),
        ("x1**1.5 + x1 + (x2 - 1)**2", [1, 0], (0, np.inf)),
        ("1e9 + (x1/1e6 - 1)**2 + (1e4*x2 - 1)**4", [1e6, 1e-4], None),
    ],
)
def test_sharp_bends_and_odd_scales_are_not_blamed(objective, x0, bounds):
    reference = from_formulas("sharp", objective, [], x0).watched()
    assert sarc_mf.solve(dataclasses.replace(reference.problem(), bounds=bounds), x0).success


def test_users_own_forward_differences_pass_while_they_are_near_tol():
    gradient = functools.partial(scipy.optimize.approx_fprime, f=scipy.optimize.rosen)
    problem = Problem(scipy.optimize.rosen, gradient, hessian=lambda x, lam: scipy.optimize.rosen_hess(x))
    assert sarc_mf.solve(problem, [1, 1], tol=1e-5).success
    assert sarc_mf.solve(problem, scipy.optimize.fsolve(gradient, [1, 1])).success


def test_wrong_jacobian_without_multipliers_spoils_nothing():
    problem = Problem(lambda x: 0.0, np.zeros_like, lambda x: x**3 + x - 2, lambda x: np.diag(3.3 * x**2 + 1))
    assert_allclose(solved(problem, [2.0]).x, 1)


@pytest.mark.parametrize("scipys", [False, True])
def test_check_can_be_declined_for_an_inexact_adjoint(scipys):
    reference = build("repeated constraint")

    def jacobian(x):
        j = reference.jacobian(x)
        return LinearOperator(j.shape, j.dot, (j * [1, 1.002]).T.dot, dtype=float)

    def solve(**options):
        if not scipys:
            return sarc_mf.solve(dataclasses.replace(reference.problem(), jacobian=jacobian), [0, 0], **options)
        constraint = scipy.optimize.NonlinearConstraint(reference.c, 0, 0, jacobian)
        return scipy.optimize.minimize(
            reference.f, [0, 0], jac=reference.g, constraints=constraint, method=sarc_mf.sarc, options=options
        )

    assert "rmatvec" in solve().message
    result = solve(check_derivatives=False)
    assert result.success
    assert_allclose(result.x, [0.5, 1.5], atol=1e-2)


@pytest.mark.parametrize("name", FULL_SPACE)
def test_check_takes_at_most_three_points_a_direction_and_counts_them(name):
    case = gallery_case(name, 12)
    checked, unchecked = (solved(case.problem, case.x0, check_derivatives=choice) for choice in (True, False))
    assert np.array_equal(checked.x, unchecked.x)
    points = checked.counts.check_evaluations
    assert 4 <= points <= 12 and unchecked.counts.check_evaluations == 0
    for count, extra in {"objective": points, "constraints": points, "gradient": 0, "jacobian": 0}.items():
        assert getattr(checked.counts, count) == getattr(unchecked.counts, count) + extra


def test_differences_are_not_checked_against_themselves():
    assert sarc_mf.solve(Problem(scipy.optimize.rosen), [0, 0]).counts.check_evaluations == 0
    coarse = scipy.optimize.minimize(lambda x: np.cosh(x[0]) + x[0], [0], method=sarc_mf.sarc, options={"eps": 1e-2})
    assert "inconsistent" not in coarse.message


@pytest.mark.parametrize("operators", [False, True])
@pytest.mark.parametrize(
    ("options", "status"), [({"max_iter": 0}, Status.ITERATION_LIMIT), ({"time_limit": 0}, Status.TIME_LIMIT)]
)
def test_limit_at_a_maximum(options, status, operators):
    reference = build("start at a maximum")
    result = sarc_mf.solve(reference.problem(operators=operators), reference.x0, **options)
    assert (result.status, result.fun) == (status, 1)


def test_limit_at_a_minimum_needs_only_the_tests_to_finish():
    problem = build("start at a maximum").problem()
    assert sarc_mf.solve(problem, [0, 0, -1], max_iter=0).success
    assert sarc_mf.solve(problem, [0, 0, -1], time_limit=0).status is Status.TIME_LIMIT


def test_callback_that_stops_at_a_saddle():
    reference = from_formulas("saddle", "x1**2 - 1e-3*x2**2 + x2**4", [], [1, 0])
    lazy = dataclasses.replace(
        reference.problem(), hessian=lambda x, lam: np.diag([2, 12 * x[1] ** 2 + 2e-3 * (x[0] > 1e-7 or -1)])
    )
    result = sarc_mf.solve(lazy, reference.x0, callback=lambda progress: progress.optimality < 1e-6)
    assert (result.status, result.x[1]) == (Status.STOPPED_BY_USER, 0)


def test_search_that_meets_a_nan_is_no_success():
    problem = Problem(
        lambda x: -((x @ x) ** 2), lambda x: -4 * (x @ x) * x, hessian=lambda x, lam: products_only(np.eye(2))
    )
    broken = LinearOperator((2, 2), lambda v: v * np.nan if v.any() else v, dtype=float)
    result = sarc_mf.solve(dataclasses.replace(problem, hessian=lambda x, lam: broken), [0, 0])
    assert result.status is Status.NON_FINITE


@pytest.mark.parametrize("offset", [0.0, 1e3])
@pytest.mark.parametrize("tol", [1e-6, 1e-13])
def test_negative_curvature_that_f_does_not_bear_out(tol, offset):
    """The Hessian is wrong, and the point is right."""
    problem = Problem(lambda x: offset + x @ x, lambda x: 2 * x, hessian=lambda x, lam: -scipy.sparse.eye_array(2))
    result = sarc_mf.solve(problem, [0, 0], tol=tol)
    assert result.success
    assert_allclose(result.x, 0, atol=tol)


def test_declared_blocks_with_no_control():
    identity = scipy.sparse.eye_array(3)
    blocks = StateControlJacobian(identity, np.zeros((3, 0)))
    result = solved(Problem(np.sum, np.ones_like, lambda x: x - 1, lambda x: blocks), np.zeros(3))
    assert result.counts.check_evaluations == 2  # The state's block alone.


def test_jacobian_that_vanishes_is_not_blamed_for_an_infeasible_problem():
    reference = from_formulas("infeasible", "x1", ["x1**2 + x2**2"], [-2e-23, 0])
    problem = dataclasses.replace(
        reference.problem(), objective=lambda x: 0, gradient=np.zeros_like, constraint_bounds=(-1, -1)
    )
    assert sarc_mf.solve(problem, reference.x0).status is Status.INFEASIBLE
