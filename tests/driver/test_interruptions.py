"""Time limits, exceptions, full disks, threads and other processes."""

import concurrent.futures
import dataclasses
import errno
import itertools
import multiprocessing
import pickle
import sys
import threading
import time
import warnings

import numpy as np
import pyamg
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator

import sarc_mf
from asv_benchmarks.support import testsets
from asv_benchmarks.support.reference import products_only
from sarc_mf import Problem, Status, gallery
from sarc_mf._linalg.kernels.loading import each, kernel
from sarc_mf._linalg.multigrid.cycle import aggregation_levels

from ..helpers import FULL_SPACE, assembled, gallery_case, reformed, solved, true_residuals
from ..method.test_bounds import operator_blocks
from ..method.test_hard_cases import build


@pytest.fixture
def clock(monkeypatch):
    """Only the functions that it wraps take time, a second a call."""
    now = [0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def slow(function):
        def call(*arguments):
            now[0] += 1
            return function(*arguments)

        return call

    return slow


@pytest.mark.parametrize("name", FULL_SPACE)
@pytest.mark.parametrize("plain", [False, True], ids=["blocks", "one matrix"])
def test_time_limit_during_set_up(name, plain):
    case = gallery_case(name, 100 if name == "boundary_control" else 70 if name == "semilinear3d" else 45)
    problem = (
        reformed(case.problem, assembled, lambda h: h)
        if plain and name not in ("burgers", "spectral")
        else case.problem
    )
    result = sarc_mf.solve(problem, case.x0, time_limit=0)
    assert (result.status, result.nit, result.fun) == (Status.TIME_LIMIT, 0, problem.objective(result.x))
    if problem.bounds is None and not np.isnan(result.optimality):
        assert_allclose([result.constr_violation, result.optimality], true_residuals(problem, result), rtol=1e-6)
    assert "time_limit" in str(result)


def test_time_limit_at_every_moment_of_a_solve_with_bounds(monkeypatch, tmp_path):
    """The clock ticks once per reading. A checkpoint is resumed under the same limits."""
    case = gallery.bounded_state(6)
    problem = reformed(case.problem, operator_blocks, metric=products_only(np.diag(case.problem.metric)))
    monkeypatch.setattr(time, "perf_counter", itertools.count().__next__)
    sarc_mf.solve(problem, case.x0, max_iter=2, checkpoint=tmp_path / "solve.npz")
    for limit in [*range(25), *range(25, 400, 31)]:
        assert sarc_mf.solve(problem, case.x0, time_limit=limit).status is Status.TIME_LIMIT
    for limit in range(6):
        result = sarc_mf.solve(problem, case.x0, time_limit=limit, checkpoint=tmp_path / "solve.npz", resume=True)
        assert (result.status, result.nit) == (Status.TIME_LIMIT, 2)
    assert solved(case.problem, result).success


@pytest.mark.parametrize("limit", [20, 300, 700])
@pytest.mark.parametrize("scipys", [False, True])
def test_time_limit_in_differences(limit, scipys, clock):
    objective, x0 = clock(scipy.optimize.rosen), np.zeros(100)
    if scipys:
        result = scipy.optimize.minimize(objective, x0, method=sarc_mf.sarc, options={"time_limit": limit})
    else:
        result = sarc_mf.solve(Problem(objective), x0, time_limit=limit)
    assert "time limit" in result.message
    assert result.nfev <= limit + 4
    assert result.fun == scipy.optimize.rosen(result.x)


@pytest.mark.parametrize("limit", [20, 500, 1500])
def test_time_limit_in_solves_with_the_metric(limit, clock):
    stiff = scipy.sparse.csr_array(pyamg.gallery.poisson((400,)))
    metric = LinearOperator((400, 400), clock(stiff.dot), dtype=float)
    result = sarc_mf.solve(
        Problem(scipy.optimize.rosen, scipy.optimize.rosen_der, metric=metric), np.zeros(400), time_limit=limit
    )
    assert result.status is Status.TIME_LIMIT
    assert result.time <= limit + 10


def interrupted(problem, moment):
    """The problem with all derivatives as operators, whose call or product number `moment` is interrupted."""
    calls = itertools.count(1)

    def trap(function):
        def call(*arguments):
            if next(calls) == moment:
                raise KeyboardInterrupt
            return function(*arguments)

        return call

    def operator(matrix):
        return LinearOperator(matrix.shape, trap(matrix.dot), trap(matrix.T.dot), dtype=float)

    def jacobian(j):
        if not isinstance(j, sarc_mf.StateControlJacobian):
            return operator(j)
        return sarc_mf.StateControlJacobian(operator(j.state), operator(j.control), operator_blocks(j).preconditioner)

    problem = reformed(problem, jacobian, operator)
    names = ("objective", "gradient", "constraints", "jacobian", "hessian")
    return dataclasses.replace(problem, **{name: trap(getattr(problem, name)) for name in names}), calls


def interruptible():
    small = {name: build(name) for name in ("start at a maximum", "infeasible")} | {"HS71": testsets.load("HS71")}
    cases = {name: gallery.CASES[name](size) for name, size in (("semilinear2d", 16), ("bounded_control", 6))}
    return {name: (each.problem(), each.x0) for name, each in small.items()} | {
        name: (case.problem, case.x0) for name, case in cases.items()
    }


@pytest.mark.parametrize("name", ["start at a maximum", "infeasible", "HS71", "semilinear2d", "bounded_control"])
def test_solver_goes_on_after_an_interrupted_step(name):
    problem, x0 = interruptible()[name]
    untouched, calls = interrupted(problem, 0)
    solver, first = sarc_mf.Solver(untouched, x0), next(calls)
    while not solver.done:
        solver.step()
    expected = solver.result()
    for moment in np.linspace(first, next(calls) - 2, 15).astype(int):
        solver, interruptions = sarc_mf.Solver(interrupted(problem, moment)[0], x0), 0
        while not solver.done:
            before = solver.result()
            try:
                solver.step()
            except KeyboardInterrupt:
                interruptions, after = interruptions + 1, solver.result()
                assert_array_equal(after.x, before.x)
                assert (after.nit, after.sigma, after.penalty) == (before.nit, before.sigma, before.penalty)
        result = solver.result()
        assert (interruptions, result.status, result.nit) == (1, expected.status, expected.nit)
        assert_allclose(result.x, expected.x, atol=1e-6)


def test_kernel_runs_when_its_cache_cannot_be_written(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def doubled(x):
        for i in range(x.size):
            x[i] *= 2

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.save", full)
    compiled, x = kernel(reorder=False)(doubled), np.ones(4)
    each(compiled, [(x[:2],), (x[2:],)])
    assert_array_equal(x, 2)


@pytest.mark.parametrize("arguments", [((0,), (1,)), ((1,), (0,))])
def test_no_thread_swallows_an_error(arguments):
    with pytest.raises(ZeroDivisionError):
        each(lambda x: 1 / x, arguments)


def test_set_ups_in_several_threads_leave_the_warning_filters_alone():
    matrix, seen = scipy.sparse.csr_array(pyamg.gallery.poisson((60, 60))), set()
    filters, before, interval = warnings.filters, list(warnings.filters), sys.getswitchinterval()
    arguments = matrix, np.arange(3600)[:, None], np.ones((3600, 1)), True
    threads = [
        threading.Thread(target=lambda: [list(aggregation_levels(*arguments)) for _ in range(5)]) for _ in range(2)
    ]
    sys.setswitchinterval(1e-5)
    try:
        for thread in threads:
            thread.start()
        while any(thread.is_alive() for thread in threads):
            seen.add(warnings.filters is filters and filters == before)
    finally:
        sys.setswitchinterval(interval)
    assert seen == {True}


@pytest.mark.parametrize("name", gallery.CASES)
def test_gallery_problems_and_results_can_be_pickled(name):
    case = gallery_case(name, 6)
    copy, result = pickle.loads(pickle.dumps((case, sarc_mf.solve(case.problem, case.x0))))
    assert_array_equal(sarc_mf.solve(copy.problem, copy.x0).x, result.x)


def test_process_pool():
    case = gallery.semilinear2d(64)
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(sarc_mf.solve, case.problem, case.x0).result().fun == pytest.approx(0.6334584753)
