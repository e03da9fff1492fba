"""`Solver.resolve`. The expected answers are those of new solves."""

import dataclasses
import time

import numpy as np
import pytest
import scipy.ndimage
from numpy.testing import assert_allclose

import sarc_mf
from asv_benchmarks.support import cases, published
from asv_benchmarks.support.simulations import fields
from sarc_mf import Problem, Solver, Status


def finished(problem, x0, **options):
    solver = Solver(problem, x0, **options)
    while not solver.done:
        solver.step()
    return solver


@pytest.mark.parametrize(
    "label",
    ["semilinear2d 80", "semilinear2d 80 sparse", "semilinear2d 80 operators", "convection 70"],
)
def test_set_up_is_kept(label):
    case = cases.build(label)
    solver, near = finished(case.problem, case.x0, tol=1e-8), cases.with_target_moved(case.problem, case.x0, 0.01)
    first, cold, result = solver.result(), sarc_mf.solve(near, case.x0, tol=1e-8), solver.resolve(near)
    assert result.success and result.nit <= 2 < cold.nit and solver.result().fun == result.fun
    assert_allclose(result.x, cold.x, atol=1e-3)
    assert result.counts.multigrid_setups == result.counts.factorisations == 0
    assert result.counts.recovery_products <= cold.counts.recovery_products / 2
    assert first.counts.multigrid_setups + first.counts.factorisations > 0


@pytest.mark.parametrize("label", ["bounded_control 70", "bounded_state 64", "maurer_mittelmann 50", "torsion 80"])
def test_warm_start_pays_with_bounds(label):
    case = None if "torsion" in label else cases.build(label)
    problem, x0 = (case.problem, case.x0) if case else published.build(label)
    near = cases.with_target_moved(problem, x0, 0.01)
    cold, result = sarc_mf.solve(near, x0, tol=1e-7), finished(problem, x0, tol=1e-7).resolve(near)
    assert result.success and result.nit <= 0.7 * cold.nit
    assert result.fun == pytest.approx(cold.fun, rel=1e-6)


@pytest.mark.parametrize(
    "labels",
    [
        ("semilinear2d 70", "convection 70", "semilinear2d 70 beta=1e-8", "inverse_diffusion 70", "burgers 70"),
        ("bounded_state 50", "maurer_mittelmann 50", "bounded_control 50", "semilinear2d 50", "bounded_state 50"),
        ("semilinear2d 64 operators", "convection 64 operators", "semilinear2d 64 sparse", "convection 64 sparse"),
        ("semilinear2d 64", "semilinear3d 16", "spectral 64", "semilinear2d 20"),
    ],
)
def test_what_no_longer_serves_is_noticed(labels):
    first, *others = map(cases.build, labels)
    solver = finished(first.problem, first.x0, tol=1e-7)
    for case in others:
        result, cold = solver.resolve(case.problem, case.x0), sarc_mf.solve(case.problem, case.x0, tol=1e-7)
        assert result.success and result.nit <= cold.nit + 3
        assert result.fun == pytest.approx(cold.fun, rel=1e-4)


def test_functions_that_change_in_place():
    target, matrix = np.ones(3), np.eye(3)
    problem = Problem(
        lambda x: (x - target) @ (x - target),
        lambda x: 2 * (x - target),
        lambda x: matrix[:1] @ x,
        lambda x: matrix[:1],
    )
    solver = finished(problem, np.zeros(3))
    target[:], matrix[0] = 2, [0, 1, 0]
    assert_allclose(solver.resolve().x, [2, 0, 2], atol=1e-5)


def test_secants_are_kept():
    model = fields.obstacle()
    near = cases.with_target_moved(model.problem, model.x0, 0.01)
    solver = finished(model.problem, model.x0, **(options := {"tol": 1e-6, "check_curvature": False}))
    warm, result = sarc_mf.solve(near, solver.result(), **options), solver.resolve(near)
    assert result.success and result.counts.gradient < 0.9 * warm.counts.gradient


def test_limits_and_checkpoints_begin_anew(tmp_path, monkeypatch):
    case, path, clock = cases.build("inverse_diffusion 24"), tmp_path / "solve.npz", time.perf_counter
    solver = finished(case.problem, case.x0, tol=1e-7, time_limit=500, max_evaluations=25, checkpoint=path)
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + 1000)
    for share in (0.01, 0.02, 0.03):
        result = solver.resolve(near := cases.with_target_moved(case.problem, case.x0, share))
        assert result.success
    assert sarc_mf.solve(near, case.x0, tol=1e-7, checkpoint=path, resume=True).nit == result.nit


def test_bad_input_leaves_the_solver_as_it_was():
    case = cases.build("semilinear2d 12")
    solver = finished(case.problem, case.x0)
    before = solver.result()
    for arguments, error, words in [
        ((3,), TypeError, "problem is of type int"),
        ((cases.build("semilinear2d 14").problem,), ValueError, "288 variables"),
        ((None, np.nan * case.x0), ValueError, "x0 is not finite"),
        ((dataclasses.replace(case.problem, objective=lambda x: np.nan),), ValueError, "objective gave NaN"),
    ]:
        with pytest.raises(error, match=words):
            solver.resolve(*arguments)
        assert (solver.result().counts, solver.result().fun) == (before.counts, before.fun)
    assert solver.resolve().nit == 0


def test_after_a_failure():
    impossible = Problem(np.sum, np.ones_like, lambda x: x @ x + 1, lambda x: 2 * x)
    solver = finished(impossible, np.ones(2))
    assert solver.result().status is Status.INFEASIBLE
    result = solver.resolve(dataclasses.replace(impossible, constraints=lambda x: x @ x - 2))
    assert result.success
    assert_allclose(result.x, -1, atol=1e-4)


def test_start_from_a_coarser_mesh():
    coarse, fine = cases.build("bounded_control 35"), cases.build("bounded_control 71")
    fields = np.pad(coarse.fields(sarc_mf.solve(coarse.problem, coarse.x0).x), [(0, 0), (1, 1), (1, 1)])
    x = scipy.ndimage.zoom(fields, (1, 73 / 37, 73 / 37), order=1)[:, 1:-1, 1:-1].ravel()
    cold, warm = (sarc_mf.solve(fine.problem, start, tol=1e-8) for start in (fine.x0, x))
    assert warm.success and warm.counts.v_cycles <= 0.7 * cold.counts.v_cycles
    assert warm.fun == pytest.approx(cold.fun, rel=1e-7)
