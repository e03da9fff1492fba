"""The quadratic programme of a low-rank model, judged by its optimality conditions with dense matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sarc_mf._data.box import Box
from sarc_mf._linalg.space import Space
from sarc_mf._linalg.team import ALONE, Work
from sarc_mf._subproblems import programme
from sarc_mf._subproblems.low_rank import LowRankHessian, Rows


@pytest.mark.parametrize("active_set_steps", [12, 0])
@given(st.integers(0, 9999), st.integers(0, 5), st.integers(1, 4))
def test_optimality_conditions(active_set_steps, seed, terms, rows):
    rng, n = np.random.default_rng(seed), 12
    diagonal, vectors, border = rng.uniform(0.1, 10, n), rng.standard_normal((terms, n)), rng.standard_normal((rows, n))
    hessian = LowRankHessian(Space(n), diagonal, None, Rows(list(vectors), n, ALONE), np.eye(terms))
    inside, gradient = rng.standard_normal(n), 10 * rng.standard_normal(n)
    box, row_box = (
        Box(centre - rng.choice([0, 0.3, 1, np.inf], centre.size), centre + rng.choice([0.2, np.inf], centre.size))
        for centre in (inside, border @ inside)
    )
    with pytest.MonkeyPatch.context() as patch, np.errstate(all="ignore"):
        patch.setattr(programme, "_MOST_STEPS", active_set_steps)
        found = programme.Programme(hessian, gradient, box, border, row_box, Work()).solution(np.zeros(rows))
    slope = gradient + diagonal * found.step + vectors.T @ vectors @ found.step - found.multipliers @ border
    assert_allclose(box.clip(found.step - slope), found.step, atol=1e-5)
    assert_allclose(row_box.clip(border @ found.step - found.multipliers), border @ found.step, atol=1e-5)


@pytest.mark.parametrize("size", [50, 300_000])
@pytest.mark.parametrize("share", [1, 0.01])
def test_rows_act_as_their_matrix(size, share):
    rng = np.random.default_rng(0)
    vectors, factors = rng.standard_normal((5, size)), rng.random(size)
    rows, matrix = Rows(list(vectors), size, ALONE, 2, factors), np.vstack([vectors[:2] * factors, vectors[2:]])
    weights = rng.standard_normal(size) * (rng.random(size) < share)
    assert_allclose(rows.times(weights), matrix @ weights)
    assert_allclose(rows.gram(weights), matrix * weights @ matrix.T)
    assert_allclose(rows.combined(np.arange(5.0)), np.arange(5.0) @ matrix, atol=1e-12)
