"""Sparse copies of operators. The expected matrix is the one behind the operator."""

import dataclasses
import tracemalloc

import numpy as np
import pytest
import scipy.fft
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, splu

import sarc_mf
from asv_benchmarks.support import cases
from asv_benchmarks.support.reference import products_only
from sarc_mf import StateControlJacobian, gallery
from sarc_mf._evaluation.evaluator import BYTES_PER_ENTRY
from sarc_mf._linalg.operators.base import Operator
from sarc_mf._linalg.recovery import Recoverer
from sarc_mf._linalg.team import Work

from ..helpers import assembled, gallery_case, reformed, seeds, solved


def operator_of(matrix, left=None, right=None, dtype=float):
    """matrix + left rightᵀ, computed in this precision."""
    left, right = (np.zeros((size, 0)) if f is None else f for f, size in zip((left, right), matrix.shape, strict=True))
    matrix, left, right = (each.astype(dtype) for each in (matrix, left, right))

    def product(a, u, v):
        return lambda x: (a @ x.astype(dtype) + u @ (v.T @ x.astype(dtype))).astype(float)

    return Operator(matrix.shape, product(matrix, left, right), product(matrix.T, right, left))


class Copying:
    def __init__(self, symmetric=False, pattern=None):
        self.work = Work()
        self.copier = Recoverer(self.work, symmetric, pattern)

    def __call__(self, operator):
        """What stands for it, and the products that this took."""
        before = self.work.counts.recovery_products
        return self.copier.copy(operator, 1e8), self.work.counts.recovery_products - before


def jacobian_of(name, size):
    case = gallery_case(name, size)
    x = case.x0 + 0.1 * np.random.default_rng(0).random(case.x0.size)
    return scipy.sparse.csr_array(assembled(case.problem.jacobian(x)))


def scattered(rng, m, n, per_row):
    rows, columns = np.repeat(np.arange(m), per_row), rng.integers(n, size=m * per_row)
    values = rng.standard_normal(rows.size) * 10 ** rng.uniform(-3, 0, rows.size)
    return scipy.sparse.csr_array((values, (rows, columns)), shape=(m, n))


@given(seeds, st.integers(1, 9), st.integers(0, 3), st.integers(0, 3))
def test_any_sparse_matrix_is_recovered_exactly(seed, per_row, full_rows, full_columns):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(600, 1500, size=2)
    matrix = scipy.sparse.vstack([scattered(rng, m, n, per_row), rng.standard_normal((full_rows, n))])
    matrix = scipy.sparse.csr_array(scipy.sparse.hstack([matrix, rng.standard_normal((m + full_rows, full_columns))]))
    copy, products = Copying()(operator_of(matrix))
    assert (copy.matrix != matrix).nnz == 0
    assert products <= 60 + 25 * (per_row + full_rows + full_columns)


@pytest.mark.parametrize(("name", "most"), [("semilinear2d", 40), ("navier_stokes", 130), ("elasticity3d", 360)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_jacobians_of_pdes(name, most, dtype):
    matrix = jacobian_of(name, 60)
    copy, products = Copying()(operator_of(matrix, dtype=dtype))
    assert abs(copy.matrix - matrix.astype(dtype)).max() <= 1e-12 * abs(matrix).max()
    assert products <= most * (1 if dtype is np.float64 else 2)


@pytest.mark.parametrize("kind", ["transform", "solve", "half"])
def test_dense_operator_is_recognised_once(kind):
    symbol, solve = np.random.default_rng(0).random(2500), splu(jacobian_of("semilinear2d", 50)[:, :2500].tocsc()).solve
    product = {
        "transform": lambda v: scipy.fft.idct(symbol * scipy.fft.dct(v, norm="ortho"), norm="ortho"),
        "solve": solve,
        "half": lambda v: np.append(solve(v[:2500]), v[2500:]),
    }[kind]
    copying, given = Copying(), Operator((5000 if kind == "half" else 2500,) * 2, product, product)
    (first, products), (second, more) = copying(given), copying(given)
    assert first is second is given and products <= 40 and more == 0


def test_copy_is_refreshed_only_when_stale_and_gains_new_entries():
    rng, copying = np.random.default_rng(0), Copying()
    matrix = jacobian_of("semilinear2d", 50)
    first, _ = copying(operator_of(matrix))
    again, products = copying(operator_of(matrix))
    assert again.matrix is first.matrix and products == 1
    copy, products = copying(operator_of(2 * matrix))
    assert (copy.matrix != 2 * matrix).nnz == 0 and products <= 9
    grown = matrix + scattered(rng, *matrix.shape, 1)
    assert (copying(operator_of(grown))[0].matrix != grown).nnz == 0
    copy, products = copying(operator_of(matrix))
    assert (copy.matrix != matrix).nnz == 0 and products <= 20


@pytest.mark.parametrize("name", ["semilinear2d", "semilinear3d"])
def test_stated_memory_covers_the_search(name):
    matrix = jacobian_of(name, 150)
    given = operator_of(matrix)
    Copying()(given)
    tracemalloc.start()
    Copying()(given)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 12 * matrix.nnz < peak <= BYTES_PER_ENTRY * matrix.nnz


@pytest.mark.parametrize(
    "name", ["semilinear2d", "convection", "bounded_control", "bounded_state", "inverse_diffusion", "navier_stokes"]
)
def test_bare_operators_take_the_path_of_matrices(name):
    case, calls = gallery_case(name, 48), []

    def watched(matrix):
        given = products_only(matrix)
        products = (lambda v, f=f: (calls.append(1), f(v))[1] for f in (given.matvec, given.rmatvec))
        return LinearOperator(matrix.shape, *products, dtype=float)

    plain = solved(reformed(case.problem, assembled, lambda h: h), case.x0)
    result = sarc_mf.solve(reformed(case.problem, lambda j: watched(assembled(j)), watched), case.x0, tol=1e-8)
    counts = result.counts
    assert result.success and result.fun == pytest.approx(plain.fun, rel=1e-7)
    assert result.history[-1].projector == plain.history[-1].projector and result.nit <= plain.nit + 2
    assert 0 < counts.recovery_products < len(calls) == counts.jacobian_products + counts.hessian_products < 600


def test_small_operator_is_copied_from_fewer_products_than_it_has_columns():
    case = gallery.semilinear2d(10)
    copied, plain = (solved(cases.as_operators(case.problem), case.x0, recover_sparsity=each) for each in (True, False))
    assert copied.counts.recovery_products < case.x0.size / 2
    assert copied.counts.jacobian_products < plain.counts.jacobian_products / 10


def test_success_rests_on_the_users_products(monkeypatch):
    """Copies that are 1% off still give useful steps, but would give a wrong residual."""
    case, copy = gallery.semilinear2d(30), Recoverer.copy
    monkeypatch.setattr(Recoverer, "copy", lambda *arguments: type(made := copy(*arguments))(1.01 * made.matrix))
    assert solved(cases.as_operators(case.problem), case.x0).counts.sparse_copies


@pytest.mark.parametrize("options", [{"recover_sparsity": False}, {"recovery_memory": 10_000}])
def test_recovery_can_be_forbidden_or_capped(options):
    case = gallery.semilinear2d(16)
    result = solved(cases.as_operators(case.problem), case.x0, **options)
    assert result.counts.sparse_copies == 0 and result.history[-1].projector == "iterative"
    assert result.counts.recovery_products <= 20 * ("recovery_memory" in options)


def test_well_conditioned_operator_is_left_alone():
    rng = np.random.default_rng(0)
    matrix = scipy.sparse.eye_array(1000, 2000) + 0.2 * scattered(rng, 1000, 2000, 4)
    target = rng.random(2000)
    problem = sarc_mf.Problem(
        lambda x: np.sum((x - target) ** 2) / 2, lambda x: x - target, matrix.dot, lambda x: products_only(matrix)
    )
    assert solved(problem, np.zeros(2000)).counts.recovery_products == 0


@pytest.mark.parametrize("blocks", [False, True])
@pytest.mark.parametrize("complete", [False, True])
def test_known_pattern_spares_the_wait_and_the_search(blocks, complete):
    case = gallery.semilinear2d(48)
    form = (lambda j: StateControlJacobian(*map(products_only, (j.state, j.control)))) if blocks else None
    problem = reformed(case.problem, form) if form else cases.as_operators(case.problem)
    pattern = assembled(case.problem.jacobian(case.x0))
    patterns = {"jacobian_sparsity": pattern if complete else scipy.sparse.triu(pattern)}
    result = solved(dataclasses.replace(problem, hessian_sparsity=np.eye(4608, dtype=bool), **patterns), case.x0)
    assert {row.projector for row in result.history} == {"matching"}
    if complete:
        assert result.counts.recovery_products < solved(problem, case.x0).counts.recovery_products - 15


def test_bad_pattern_is_named():
    case = gallery.semilinear2d(4)
    with pytest.raises(ValueError, match=r"jacobian_sparsity has shape \(3, 3\); expected \(16, 32\)"):
        sarc_mf.solve(dataclasses.replace(case.problem, jacobian_sparsity=np.eye(3)), case.x0)
    with pytest.raises(TypeError, match="hessian_sparsity is not a matrix"):
        dataclasses.replace(case.problem, hessian_sparsity="banded")


def test_low_rank_term_without_a_state_block():
    rng, matrix = np.random.default_rng(0), jacobian_of("semilinear2d", 24)
    left, right, target = rng.random((576, 2)) / 50, rng.random((1152, 2)) / 50, rng.random(1152)
    given, dense = operator_of(matrix, left, right), matrix.toarray() + left @ right.T
    jacobian = LinearOperator(given.shape, given.apply, given.adjoint, dtype=float)
    problem = sarc_mf.Problem(
        lambda x: np.sum((x - target) ** 2) / 2, lambda x: x - target, given.apply, lambda x: jacobian
    )
    result = solved(problem, np.zeros(1152))
    assert abs(result.x - target + np.linalg.lstsq(dense, dense @ target, rcond=None)[0]).max() < 1e-6


def test_operator_that_becomes_dense():
    """At y = 0 the term ½ F(y²) has no derivative."""
    case = gallery.semilinear2d(16)
    p, solve = case.problem, splu(case.problem.jacobian(case.x0).state.tocsc()).solve

    def jacobian(x):
        matrix, y = assembled(p.jacobian(x)), 1e-6 * x[:256]
        products = lambda v: matrix @ v + solve(y * v[:256]), lambda w: matrix.T @ w + np.pad(y * solve(w), (0, 256))
        return LinearOperator(matrix.shape, *products, dtype=float)

    def constraints(x):
        return p.constraints(x) + 5e-7 * solve(x[:256] ** 2)

    problem = dataclasses.replace(p, constraints=constraints, jacobian=jacobian, hessian=None)
    assert solved(problem, case.x0, tol=1e-6).counts.sparse_copies


def test_sparse_hessian_without_constraints_reaches_the_kkt_solvers():
    matrix = jacobian_of("semilinear2d", 64)[:, :4096]
    problem = sarc_mf.Problem(
        lambda x: x @ (matrix @ x) / 2 - x.sum() / 400,
        lambda x: matrix @ x - 1 / 400,
        hessian=lambda x, lam: products_only(matrix),
        bounds=(None, 0.3),
    )
    result = sarc_mf.solve(problem, np.zeros(4096))
    assert result.success and result.history[-1].projector.startswith("KKT") and result.counts.hessian_products < 250


@pytest.mark.sweep
def test_spectral_problem_loses_little_to_the_attempt():
    case = cases.build("spectral 24 operators")
    tried, untried = (solved(case.problem, case.x0, recover_sparsity=choice).counts for choice in (True, False))
    assert 0 < tried.recovery_products < 80 and tried.jacobian_products <= 1.1 * untried.jacobian_products
