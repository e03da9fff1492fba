"""Krylov methods and the block solver, with residuals recomputed here."""

import numpy as np
import pyamg
import pytest
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sarc_mf._linalg.blocks.solver import BlockSolver
from sarc_mf._linalg.direct.analysis import augmented_forecast, forecast
from sarc_mf._linalg.krylov import KrylovSpace, conjugate_gradients, gmres, lsqr
from sarc_mf._linalg.operators.base import MatrixOperator
from sarc_mf._linalg.space import Space
from sarc_mf._linalg.team import SolveFailure, Work
from sarc_mf.gallery import convection

from ..helpers import random_spd, seeds


def poisson(*shape, shift=0.0):
    matrix = scipy.sparse.csr_array(pyamg.gallery.poisson(shape))
    return matrix + shift * scipy.sparse.eye_array(matrix.shape[0], format="csr")


@given(seeds, st.integers(1, 80), st.sampled_from([conjugate_gradients, gmres]))
def test_krylov_methods_solve(seed, size, method):
    rng = np.random.default_rng(seed)
    matrix, rhs = random_spd(rng, size), rng.standard_normal(size)
    if method is gmres:
        matrix += np.triu(rng.standard_normal((size, size))) / 3
    solution = method(matrix.dot, lambda r: r / matrix.diagonal(), rhs, 1e-10, 500, Space(size), Work())
    assert np.linalg.norm(rhs - matrix @ solution.x) <= 2e-10 * np.linalg.norm(rhs)


@given(seeds, st.integers(1, 20), st.integers(1, 20), st.integers(1, 20), st.sampled_from([0.0, 0.5]))
def test_lsqr_gives_the_pseudoinverse_solution(seed, rows, columns, rank, damping):
    rng = np.random.default_rng(seed)
    matrix, rhs = (
        rng.standard_normal((rows, rank)) @ rng.standard_normal((rank, columns)),
        rng.standard_normal(rows),
    )
    sides = [KrylovSpace(space, space.riesz) for space in (Space(columns), Space(rows))]
    found = lsqr(matrix.dot, matrix.T.dot, rhs, *sides, 1e-14, Work(), damping=damping).x
    stacked = np.vstack([matrix, np.sqrt(damping) * np.eye(columns)])
    expected = np.linalg.lstsq(stacked, np.concatenate([rhs, np.zeros(columns)]), rcond=1e-12)[0]
    assert_allclose(found, expected, atol=1e-8 * abs(expected).max())


def solve_both_ways(solver, matrix, rtol=1e-8):
    rhs = np.random.default_rng(0).standard_normal(matrix.shape[0])
    solver.use(MatrixOperator(matrix))
    for transpose, operator in [(False, matrix), (True, matrix.T)]:
        assert np.linalg.norm(rhs - operator @ solver.solve(rhs, rtol, transpose)) <= 2 * rtol * np.linalg.norm(rhs)


def counts_for(*matrices):
    work = Work()
    solver = BlockSolver(work)
    for matrix in matrices:
        solve_both_ways(solver, matrix)
    return work.counts


@pytest.mark.parametrize("shape", [(70, 70), (280, 280), (17, 17, 17), (40, 40, 40)])
@pytest.mark.parametrize("sign", [1, -1])
def test_multigrid_cycles_do_not_grow_with_the_mesh(shape, sign):
    counts = counts_for(sign * poisson(*shape))
    assert counts.factorisations == 0
    assert 0 < counts.v_cycles <= 2 * 9


def test_one_hierarchy_serves_nearby_blocks():
    assert counts_for(*(poisson(20, 20, 20, shift=1e-3 * k) for k in range(5))).multigrid_setups == 1


def test_a_hierarchy_is_rebuilt_when_iterations_say_so():
    rough = scipy.sparse.diags_array(np.exp(2 * np.random.default_rng(0).standard_normal(8000)))
    changed = (rough @ poisson(20, 20, 20) @ rough).tocsr()
    counts = counts_for(poisson(20, 20, 20), poisson(20, 20, 20, shift=30.0), changed)
    assert counts.multigrid_setups >= 2


def test_indefinite_block_falls_back_to_lu():
    counts = counts_for(poisson(80, 80, shift=-0.3))
    assert counts.multigrid_setups == 1
    assert counts.factorisations >= 1


def test_strongly_convective_block_is_solved():
    case = convection(100, diffusion=1e-6)
    assert counts_for(case.problem.jacobian(case.x0).state).krylov_iterations < 200


def test_zero_diagonal_goes_straight_to_lu():
    counts = counts_for(poisson(70, 70)[::-1].tocsr())
    assert counts.multigrid_setups == 0 < counts.factorisations


@pytest.mark.parametrize("size", [10, 70])
def test_singular_block_is_reported(size):
    matrix = poisson(size, size)
    with pytest.raises(SolveFailure):
        counts_for((matrix - scipy.sparse.diags_array(matrix.sum(axis=1))).tocsr())


@pytest.mark.parametrize("shape", [(5000,), (100, 100), (400, 20), (18, 18, 18)])
def test_forecast_of_the_fill_is_near_superlus(shape):
    matrix = poisson(*shape)
    factors = scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    assert 1 / 3 < forecast(matrix).entries / factors.nnz < 4


def test_forecast_counts_full_rows_and_columns_as_dense():
    assert augmented_forecast(scipy.sparse.csr_array(np.ones((300, 320)))).entries >= 300 * 320
