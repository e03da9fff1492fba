"""Bounds and inequalities. Expected values are closed forms, or come from SciPy."""

import dataclasses

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sarc_mf
from asv_benchmarks.support import testsets
from asv_benchmarks.support.formulas import from_formulas
from asv_benchmarks.support.reference import Reference, products_only
from asv_benchmarks.support.small_runs import ours, run
from sarc_mf import StateControlJacobian, Status, gallery

from ..helpers import assembled, lu_preconditioner, random_spd, reformed, seeds, solved

forms = pytest.mark.parametrize("operators", [False, True], ids=["matrices", "operators"])


def guarded(problem):
    """Every callback fails outside the bounds."""
    lower, upper = problem.bounds

    def guard(function):
        def call(x, *rest):
            assert np.all((lower <= x) & (x <= upper)), x
            return function(x, *rest)

        return call

    names = [name for name in ("objective", "gradient", "constraints", "jacobian", "hessian") if getattr(problem, name)]
    return dataclasses.replace(problem, **{name: guard(getattr(problem, name)) for name in names})


@forms
@given(seeds, st.integers(2, 7), st.integers(0, 3), st.booleans())
def test_random_convex_programs_meet_the_kkt_conditions(operators, seed, n, m, metric):
    """Each limit is absent, one-sided, two-sided or an equality, around a point that is feasible."""
    rng = np.random.default_rng(seed)
    q, linear, rows, inside = (
        random_spd(rng, n),
        10 * rng.standard_normal(n),
        rng.standard_normal((m, n)),
        rng.standard_normal(n),
    )

    def limits(centre):
        widths = rng.choice([0.5, 2, np.inf], (2, centre.size)) * (rng.random(centre.size) > 0.15).clip(1e-300)
        widths[widths < 1e-200] = 0
        return centre - widths[0], centre + widths[1]

    functions = (
        lambda x: linear @ x + x @ q @ x / 2,
        lambda x: linear + q @ x,
        rows.dot,
        lambda x: rows,
        lambda x, lam: q,
    )
    reference = Reference("convex", 5 * rng.standard_normal(n), *functions, limits(inside), limits(rows @ inside))
    problem = dataclasses.replace(
        reference.problem(operators=operators), metric=random_spd(rng, n, 3) if metric else None
    )
    result = solved(guarded(problem), reference.x0)
    assert max(reference.residuals(result.x)) <= 1e-6
    assert_allclose(linear + q @ result.x, result.multipliers @ rows + result.bound_multipliers, atol=1e-7)
    for multipliers, values, (lower, upper) in [
        (result.multipliers, rows @ result.x, reference.constraint_bounds),
        (result.bound_multipliers, result.x, reference.bounds),
    ]:
        assert np.all((values - lower)[multipliers > 0] <= 1e-7)
        assert np.all((upper - values)[multipliers < 0] <= 1e-7)


@forms
@pytest.mark.parametrize("missing", [(), ("hessian",), ("hessian", "gradient", "jacobian")])
def test_nothing_is_evaluated_outside_the_bounds(missing, operators):
    reference = testsets.load("HS71")
    problem = guarded(dataclasses.replace(reference.problem(operators=operators), **dict.fromkeys(missing)))
    result = sarc_mf.solve(problem, [-7, 9, 5, 1])
    assert result.success
    assert_allclose(result.x, [1, 4.7429996, 3.8211500, 1.3794083], atol=1e-5)  # Hock and Schittkowski's solution.
    assert sarc_mf.check_derivatives(problem, result.x).ok


def test_limits_that_limit_nothing_leave_the_iterates_alone():
    case = gallery.semilinear2d(32)
    problem = dataclasses.replace(case.problem, bounds=(-np.inf, None), constraint_bounds=(0, np.zeros(1024)))
    assert_array_equal(sarc_mf.solve(problem, case.x0).x, sarc_mf.solve(case.problem, case.x0).x)


def test_equal_limits_fix_a_variable_and_shift_an_equality():
    reference = from_formulas("fixed", "x1**2 + x2**2 + x3**2", ["x1 + x2 + x3"], [9, 9, 9])
    problem = dataclasses.replace(
        reference.problem(), bounds=([3, -np.inf, -np.inf], [3, np.inf, np.inf]), constraint_bounds=(5, 5)
    )
    result = solved(guarded(problem), reference.x0)
    assert result.x[0] == 3
    assert_allclose([*result.x, *result.multipliers, *result.bound_multipliers], [3, 1, 1, 2, 4, 0, 0], atol=1e-7)


@forms
@pytest.mark.parametrize(
    ("objective", "constraint", "bounds", "limits", "outcome"),
    [
        ("x1", "x1 + x2", (0, 1), (3, np.inf), Status.INFEASIBLE),
        ("x1", "x1**2 + x2**2", (-np.inf, np.inf), (-np.inf, -1), Status.INFEASIBLE),
        ("-x1 - x2", "x1 - x2", (0, np.inf), (-1, 1), Status.UNBOUNDED),
        ("-x1**2 - x2**2", "x1 + x2", (-1, 1), (-5, 5), -2),  # The start is a maximum.
        ("x1*log(x1) + x2*log(x2)", "x1 + x2", (0, np.inf), (1, 1), np.log(0.5)),
        ("1e6*(x1 + 2*x2)", "x1 + x2", (0, 1e-3), (1e-3, 1), 1e3),
        ("0", "x1*x2", (0, 3), (8, np.inf), 0),
    ],
)
def test_hard_cases(objective, constraint, bounds, limits, outcome, operators):
    reference = from_formulas("hard", objective, [constraint], [0, 0]).watched()
    problem = dataclasses.replace(reference.problem(operators=operators), bounds=bounds, constraint_bounds=limits)
    result = sarc_mf.solve(guarded(problem), reference.x0)
    if isinstance(outcome, Status):
        assert result.status is outcome
    else:
        assert result.success
        assert result.fun == pytest.approx(outcome, rel=5e-5)


def test_wrong_gradient_is_no_success():
    reference = testsets.load("HS71")
    problem = dataclasses.replace(reference.problem(), gradient=lambda x: -reference.g(x))
    assert sarc_mf.solve(problem, reference.x0).status is Status.BAD_DERIVATIVES


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"bounds": ([0, 0, 2, 0], 1)}, "bounds has lower 2.0 and upper 1.0 at index 2"),
        ({"constraint_bounds": (0, [1, -1])}, "constraint_bounds has lower 0.0 and upper -1.0 at index 1"),
        ({"bounds": (np.nan, 1)}, "lower nan"),
        ({"bounds": (np.inf, np.inf)}, "lower inf"),
        ({"bounds": ([0, 0], 1)}, r"shape \(2,\); expected a scalar or shape \(4,\)"),
        ({"bounds": [(0, 1)] * 4}, "not a pair"),
    ],
)
def test_wrong_limits(changes, complaint):
    with pytest.raises(ValueError, match=complaint):
        sarc_mf.solve(dataclasses.replace(testsets.load("HS71").problem(), **changes), np.ones(4))


def test_paper_rules_take_no_limits():
    with pytest.raises(ValueError, match="paper"):
        sarc_mf.solve(testsets.load("HS71").problem(), np.ones(4), rules="paper")


def operator_blocks(jacobian):
    return StateControlJacobian(
        *map(products_only, (jacobian.state, jacobian.control)), lu_preconditioner(jacobian.state)
    )


@pytest.mark.parametrize("name", ["bounded_control", "bounded_state"])
@pytest.mark.parametrize(
    ("size", "form"), [(40, operator_blocks), (40, assembled), (8, lambda j: products_only(assembled(j)))]
)
def test_every_form_of_jacobian(name, size, form):
    case = gallery.CASES[name](size)
    result = solved(guarded(reformed(case.problem, form)), case.x0)
    assert result.fun == pytest.approx(solved(case.problem, case.x0).fun, rel=1e-7)
    assert np.count_nonzero(result.bound_multipliers) > size / 4


def test_control_is_the_projection_of_its_multiplier():
    """The classical optimality condition u = clip(−λ/β)."""
    case = gallery.bounded_control(64)
    result = solved(case.problem, case.x0, 1e-10)
    assert_allclose(case.fields(result.x)[1].ravel(), np.clip(-result.multipliers / 1e-4, -25, 40), atol=1e-3)


@pytest.mark.parametrize("beta", [1e-7, 1e-9])
def test_nearly_bang_bang_control_takes_few_iterations(beta):
    case = gallery.bounded_control(64, beta=beta)
    result = sarc_mf.solve(case.problem, case.x0, tol=1e-8)
    assert result.success
    assert result.nit <= 25
    assert {record.projector for record in result.history} == {"state/control"}


def test_violation_within_tol_does_not_hold_the_barrier_up():
    case = gallery.bounded_control(100)
    result = sarc_mf.solve(dataclasses.replace(case.problem, metric=None, multiplier_metric=None), case.x0, tol=1e-9)
    assert result.success
    assert result.nit <= 12


def test_inequality_beside_a_pde_and_a_hessian_preconditioner():
    """Lowering the PDE to an inequality in one row can only help; it is compared with plain matrices."""
    case = gallery.bounded_control(16)
    upper = np.where(np.arange(256) % 40 == 0, 0.1, 0.0)
    problem = dataclasses.replace(case.problem, constraint_bounds=(0, upper))
    helped = dataclasses.replace(problem, hessian_preconditioner=lambda x, lam: 1e6 * scipy.sparse.eye_array(256))
    expected = solved(reformed(problem, lambda j: assembled(j).toarray()), case.x0).fun
    assert expected < solved(case.problem, case.x0).fun
    assert [solved(each, case.x0).fun for each in (problem, helped)] == pytest.approx([expected] * 2, rel=1e-7)


@pytest.mark.sweep
def test_hock_schittkowski():
    runs = [run(ours(), testsets.load(name)) for name in testsets.hock_schittkowski()]
    assert len(runs) > 80
    assert sum(r.solved for r in runs) >= 0.95 * len(runs)
    assert not any(r.false_success for r in runs)
