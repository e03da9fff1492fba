"""Solves on a GPU, against the same problems on the host."""

import dataclasses
import pickle

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import sarc_mf
from sarc_mf import Status, gallery, solve

from ..api.test_interface import run_python
from .models import CELL, SIDE, M, control, laplacian, on_controls

RESIDENT = {
    "semilinear2d": 70,
    "semilinear3d": 17,
    "convection": 70,
    "boundary_control": 70,
    "bounded_control": 70,
    "heat": 17,
    "spectral": 48,
}
FEW = 40  # Entries of a copy that counts as a few scalars.


def assert_same(found, expected, digits=9):
    assert found.success, found.message
    assert found.fun == pytest.approx(expected.fun, rel=10.0**-digits)
    assert np.linalg.norm(found.x.get() - expected.x) <= 1e-4 * np.linalg.norm(expected.x)


def is_resident(result):
    return "host" not in result.advice


@pytest.mark.parametrize("name", RESIDENT)
def test_gallery_agrees_with_the_host_and_repeats_its_bits(cupy, name):
    case, own = gallery.CASES[name](RESIDENT[name], device="gpu"), gallery.CASES[name](RESIDENT[name])
    first, second = (solve(case.problem, case.x0, tol=1e-9, linear_solver="iterative") for _ in range(2))
    assert_same(first, solve(own.problem, own.x0, tol=1e-9))
    assert is_resident(first) and not first.counts.factorisations
    assert all(isinstance(each, cupy.ndarray) for each in (first.x, first.multipliers, first.bound_multipliers))
    assert first.history[1:] == second.history[1:] and first.x.get().tobytes() == second.x.get().tobytes()
    assert not case.x0.get().any() and "converged" in str(first)


@pytest.mark.parametrize("name", RESIDENT)
def test_only_scalars_cross_in_an_iteration(cupy, meter, name):
    """A hierarchy's coarsest matrix is inverted on the host, once for each set-up."""
    case = gallery.CASES[name](RESIDENT[name], device="gpu")
    solver = sarc_mf.Solver(case.problem, case.x0, linear_solver="iterative")
    meter.copies.clear()
    while not solver.done:
        solver.step()
    result = solver.result()
    assert result.success and len(meter.copies) > 100
    assert sum(size > FEW for size in meter.copies) <= 2 * result.counts.multigrid_setups


FORMS = {
    "one matrix": {"form": "matrix"},
    "one operator": {"form": "operator", "hessian_form": "operator"},
    "operators for the blocks": {"form": "block operators", "hessian_form": "operator"},
    "no Hessian": {"hessian_form": None},
    "no metric": {"metric": None, "multiplier_metric": None},
    "other units": {"unit": 1e-6, "metric": None},
    "bounds": {"bounds": on_controls(-25, 40)},
    "one bound, with operators": {"bounds": on_controls(0, np.inf), "form": "operator", "hessian_form": "operator"},
    "fixed controls": {
        "bounds": tuple(np.where(np.arange(2 * M) > 1.9 * M, 1.0, side) for side in on_controls(-25, 40))
    },
    "a mass matrix": {
        "metric": scipy.sparse.block_diag([CELL * (scipy.sparse.eye_array(M) - laplacian(SIDE) / 12)] * 2)
    },
    "a pattern": {
        "form": "operator",
        "jacobian_sparsity": scipy.sparse.hstack([laplacian(SIDE), scipy.sparse.eye_array(M)]),
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_a_problem_is_resident(cupy, sparse, form):
    found = solve(control(cupy, sparse, **FORMS[form]), cupy.zeros(2 * M), linear_solver="iterative")
    assert_same(found, solve(control(**FORMS[form]), np.zeros(2 * M)), digits=5)
    assert is_resident(found)


def test_operators_are_recovered_without_leaving_the_gpu(cupy, sparse, meter):
    problem, start = control(cupy, sparse, "operator", "operator"), cupy.zeros(2 * M)
    meter.copies.clear()
    result = solve(problem, start, tol=1e-8)
    assert result.success and result.counts.sparse_copies and result.history[-1].projector == "matching"
    assert sum(size >= M for size in meter.copies) <= 8  # The coarsest matrices, their inverses, and samples.


def test_a_dense_row_is_projected_out_by_products(cupy, sparse):
    """The nearest point to a target whose entries sum to 1."""
    target = np.random.default_rng(0).normal(size=5000)
    aim, identity = cupy.asarray(target), sparse.csr_array(scipy.sparse.eye_array(5000, format="csr"))
    functions = (lambda x: (x - aim).dot(x - aim) / 2), (lambda x: x - aim), (lambda x: x.sum() - 1)
    result = solve(sarc_mf.Problem(*functions, lambda x: cupy.ones(5000), lambda x, _: identity), cupy.zeros(5000))
    assert is_resident(result) and result.history[-1].projector == "iterative"
    np.testing.assert_allclose(result.x.get(), target + (1 - target.sum()) / 5000, atol=1e-7)


def double_wells(cupy, sparse, **keywords):
    places = cupy.arange(5001, dtype=np.int32)

    def hessian(x, multipliers):
        """With that of any constraint on ‖x‖²."""
        return sparse.csr_array((3 * x * x - 1 - 2 * multipliers.sum(), places[:-1], places), shape=(5000, 5000))

    functions = {"gradient": lambda x: x * (x * x - 1), "hessian": hessian} | keywords
    return sarc_mf.Problem(lambda x: ((x * x - 1) * (x * x - 1)).sum() / 4, **functions)


def test_an_ill_conditioned_programme_with_bounds_gets_factors(cupy, sparse):
    """The obstacle problem on a line. Its solution leaves the obstacle as a parabola does."""
    stiffness = sparse.csr_array(5001 * laplacian(5000, 1))
    functions = (lambda x: x.dot(stiffness @ x) / 2 + x.sum() / 5001), (lambda x: stiffness @ x + 1 / 5001)
    problem = sarc_mf.Problem(*functions, hessian=lambda x, _: stiffness, bounds=(-0.02, None))
    result, t = solve(problem, cupy.zeros(5000), tol=1e-9), np.arange(1, 5001) / 5001
    assert result.success and "factors" in result.advice
    np.testing.assert_allclose(result.x.get(), np.maximum(0.2 - np.minimum(t, 1 - t), 0) ** 2 / 2 - 0.02, atol=1e-5)


def test_the_gate_leaves_a_saddle(cupy, sparse):
    start = np.ones(5000)
    start[77] = 0.0
    result = solve(double_wells(cupy, sparse), cupy.asarray(start))
    assert result.success and is_resident(result)
    np.testing.assert_allclose(abs(result.x.get()), 1, atol=1e-5)


def test_the_gate_finds_a_wrong_gradient(cupy, sparse):
    result = solve(double_wells(cupy, sparse, gradient=lambda x: x * (x * x - 1.1)), cupy.ones(5000))
    assert result.status is Status.BAD_DERIVATIVES and is_resident(result)


def test_a_tolerance_below_rounding_stalls_on_the_gpu(cupy, sparse):
    result = solve(control(cupy, sparse), cupy.zeros(2 * M), tol=1e-17)
    assert result.status is Status.STALLED and "rounding" in result.message
    assert result.fun == pytest.approx(solve(control(), np.zeros(2 * M), tol=1e-9).fun, rel=1e-9)


ON_HOST = {
    "KKT matrix": ({"bounds": (None, np.repeat([0.6, np.inf], M))}, {}),
    "factors": ({}, {"linear_solver": "direct"}),
    "inequalities": ({"constraint_bounds": (0, 1e-3 * CELL)}, {}),
    "quasi-Newton": ({"hessian_form": None}, {"hessian_approximation": "sr1", "max_iter": 5}),
}


@pytest.mark.parametrize("work", ON_HOST)
def test_other_work_runs_on_the_host_and_says_so(cupy, sparse, work):
    keywords, options = ON_HOST[work]
    found = solve(control(cupy, sparse, **keywords), cupy.zeros(2 * M), **options)
    expected = solve(control(**keywords), np.zeros(2 * M), **options)
    assert found.status is expected.status and found.fun == pytest.approx(expected.fun, rel=1e-6)
    assert "on the host" in found.advice and work in found.advice and isinstance(found.x, cupy.ndarray)


def test_a_small_problem_without_derivatives_gets_gpu_arrays(cupy):
    def objective(x):
        assert isinstance(x, cupy.ndarray)
        return x.dot(x)

    result = solve(sarc_mf.Problem(objective, constraints=lambda x: x.sum() - 2), cupy.asarray(np.array([3.0, 0.0])))
    np.testing.assert_allclose(result.x.get(), 1, atol=1e-5)


def test_least_squares(cupy):
    rng = np.random.default_rng(0)
    matrix, data = rng.normal(size=(30, 5)), rng.normal(size=30)
    a, b = cupy.asarray(matrix), cupy.asarray(data)
    problem = sarc_mf.Problem.least_squares(lambda x: a @ x - b, lambda x: a, regulariser=cupy.ones(5))
    expected = np.linalg.solve(matrix.T @ matrix + np.eye(5), matrix.T @ data)
    np.testing.assert_allclose(solve(problem, cupy.zeros(5)).x.get(), expected, atol=1e-6)


def test_an_infeasible_solve_moves_to_the_host_for_restoration(cupy, sparse):
    """‖x‖² + 1 = 0 has no solution, and is least violated at zero."""
    problem = double_wells(cupy, sparse, constraints=lambda x: x.dot(x) + 1, jacobian=lambda x: 2 * x)
    solver, rows = sarc_mf.Solver(problem, cupy.full(5000, 0.5)), []
    while not solver.done:
        rows.append(solver.step())
    result = solver.result()
    assert result.status is Status.INFEASIBLE and "restoration" in result.advice
    assert result.constr_violation == pytest.approx(1, rel=1e-3)
    assert [row.nit for row in result.history] == list(range(result.nit + 1)) and len(rows) >= result.nit


@pytest.mark.parametrize("bounds", [None, on_controls(-25, 40)], ids=["free", "bounded"])
@pytest.mark.parametrize("starts_on_gpu", [True, False])
def test_checkpoints_move_between_gpu_and_host(cupy, sparse, tmp_path, bounds, starts_on_gpu):
    sides = [(control(bounds=bounds), np.zeros(2 * M)), (control(cupy, sparse, bounds=bounds), cupy.zeros(2 * M))]
    options = {"checkpoint": tmp_path / "solve.npz", "tol": 1e-8, "linear_solver": "iterative"}
    stopped = solve(*sides[starts_on_gpu], max_iter=2, **options)
    resumed = solve(*sides[not starts_on_gpu], resume=True, **options)
    assert resumed.success and is_resident(resumed) and resumed.history[1:3] == stopped.history[1:]
    assert resumed.fun == pytest.approx(solve(*sides[0], tol=1e-8).fun, rel=1e-8)


def test_resolve_keeps_the_hierarchy_and_results_pickle(cupy, sparse):
    solver = sarc_mf.Solver(control(cupy, sparse), cupy.zeros(2 * M), tol=1e-8)
    while not solver.done:
        solver.step()
    for unit in (1.01, 1.02, 1.03):
        result = solver.resolve(control(cupy, sparse, unit=unit))
        assert_same(result, solve(control(unit=unit), np.zeros(2 * M), tol=1e-8))
        assert is_resident(result) and not result.counts.multigrid_setups
    assert solve(control(cupy, sparse, unit=1.03), pickle.loads(pickle.dumps(result)), tol=1e-8).nit == 0


def test_a_sequence_returns_to_the_gpu_with_a_finer_mesh(cupy):
    coarse, fine = (gallery.semilinear2d(size, device="gpu") for size in (20, 64))
    solver = sarc_mf.Solver(coarse.problem, coarse.x0)
    assert not is_resident(solver.resolve())
    result = solver.resolve(fine.problem, fine.x0)
    assert result.success and is_resident(result)


def test_long_lanczos_runs_move_a_solve_to_the_host(cupy):
    case, own = (gallery.boundary_control(70, beta=1e-6, device=device) for device in ("gpu", "cpu"))
    result = solve(case.problem, case.x0, tol=1e-8)
    assert_same(result, solve(own.problem, own.x0, tol=1e-8))
    assert [row.projector for row in (result.history[2], result.history[-1])] == ["state/control", "KKT multigrid"]
    assert not is_resident(result)


def test_a_callback_may_answer_with_a_flag_on_the_gpu(cupy, sparse):
    result = solve(control(cupy, sparse), cupy.zeros(2 * M), callback=lambda now: now.x.max() > 0)
    assert result.status is Status.STOPPED_BY_USER and result.nit == 1


def test_sensitivities_and_checks_take_a_gpu_problem(cupy, sparse):
    problem, own, load = control(cupy, sparse), control(), np.full(M, CELL)
    found = sarc_mf.sensitivity(problem, solve(problem, cupy.zeros(2 * M), tol=1e-9)).forward(0, cupy.asarray(load))
    expected = sarc_mf.sensitivity(own, solve(own, np.zeros(2 * M), tol=1e-9)).forward(0, load)
    np.testing.assert_allclose(found[0], expected[0], atol=1e-4 * abs(expected[0]).max())
    assert sarc_mf.check_derivatives(problem, cupy.zeros(2 * M)).ok
    wrong = dataclasses.replace(problem, gradient=lambda x: 2 * problem.gradient(x))
    assert not sarc_mf.check_derivatives(wrong, cupy.zeros(2 * M)).ok


@pytest.mark.parametrize("vectors", [20, 35, 50, 60])
def test_running_out_of_memory_ends_with_the_best_point(cupy, is_stand_in, request, vectors):
    case = gallery.semilinear2d(100, device="gpu")
    solve(case.problem, case.x0)
    if is_stand_in:
        meter = request.getfixturevalue("meter")
        request.getfixturevalue("monkeypatch").setattr(meter, "limit", meter.used + vectors * case.x0.nbytes)
    else:
        pool = cupy.get_default_memory_pool()
        pool.free_all_blocks()
        request.addfinalizer(lambda: pool.set_limit(0))
        pool.set_limit(pool.total_bytes() + vectors * case.x0.nbytes)
    result, host = solve(case.problem, case.x0), gallery.semilinear2d(100).problem
    assert result.status is Status.OUT_OF_MEMORY
    assert result.fun == pytest.approx(host.objective(result.x.get())) and result.fun <= result.history[0].fun


def test_bad_input_is_named(cupy, sparse):
    problem, start = control(cupy, sparse), cupy.zeros(2 * M)
    on_host = scipy.sparse.linalg.aslinearoperator(scipy.sparse.eye_array(2 * M))
    with pytest.raises(TypeError, match="SciPy LinearOperator"):
        solve(dataclasses.replace(problem, hessian=lambda x, _: on_host), start)
    with pytest.raises(ValueError, match="gradient has shape"):
        solve(dataclasses.replace(problem, gradient=lambda x: x[1:]), start)
    with pytest.raises(ValueError, match="x0 is not finite"):
        solve(problem, start + np.nan)
    places = cupy.arange(2 * M + 1, dtype=np.int32)
    damaged = sparse.csr_array((start, places[1:], places), shape=(2 * M, 2 * M))
    with pytest.raises(ValueError, match="hessian is a damaged sparse matrix"):
        solve(dataclasses.replace(problem, hessian=lambda x, _: damaged), start)
    triangle = sparse.csr_array(
        scipy.sparse.csr_array(scipy.sparse.tril(scipy.sparse.block_diag([laplacian(SIDE)] * 2)))
    )
    with pytest.raises(ValueError, match="not symmetric"):
        solve(dataclasses.replace(problem, hessian=lambda x, _: triangle), start)


def test_asking_for_a_gpu_where_there_is_none_gets_one_line():
    code = """
import contextlib, io, os, sys
os.environ["CUDA_VISIBLE_DEVICES"] = ""
import sarc_mf._cli
assert "cupy" not in sys.modules
with contextlib.redirect_stderr(io.StringIO()) as text:
    try:
        sarc_mf._cli.main(["semilinear2d", "--device", "gpu"])
    except SystemExit as end:
        assert end.code == 2
(line,) = text.getvalue().splitlines()
assert "GPU" in line
"""
    run_python(code)
