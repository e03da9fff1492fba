"""State blocks that are triangular, saddle points, vector fields or indefinite. Residuals are recomputed here."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sarc_mf import gallery
from sarc_mf._linalg.blocks.block import Block, Patterns
from sarc_mf._linalg.blocks.methods import Multifrontal
from sarc_mf._linalg.blocks.solver import BlockSolver
from sarc_mf._linalg.direct import analysis
from sarc_mf._linalg.operators.base import MatrixOperator
from sarc_mf._linalg.team import Work

from ..helpers import seeds
from .test_linear_solvers import counts_for, poisson, solve_both_ways

kron, eye = scipy.sparse.kron, scipy.sparse.eye_array


def block_of(matrix, **settings):
    return Block(scipy.sparse.csr_array(matrix).sorted_indices(), Work(), Patterns(), **settings)


def iterative_counts(matrix, modes=None):
    work, operator = Work(), MatrixOperator(scipy.sparse.csr_array(matrix).sorted_indices())
    solver, rhs = BlockSolver(work, factorise=False), np.random.default_rng(0).standard_normal(matrix.shape[0])
    solver.use(operator, modes=modes)
    assert solver.inverse.cost > 0
    work.counts.krylov_iterations = 0
    for transpose, applied in [(False, matrix), (True, matrix.T)]:
        assert np.linalg.norm(rhs - applied @ solver.solve(rhs, 1e-6, transpose)) <= 2e-6 * np.linalg.norm(rhs)
    return work.counts


def stepping(step, steps):
    return (kron(eye(steps), step) - kron(eye(steps, k=-1), eye(step.shape[0]))).tocsr()


@given(seeds, st.integers(1, 300), st.sampled_from([0.005, 0.03, 0.5]))
def test_unsymmetric_factors_agree_with_a_dense_solve(seed, size, density):
    rng = np.random.default_rng(seed)
    dense = rng.standard_normal((size, size)) * (rng.random((size, size)) < density)
    dense += np.diag(abs(dense).sum(axis=1) + 1)
    factors, rhs = Multifrontal(block_of(dense, is_part=True)), rng.standard_normal(size)
    assert_allclose(factors.apply(rhs), np.linalg.solve(dense, rhs), atol=1e-12)
    assert_allclose(factors.apply(rhs, transpose=True), np.linalg.solve(dense.T, rhs), atol=1e-12)


@pytest.mark.parametrize("shape", [(90, 90), (18, 18, 18)])
def test_the_order_fills_no_more_than_superlus(shape):
    matrix = poisson(*shape)
    found = analysis.Analysis.of(*matrix.nonzero(), np.arange(matrix.shape[0]), Work())
    assert np.array_equal(np.sort(found.position), np.arange(matrix.shape[0]))
    peer = scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    assert 2 * found.entries <= 1.4 * (peer.L.nnz + peer.U.nnz)  # Ours counts the zeros in its fronts.


def test_dissection_saves_operations_in_three_dimensions(monkeypatch):
    entries, groups = poisson(24, 24, 24).nonzero(), np.arange(24**3)
    dissected = analysis.Analysis.of(*entries, groups, Work())
    monkeypatch.setattr(analysis, "_DISSECTION_PAYS", np.inf)
    assert dissected.operations < 0.8 * analysis.Analysis.of(*entries, groups, Work()).operations


@settings(max_examples=10)
@given(seeds)
def test_substitution_solves_any_shuffled_chain_of_blocks(seed):
    rng = np.random.default_rng(seed)
    blocks = [poisson(k, k, shift=1.0) if k > 1 else eye(rng.integers(1, 300)) for k in rng.choice([1, 3, 12, 20], 30)]
    matrix = scipy.sparse.block_diag([*blocks, eye(4000)], format="csr")
    labels, size = scipy.sparse.csgraph.connected_components(matrix)[1], matrix.shape[0]
    rows, columns = rng.integers(size, size=(2, size))
    below, order = labels[rows] > labels[columns], rng.permutation(size)
    matrix += scipy.sparse.csr_array((np.full(below.sum(), 0.3), (rows[below], columns[below])), shape=matrix.shape)
    matrix = matrix[order][:, order].sorted_indices()
    assert len(block_of(matrix).parts) >= sum(block.shape[0] in (144, 400) and block.nnz > 400 for block in blocks)
    assert counts_for(matrix).krylov_iterations <= 30


def test_equal_time_steps_share_one_factorisation():
    matrix = stepping(poisson(20, 20, shift=1.0), 30)
    assert counts_for(matrix).factorisations == 1
    assert counts_for((matrix + scipy.sparse.diags_array(np.linspace(0, 1, 12000))).tocsr()).factorisations == 30


def test_explicit_time_steps_need_no_factors():
    counts = counts_for((eye(12000) - kron(eye(30, k=-1), eye(400) - 0.2 * poisson(20, 20))).tocsr())
    assert (counts.factorisations, counts.multigrid_setups, counts.krylov_iterations) == (0, 0, 1)


@pytest.mark.parametrize("coupled", [False, True], ids=["sources", "time steps"])
def test_large_equal_blocks_share_one_hierarchy(coupled):
    step = 30 * poisson(17, 17, 17) + eye(17**3)
    counts = iterative_counts(stepping(step, 8) if coupled else kron(eye(8), step))
    assert counts.multigrid_setups == 1
    assert counts.krylov_iterations <= 16


def test_dirichlet_rows_do_not_hide_the_cost_of_factors():
    inside = np.pad(np.ones((22, 22, 22)), 1).ravel()
    matrix = poisson(24, 24, 24)
    matrix.data *= np.repeat(inside, np.diff(matrix.indptr))  # The zeros stay stored.
    counts = counts_for((matrix + scipy.sparse.diags_array(1 - inside)).tocsr())
    assert (counts.factorisations, counts.multigrid_setups) == (0, 1)


def flow_block(size, speed):
    """At a multiple of the Stokes flow."""
    case = gallery.navier_stokes(size, reynolds=50.0)
    return case.problem.jacobian(-speed * size**2 * case.problem.gradient(case.x0)).state.sorted_indices()


@pytest.mark.parametrize("speed", [0.0, 0.5], ids=["Stokes", "Navier-Stokes"])
def test_saddle_point_is_factorised_once_without_free_pivoting(speed):
    counts = counts_for(flow_block(40, speed))
    assert (counts.factorisations, counts.v_cycles) == (1, 0)


@pytest.mark.parametrize("speed", [0.0, 0.5], ids=["Stokes", "Navier-Stokes"])
def test_block_preconditioner_for_a_saddle_point_hardly_feels_the_mesh(speed):
    coarse, fine = (iterative_counts(flow_block(size, speed)).krylov_iterations for size in (40, 80))
    assert fine <= min(1.6 * coarse, 150)


@pytest.mark.parametrize("by_component", [False, True])
def test_rigid_body_modes_are_found_nearly_as_good_as_given(by_component):
    jacobian = (case := gallery.elasticity3d(7)).problem.jacobian(case.x0)
    order = np.arange(jacobian.state.shape[0])
    order = order.reshape(-1, 3).T.ravel() if by_component else order
    matrix, modes = jacobian.state[order][:, order], jacobian.near_null_space[order]
    assert block_of(matrix).kind == "vector"
    given, translations, found = (
        iterative_counts(matrix, each).krylov_iterations for each in (modes, modes[:, :3], None)
    )
    assert given <= 30
    assert found <= 1.6 * given < translations


@pytest.mark.parametrize("matrix", [poisson(66, 66), poisson(18, 18, 18), kron(eye(2), poisson(50, 50))])
def test_scalar_operators_are_not_taken_for_vector_fields(matrix):
    assert block_of(matrix).components is None


@pytest.mark.parametrize("shift", [-0.01, -0.3])
def test_indefinite_block_is_factorised_without_a_cycle(shift):
    counts = counts_for(poisson(150, 150, shift=shift))
    assert (counts.v_cycles, counts.factorisations) == (0, 1)


def test_zero_pivot_falls_back_on_free_pivoting():
    work, matrix = Work(), (poisson(70, 70) + 0.5 * eye(4900, k=1))[np.roll(np.arange(4900), 1000)]
    solve_both_ways(BlockSolver(work), matrix.tocsr())
    assert work.counts.factorisations == 2
