"""The GPU's sparse products, colouring and multigrid, against dense references."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

from sarc_mf._linalg.device import gpu
from sarc_mf._linalg.krylov import gmres
from sarc_mf._linalg.multigrid.gpu import GpuMultigrid, galerkin_in_bands
from sarc_mf._linalg.operators.base import Operator, largest_in_rows, rows_of
from sarc_mf._linalg.operators.gpu import GpuMatrix
from sarc_mf._linalg.recovery import Recoverer
from sarc_mf._linalg.space import Space
from sarc_mf._linalg.team import SolveFailure, Team, Work

from .models import laplacian


def scattered(rows, columns, density, seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < density)


@pytest.mark.parametrize(
    ("rows", "columns", "density"),
    [(1, 1, 1), (300, 200, 0.01), (77, 500, 0.1), (33, 900, 0.6), (3, 9000, 0.9), (9000, 2, 0.7)],
)
def test_products_with_rows_of_any_length(cupy, sparse, rows, columns, density):
    dense, rng = scattered(rows, columns, density, 0), np.random.default_rng(1)
    matrix = GpuMatrix(sparse.csr_array(scipy.sparse.csr_array(dense)))
    v, w = rng.normal(size=2 * columns), rng.normal(size=rows)
    np.testing.assert_allclose(matrix.apply(cupy.asarray(v)[::2]).get(), dense @ v[::2], atol=1e-10)
    np.testing.assert_allclose(matrix.adjoint(cupy.asarray(w)).get(), w @ dense, atol=1e-10)
    assert np.array_equal(rows_of(matrix.own).get(), np.nonzero(dense)[0])


@pytest.mark.parametrize("diagonal", [0.0, 1.0])
def test_a_shift_fills_in_what_the_diagonal_lacks(cupy, sparse, diagonal):
    dense, shift = scattered(90, 90, 0.3, 2) + diagonal * np.eye(90), np.linspace(1, 2, 90)
    matrix = GpuMatrix(sparse.csr_array(scipy.sparse.csr_array(dense)))
    np.testing.assert_allclose(matrix.shifted(cupy.asarray(shift)).own.get().toarray(), dense + np.diag(shift))
    assert np.array_equal(matrix.own.get().toarray(), dense)
    assert np.array_equal(largest_in_rows(matrix.own).get(), abs(dense).argmax(axis=1))


def test_random_vectors_are_seeded_and_white(cupy):
    space = Space(100_000, Team(gpu()))
    first, again, other = (space.random(seed).get() for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert (
        max(abs(first.mean()), abs(first.var() - 1), abs(first @ other) / 1e5, abs(first[1:] @ first[:-1]) / 1e5)
        < 0.015
    )


@pytest.mark.parametrize(("density", "seed"), [(0.005, 0), (0.02, 1), (0.02, 2)])
def test_recovery_is_exact(cupy, sparse, density, seed):
    dense = scattered(600, 800, density, seed)
    dense[5] = 1.0  # A long row is read by the adjoint.
    matrix = GpuMatrix(sparse.csr_array(scipy.sparse.csr_array(dense)))
    copy = Recoverer(Work(team=Team(gpu())), False).copy(Operator(dense.shape, matrix.apply, matrix.adjoint), 1e6)
    assert np.array_equal(copy.stored.own.get().toarray(), dense)


@pytest.mark.parametrize("bands", [1, 3])
def test_galerkin_product(cupy, sparse, bands):
    a, p = scattered(200, 200, 0.05, 0), scattered(200, 70, 0.05, 1)
    found = galerkin_in_bands(*(sparse.csr_array(scipy.sparse.csr_array(each)) for each in (p.T, a, p)), bands)
    np.testing.assert_allclose(found.get().toarray(), p.T @ a @ p, atol=1e-12)


def upwind(side):
    difference = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(side, side))
    return scipy.sparse.csr_array(laplacian(side) + 5 * scipy.sparse.kronsum(difference, 0.3 * difference))


def jumps(side):
    edges = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(side + 1, side))
    gradient = scipy.sparse.vstack(
        [scipy.sparse.kron(*each) for each in [(edges, np.eye(side)), (np.eye(side), edges)]]
    )
    conductivity = np.where(np.arange(gradient.shape[0]) // (10 * side) % 2, 1e3, 1.0)
    return scipy.sparse.csr_array(gradient.T @ scipy.sparse.diags_array(conductivity) @ gradient)


MATRICES = {
    "plane": lambda: laplacian(150),
    "cube": lambda: laplacian(25, 3),
    "negative and tiny": lambda: -1e-40 * laplacian(60),
    "anisotropic": lambda: scipy.sparse.csr_array(scipy.sparse.kronsum(laplacian(80, 1), 1e-3 * laplacian(80, 1))),
    "upwind": lambda: upwind(100),
    "jumps": lambda: jumps(80),
    "beyond single precision": lambda: scipy.sparse.csr_array(
        scipy.sparse.block_diag([laplacian(40), 1e12 * laplacian(40)])
    ),
    "no strong connection": lambda: scipy.sparse.csr_array(abs(laplacian(40)) + 4 * scipy.sparse.eye_array(1600)),
}


def multigrid_of(matrix, sparse):
    space = Space(matrix.shape[0], Team(gpu()))
    return GpuMultigrid(sparse.csr_array(matrix.sorted_indices()), space, work := Work(team=space.team)), space, work


@pytest.mark.parametrize("name", MATRICES)
def test_multigrid_gains_a_digit_in_three_cycles(cupy, sparse, name):
    matrix = MATRICES[name]()
    (cycle, space, work), operator = multigrid_of(matrix, sparse), GpuMatrix(sparse.csr_array(matrix))
    rhs = matrix.diagonal() * np.random.default_rng(0).random(space.size)
    found = gmres(operator.apply, cycle.apply, cupy.asarray(rhs), 1e-8, 24, space, work)
    assert found.reduction <= 1e-8
    expected = scipy.sparse.linalg.spsolve(matrix.tocsc(), rhs)
    assert np.median(abs(found.x.get() / expected - 1)) < 1e-3


def test_the_transposed_cycle_is_the_cycles_transpose(cupy, sparse):
    cycle, space, _ = multigrid_of(upwind(60), sparse)
    v, w = 1 + space.random(0), 1 + space.random(1)
    assert space.pair(w, cycle.apply(v)) == pytest.approx(space.pair(v, cycle.apply(w, transpose=True)), rel=1e-5)
    assert space.plain_norm(cycle.apply(v) - cycle.apply(v, transpose=True)) > 0.1 * space.plain_norm(cycle.apply(v))


@pytest.mark.parametrize("shift", [0.5, 4.0])
def test_multigrid_refuses_an_indefinite_matrix(cupy, sparse, shift):
    with pytest.raises(SolveFailure):
        multigrid_of(scipy.sparse.csr_array(laplacian(60) - shift * scipy.sparse.eye_array(3600)), sparse)
