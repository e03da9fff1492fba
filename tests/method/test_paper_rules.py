"""`rules="paper"` follows the dense, literal Algorithm 1."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sarc_mf
from asv_benchmarks.support import testsets
from asv_benchmarks.support.reference import Reference

from ..dense_sarc import algorithm_1
from ..helpers import random_symmetric, seeds


def random_problem(seed, m, n):
    """A quartic with an indefinite quadratic part, under mildly quadratic constraints."""
    rng = np.random.default_rng(seed)
    q, linear, a, b = (
        random_symmetric(rng, n),
        rng.standard_normal(n),
        rng.standard_normal((m, n)),
        rng.standard_normal(m),
    )
    bends = 0.1 * np.array([random_symmetric(rng, n) for _ in range(m)])
    return Reference(
        "random",
        rng.standard_normal(n),
        lambda x: linear @ x + x @ q @ x / 2 + np.sum(x**4) / 4,
        lambda x: linear + q @ x + x**3,
        lambda x: a @ x - b + bends @ x @ x / 2,
        lambda x: a + bends @ x,
        lambda x, lam: q + np.diag(3 * x * x) - np.tensordot(lam, bends, 1),
    )


def assert_follows(reference, operators, limit):
    seen, problem = [], reference.problem(operators=operators)
    sarc_mf.solve(problem, reference.x0, tol=1e-4, rules="paper", inner_tol=1e-13, max_iter=limit, callback=seen.append)
    expected = list(algorithm_1(reference, 1e-4, limit))
    assert len(seen) == len(expected) > 0
    for result, (x, sigma, mu, accepted) in zip(seen, expected, strict=True):
        row = result.history[-1]
        assert row.accepted == accepted
        assert_allclose(result.x, x, rtol=1e-6, atol=1e-6)
        assert_allclose([row.sigma, row.penalty], [sigma, mu], rtol=1e-4, atol=1e-9)
    return seen[-1]


@given(seeds, st.integers(1, 3), st.integers(2, 5), st.booleans())
def test_random_problems(seed, m, k, operators):
    assert_follows(random_problem(seed, m, m + k), operators, 12)


@pytest.mark.parametrize("operators", [False, True])
@pytest.mark.parametrize("name", ["BT2", "BT6", "HS7", "HS26", "HS40", "HS77", "HS78", "MARATOS", "MWRIGHT"])
def test_whole_solves_from_the_papers_table(name, operators):
    assert assert_follows(testsets.load(name), operators, 200).success
