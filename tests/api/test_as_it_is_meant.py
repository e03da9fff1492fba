"""Input that could be read in another way than its owner means, or as it once was. Expected values are closed forms."""

import dataclasses
import os

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import minimize, rosen, rosen_der
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spsolve

import sarc_mf
from sarc_mf import Problem, gallery

from .test_interface import run_python


@pytest.mark.parametrize("size", [1e-9, 1e-20, 1.0])
@pytest.mark.parametrize("has_gradient", [False, True])
def test_ftol_concerns_f(has_gradient, size):
    jac = (lambda x: size * rosen_der(x)) if has_gradient else None
    result = minimize(lambda x: size * rosen(x), [-1.2, 1], jac=jac, method=sarc_mf.sarc, options={"ftol": 1e-25})
    assert result.success
    assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize("changed", ["forcing", "initial"])
@pytest.mark.parametrize("again", ["solve", "resolve"])
def test_stepper_sees_new_data(again, changed):
    """After four steps y = initial + 4 (u + forcing), which is to be 8."""
    data = {"forcing": np.zeros(3), "initial": np.zeros(3)}
    run = sarc_mf.Stepper(
        lambda y, u, k: y + u + data["forcing"], lambda y, u, k, w: (w, w), initial=data["initial"], steps=4, times=[4]
    )
    problem = Problem.least_squares(lambda u: run(u).ravel() - 8, run.jacobian)
    solver = sarc_mf.Solver(problem, np.zeros(3))
    first = solver.resolve()
    assert_allclose(run(first.x), 8, atol=1e-6)
    data[changed] += 1
    assert_allclose(run(first.x), 12 if changed == "forcing" else 9, atol=1e-6)
    data[changed] += 1
    result = solver.resolve() if again == "resolve" else sarc_mf.solve(problem, first)
    assert result.success
    assert_allclose(result.x, 0 if changed == "forcing" else 1.5, atol=1e-5)


@pytest.mark.parametrize("form", [np.ones, lambda n: scipy.sparse.eye_array(n, format="csr")], ids=["array", "sparse"])
def test_regulariser_and_reference_are_read_at_each_solve(form):
    regulariser, reference = form(2), np.zeros(2)
    problem = Problem.least_squares(lambda x: x - 1, lambda x: np.eye(2), regulariser=regulariser, reference=reference)
    assert_allclose(sarc_mf.solve(problem, [0, 0]).x, 1 / 2)
    regulariser *= 3
    reference += 5
    assert_allclose(sarc_mf.solve(problem, [0, 0]).x, 4)
    assert problem.objective(np.ones(2)) == 48


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("hidden", [1e3, np.nan])
def test_masked_residuals_do_not_count(hidden, form):
    design = np.vander(np.linspace(0, 1, 20), 2)
    data = np.ma.masked_array(np.where(np.arange(20) == 7, hidden, design @ [2, 1]), np.arange(20) == 7)
    problem = Problem.least_squares(lambda x: design @ x - data, lambda x: form(design))
    result, kept = sarc_mf.solve(problem, [0, 0]), np.delete(design, 7, axis=0)
    assert result.success
    assert_allclose(result.x, [2, 1], atol=1e-5)
    assert_allclose(
        sarc_mf.sensitivity(problem, result).covariance @ np.eye(2), np.linalg.inv(kept.T @ kept), rtol=1e-5
    )


@pytest.mark.parametrize(
    "bounds",
    [[(0, 1), (0, 1)], ((0, 1), (0, 1)), [[0, 1], [2, 3]], ((0, 1), (0, 5)), np.array([[0, 1], [0, 1]])],
    ids=str,
)
def test_scipys_pairs_are_refused(bounds):
    with pytest.raises(ValueError, match=r"\(lower, upper\), or SciPy's pair"):
        Problem(rosen, bounds=bounds)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [(([0, 1], [2, 3]), [2, 3]), (([0, 1], [0, 5]), [0, 4]), (((0, 0), (1, 1)), [1, 1]), ([[0, 0], [1, 1]], [1, 1])],
    ids=str,
)
def test_lower_and_upper_sides_are_taken(bounds, expected):
    assert_allclose(
        sarc_mf.solve(Problem(lambda x: np.sum((x - 4) ** 2), bounds=bounds), [0, 1]).x, expected, atol=1e-5
    )


@pytest.mark.parametrize("has_hessian", [False, True])
@pytest.mark.parametrize(("lower", "start"), [(1e19, 5e19), (1e19, 0.0), (1e19, 5e20), (0.0, 5e19), (0.0, 0.0)])
def test_large_bounds_hold(lower, start, has_hessian):
    hessian = (lambda x, lam: [[2e-40]]) if has_hessian else None
    problem = Problem(
        lambda x: (x[0] / 1e20 - 5) ** 2, lambda x: 2e-20 * (x / 1e20 - 5), hessian=hessian, bounds=(lower, 1e20)
    )
    result = sarc_mf.solve(problem, [start])
    assert result.success and 0.9999e20 < result.x[0] <= 1e20


def test_stand_ins_for_infinity_cost_nothing():
    case = gallery.semilinear2d(8)
    results = [sarc_mf.solve(dataclasses.replace(case.problem, bounds=each), case.x0) for each in (None, (-1e19, 1e20))]
    assert results[0].history[1:] == results[1].history[1:]


def test_own_solver_that_keeps_a_good_guess():
    case, m = gallery.semilinear2d(12, beta=1e-2), 144
    pde = dataclasses.replace(case.problem, hessian=None)

    def solve_state(y, u):
        if np.linalg.norm(pde.constraints(np.append(y, u))) < 1e-4:
            return y
        for _ in range(8):
            y = y - spsolve(pde.jacobian(np.append(y, u)).state.tocsc(), pde.constraints(np.append(y, u)))
        return y

    result = sarc_mf.solve(dataclasses.replace(pde, solve_state=solve_state), case.x0)
    assert result.success
    assert_allclose(result.x, sarc_mf.solve(case.problem, case.x0, tol=1e-10).x, atol=1e-3)
    true = np.linalg.norm(pde.constraints(result.x) / np.sqrt(np.broadcast_to(pde.multiplier_metric, m)))
    assert result.constr_violation == pytest.approx(true, abs=1e-12)


def test_failure_in_a_regulariser_shortens_the_step():
    def product(v):
        if abs(v).max() > 1.05 and v[0] == v[1]:
            raise sarc_mf.EvaluationError("out of range")
        return v

    regulariser = LinearOperator((2, 2), product, dtype=float)
    problem = Problem.least_squares(lambda x: np.exp(x) - 3, lambda x: np.diag(np.exp(x)), regulariser=regulariser)
    result = sarc_mf.solve(problem, [-1, -1])
    assert result.success
    assert_allclose(np.exp(result.x) * (np.exp(result.x) - 3) + result.x, 0, atol=1e-5)


def test_too_many_steps_are_refused():
    with pytest.raises(ValueError, match="at most 10,000,000"):
        sarc_mf.Stepper(lambda y, u, k: y, lambda y, u, k, w: (w, 0), initial=[0], steps=10**8)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_fork_beside_a_solve_in_another_thread():
    """The other thread is held in each of its calls in turn, some of which fill caches."""
    run_python("""
import os, signal, threading, warnings, numpy as np, sarc_mf
from scipy.sparse.linalg import LinearOperator
warnings.simplefilter("ignore")
def solve(pause):
    def hessian(x, lam):
        return LinearOperator((3, 3), lambda v: (pause(), (2 + 12 * x * x) * v)[1], dtype=float)
    problem = sarc_mf.Problem(lambda x: x @ x + np.sum(x**4), lambda x: 2 * x + 4 * x**3, hessian=hessian)
    return sarc_mf.solve(problem, [1, 2, 3]).success
turn, done = threading.Barrier(2), []
def other():
    solve(lambda: (turn.wait(), turn.wait()))
    done.append(turn.abort())
threading.Thread(target=other, daemon=True).start()
try:
    while True:
        turn.wait()
        if not (child := os.fork()):
            signal.alarm(20)
            os._exit(0 if solve(lambda: None) else 1)
        assert os.waitpid(child, 0)[1] == 0
        turn.wait()
except threading.BrokenBarrierError:
    pass
""")
