"""What a caller may pass, what is refused, and what the library leaves alone."""

import dataclasses
import gc
import subprocess
import sys
import time
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator

import sarc_mf
from asv_benchmarks.support.reference import products_only
from sarc_mf import StateControlJacobian, Status, gallery

from ..helpers import assembled, reformed, solved, true_residuals

# The nearest point of the unit circle to (3, 4) is (0.6, 0.8), with multiplier −4.
CIRCLE = sarc_mf.Problem(
    lambda x: np.sum((x - [3, 4]) ** 2),
    lambda x: 2 * (x - [3, 4]),
    lambda x: np.array([x @ x - 1]),
    lambda x: 2 * x[None, :],
    lambda x, lam: 2 * (1 - lam[0]) * np.eye(2),
)
HIDDEN_CIRCLE = reformed(CIRCLE, products_only)
START = np.array([2.0, -1.0])
FUNCTIONS = ["objective", "gradient", "constraints", "jacobian", "hessian"]

circles = pytest.mark.parametrize("problem", [CIRCLE, HIDDEN_CIRCLE], ids=["matrices", "operators"])


def returning(problem, name, change):
    function = getattr(problem, name)
    return dataclasses.replace(problem, **{name: lambda *arguments: change(function(*arguments))})


def test_result_fields():
    result = solved(CIRCLE, START)
    assert_allclose([*result.x, result.fun, *result.multipliers], [0.6, 0.8, 16, -4], atol=1e-7)
    assert_allclose([result.constr_violation, result.optimality], true_residuals(CIRCLE, result), atol=1e-15)
    assert [row.nit for row in result.history] == list(range(result.nit + 1))
    assert result.history[-1].fun == result.fun
    assert "16.0000000" in str(result)


def test_evaluations_are_counted_and_never_repeated():
    calls = {name: [] for name in FUNCTIONS}

    def noted(name):
        return lambda *a: (calls[name].append(np.concatenate(a).tobytes()), getattr(CIRCLE, name)(*a))[1]

    result = sarc_mf.solve(sarc_mf.Problem(*map(noted, FUNCTIONS)), [-30, -41])
    for name in FUNCTIONS:
        assert getattr(result.counts, name) == len(calls[name]) == len(set(calls[name]))
    assert result.nfev == len(calls["objective"])


@circles
@pytest.mark.parametrize(
    "x0",
    [[2, -1], (2.0, -1.0), np.array([2, -1]), np.float32([2, -1]), START[:, None], np.repeat(START, 2)[::2]],
)
def test_spellings_of_the_start(problem, x0):
    assert_array_equal(sarc_mf.solve(problem, x0).x, sarc_mf.solve(problem, START).x)


def untidy(matrix):
    """CSR with 64-bit indices, columns in falling order and every entry split in two."""
    m, n = matrix.shape
    result = scipy.sparse.csr_array(
        (
            np.tile(matrix[:, ::-1] / 2, 2).ravel(),
            np.tile(np.arange(n)[::-1], 2 * m),
            2 * n * np.arange(m + 1),
        )
    )
    result.indices, result.indptr = result.indices.astype(np.int64), result.indptr.astype(np.int64)
    return result


FORMATS = ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"]
SPARSE = [getattr(scipy.sparse, f"{name}_{kind}") for name in FORMATS for kind in ("array", "matrix")]


@pytest.mark.filterwarnings("ignore:the matrix subclass")
@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("objective", np.atleast_1d),
        ("gradient", list),
        ("gradient", lambda g: g[:, None]),
        ("constraints", lambda c: float(c[0])),
        ("jacobian", np.ravel),
        *[
            (name, change)
            for name in ("jacobian", "hessian")
            for change in (*SPARSE, untidy, np.matrix, np.ndarray.tolist)
        ],
    ],
)
def test_spellings_of_what_callbacks_return(name, change):
    assert_allclose(sarc_mf.solve(returning(CIRCLE, name, change), START).x, sarc_mf.solve(CIRCLE, START).x, rtol=1e-13)


@pytest.mark.parametrize(
    "metric",
    [
        2.0,
        [2, 3],
        np.diag([2.0, 3]),
        scipy.sparse.coo_array([[2.0, 1], [1, 3]]),
        products_only(np.diag([2.0, 3])),
    ],
)
def test_spellings_of_the_metric(metric):
    result = sarc_mf.solve(dataclasses.replace(CIRCLE, metric=metric, multiplier_metric=[4.0]), START, max_iter=1)
    gram = np.diag(np.broadcast_to(metric, 2)) if np.ndim(metric) < 2 else metric @ np.eye(2)
    residual = CIRCLE.gradient(result.x) - 2 * result.x * result.multipliers
    assert result.optimality == pytest.approx(np.sqrt(residual @ np.linalg.solve(gram, residual)))
    assert result.constr_violation == pytest.approx(abs(result.x @ result.x - 1) / 2)


def reusing(function):
    """Return the same array every time, and scribble on the arguments."""
    kept = []

    def call(*arguments):
        value = function(*arguments)
        for argument in arguments:
            argument[...] = np.nan
        if isinstance(value, LinearOperator):
            return LinearOperator(value.shape, reusing(value.matvec), reusing(value.rmatvec), dtype=float)
        kept[:] = kept or [np.array(value)]
        kept[0][...] = value
        return kept[0]

    return call


@circles
def test_reused_buffers_and_overwritten_arguments(problem):
    x0 = START.copy()
    result = sarc_mf.solve(sarc_mf.Problem(*(reusing(getattr(problem, name)) for name in FUNCTIONS)), x0)
    assert result.history[1:] == sarc_mf.solve(problem, START).history[1:]
    assert_array_equal(x0, START)


def test_sparse_blocks_that_are_updated_in_place():
    case = gallery.semilinear2d(64)
    kept = case.problem.jacobian(case.x0)

    def in_place(jacobian):
        kept.state.data[:] = jacobian.state.data
        return kept

    result = sarc_mf.solve(returning(case.problem, "jacobian", in_place), case.x0)
    assert_array_equal(result.x, sarc_mf.solve(case.problem, case.x0).x)


@circles
@pytest.mark.parametrize("error", [ValueError, FloatingPointError, NotImplementedError, KeyboardInterrupt])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_exceptions_reach_the_caller(problem, name, error):
    calls = []

    def third_call_fails(value):
        calls.append(value)
        if len(calls) == 3:
            raise error("from the simulation")
        return value

    with pytest.raises(error, match="from the simulation") as caught:
        sarc_mf.solve(returning(problem, name, third_call_fails), START)
    assert caught.traceback[-1].name == "third_call_fails"


@pytest.mark.parametrize(
    ("name", "change", "complaint"),
    [
        ("objective", lambda f: [f, f], r"objective has shape \(2,\); expected a scalar"),
        ("objective", lambda f: None, "objective is of type NoneType"),
        ("gradient", lambda g: g[:1], r"gradient has shape \(1,\); expected shape \(2,\)"),
        ("gradient", lambda g: g + 0j, "gradient has complex values"),
        ("constraints", lambda c: np.ones((2, 2)), r"constraints has shape \(2, 2\)"),
        ("jacobian", np.transpose, r"jacobian has shape \(2, 1\); expected \(1, 2\)"),
        ("jacobian", lambda j: scipy.sparse.csr_array(j + 0j), "jacobian has complex values"),
        ("jacobian", lambda j: products_only(j + 1j), "jacobian's matvec has complex values"),
        ("jacobian", lambda j: LinearOperator(j.shape, j.dot), "jacobian has no rmatvec"),
        ("jacobian", lambda j: StateControlJacobian(j, j), r"state has shape \(1, 2\); expected a square"),
        ("jacobian", lambda j: StateControlJacobian(j[:, :1], j), r"jacobian has shape \(1, 3\)"),
        ("hessian", lambda h: h[:1], r"hessian has shape \(1, 2\); expected \(2, 2\)"),
    ],
)
def test_wrong_returns_are_refused_at_the_start(name, change, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        sarc_mf.solve(returning(CIRCLE, name, change), START, max_iter=0)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"metric": [1, 0]}, "metric has 0.0 at diagonal index 1; expected a positive"),
        ({"metric": [[1, 2], [2, 1]]}, "metric is not positive definite"),
        ({"metric": products_only(np.diag([1.0, -1]))}, "metric is not positive definite"),
        ({"metric": [[1, 0.5], [0, 1]]}, "metric is not symmetric"),
        ({"metric": [1, 1, 1]}, r"metric has shape \(3,\); expected \(2,\)"),
        ({"multiplier_metric": [1, 1]}, r"multiplier_metric has shape \(2,\); expected \(1,\)"),
        ({"jacobian": np.ones((1, 2))}, "jacobian is of type ndarray; expected a function"),
        ({"constraints": None}, "constraints"),
    ],
)
def test_wrong_problems_are_refused(changes, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        sarc_mf.solve(dataclasses.replace(CIRCLE, **changes), START, max_iter=0)


def test_large_indefinite_metric_is_refused():
    case = gallery.semilinear2d(64)
    metric = scipy.sparse.diags_array([0.6, 1, 0.6], offsets=[-1, 0, 1], shape=(8192, 8192))
    with pytest.raises(ValueError, match="not positive definite"):
        sarc_mf.solve(dataclasses.replace(case.problem, metric=metric), case.x0)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"x0": [[1, 2], [3, 4]]}, r"x0 has shape \(2, 2\)"),
        ({"x0": [1j, 0]}, "x0 has complex values"),
        ({"x0": [np.nan, 0]}, "x0 is not finite"),
        ({"x0": []}, "x0 is empty"),
        ({"maxiter": 3}, "unknown option 'maxiter'; expected one of tol, rtol, rules, max_iter"),
        ({"tol": 0}, "tol is 0; expected a positive"),
        ({"tol": "small"}, "tol is 'small'"),
        ({"max_iter": 2.5}, "max_iter is 2.5"),
        ({"rules": "mine"}, "rules is 'mine'; expected one of 'default', 'paper'"),
        ({"callback": 3}, "callback is 3"),
    ],
)
def test_wrong_arguments_are_refused(arguments, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        sarc_mf.solve(CIRCLE, **{"x0": START, **arguments})


def test_unsymmetric_state_needs_the_preconditioners_rmatvec():
    def blocks(j):
        return StateControlJacobian(j.state, j.control, LinearOperator(j.state.shape, j.preconditioner.matvec))

    case = gallery.burgers(8)
    with pytest.raises(TypeError, match="preconditioner has no rmatvec"):
        sarc_mf.solve(returning(case.problem, "jacobian", blocks), case.x0 + 1, max_iter=0)


@pytest.mark.parametrize("limit", [0, 2])
def test_iteration_limit_reports_true_residuals(limit):
    result = sarc_mf.solve(CIRCLE, START, max_iter=limit)
    assert (result.status, result.nit, result.success) == (Status.ITERATION_LIMIT, limit, False)
    assert_allclose([result.constr_violation, result.optimality], true_residuals(CIRCLE, result))
    assert result.fun == CIRCLE.objective(result.x)


def test_time_limit_interrupts_an_inner_solve(monkeypatch):
    """The clock here ticks once per reading, so the outcome does not depend on the machine."""
    case, ticks = gallery.semilinear2d(48), iter(range(10**9))
    problem = reformed(case.problem, lambda j: products_only(assembled(j)))
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    result = sarc_mf.solve(problem, case.x0, time_limit=20)
    assert result.status is Status.TIME_LIMIT
    assert result.counts.krylov_iterations <= 21
    assert result.optimality == pytest.approx(true_residuals(problem, result)[1])


def stop_by_exception(result):
    if result.nit == 2:
        raise StopIteration


@pytest.mark.parametrize("callback", [lambda result: result.nit == 2, stop_by_exception])
def test_callback_stops_the_solve(callback):
    result = sarc_mf.solve(CIRCLE, START, callback=callback)
    assert (result.status, result.nit) == (Status.STOPPED_BY_USER, 2)


def test_callback_cannot_disturb_the_solve():
    assert_array_equal(sarc_mf.solve(CIRCLE, START, callback=lambda r: r.x.fill(9)).x, sarc_mf.solve(CIRCLE, START).x)


def test_verbose_prints_a_row_per_iteration(capsys):
    result = sarc_mf.solve(CIRCLE, START, verbose=True)
    words = [line.split()[0] for line in capsys.readouterr().out.splitlines()[1:-1]]
    assert words == ["0", "linear", *map(str, range(1, result.nit + 1))]


def run_python(code):
    finished = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (finished.returncode, finished.stdout, finished.stderr) == (0, "", "")


def test_process_is_left_as_it_was_found():
    run_python(
        """
import os, pickle, random, warnings
import numpy as np
import scipy.io  # pyamg imports it, and it imports threadpoolctl, which sets a variable of its own.
import sarc_mf.gallery
def settings():
    state = np.random.get_state(), random.getstate(), np.geterr(), dict(os.environ)
    return pickle.dumps(state), list(warnings.filters)
before, case = settings(), sarc_mf.gallery.convection(70, diffusion=0.1)
first, second = (sarc_mf.solve(case.problem, case.x0) for _ in range(2))
assert first.counts.v_cycles > 0 and np.array_equal(first.x, second.x)
assert settings() == before
"""
    )


def test_small_problems_load_no_heavy_module():
    run_python(
        """
import sys
import sarc_mf.gallery
case = sarc_mf.gallery.semilinear2d(24)
assert sarc_mf.solve(case.problem, case.x0).success
assert not {"numba", "pyamg", "matplotlib", "scipy.optimize"} & set(sys.modules)
"""
    )


@pytest.mark.parametrize("name", ["semilinear2d", "inverse_diffusion", "operators", "dense"])
def test_memory_does_not_grow_without_the_garbage_collector(name):
    """A leak of one vector a solve would show."""
    if name in gallery.CASES:
        case = gallery.CASES[name](64 if name == "semilinear2d" else 24, beta=1e-2)
        problem, x0 = case.problem, case.x0
    else:
        row, x0 = np.ones((1, 5000)), np.arange(5000.0)
        jacobian, hessian = products_only(row) if name == "operators" else row, scipy.sparse.eye_array(5000)
        problem = sarc_mf.Problem(
            lambda x: x @ x / 2, lambda x: x, lambda x: row @ x, lambda x: jacobian, lambda x, lam: hessian
        )
    sarc_mf.solve(problem, x0)
    gc.collect()
    gc.disable()
    tracemalloc.start()
    try:
        for _ in range(12):
            sarc_mf.solve(problem, x0, max_iter=2)
        held = tracemalloc.take_snapshot().filter_traces([tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)])
    finally:
        tracemalloc.stop()
        gc.enable()
    assert sum(trace.size for trace in held.traces) < 5 * x0.nbytes
