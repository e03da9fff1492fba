"""The sparse LDLᵀ factorisation, against LAPACK."""

import numpy as np
import pyamg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sarc_mf._linalg.direct.analysis import Analysis
from sarc_mf._linalg.direct.ldl import SymmetricFactors, SymmetricPattern
from sarc_mf._linalg.kkt.factors import KKTSolver
from sarc_mf._linalg.kkt.system import Curvatures
from sarc_mf._linalg.team import Work

from ..helpers import seeds


def analysed(matrix, group=1):
    upper = scipy.sparse.coo_array(scipy.sparse.triu(matrix))
    rows, columns = (np.r_[each, : matrix.shape[0]] for each in (upper.row, upper.col))
    analysis = Analysis.of(rows, columns, np.arange(matrix.shape[0]) // group, Work())
    return SymmetricPattern.of(analysis, rows, columns), np.r_[upper.data, np.zeros(matrix.shape[0])]


@settings(max_examples=150)
@given(seeds, st.integers(1, 200), st.sampled_from([2, 5, 60]), st.sampled_from([0, 1e-9, 1]), st.integers(1, 3))
def test_inertia_and_solution(seed, size, entries, diagonal, group):
    """A zero or tiny diagonal forces 2 × 2 and delayed pivots, and 60 entries a row reach BLAS."""
    rng = np.random.default_rng(seed)
    dense = np.triu(rng.standard_normal((size, size)) * (rng.random((size, size)) < entries / size), 1)
    dense += dense.T + np.diag(diagonal * rng.standard_normal(size))
    factors, spectrum = (
        SymmetricFactors(*analysed(scipy.sparse.csr_array(dense), group), Work()),
        np.linalg.eigvalsh(dense),
    )
    if not dense.any(axis=0).all():
        assert factors.dependent.size > 0
    elif abs(spectrum).min() > 1e-6:
        assert (factors.dependent.size, factors.negative) == (0, np.count_nonzero(spectrum < 0))
        x = rng.standard_normal(size)
        assert_allclose(factors.solve(dense @ x), x, atol=1e-9 / abs(spectrum).min())


def test_full_row_adds_one_row_to_the_factor():
    band = scipy.sparse.csr_array(pyamg.gallery.poisson((5000,)))
    bordered = scipy.sparse.block_array(
        [[np.ones((1, 1)), np.ones((1, 5000))], [np.ones((5000, 1)), band]], format="csr"
    )
    assert analysed(bordered)[0].analysis.entries <= analysed(band)[0].analysis.entries + 2 * 5000


SCALES = Curvatures(np.ones(12), 1e-3, 1.0)


def dense(hessian, jacobian, scales):
    return KKTSolver(Work()).factorise(hessian.toarray(), jacobian.toarray(), scales)


@given(seeds, st.integers(0, 8), st.floats(-3, 3).map(lambda each: round(each, 20)), st.booleans())
def test_shift_makes_the_reduced_hessian_definite_and_is_zero_if_it_is(seed, m, centre, sparse):
    rng, factorise = np.random.default_rng(seed), KKTSolver(Work()).factorise if sparse else dense
    for density in (0.1, 0.3, 0.2):  # The pattern changes from one matrix to the next.
        noise, jacobian = (rng.standard_normal((k, 12)) * (rng.random((k, 12)) < density) for k in (12, m))
        hessian, jacobian = noise + noise.T + centre * np.eye(12), jacobian + 5 * np.eye(m, 12)
        system = factorise(scipy.sparse.csr_array(hessian), scipy.sparse.csr_array(jacobian), SCALES)
        basis, shift = (
            np.linalg.svd(np.r_[jacobian, np.zeros((1, 12))])[2][m:],
            np.zeros(12) if system.raised is None else system.raised,
        )
        least = np.linalg.eigvalsh(basis @ hessian @ basis.T)[0]
        shifted = np.linalg.eigvalsh(basis @ (hessian + np.diag(shift)) @ basis.T)[0]
        assert shifted > -1e-9
        assert not shift.any() or least < 1e-9
        if shifted > 1e-4:
            step, multipliers = np.split(system.solve(rhs := rng.standard_normal(12 + m), 1e-9), [12])
            assert_allclose(
                np.r_[hessian @ step + shift * step + multipliers @ jacobian, jacobian @ step], rhs, atol=1e-6
            )


@given(seeds, st.integers(1, 30), st.integers(0, 11), st.booleans(), st.booleans())
def test_jacobian_of_any_rank_gives_the_least_squares_step(seed, m, rank, sparse, is_consistent):
    """With H = I the step is NumPy's solution of least norm. Rows of one length are weighted alike."""
    rng, factorise = np.random.default_rng(seed), KKTSolver(Work()).factorise if sparse else dense
    jacobian = rng.choice([-1.0, 1.0], (rank + 1, 12))[rng.integers(rank + 1, size=m)]
    c = jacobian @ rng.standard_normal(12) if is_consistent else rng.standard_normal(m)
    system = factorise(scipy.sparse.eye_array(12, format="csr"), scipy.sparse.csr_array(jacobian), SCALES)
    step, multipliers = np.split(system.solve(np.r_[np.zeros(12), c], 1e-9), [12])
    assert system.full_rank == (np.linalg.matrix_rank(jacobian) == m)
    assert_allclose(step, np.linalg.lstsq(jacobian, c, rcond=1e-10)[0], atol=1e-6)
    assert_allclose(multipliers @ jacobian, -step, atol=1e-6)
    assert abs(multipliers).max() < 1e4


@settings(max_examples=80)
@given(seeds, st.integers(2, 150), st.integers(0, 150), st.sampled_from([0, 1e-14, 1e-9]), st.sampled_from([2, 6, 40]))
def test_factors_of_a_singular_matrix_stay_near_their_forecast(seed, n, m, size, entries):
    """The Hessian is zero or nearly so, and half of the rows are sums of others, or nearly so."""
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((m, n)) * (rng.random((m, n)) < entries / n)
    half = m // 2
    rows[:half] = (rows[m - half :] + rows[m - half :][::-1]) * (1 + size * rng.random((half, n)))
    whole = np.block([[size * np.diag(rng.standard_normal(n)), rows.T], [rows, np.zeros((m, m))]])
    pattern, data = analysed(scipy.sparse.csr_array(whole))
    factors = SymmetricFactors(pattern, data, Work())
    widths, pivots = np.vstack([piece.shapes for piece in factors.fronts.pieces]).T
    assert pivots.sum() == n + m
    assert np.sum(pivots * (2 * widths - pivots - 1) // 2) <= 4 * (pattern.analysis.entries + 16 * (n + m))
    assert np.all(widths <= 2 * pattern.analysis.widths + 16)
    assert factors.negative + factors.dependent.size <= n + m
