"""Problems with a gradient and no Hessian, whose calls are what counts. The peers are L-BFGS-B and SLSQP."""

import dataclasses
import math
import tracemalloc
from statistics import geometric_mean

import numpy as np
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, minimize, rosen, rosen_der

import sarc_mf
from asv_benchmarks.support.simulations import fields, runs
from asv_benchmarks.support.simulations.plate import Plate
from sarc_mf import EvaluationError, Problem, StateControlJacobian, Status, gallery, sarc

from ..helpers import assembled, lu_preconditioner, random_spd, solved, swept

QUICK = ["plume", "heating", "deblurring", "obstacle", "graded control"]


@pytest.mark.parametrize("as_squares", [False, True])
@pytest.mark.parametrize("names", swept([QUICK, list(runs.MODELS)], list(runs.MODELS)), ids=["some", "all"])
def test_fewer_simulations_than_l_bfgs_b(names, as_squares):
    ratios = np.array([np.divide(runs.ours(name, as_squares), runs.of_l_bfgs_b(name)) for name in names])
    assert geometric_mean(ratios[:, 0]) <= 1.1 and geometric_mean(ratios[:, 1]) <= 0.85
    assert ratios.max() <= 1.5


@pytest.mark.parametrize("route", ["reduced", "with_solve_state"])
def test_design_takes_about_the_solves_of_a_scaled_slsqp(route):
    assert runs.plate_solves(route, 6, 4) <= 4 / 3 * runs.plate_solves("SLSQP", 6, 4)
    result = sarc_mf.solve(*getattr(Plate(), route)())
    assert result.success
    assert result.fun == pytest.approx(Plate().slsqp(360), rel=1e-6)


def test_quadratic_takes_about_the_steps_of_conjugate_gradients():
    hessian = random_spd(np.random.default_rng(0), 20, 1e4)
    result = sarc_mf.solve(
        Problem(lambda x: x @ hessian @ x / 2 - x.sum(), lambda x: hessian @ x - 1), np.zeros(20), tol=1e-7
    )
    assert result.success and result.nit <= 35


@pytest.mark.parametrize("unit", [58, 5800, 58_000])
def test_mixed_units(unit):
    units = np.tile([unit, 2.7], 5)
    result = sarc_mf.solve(Problem(lambda x: rosen(x / units), lambda x: rosen_der(x / units) / units), 0.9 * units)
    assert result.success and result.nfev < 60
    assert_allclose(result.x, units, rtol=1e-4)


@pytest.mark.parametrize("name", ["plume", "obstacle"])
@pytest.mark.parametrize("kind", ["single precision", "inexact adjoint"])
def test_rough_gradients(name, kind):
    model = runs.MODELS[name]()
    exact, gradient = sarc_mf.solve(model.problem, model.x0), model.problem.gradient
    rough = dataclasses.replace(model.problem, gradient=lambda x: gradient(x) * (1 + 3e-4 * np.cos(np.arange(x.size))))
    result = sarc_mf.solve(rough if "adjoint" in kind else fields.in_single_precision(model).problem, model.x0)
    assert result.success
    assert model.problem.objective(result.x) - exact.fun <= 1e-5 * (exact.history[0].fun - exact.fun)


def test_checks_take_a_small_share():
    model = runs.MODELS["obstacle"]()
    checked, unchecked = (
        sarc_mf.solve(model.problem, model.x0, tol=1e-6, check_derivatives=each, check_curvature=each and None).counts
        for each in (True, False)
    )
    assert checked.gradient <= 4 / 3 * unchecked.gradient + 1
    assert unchecked.objective < checked.objective <= unchecked.objective + 6


def test_memory_for_many_controls():
    size = 10**6
    weights = np.geomspace(1, 300, size)
    problem = Problem(lambda x: (weights @ (x - 1) ** 2 / 2, weights * (x - 1)), True)
    sarc_mf.solve(problem, np.zeros(size), max_iter=2)  # The kernels load.
    tracemalloc.start()
    sarc_mf.solve(problem, np.zeros(size), max_iter=14)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 50 * 8 * size


def test_tol_below_rounding_ends_promptly():
    """The optimal heights of this beam are proportional to the fourth roots of the weights."""
    weights = np.diff(np.arange(51.0) ** 3) / 400
    result = minimize(
        lambda h: (weights @ h**-3.0, -3 * weights * h**-4.0),
        np.full(50, 0.2),
        jac=True,
        method=sarc,
        tol=1e-13,
        bounds=[(0.01, 1)] * 50,
        constraints=LinearConstraint(np.ones(50), 0, 10),
    )
    assert "rounding" in result.message and result.nfev < 100
    # A height with a hundredth of the objective can be wrong by 6e-8 before the objective's last digit changes.
    assert_allclose(result.x, 10 * weights**0.25 / np.sum(weights**0.25), rtol=1e-7)


@pytest.mark.parametrize("has_gradient", [False, True])
def test_keep_feasible(has_gradient):
    counts = np.array([30, 1, 20, 8, 0.5])
    result = minimize(
        lambda p: -sum(count * math.log(each) for count, each in zip(counts, [*p, 1 - sum(p)], strict=True)),
        np.full(4, 0.1),
        jac=(lambda p: counts[4] / (1 - p.sum()) - counts[:4] / p) if has_gradient else None,
        method=sarc,
        bounds=[(0, 1)] * 4,
        constraints=LinearConstraint(np.ones(4), ub=1, keep_feasible=True),
    )
    assert_allclose(result.x, counts[:4] / counts.sum(), atol=1e-6)


def test_failed_simulations_shorten_the_step():
    failures = []

    def objective(x):
        if abs(x - 1).max() > 0.3:
            failures.append(x)
            raise EvaluationError("the solver diverged")
        return 1e4 + rosen(x)

    assert_allclose(sarc_mf.solve(Problem(objective, rosen_der), [0.75, 1.2]).x, 1, atol=1e-4)
    assert failures
    with pytest.raises(ValueError, match=r"objective failed at x0 \(the solver diverged"):
        sarc_mf.solve(Problem(objective, rosen_der), [3, 3])


def test_value_and_gradient_take_one_call():
    points = []
    result = sarc_mf.solve(Problem(lambda x: points.append(x.tobytes()) or (rosen(x), rosen_der(x)), True), np.zeros(6))
    assert result.success and result.nfev == len(points) == len(set(points))
    with pytest.raises((TypeError, ValueError), match="objective"):
        sarc_mf.solve(Problem(rosen, True), np.zeros(6))


@pytest.mark.parametrize("limit", [1, 2, 5, 12, 30])
@pytest.mark.parametrize("gradient", [rosen_der, None])
def test_max_evaluations(limit, gradient):
    calls = []
    problem = Problem(lambda x: calls.append(1) or rosen(x), gradient, bounds=(-2, 2))
    result = sarc_mf.solve(problem, np.full(4, -1.0), max_evaluations=limit)
    assert (result.status, result.nfev) == (Status.EVALUATION_LIMIT, len(calls)) and len(calls) <= limit
    assert result.fun == rosen(result.x)
    assert result.fun < rosen(np.full(4, -1.0)) or limit < (5 if gradient else 30)


def test_early_stop_does_not_return_the_start():
    case = gallery.semilinear2d(16, beta=1e-8)
    assert all(sarc_mf.solve(case.problem, case.x0, max_iter=limit).x.any() for limit in (1, 2, 3))


def own_solver(hessian=True, wrapped=lambda inverse: inverse):
    """The gallery's reference problem, with exact solves and no matrices, and a Newton solver for its state."""
    case = gallery.semilinear2d(16)
    given, m = case.problem, case.x0.size // 2

    def blocks(x):
        whole = assembled(given.jacobian(x))
        return whole[:, :m], whole[:, m:]

    def jacobian(x):
        state, control = blocks(x)
        operators = map(scipy.sparse.linalg.aslinearoperator, (state, control))
        return StateControlJacobian(*operators, wrapped(lu_preconditioner(state)))

    def solve_state(y, u):
        while abs(c := given.constraints(np.r_[y, u])).max() > 1e-13:
            y = y - lu_preconditioner(blocks(np.r_[y, u])[0]) @ c
        return y

    problem = dataclasses.replace(given, jacobian=jacobian, hessian=given.hessian if hessian else None)
    return problem, solve_state, case.x0, solved(given, case.x0)


@pytest.mark.parametrize(
    "wrapped", [lambda inverse: inverse, lambda inverse: inverse.matvec], ids=["operator", "function"]
)
def test_exact_preconditioner_gets_no_krylov_loop(wrapped):
    problem, _, x0, expected = own_solver(wrapped=wrapped)
    result = solved(problem, x0)
    assert result.fun == pytest.approx(expected.fun, rel=1e-7)
    assert result.counts.krylov_iterations == 0


@pytest.mark.parametrize("hessian", [True, False])
def test_solve_state_keeps_every_iterate_feasible(hessian):
    problem, solve_state, x0, expected = own_solver(hessian)
    violations = []
    result = solved(
        dataclasses.replace(problem, solve_state=solve_state),
        x0 + 1,
        callback=lambda so_far: violations.append(abs(problem.constraints(so_far.x)).max()),
    )
    assert max(violations) < 1e-12 and result.counts.constraints <= result.counts.objective + 1
    assert_allclose(result.multipliers, expected.multipliers, atol=1e-6)


def test_sloppy_solve_state_is_mended():
    problem, solve_state, x0, expected = own_solver()
    result = solved(dataclasses.replace(problem, solve_state=lambda y, u: 0.999 * solve_state(y, u)), x0 + 1)
    assert result.fun == pytest.approx(expected.fun, rel=1e-6)
    with pytest.raises(ValueError, match="solve_state has shape"):
        sarc_mf.solve(dataclasses.replace(problem, solve_state=lambda y, u: y[1:]), x0)


def test_coarse_result_is_named():
    coarse, fine = gallery.semilinear2d(8), gallery.semilinear2d(12)
    with pytest.raises(ValueError, match=r"128 variables.*288"):
        sarc_mf.solve(fine.problem, sarc_mf.solve(coarse.problem, coarse.x0))


@pytest.mark.parametrize("name", ["plume", "obstacle", "kinetics", "reduced", "with_solve_state"])
def test_resumed_solve_keeps_its_model(name, tmp_path):
    def make():
        if name not in runs.MODELS:
            return getattr(Plate(16), name)()
        model = runs.MODELS[name]()
        return model.problem, model.x0

    whole, path = sarc_mf.solve(*make(), tol=1e-6), tmp_path / "solve.npz"
    sarc_mf.solve(*make(), tol=1e-6, checkpoint=path, max_iter=whole.nit // 2)
    result = sarc_mf.solve(*make(), tol=1e-6, checkpoint=path, resume=True)
    assert result.success and abs(result.nit - whole.nit) <= 1
    assert_allclose(result.x, whole.x, rtol=1e-4, atol=1e-4)


def test_guess_of_the_state_need_not_be_differentiable():
    problem, x0 = Plate(12).with_solve_state()
    with np.errstate(all="ignore"):
        assert sarc_mf.solve(problem, 0 * x0).success
