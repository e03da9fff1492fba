"""Each projector against dense formulas."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sarc_mf._data.convert import Caller, as_space
from sarc_mf._linalg.blocks.solver import BlockSolver
from sarc_mf._linalg.kkt.factors import KKTSolver
from sarc_mf._linalg.operators.base import BlockOperator, MatrixOperator, Operator, Split
from sarc_mf._linalg.projectors.orthogonal import AugmentedProjector, DenseProjector, IterativeProjector
from sarc_mf._linalg.projectors.state_control import StateControlProjector
from sarc_mf._linalg.space import Space
from sarc_mf._linalg.team import Work

from ..helpers import random_spd, seeds

KINDS = ["dense", "augmented", "iterative"]


def projected(projector, dual, rtol):
    return projector.lift(projector.riesz(projector.reduce(dual, rtol)), rtol)


def hidden(matrix):
    return Operator(matrix.shape, matrix.dot, matrix.T.dot)


def space_of(gram):
    return as_space(gram, "metric", len(gram), Caller(), Work())


def build(kind, jacobian, metric, multiplier_metric):
    spaces = (space_of(metric), space_of(multiplier_metric), Work())
    if kind == "dense":
        return DenseProjector(hidden(jacobian), jacobian, *spaces)
    if kind == "augmented":
        return AugmentedProjector(hidden(jacobian), scipy.sparse.csr_array(jacobian), *spaces[:2], KKTSolver(Work()))
    return IterativeProjector(hidden(jacobian), *spaces)


def random_jacobian(rng, m, n, rank):
    left, right = (np.linalg.qr(rng.standard_normal((size, size)))[0][:, :rank] for size in (m, n))
    return left * rng.uniform(0.3, 3, rank) @ right.T


def close(found, expected, tolerance=1e-8):
    assert_allclose(found, expected, rtol=0, atol=tolerance * max(1, abs(expected).max(initial=0)))


@pytest.mark.parametrize("kind", KINDS)
@given(seeds, st.integers(1, 9), st.integers(1, 9), st.integers(0, 2))
def test_orthogonal_projectors_at_any_rank(kind, seed, m, n, deficiency):
    rng = np.random.default_rng(seed)
    jacobian = random_jacobian(rng, m, n, max(min(m, n) - deficiency, 0))
    metric, weights = (np.diag(rng.uniform(0.1, 3, k)) if kind == "dense" else random_spd(rng, k) for k in (n, m))
    projector = build(kind, jacobian, metric, weights)
    g, c, basis = (
        rng.standard_normal(n),
        jacobian @ rng.standard_normal(n),
        scipy.linalg.null_space(jacobian, 1e-10),
    )
    projection = basis @ np.linalg.solve(basis.T @ metric @ basis, basis.T @ g)
    tolerance = 1e-3 if kind == "augmented" and not projector.full_rank else 1e-8  # Its regularisation.
    close(projected(projector, g, 1e-12), projection)
    close(np.linalg.solve(metric, g - jacobian.T @ projector.multipliers(g, 1e-12)), projection)
    assert np.linalg.norm(projector.multipliers(g, 1e-12)) <= 1e3
    columns, rows = (np.linalg.inv(np.linalg.cholesky(gram)) for gram in (metric, weights))
    inverse = columns.T @ np.linalg.pinv(rows @ jacobian @ columns.T, 1e-10) @ rows
    close(projector.least_norm(c, 1e-12), -inverse @ c, tolerance)


@pytest.mark.parametrize("kind", KINDS)
@given(seeds, st.integers(1, 8), st.integers(1, 8), st.floats(0.01, 0.7))
def test_levenberg_marquardt_step(kind, seed, m, n, share):
    rng = np.random.default_rng(seed)
    jacobian, c = random_jacobian(rng, m, n, max(min(m, n) - 1, 1)), rng.standard_normal(m)
    projector = build(kind, jacobian, np.eye(n), np.eye(m))
    radius = share * np.linalg.norm(np.linalg.pinv(jacobian, 1e-10) @ c)
    damping = projector.damping_for(c, radius, 1e-12)
    step = projector.damped(c, damping, 1e-12)
    close(step, -np.linalg.solve(jacobian.T @ jacobian + damping * np.eye(n), jacobian.T @ c))
    assert np.linalg.norm(step) == pytest.approx(radius, rel=0.25)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rank", [150, 140])
def test_larger_jacobians(kind, rank):
    rng = np.random.default_rng(0)
    jacobian, g = random_jacobian(rng, 150, 200, rank), rng.standard_normal(200)
    projector, inverse = build(kind, jacobian, np.eye(200), np.eye(150)), np.linalg.pinv(jacobian, 1e-10)
    close(projected(projector, g, 1e-10), g - inverse @ jacobian @ g)
    close(jacobian @ projector.least_norm(jacobian @ g, 1e-10), -jacobian @ g)


def test_preconditioner_shortens_lsqr():
    rng = np.random.default_rng(0)
    jacobian, c = (
        np.geomspace(1, 1e4, 150)[:, None] * rng.standard_normal((150, 300)),
        rng.standard_normal(150),
    )
    work, inverse = Work(), hidden(np.linalg.inv(jacobian @ jacobian.T))
    step = IterativeProjector(hidden(jacobian), Space(300), Space(150), work, inverse).least_norm(c, 1e-8)
    close(step, -np.linalg.pinv(jacobian) @ c)
    assert work.counts.krylov_iterations <= 3


@pytest.mark.parametrize("wrap", [hidden, MatrixOperator])
@given(seeds, st.integers(1, 9), st.integers(1, 9), st.booleans())
def test_state_control_projector(wrap, seed, m, k, symmetric):
    rng = np.random.default_rng(seed)
    state = random_spd(rng, m) - 4.1 * np.eye(m) if symmetric else random_jacobian(rng, m, m, m)
    control, metric = rng.standard_normal((m, k)), random_spd(rng, k)
    blocks = BlockOperator(wrap(state), wrap(control), Split(slice(0, m), slice(m, None)))
    projector = StateControlProjector(blocks, space_of(metric), BlockSolver(Work()))
    g, c, basis = (
        rng.standard_normal(m + k),
        rng.standard_normal(m),
        np.vstack([-np.linalg.solve(state, control), np.eye(k)]),
    )
    close(projected(projector, g, 1e-12), basis @ np.linalg.solve(metric, basis.T @ g))
    close(projector.least_norm(c, 1e-12), np.concatenate([-np.linalg.solve(state, c), np.zeros(k)]))
    close(projector.multipliers(g, 1e-12), np.linalg.solve(state.T, g[:m]))
