"""Problems that break the paper's assumptions. Expected points are closed forms."""

import dataclasses
import functools

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import sarc_mf
from asv_benchmarks.support.formulas import from_formulas
from asv_benchmarks.support.reference import products_only
from sarc_mf import Status, gallery

from ..helpers import reformed, solved, swept

ROSENBROCK = "100*(x2 - x1**2)**2 + (1 - x1)**2"
CASES = {
    "repeated constraint": ("(x1 - 1)**2 + (x2 - 2)**2", ["x1 + x2 - 2"] * 2, [0, 0], [0.5, 1.5]),
    "more constraints than variables": (
        ROSENBROCK,
        ["x1 + x2 - 10", "x1*x2 - 20", "x1*x2 - 20"],
        [1, 6],
        [5 - 5**0.5, 5 + 5**0.5],
    ),
    "zero Jacobian at the start": ("x1**2 + x2**2", ["1 + x1**2/9 - x2**2/16"], [0, 0], [0, 4]),
    "start at a maximum": ("x3", ["x1**2 + x2**2 + x3**2 - 1"], [0, 0, 1], [0, 0, -1]),
    "NaN at a trial point": ("x1 - log(x1) + x2 - log(x2)", ["x1 - x2"], [5, 5], [1, 1]),
    "infeasible": ("x1 + x2", ["x1**2 + x2**2 + 1"], [1, 1], Status.INFEASIBLE),
    "unbounded": ("x1", ["x2"], [0, 0], Status.UNBOUNDED),
    "Maratos effect": (
        "2*(x1**2 + x2**2 - 1) - x1",
        ["x1**2 + x2**2 - 1"],
        [np.cos(0.1), np.sin(0.1)],
        [1, 0],
    ),
    "no constraints": (ROSENBROCK, [], [-1.2, 1], [1, 1]),
    "as many constraints as variables": ("0", ["10*(x2 - x1**2)", "1 - x1"], [-1.2, 1], [1, 1]),
    "flat violation at the start": ("x2**2", ["x1**3 - 1"], [0, 0], [1, 0]),
    "saddle on the way": ("x1**2 - x2**2 + x2**4/2", ["x3 - x1"], [1, 0, 0], [0, 1, 0]),
    "inconsistent linear constraints": (
        "x1**2 + x2**2",
        ["x1 + x2 - 1", "x1 + x2 + 1"],
        [3, 3],
        Status.INFEASIBLE,
    ),
    "unbounded along a curve": ("-x1", ["x2 - x1**2"], [1, 1], Status.UNBOUNDED),
}
EITHER_SIGN = {"zero Jacobian at the start", "saddle on the way"}

forms = pytest.mark.parametrize("operators", [False, True], ids=["matrices", "operators"])


@functools.cache
def build(name, f_scale=1, c_scale=1):
    objective, constraints, x0, _ = CASES[name]
    scaled = [f"{c_scale}*({row})" if k == 0 else row for k, row in enumerate(constraints)]
    return from_formulas(name, f"{f_scale}*({objective})", scaled, x0).watched()


def check(name, result, atol):
    expected = CASES[name][3]
    if isinstance(expected, Status):
        assert result.status is expected
        assert not result.success
    else:
        assert result.success, result
        assert_allclose(abs(result.x) if name in EITHER_SIGN else result.x, expected, atol=atol)


@forms
@pytest.mark.parametrize("hessian", [True, False], ids=["exact", "differences"])
@pytest.mark.parametrize("name", swept(CASES, "unbounded along a curve"))
def test_outcome(name, operators, hessian):
    reference = build(name)
    result = sarc_mf.solve(reference.problem(operators=operators, hessian=hessian), reference.x0, tol=1e-8)
    check(name, result, 1e-6)
    assert not result.success or max(reference.residuals(result.x)) <= 1e-8
    if name == "infeasible":
        assert_allclose(result.x, 0, atol=1e-4)
    if name == "Maratos effect":
        assert all(row.accepted for row in result.history)
    if name == "NaN at a trial point" and hessian:
        assert any(row.ratio == -np.inf for row in result.history)
    if name == "start at a maximum":
        assert result.min_curvature == pytest.approx(-1, rel=1e-4)


@forms
@pytest.mark.parametrize("scales", [(1e6, 1), (1e-6, 1), (1, 1e6), (1, 1e-6)])
@pytest.mark.parametrize("name", swept(CASES, "unbounded along a curve"))
def test_scale_does_not_move_the_answer(name, scales, operators):
    reference = build(name, *scales)
    tol = 1e-6 if max(scales) > 1 else 1e-12
    check(name, sarc_mf.solve(reference.problem(operators=operators), reference.x0, tol=tol), 1e-5)


@forms
def test_tolerance_below_the_objectives_rounding(operators):
    reference = from_formulas("tight", "1000 + cos(x1)", ["x2"], [3, 1])
    assert_allclose(solved(reference.problem(operators=operators), reference.x0, tol=1e-12).x, [np.pi, 0], atol=1e-12)


@forms
def test_unreachable_tolerance_stalls_at_the_solution(operators):
    reference = from_formulas("rounding", "exp(x1) + x2**2 + x1*x3 + x3**2", ["x1**2 + x2**3 + x3 - 3.3"], [1, 1, 1])
    result = sarc_mf.solve(reference.problem(operators=operators), reference.x0, tol=1e-30)
    assert result.status is Status.STALLED
    assert max(reference.residuals(result.x)) < 1e-12
    assert result.nit < 60


@forms
def test_noise_in_the_objective_does_not_stop_exact_gradients(operators):
    reference = build("no constraints")
    problem = reference.problem(operators=operators)
    noisy = dataclasses.replace(problem, objective=lambda x: reference.f(x) + 1e-9 * np.sin(1e13 * x.sum()))
    assert_allclose(solved(noisy, reference.x0, tol=1e-11).x, 1, atol=1e-10)


def poisoned(problem, name, where):
    """The named function gives NaN wherever `where(x)` holds."""
    function = getattr(problem, name)
    return dataclasses.replace(problem, **{name: lambda x, *rest: function(x, *rest) * (np.nan if where(x) else 1.0)})


FUNCTIONS = ["objective", "gradient", "constraints", "jacobian", "hessian"]


@forms
@pytest.mark.parametrize("name", FUNCTIONS)
def test_nan_that_a_step_overshoots_into(name, operators):
    reference, met = from_formulas("overshoot", "sqrt(1 + x1**2)", ["x1 - x2"], [0.8, 0.8]), []

    def beyond(x):
        met.append(x[0] < -0.1)
        return met[-1]

    assert_allclose(
        solved(poisoned(reference.problem(operators=operators), name, beyond), reference.x0).x, 0, atol=1e-7
    )
    assert any(met)


@forms
@pytest.mark.parametrize("name", FUNCTIONS[:4])
def test_nan_that_walls_off_the_solution(name, operators):
    problem = poisoned(build("repeated constraint").problem(operators=operators), name, lambda x: x[1] > 1.2)
    result = sarc_mf.solve(problem, [2, 0])
    assert result.status is Status.NON_FINITE
    assert name in result.message
    assert 1.1 < result.x[1] <= 1.2
    assert result.nit < 300


@forms
@pytest.mark.parametrize("name", FUNCTIONS)
def test_nan_at_the_start_names_the_function(name, operators):
    with pytest.raises(ValueError, match=f"{name} gave NaN or infinity at x0"):
        sarc_mf.solve(poisoned(build("Maratos effect").problem(operators=operators), name, lambda x: True), [1, 1])


def wrong(problem, name, change):
    function = getattr(problem, name)
    return dataclasses.replace(problem, **{name: lambda x: change(function(x))})


@forms
@pytest.mark.parametrize("change", [np.negative, lambda g: g + np.array([0.5, 0]), lambda g: g * [1, -1]])
@pytest.mark.parametrize(
    "name", ["repeated constraint", "Maratos effect", "more constraints than variables", "no constraints"]
)
def test_wrong_gradient_is_no_success(name, change, operators):
    reference = build(name)
    result = sarc_mf.solve(wrong(reference.problem(operators=operators), "gradient", change), reference.x0)
    if result.success:  # Only where the slip does not move the solution.
        assert max(reference.residuals(result.x)) <= 1e-5
    else:
        assert result.status is Status.BAD_DERIVATIVES
        assert "gradient" in result.message


@pytest.mark.parametrize("factor", [-1, np.array([1, 1.2])])
def test_wrong_jacobian_is_no_success(factor):
    result = sarc_mf.solve(wrong(build("repeated constraint").problem(), "jacobian", lambda j: j * factor), [0, 0])
    assert result.status is Status.BAD_DERIVATIVES
    assert "Jacobian" in result.message


@pytest.mark.parametrize("error", [1.0, 1e-4])
def test_wrong_adjoint_is_no_success(error):
    def skewed(j):
        return LinearOperator(j.shape, j.dot, (j * [1, 1 + error]).T.dot, dtype=float)

    result = sarc_mf.solve(wrong(build("repeated constraint").problem(), "jacobian", skewed), [0, 0], tol=1e-8)
    assert result.status is Status.BAD_DERIVATIVES
    assert "rmatvec" in result.message


def test_wrong_adjoint_in_a_small_control_block():
    def blocks(j):
        return sarc_mf.StateControlJacobian(j.state, LinearOperator(j.control.shape, j.control.dot, (-j.control).dot))

    case = gallery.semilinear2d(64)
    assert sarc_mf.solve(reformed(case.problem, blocks), case.x0).status is Status.BAD_DERIVATIVES


def double_wells(size, wrap):
    """Σ (uᵢ² − 1)²/4 over half of the controls and Σ (uᵢ − 1)²/2 over the rest, with y = u."""
    identity, wells = scipy.sparse.eye_array(size), np.arange(size) < size // 2

    def parts(x):
        u = x[size:]
        return np.where(wells, [(u * u - 1) ** 2 / 4, u**3 - u, 3 * u * u - 1], [(u - 1) ** 2 / 2, u - 1, u**0])

    return sarc_mf.Problem(
        lambda x: parts(x)[0].sum(),
        lambda x: np.r_[np.zeros(size), parts(x)[1]],
        lambda x: x[:size] - x[size:],
        lambda x: wrap(scipy.sparse.hstack([identity, -identity])),
        lambda x, lam: wrap(scipy.sparse.diags_array(np.r_[np.zeros(size), parts(x)[2]])),
    )


@pytest.mark.parametrize("wrap", [products_only, lambda matrix: matrix], ids=["operators", "matrices"])
def test_large_saddle_is_left(wrap):
    result = solved(double_wells(300, wrap), np.zeros(600))
    assert result.fun == pytest.approx(0, abs=1e-12)
    assert result.min_curvature < 0


def test_curvature_check_can_be_forced_or_declined():
    reference = build("start at a maximum")
    declined = sarc_mf.solve(reference.problem(), reference.x0, check_curvature=False)
    assert (declined.fun, declined.nit, declined.min_curvature) == (1, 0, None)
    case = gallery.boundary_control(30)
    plain, forced = (solved(case.problem, case.x0, check_curvature=choice) for choice in (None, True))
    assert forced.counts.lanczos_steps > plain.counts.lanczos_steps
    assert forced.min_curvature == pytest.approx(1e-3, rel=0.02)  # The reduced Hessian is β plus a compact part.


@pytest.mark.parametrize("wrap", [products_only, lambda matrix: matrix], ids=["operators", "matrices"])
@pytest.mark.parametrize("gap", [0.0, 1.0], ids=["consistent", "inconsistent"])
def test_large_sparse_problem_with_every_constraint_repeated(wrap, gap):
    rows = scipy.sparse.diags_array([1.0, 0.5], offsets=[0, 1], shape=(300, 500), format="csr")
    jacobian, rhs = scipy.sparse.vstack([rows, rows]), np.repeat([1 - gap, 1 + gap], 300)
    identity = scipy.sparse.eye_array(500)
    problem = sarc_mf.Problem(
        lambda x: x @ x / 2,
        lambda x: x,
        lambda x: jacobian @ x - rhs,
        lambda x: wrap(jacobian),
        lambda x, lam: wrap(identity),
    )
    result = sarc_mf.solve(problem, np.ones(500), tol=1e-8)
    assert result.status is (Status.INFEASIBLE if gap else Status.CONVERGED)
    assert_allclose(rows @ result.x, 1, atol=1e-5)
    assert abs(result.multipliers).max() < 10
    if not gap:
        assert_allclose(result.x, np.linalg.lstsq(rows.toarray(), np.ones(300), rcond=None)[0], atol=1e-7)


@pytest.mark.parametrize("full_rows", [1500, 700])
def test_sparse_format_whose_rows_and_columns_are_full(full_rows):
    """The solution is the point of least norm, by LAPACK."""
    matrix = np.eye(1500, 1600)
    matrix[:full_rows] += np.random.default_rng(0).random((full_rows, 1600)) / 100
    jacobian, identity = scipy.sparse.csr_array(matrix), scipy.sparse.eye_array(1600)
    problem = sarc_mf.Problem(
        lambda x: x @ x / 2, lambda x: x, lambda x: jacobian @ x - 1, lambda x: jacobian, lambda *_: identity
    )
    expected = np.linalg.solve(matrix @ matrix.T, np.ones(1500)) @ matrix
    assert_allclose(solved(problem, expected + 1e-3).x, expected, atol=1e-7)
