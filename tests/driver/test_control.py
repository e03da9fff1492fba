"""Stepping, warm starts and logging."""

import dataclasses
import itertools
import logging

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator

import sarc_mf
from asv_benchmarks.support import testsets
from asv_benchmarks.support.reference import products_only
from sarc_mf import StateControlJacobian, Status, gallery

from ..helpers import lu_preconditioner, reformed, solved, swept


def test_stepping_is_solving_and_tells_what_was_accepted():
    reference = testsets.load("S322")
    solver, before, rows = sarc_mf.Solver(reference.problem(), reference.x0), reference.x0, []
    assert solver.result().status is Status.RUNNING
    while not solver.done:
        rows.append(solver.step())
        assert np.array_equal(solver.x, before) != rows[-1].accepted
        before = solver.x
    result = sarc_mf.solve(reference.problem(), reference.x0)
    assert tuple(rows) == result.history[1:]
    assert {row.accepted for row in rows} == {True, False}
    assert not solver.step().accepted
    assert_array_equal(solver.result().x, result.x)


def repeated_calls(problem, x0, **options):
    seen, repeated = set(), []

    def noted(name):
        def call(*arguments):
            key = (name, np.concatenate(arguments).tobytes())
            if key in seen:
                repeated.append(name)
            seen.add(key)
            return getattr(problem, name)(*arguments)

        return call

    names = [name for name in ("objective", "gradient", "constraints", "jacobian", "hessian") if getattr(problem, name)]
    sarc_mf.solve(dataclasses.replace(problem, **{name: noted(name) for name in names}), x0, **options)
    return repeated


@pytest.mark.parametrize("hessian", [True, False])
@pytest.mark.parametrize("operators", [True, False])
@pytest.mark.sweep
def test_no_callback_is_called_twice_on_small_problems(hessian, operators):
    for name in [*testsets.small_table(), "HS71", "HS21", "HS100", "ARGAUSS"]:
        reference = testsets.load(name).watched()
        assert repeated_calls(reference.problem(operators=operators, hessian=hessian), reference.x0) == [], name


@pytest.mark.parametrize("hessian", [True, pytest.param(False, marks=pytest.mark.sweep)])
@pytest.mark.parametrize("name", ["semilinear2d", "bounded_control", "bounded_state", "burgers"])
def test_no_callback_is_called_twice_on_large_problems(name, hessian):
    case = gallery.CASES[name](130)
    problem = case.problem if hessian else dataclasses.replace(case.problem, hessian=None)
    assert repeated_calls(problem, case.x0, tol=None if hessian else 1e-6) == []


def test_operators_that_are_views_of_the_simulation_survive_a_return():
    """A point that is refused for its Hessian has overwritten the Jacobian of the point before."""
    reference, calls = testsets.load("S322"), itertools.count()
    expected = sarc_mf.solve(reference.problem(operators=True), reference.x0 + 1)

    def hessian(x, lam):
        return products_only(reference.hessian(x, lam) * (np.nan if next(calls) == 2 else 1))

    kept = np.zeros((1, 2))

    def jacobian(x):
        kept[:] = reference.jacobian(x)
        return LinearOperator(kept.shape, kept.dot, kept.T.dot, dtype=float)

    result = solved(
        dataclasses.replace(reference.problem(operators=True), jacobian=jacobian, hessian=hessian),
        reference.x0 + 1,
        1e-6,
    )
    assert next(calls) > 3
    assert_allclose(result.x, expected.x, atol=1e-6)


def matrix_free(jacobian):
    return StateControlJacobian(
        *map(products_only, (jacobian.state, jacobian.control)), lu_preconditioner(jacobian.state)
    )


@pytest.mark.parametrize(
    "name",
    swept(["semilinear2d", "matrix-free", "boundary_control", "burgers", "bounded_control"], "matrix-free", "burgers"),
)
def test_sweep_with_warm_starts_saves_products(name):
    cold = warm = 0
    last = None
    for k in range(10):
        case = gallery.CASES.get(name, gallery.semilinear2d)(64, beta=1e-4 * (1 + 0.05 * k))
        problem = reformed(case.problem, matrix_free) if name == "matrix-free" else case.problem
        fresh, last = solved(problem, case.x0), solved(problem, last or case.x0)
        assert last.fun == pytest.approx(fresh.fun, rel=1e-6)
        cold, warm = (
            total + r.counts.jacobian_products + r.counts.hessian_products + r.counts.preconditioner_products
            for total, r in ((cold, fresh), (warm, last))
        )
    assert warm <= (1.0 if name == "bounded_control" else 0.6) * cold  # No extrapolation crosses bounds.


@pytest.mark.parametrize("name", ["semilinear2d", "bounded_state"])
def test_warm_start_at_the_solution_and_after_a_jump(name):
    case, far = gallery.CASES[name](32), gallery.CASES[name](32, beta=1e-7)
    first = solved(case.problem, case.x0)
    assert solved(case.problem, first).nit <= first.nit / 2
    assert solved(far.problem, first).fun == pytest.approx(solved(far.problem, far.x0).fun, rel=1e-6)


def test_progress_is_logged(caplog, capsys):
    case = gallery.semilinear2d(8)
    with caplog.at_level(logging.INFO, logger="sarc_mf"):
        result = sarc_mf.solve(case.problem, case.x0)
    assert sum(message.split()[0].isdigit() for message in caplog.messages) == result.nit + 1
    assert "converged" in caplog.messages[-1]
    assert capsys.readouterr() == ("", "")


def test_result_plots_its_history():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    case = gallery.semilinear2d(8)
    result = sarc_mf.solve(case.problem, case.x0)
    assert_array_equal(result.plot().lines[0].get_ydata(), [row.optimality for row in result.history])
    pyplot.close("all")
