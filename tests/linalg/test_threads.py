"""Helper threads: the same bits with any number, and safety under `fork` and other callers."""

import concurrent.futures
import os
import subprocess
import sys
import threading

import numpy as np
import pyamg
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sarc_mf
from sarc_mf import gallery
from sarc_mf._linalg.direct import analysis
from sarc_mf._linalg.direct import ldl as fronts
from sarc_mf._linalg.direct.general import symmetric_factors
from sarc_mf._linalg.kernels import loading as threads
from sarc_mf._linalg.team import Work

from ..api.test_interface import run_python


@pytest.mark.parametrize(
    "make", [lambda: gallery.semilinear2d(360), lambda: gallery.elasticity3d(6), lambda: gallery.navier_stokes(50)]
)
def test_results_do_not_depend_on_the_number(make, monkeypatch):
    case, results = make(), []
    for count in (1, 5):
        monkeypatch.setattr(threads, "allowed_threads", lambda count=count: count)
        results.append(sarc_mf.solve(case.problem, case.x0, tol=1e-7))
    assert results[0].success and np.array_equal(results[0].x, results[1].x)


def test_helpers_stay_alive_and_follow_the_settings(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.delitem(sys.modules, "threadpoolctl", raising=False)
    monkeypatch.setattr(threads, "_quota", lambda: 8)
    for count in (3, 1):
        monkeypatch.setenv("OMP_NUM_THREADS", str(count))
        meeting = threading.Barrier(count, timeout=20)
        seen = [threads.each(lambda m=meeting: (m.wait(), threading.get_native_id())[1], 6 * [()]) for _ in range(3)]
        assert len(set(np.ravel(seen))) == count


@pytest.mark.parametrize(
    ("files", "count"),
    [
        ({"cpu.max": "250000 100000"}, 2),
        ({"cpu.max": "max 100000"}, 8),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
    ],
)
def test_a_containers_quota_is_heeded(files, count, tmp_path):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    run_python(f"""
import os, pathlib
from sarc_mf._linalg.kernels import loading as threads
for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ.pop(name, None)
os.sched_getaffinity, threads.CONTROL_GROUP = lambda _: range(8), pathlib.Path({str(tmp_path)!r})
assert threads.allowed_threads() == {count}
""")


def test_threadpoolctl_is_heeded():
    run_python("""
import os
os.environ.pop("OPENBLAS_NUM_THREADS", None)
import threading, numpy, threadpoolctl
from sarc_mf._linalg.kernels import loading as threads
with threadpoolctl.threadpool_limits(1):
    threads.each(pow, 8 * [(2, 3)])
assert threading.active_count() == 1
""")


def test_helpers_have_the_callers_errstate(monkeypatch):
    monkeypatch.setattr(threads, "allowed_threads", lambda: 2)
    meeting = threading.Barrier(2, timeout=20)
    with np.errstate(over="raise", divide="ignore"):
        assert threads.each(lambda: (meeting.wait(), np.geterr())[1], [(), ()]) == 2 * [np.geterr()]


def test_callers_in_several_threads():
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda k: threads.each(pow, [(j, k % 5) for j in range(9)]), range(200))
    assert list(found) == [[j ** (k % 5) for j in range(9)] for k in range(200)]


FORK = """
import os, threading
from sarc_mf._linalg.kernels import loading as threads
threads.allowed_threads = lambda: 2
def meet():
    threads.each(threading.Barrier(2, timeout=20).wait, [(), ()])
meet()
child = os.fork()
assert threading.active_count() == 1
meet()
raise SystemExit(os.waitpid(child, 0)[1] if child else 0)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_both_sides_of_a_fork_get_new_helpers():
    assert subprocess.run([sys.executable, "-c", FORK], timeout=100).returncode == 0


@given(st.integers(0, 9999), st.booleans())
def test_subtrees_give_the_dense_solution_and_inertia(seed, is_shared):
    """Zeros on the diagonal delay pivots out of the subtrees."""
    rng = np.random.default_rng(seed)
    upper = scipy.sparse.triu(pyamg.gallery.poisson((12, 10 + seed % 5)), format="csr")
    upper.data = rng.standard_normal(upper.nnz)
    upper.setdiag(upper.diagonal() * (rng.random(upper.shape[0]) < 0.4))
    matrix, rhs = scipy.sparse.csr_array(upper + upper.T), rng.standard_normal(upper.shape[0])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(analysis, "_SHARED_COST", 0)
        patch.setattr(analysis, "_SHARED_PART", 0)
        patch.setattr(fronts, "_SHARED_SOLVES", 0 if is_shared else np.inf)
        factors = symmetric_factors(matrix, Work())[0]
    assert len(factors.fronts.pieces) > 2
    assert factors.negative == np.count_nonzero(np.linalg.eigvalsh(matrix.toarray()) < 0)
    assert_allclose(matrix @ factors.estimate(rhs), rhs, atol=1e-6)
