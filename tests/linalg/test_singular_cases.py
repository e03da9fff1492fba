"""Input that could make the linear algebra hang, crash or mislead. Expected values are closed forms, or SciPy's."""

import dataclasses
import os
import shutil
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import sarc_mf
from asv_benchmarks.support import cases, published
from asv_benchmarks.support.planted import band
from sarc_mf import Problem, Status, gallery
from sarc_mf._linalg.kernels import loading
from sarc_mf._linalg.team import Work

from ..api.test_interface import run_python
from ..helpers import swept


def least_norm(rows, **limits):
    """min ½‖x‖² subject to A x = A 1."""
    target, identity = rows @ np.ones(rows.shape[1]), scipy.sparse.eye_array(rows.shape[1], format="csr")
    functions = lambda x: x @ x / 2, lambda x: x, lambda x: rows @ x - target, lambda x: rows
    return Problem(*functions, lambda x, lam: identity, **limits), np.zeros(rows.shape[1])


def peak_memory(problem, x0):
    sarc_mf.solve(problem, x0, max_iter=1)  # Loading a kernel does not count.
    tracemalloc.start()
    try:
        return sarc_mf.solve(problem, x0), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_hessian_that_is_zero_at_the_start():
    """min Σ uᵢ subject to uᵢ = vᵢ² + (vᵢ − vᵢ₊₁)² − vᵢ, a convex problem in v alone."""
    n = 3000
    difference = scipy.sparse.diags_array([1.0, -1], offsets=[0, 1], shape=(n, n), format="csr")
    diagonal, identity = scipy.sparse.diags_array, scipy.sparse.eye_array(n)
    problem = Problem(
        lambda x: x[n:].sum(),
        lambda x: np.repeat([0.0, 1], n),
        lambda x: x[n:] - x[:n] ** 2 - (difference @ x[:n]) ** 2 + x[:n],
        lambda x: scipy.sparse.hstack(
            [diagonal(1 - 2 * x[:n]) - diagonal(2 * difference @ x[:n]) @ difference, identity]
        ),
        lambda x, lam: scipy.sparse.block_diag(
            [2 * (diagonal(lam) + difference.T @ diagonal(lam) @ difference), 0 * identity]
        ),
    )
    result = sarc_mf.solve(problem, np.zeros(2 * n), max_iter=10)
    expected = scipy.sparse.linalg.spsolve((2 * (identity + difference.T @ difference)).tocsc(), np.ones(n))
    assert result.success
    assert_allclose(result.x[:n], expected, atol=1e-5)


@pytest.mark.parametrize("seed", swept(range(8), *range(2, 8)))
@pytest.mark.parametrize("m", [100, 500, 2000])
def test_every_row_twice(m, seed):
    rows = band(m, 2 * m, np.random.default_rng(seed))
    result = sarc_mf.solve(*least_norm(scipy.sparse.vstack([rows, rows], "csr")))
    expected = scipy.sparse.linalg.lsqr(rows, rows @ np.ones(2 * m), atol=1e-13, btol=1e-13)[0]
    assert result.success
    assert_allclose(result.x, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("label", "share"),
    [
        *((label, 0.02) for label in ("maurer_mittelmann 30", "rocket 400", "cam_shape 400")),
        *((label, 1) for label in ("maurer_mittelmann 30", "rocket 400", "chained_rosenbrock 3000")),
    ],
)
def test_repeated_rows_keep_the_cost(label, share):
    plain, x0 = published.build(label)
    once, memory = peak_memory(cases.with_repeated_rows(plain, x0, 0), x0)
    twice, more_memory = peak_memory(cases.with_repeated_rows(plain, x0, share), x0)
    assert twice.success
    assert twice.fun == pytest.approx(once.fun, rel=1e-5)
    assert more_memory <= (2 + share) * memory
    assert twice.nit <= 2 * once.nit


def test_one_redundant_row_beside_a_full_one():
    rows = band(10_000, 20_000, np.random.default_rng(0))
    rows = scipy.sparse.vstack([rows, np.ones((1, 20_000))], "csr")
    once, memory = peak_memory(*least_norm(rows))
    twice, more_memory = peak_memory(*least_norm(scipy.sparse.vstack([rows, rows[[7]]], "csr")))
    assert (twice.success, twice.nit) == (True, once.nit)
    assert_allclose(twice.x, once.x, atol=1e-7)
    assert more_memory <= 2 * memory


def test_flow_on_a_random_graph_whose_factors_would_fill():
    rng, arcs = np.random.default_rng(0), np.arange(12_000)
    ends = rng.integers(4000, size=(2, arcs.size))
    rows = scipy.sparse.csr_array((np.repeat([1.0, -1], arcs.size), (ends.ravel(), np.tile(arcs, 2))))
    result = sarc_mf.solve(*least_norm(rows))
    assert (result.success, result.counts.factorisations) == (True, 0)
    assert_allclose(result.x, scipy.sparse.linalg.lsqr(rows, rows @ np.ones(arcs.size), 0, 1e-13, 1e-13)[0], atol=1e-5)


def test_dozens_of_long_rows():
    size, costs = 70, np.random.default_rng(0).random((70, 70))
    ones, identity = np.ones((1, size)), scipy.sparse.eye_array(size)
    rows = scipy.sparse.vstack([scipy.sparse.kron(identity, ones), scipy.sparse.kron(ones, identity)], "csr")
    functions = lambda x: costs.ravel() @ x, lambda x: costs.ravel(), lambda x: rows @ x - 1, lambda x: rows
    problem = Problem(*functions, lambda x, lam: scipy.sparse.csr_array((size**2,) * 2), bounds=(0, None))
    result, memory = peak_memory(problem, np.zeros(size**2))
    assert result.success
    assert result.fun == pytest.approx(costs[scipy.optimize.linear_sum_assignment(costs)].sum(), rel=1e-5)
    assert memory < 2000 * size**2


def test_dense_jacobian_with_far_more_rows_than_columns():
    rng = np.random.default_rng(0)
    rows, costs = rng.standard_normal((20_000, 20)), rng.standard_normal(20)
    functions = lambda x: costs @ x, lambda x: costs, rows.dot, lambda x: rows, lambda x, lam: np.zeros((20, 20))
    problem, sparse = Problem(*functions, constraint_bounds=(None, 1)), scipy.sparse.csr_array(rows)
    result, memory = peak_memory(problem, np.zeros(20))
    expected = scipy.optimize.linprog(costs, rows, np.ones(20_000), bounds=(None, None))
    assert result.success
    assert result.fun == pytest.approx(expected.fun, rel=1e-5)
    assert memory < 1.5 * peak_memory(dataclasses.replace(problem, jacobian=lambda x: sparse), np.zeros(20))[1]


@pytest.mark.skipif(sys.platform != "linux", reason="it needs RLIMIT_AS and /proc")
@pytest.mark.parametrize("spare", swept([40, 150], 40))
def test_factors_that_do_not_fit(spare):
    run_python(
        f"""
import resource
import sarc_mf
from asv_benchmarks.support import published
sarc_mf.solve(*published.dirichlet_control(10, dimension=3), linear_solver="direct")
sarc_mf.solve(*published.dirichlet_control(17, dimension=3), linear_solver="iterative")
problem, x0 = published.dirichlet_control(30, dimension=3)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + {spare} * 2**20, -1))
result = sarc_mf.solve(problem, x0, linear_solver="direct", max_iter=1, time_limit=60)
assert result.status.name in ("OUT_OF_MEMORY", "ITERATION_LIMIT"), result
assert result.history[-1].projector != "KKT factors" or result.status.name == "OUT_OF_MEMORY"
assert result.x.shape == x0.shape
"""
    )


@pytest.mark.parametrize("signal", [KeyboardInterrupt, None])
def test_long_factorisation_can_be_stopped(signal, monkeypatch):
    """The clock is looked at within each factorisation, and that is where Python sees Ctrl-C too."""
    (problem, x0), looks, check = published.dirichlet_control(22, dimension=3), [], Work.check_time

    def look(work):
        if sys._getframe(1).f_code.co_filename.endswith("ldl.py"):
            looks.append(work.counts.factorisations)
            if looks.count(looks[-1]) == 3:
                if signal:
                    raise signal
                work.deadline = time.perf_counter()
        check(work)

    monkeypatch.setattr(Work, "check_time", look)
    if signal:
        with pytest.raises(signal):
            sarc_mf.solve(problem, x0, linear_solver="direct")
    else:
        result = sarc_mf.solve(problem, x0, linear_solver="direct")
        assert (result.status, result.nit) == (Status.TIME_LIMIT, 0)
    assert looks.count(looks[-1]) <= 4


@pytest.mark.parametrize("size", [40, 4000])
def test_hessian_with_one_triangle(size):
    whole = scipy.sparse.kron(scipy.sparse.eye_array(size // 2), [[1, 0.5], [0.5, 1]], "csr")
    problem = Problem(
        lambda x: x @ (whole @ x) / 2 + np.sum(x**4) / 4,
        lambda x: whole @ x + x**3,
        hessian=lambda x, lam: scipy.sparse.tril(whole) + scipy.sparse.diags_array(3 * x * x),
    )
    with pytest.raises(ValueError, match="not symmetric"):
        sarc_mf.solve(problem, np.ones(size))
    assert sarc_mf.solve(problem, np.ones(size), check_derivatives=False, max_iter=30).nit <= 30


def test_our_own_overflow_is_not_blamed_on_the_user():
    weights, aim = np.linspace(1, 100, 400), np.linspace(0.5, 2, 400)
    problem = Problem(
        lambda x: weights @ (x - aim) ** 2 / 2,
        lambda x: weights * (x - aim) * (1 + 1e-6 * np.sin(1e12 * x)),
        bounds=(0.01, 10),
    )
    result = sarc_mf.solve(problem, np.ones(400))
    assert result.success
    assert_allclose(result.x, aim, rtol=1e-4)


@pytest.mark.parametrize("call", range(2, 9))
def test_hessian_that_is_nan_at_one_point(call):
    aim, calls, identity = np.linspace(-2, 2, 800), [], scipy.sparse.eye_array(800, format="csr")

    def hessian(x, lam):
        calls.append(x)
        return identity * (np.nan if len(calls) >= call and np.array_equal(x, calls[call - 1]) else 1)

    problem = Problem(lambda x: np.sum((x - aim) ** 2) / 2, lambda x: x - aim, hessian=hessian, bounds=(-1, 1))
    result = sarc_mf.solve(problem, np.zeros(800))
    assert result.success
    assert_allclose(result.x, np.clip(aim, -1, 1), atol=1e-4)


def test_elasticity_by_aggregation():
    """pyamg 5.2 wants sparse matrices here, and not arrays. CI runs the oldest version that is allowed."""
    case = gallery.elasticity3d(10)
    assert sarc_mf.solve(case.problem, case.x0, linear_solver="iterative").success


def run_kernel(root, value, version="numba.__version__"):
    """What a kernel returns in a new process. It inlines `value` from another file, and is cached under `root`."""
    folder = root / "kernels"
    folder.mkdir(exist_ok=True)
    shutil.copy(loading.__file__, folder)
    (folder / "__init__.py").touch()
    (folder / "inner.py").write_text(f"from .loading import inlined\n@inlined\ndef value():\n    return {value}\n")
    if not (outer := folder / "outer.py").exists():
        outer.write_text(
            "from .inner import value\nfrom .loading import kernel\nrun = kernel(reorder=False)(lambda: value())\n"
        )
    code = f"import numba; numba.__version__ = {version}; from kernels.outer import run; print(run())"
    settings = {**os.environ, "NUMBA_CACHE_DIR": str(root / "cache")}
    return int(subprocess.check_output([sys.executable, "-c", code], cwd=root, env=settings))


def test_change_in_a_file_that_kernels_inline_is_not_served_from_the_cache(tmp_path):
    assert [run_kernel(tmp_path, value) for value in (1, 22)] == [1, 22]
    assert list(tmp_path.rglob("*.nbi"))


def test_versions_of_numba_share_no_cached_code(tmp_path):
    for version, files in (("numba.__version__", 1), ("numba.__version__", 1), ("'0.0.1'", 2)):
        assert run_kernel(tmp_path, 1, version) == 1
        assert len(list(tmp_path.rglob("*.nbc"))) == files


@pytest.mark.sweep
def test_factorisation_kernels_stay_inside_their_arrays(tmp_path):
    """The property tests again, compiled with numba's bounds checks."""
    settings = {**os.environ, "NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    tests = [str(Path(__file__).with_name(name)) for name in ("test_symmetric_factors.py", "test_block_structure.py")]
    command = [sys.executable, "-m", "pytest", "-q", *tests, "-k", "factors"]
    finished = subprocess.run(command, env=settings, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stdout


def test_scaled_columns_and_no_interior():
    """In y = x/d the pairs that a row holds are zero, and the others are their targets, cut off at zero."""
    places = np.arange(500)
    d, aim, first = 10 ** (4 * np.cos(places)), np.sin(places) + 0.5, places[::10]
    units = scipy.sparse.diags_array(1 / d, format="csr")
    rows = units[first] + units[first + 1]
    functions = lambda x: np.sum((x / d - aim) ** 2), lambda x: 2 * (x / d - aim) / d, rows.dot, lambda x: rows
    result = sarc_mf.solve(Problem(*functions, lambda x, lam: 2 * units @ units, bounds=(0, None)), d.copy())
    assert result.success
    assert_allclose(result.x / d, np.maximum(aim, 0) * (places % 10 > 1), atol=1e-3)
    assert (result.optimality <= 1e-6) == ("within tol" in result.message)


@pytest.mark.parametrize(("size", "weak", "model"), [(500, 1e-10, None), (50, 1e-7, "lbfgs")])
def test_weak_directions(size, weak, model):
    weights = np.r_[np.full(3, weak), np.linspace(1, 2, size - 3)]
    problem = Problem(lambda x: weights @ (x - 1) ** 2 / 2, lambda x: weights * (x - 1))
    if model is None:
        problem = dataclasses.replace(problem, hessian=lambda x, lam: scipy.sparse.diags_array(weights))
    result = sarc_mf.solve(problem, np.zeros(size), hessian_approximation=model)
    assert result.success
    assert "flat" in result.message or np.linalg.norm(result.x - 1) <= 1e-4 * np.sqrt(size)


def test_scaled_sensitivity():
    scales, inner = np.geomspace(1e-3, 1e3, 20), 3 * np.eye(20) - np.eye(20, k=1) - np.eye(20, k=-1)
    matrix, slope = inner / np.outer(scales, scales), 1 / scales
    problem = Problem(lambda x: x @ matrix @ x / 2 - slope @ x, lambda x: matrix @ x - slope, hessian=lambda *_: matrix)
    change = np.random.default_rng(0).standard_normal(20)
    found = sarc_mf.sensitivity(problem, sarc_mf.solve(problem, np.zeros(20))).forward(change)[0]
    assert_allclose(found, -scales * np.linalg.solve(inner, scales * change), rtol=1e-4)
