"""Every numba kernel against NumPy or SciPy."""

import functools
import itertools

import numpy as np
import pyamg
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sarc_mf._linalg.kernels import basic as kernels
from sarc_mf._linalg.multigrid.coarsening import classical_levels
from sarc_mf._linalg.multigrid.cycle import Multigrid, aggregation_levels
from sarc_mf._linalg.operators.base import MatrixOperator, narrow_indices, plus_diagonal, unsigned_csr
from sarc_mf._linalg.team import Work

from ..api.test_interface import run_python
from ..helpers import seeds

sizes = st.integers(1, 5000)


@given(seeds, sizes)
def test_vector_kernels(seed, size):
    p, q, x, r = np.random.default_rng(seed).standard_normal((4, size))
    assert kernels.dot(p, q) == pytest.approx(p @ q, abs=1e-10)
    assert kernels.weighted_square(p, q) == pytest.approx(p @ (q * p), abs=1e-10)
    y = q.copy()
    kernels.axpby(0.3, p, -2.0, y)
    assert_allclose(y, 0.3 * p - 2 * q, atol=1e-14)
    moved, left = x + 0.7 * p, r - 0.7 * q
    assert kernels.krylov_update(0.7, p, q, x, r) == pytest.approx(left @ left)
    assert_allclose([x, r], [moved, left], atol=1e-14)


@given(seeds, sizes, st.integers(1, 6))
def test_basis_kernels(seed, size, count):
    rng = np.random.default_rng(seed)
    rows, x, weights = (
        rng.standard_normal((count, size)),
        rng.standard_normal(size),
        rng.standard_normal(count),
    )
    dots, total = np.ones(count), x.copy()
    kernels.row_dots(rows, x, dots)
    kernels.add_rows(rows, weights, total)
    assert_allclose(dots, 1 + rows @ x, atol=1e-10)
    assert_allclose(total, x + weights @ rows, atol=1e-13)


@given(seeds, st.integers(1, 60), st.integers(1, 60))
def test_sparse_products(seed, rows, columns):
    rng = np.random.default_rng(seed)
    dense = rng.standard_normal((rows, columns)) * (rng.random((rows, columns)) < 0.1)
    arrays = unsigned_csr(narrow_indices(scipy.sparse.csr_array(dense)))
    x, w, image, back = (
        rng.standard_normal(columns),
        rng.standard_normal(rows),
        np.empty(rows),
        np.zeros(columns),
    )
    kernels.csr_product(*arrays, x, image)
    kernels.csr_adjoint(*arrays, w, back, 0)
    assert_allclose(image, dense @ x, atol=1e-13)
    assert_allclose(back, w @ dense, atol=1e-13)


@pytest.mark.parametrize("offsets", [[-1, 0, 2], [-1, 2]])
def test_adding_a_diagonal(offsets):
    matrix = scipy.sparse.diags_array(np.ones(len(offsets)), offsets=offsets, shape=(5000, 5000), format="csr")
    diagonal = np.arange(5000.0)
    assert (plus_diagonal(matrix, diagonal) != matrix + scipy.sparse.diags_array(diagonal)).nnz == 0


@pytest.mark.parametrize("example", ["knot", (30, 25), (9, 8, 7)])
def test_coarsening_is_pyamgs(example):
    """Covers strong_connections and interpolation. pyamg would differ where it prunes fine links."""
    matrix = pyamg.gallery.load_example(example)["A"] if example == "knot" else pyamg.gallery.poisson(example)
    matrix = narrow_indices(scipy.sparse.csr_array(matrix))
    strength = ("classical", {"theta": 0.25, "norm": "min"})
    legacy = scipy.sparse.csr_matrix(matrix)  # pyamg 5.1 takes no sparse arrays.
    expected = pyamg.ruge_stuben_solver(legacy, strength=strength, interpolation="classical", max_levels=2).levels[0].P
    assert_allclose(next(classical_levels(matrix)).prolongation.toarray(), expected.toarray(), atol=1e-12)


def dense_cycle(levels):
    """The V(1,1)-cycle as a matrix: Gauss-Seidel on the coarse points first, and the reverse after."""
    a, identity = levels[0].matrix.toarray(), np.eye(levels[0].matrix.shape[0])
    if len(levels) == 1:
        return np.linalg.inv(a)
    rank, p = np.argsort(np.argsort(~levels[0].coarse, kind="stable")), levels[0].prolongation.toarray()
    cycle = np.linalg.inv(a * (rank[:, None] >= rank))
    cycle = cycle + p @ dense_cycle(levels[1:]) @ p.T @ (identity - a @ cycle)
    return cycle + np.linalg.solve(a * (rank[:, None] <= rank), identity - a @ cycle)


@pytest.mark.parametrize("aggregation", [False, True])
@pytest.mark.parametrize(("wind", "scale"), [(0.0, 1.0), (0.4, -(2.0**100))])
def test_v_cycle_and_its_transpose(wind, scale, aggregation):
    """Covers split_rows, permute_rows, gather, the sweeps and the transfers, to single precision."""
    matrix = pyamg.gallery.poisson((25, 25)) + wind * scipy.sparse.diags_array(
        [1.0, -1.0], offsets=[0, -1], shape=(625, 625)
    )
    matrix = narrow_indices(scipy.sparse.csr_array(matrix))
    nodal = functools.partial(
        aggregation_levels, nodes=np.arange(625)[:, None], modes=np.ones((625, 1)), is_definite=False
    )
    coarsening = nodal if aggregation else classical_levels
    expected = dense_cycle(list(coarsening(matrix))) / scale
    cycle = Multigrid(scale * matrix, Work(), coarsening)
    rhs = 1e-50 * np.random.default_rng(0).standard_normal(625)
    for transpose, reference in [(False, expected @ rhs), (True, rhs @ expected)]:
        assert_allclose(cycle.apply(rhs, transpose), reference, rtol=0, atol=2e-5 * abs(reference).max())


def test_sweeps_in_parts_do_not_touch():
    matrix, rhs = scipy.sparse.csr_array(pyamg.gallery.poisson((62, 62, 62))), np.ones(62**3)
    cycle, operator = Multigrid(narrow_indices(matrix), Work()), MatrixOperator(matrix)
    x = cycle.apply(rhs)
    assert_allclose([operator.apply(x), operator.adjoint(x)], 2 * [matrix @ x], atol=1e-11)
    assert np.linalg.norm(rhs - matrix @ x) < 0.3 * np.linalg.norm(rhs)
    assert len(cycle._order.phases[0]) > 2
    for spans in cycle._order.phases:
        for first, second in itertools.combinations(spans, 2):
            assert matrix[cycle._order.rows[slice(*first)]][:, cycle._order.rows[slice(*second)]].nnz == 0


@pytest.mark.sweep
def test_each_signature_and_processor_has_cache_files_of_its_own(tmp_path, monkeypatch):
    """numba numbers a kernel's files without a lock, so two first runs could give one number to different code."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    code = """
import numpy as np
from sarc_mf._linalg.kernels.loading import compiled
for dtype in (np.float32, np.float64):
    assert compiled().dot(np.ones(3, dtype), np.ones(3, dtype)) == 3
"""
    run_python(code)
    monkeypatch.setenv("NUMBA_CPU_NAME", "generic")
    run_python(code)
    run_python(code)
    assert [path.suffixes[-2:] for path in tmp_path.rglob("*.nbc")] == 4 * [[".1", ".nbc"]]
