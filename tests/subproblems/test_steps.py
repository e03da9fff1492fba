"""The two steps against dense references, and the bounds of the paper's Lemmas 1 and 3."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm

from sarc_mf._linalg.projectors.base import NullSpace
from sarc_mf._linalg.space import Space
from sarc_mf._linalg.team import Work
from sarc_mf._method.point import Normal
from sarc_mf._subproblems.tangential import CubicModel, Tangential

from ..dense_sarc import cubic_minimiser
from ..helpers import random_symmetric, seeds
from ..linalg.test_projectors import KINDS, build, close, random_jacobian

sigmas = st.floats(-4, 4).map(lambda power: 10.0**power)


def cubic(t, g, b, sigma):
    return g @ t + t @ b @ t / 2 + sigma / 3 * norm(t) ** 3


def subproblem(g, b, null=None, memory=2**20, work=None):
    space = Space(g.size)
    return Tangential(g, b.dot, null or NullSpace(space, g.size), space, 1e-12, memory, work or Work())


@given(seeds, st.integers(1, 12), sigmas, st.sampled_from([1.0, 1e-9, 0.0]))
def test_tridiagonal_model_up_to_the_hard_case(seed, size, sigma, coupling):
    rng = np.random.default_rng(seed)
    diagonal, off = rng.standard_normal(size), rng.standard_normal(size - 1)
    off[:1] *= coupling
    g, b = np.eye(size)[0], np.diag(diagonal) + np.diag(off, 1) + np.diag(off, -1)
    model = CubicModel(list(diagonal), list(off), 1.0)
    y = model.minimiser(sigma)
    assert cubic(y, g, b, sigma) == pytest.approx(cubic(cubic_minimiser(g, b, sigma), g, b, sigma), rel=1e-7)
    assert norm(model.minimiser(model.sigma_for(norm(y) / 2))) == pytest.approx(norm(y) / 2, rel=1e-2)


@pytest.mark.parametrize("kind", KINDS)
@given(seeds, st.integers(1, 6), st.integers(1, 8), sigmas, st.sampled_from([1e-12, 0.9]))
def test_tangential_step_and_lemma_3(kind, seed, m, k, sigma, forcing):
    rng, n = np.random.default_rng(seed), m + k
    jacobian, g, b = random_jacobian(rng, m, n, m), rng.standard_normal(n), random_symmetric(rng, n)
    t, length = subproblem(g, b, build(kind, jacobian, np.eye(n), np.eye(m))).solve(sigma, forcing)
    basis = scipy.linalg.null_space(jacobian)
    reduced, reduced_hessian = basis.T @ g, basis.T @ b @ basis
    assert length == pytest.approx(norm(t))
    assert norm(jacobian @ t) <= 1e-9 * norm(t)
    reach = min(norm(reduced) / (1 + norm(reduced_hessian, 2)), np.sqrt(norm(reduced) / sigma) / 2)
    assert -cubic(t, g, b, sigma) >= norm(reduced) * reach / (6 * np.sqrt(2))  # (27)
    if forcing < 1e-6:
        close(t, basis @ cubic_minimiser(reduced, reduced_hessian, sigma), 1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", [Normal.scaled, Normal.safeguarded])
@given(seeds, st.integers(1, 6), st.integers(0, 4), sigmas)
def test_normal_step_and_lemma_1(kind, method, seed, m, k, sigma):
    rng, n = np.random.default_rng(seed), m + k
    jacobian, c = random_jacobian(rng, m, n, m), rng.standard_normal(m)
    step = method(Normal(c, build(kind, jacobian, np.eye(n), np.eye(m)), Space(n), Space(m), 1e-12), sigma**-0.5)
    kappa, decrease = norm(np.linalg.pinv(jacobian), 2), norm(c) - norm(c + jacobian @ step.vector)
    close(step.remainder, c + jacobian @ step.vector)
    assert norm(step.vector) <= (1 + 1e-10) / np.sqrt(sigma)  # (18)
    assert decrease >= (1 - 1e-8) * min(norm(c), 1 / (kappa * np.sqrt(sigma)))  # (19)


@pytest.mark.parametrize("size", [3, 400])
def test_hard_case_is_found_after_breakdown(size):
    """The gradient is an eigenvector, so its Krylov space never meets the eigenvalue −2."""
    g, b = np.eye(size)[0], np.diag(np.r_[np.linspace(1, 3, size - 1), -2])
    t, _ = subproblem(g, b).solve(1.0, 1e-10)
    close(abs(t), np.r_[1 / 3, np.zeros(size - 2), np.sqrt(4 - 1 / 9)], 1e-6)


def ill_conditioned():
    return np.ones(120), np.diag(np.r_[np.geomspace(1e-2, 1e5, 119), -1e-3])


def test_orthogonality_is_kept():
    """Without reorthogonalisation this spectrum takes many times the dimension."""
    g, b = ill_conditioned()
    problem = subproblem(g, b)
    close(problem.solve(1e-4, 1e-10)[0], cubic_minimiser(g, b, 1e-4), 1e-6)
    assert problem.steps <= 120


@pytest.mark.parametrize("vectors", [0, 1, 7])
def test_solve_finishes_past_the_memory_cap(vectors):
    g, b = np.ones(200), np.diag(np.linspace(-1, 300, 200))
    problem = subproblem(g, b, memory=vectors * g.nbytes)
    close(problem.solve(0.5, 1e-10)[0], cubic_minimiser(g, b, 0.5), 1e-7)
    assert problem.steps > 20
    assert len(problem._lanczos._basis) == vectors


def test_larger_sigma_costs_no_further_product():
    (g, b), work = ill_conditioned(), Work()
    problem = subproblem(g, b, work=work)
    problem.solve(1e-4, 1e-8)
    before = work.counts.lanczos_steps
    close(problem.solve(1e-1, 1e-8)[0], cubic_minimiser(g, b, 1e-1), 1e-6)
    assert work.counts.lanczos_steps == before
