"""Problems whose KKT matrix is solved with. Optima are the published ones, or closed forms."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import sarc_mf
from asv_benchmarks.support import cases, published, testsets
from sarc_mf import Problem, Status, gallery
from sarc_mf._linalg.direct.analysis import Analysis

from ..helpers import assembled, reformed, solved
from ..method.test_bounds import guarded


def maurer_mittelmann(size, **settings):
    case = gallery.maurer_mittelmann(size, **settings)
    return reformed(case.problem, assembled, lambda h: h), case.x0


def projectors(result):
    return {row.projector for row in result.history}


@pytest.mark.parametrize("plain", [False, True], ids=["as given", "plain"])
@pytest.mark.parametrize(
    ("label", "optimum", "iterations", "path"),
    [  # The iterations are Ipopt's.
        ("maurer_mittelmann 99", 0.0621615, 16, "KKT multigrid"),
        ("dirichlet_control 99", 0.1965252, 16, "KKT multigrid"),
        ("dirichlet_control 99 alpha=0", 0.0966951, 16, "KKT multigrid"),
        ("torsion 50", -0.418087, 17, "KKT factors"),
        ("heated_rod 100", 0.00051386, 39, "KKT factors"),
        ("catalyst_mixing 3200", -0.0480557, 21 + 3, "KKT factors"),  # Three more leave a saddle on the singular arc.
        ("rocket 3200", -1.012837, 36, "KKT factors"),
        ("cam_shape 800", -4.274274, 61, "KKT factors"),
        ("chained_rosenbrock 5000", 6.232459, 6, "KKT factors"),
    ],
)
def test_published_optimum_in_no_more_iterations_than_ipopt(label, optimum, iterations, path, plain):
    problem, x0 = published.build(label)
    if plain:
        one_matrix = problem.jacobian and (lambda x, given=problem.jacobian: cases.merged(given(x)))
        problem = dataclasses.replace(problem, jacobian=one_matrix, metric=None, multiplier_metric=None)
    result = sarc_mf.solve(guarded(problem) if problem.bounds else problem, x0)
    assert result.success
    assert result.fun == pytest.approx(optimum, rel=5e-6)
    assert result.nit <= iterations
    assert projectors(result) == {path}
    assert result.counts.lanczos_steps <= 2 * result.nit  # Steps need none, and the checks few.


@pytest.mark.parametrize("name", sorted({label.split()[0] for label in published.LABELS}))
def test_benchmarks_derivatives(name):
    assert sarc_mf.check_derivatives(*getattr(published, name)(6)).ok


def test_banded_jacobian_with_a_full_row_and_column_needs_few_more_entries(monkeypatch):
    entries, analyse = [], Analysis.of
    monkeypatch.setattr(Analysis, "of", lambda *given: entries.append(found := analyse(*given)) or found)
    band = scipy.sparse.diags_array([1.0, -0.5], offsets=[0, 2], shape=(4998, 5000), format="csr")
    for rows in (
        band,
        scipy.sparse.block_array([[band, np.ones((4998, 1))], [np.ones((1, 5000)), None]], format="csr"),
    ):
        identity = scipy.sparse.eye_array(rows.shape[1])
        functions = lambda x: np.sum((x - 1) ** 2) / 2, lambda x: x - 1, rows.dot, lambda x, j=rows: j
        solved(Problem(*functions, lambda x, lam, h=identity: h, bounds=(-2, 2)), np.zeros(rows.shape[1]))
    assert len(entries) == 2
    assert entries[1].entries <= 2 * entries[0].entries


@pytest.mark.parametrize(
    ("name", "optimum", "budget"),
    [("ANTWERP", 3245.241, 400), ("POLAK2", np.exp(4), 80), ("SINROSNB", 0, 400), ("TRO3X3", 9, 100)],
)
@pytest.mark.parametrize("tol", [1e-5, None])
def test_hard_small_problem_with_limits(name, optimum, budget, tol):
    reference = testsets.load(name)
    result = sarc_mf.solve(reference.watched().problem(), reference.x0, tol=tol, max_iter=budget)
    assert result.success
    assert result.fun == pytest.approx(optimum, rel=1e-5, abs=1e-5)
    # The search for digits in a flat minimum may go on until rounding defeats the factors.
    solved_there = (each for each in result.history if max(each.optimality, each.constr_violation) <= 1e-9)
    assert next(solved_there, result.history[-1]).projector == "dense KKT factors"


def test_small_infeasible_problem_gets_a_verdict():
    """Ipopt ends at the same violation."""
    reference = testsets.load("MANNE")
    result = sarc_mf.solve(reference.watched().problem(), reference.x0, max_iter=100)
    assert result.status is Status.INFEASIBLE
    assert result.constr_violation == pytest.approx(0.033007, rel=1e-4)


def chain(size, objective, repeated=False):
    """Σ objective(xᵢ), with the variables equal in pairs. `objective` gives a value and two derivatives."""
    rows = scipy.sparse.kron(scipy.sparse.eye_array(size // 2), [[1.0, -1.0]], "csr")
    rows = scipy.sparse.vstack([rows, 3 * rows[:7]], "csr") if repeated else rows
    return Problem(
        lambda x: objective(x)[0].sum(),
        lambda x: objective(x)[1],
        rows.dot,
        lambda x: rows,
        lambda x, lam: scipy.sparse.diags_array(objective(x)[2]),
    )


def wells(x):
    return (x * x - 1) ** 2 / 4, x**3 - x, 3 * x * x - 1


@pytest.mark.parametrize("bounds", [None, (-2, 2)])
def test_maximum_is_left(bounds):
    result = solved(dataclasses.replace(chain(2800, wells), bounds=bounds), np.zeros(2800))
    assert_allclose(abs(result.x), 1, atol=1e-6)
    assert result.history[0].projector == "KKT factors"


def test_start_at_the_solution_needs_no_step():
    problem = chain(2800, lambda x: ((x - np.arange(2800) % 2) ** 2 / 2, x - np.arange(2800) % 2, x**0))
    result = solved(problem, np.full(2800, 0.5))
    assert (result.nit, projectors(result)) == (0, {"KKT factors"})


@pytest.mark.parametrize("bounds", [None, (1.5, 3)])
def test_repeated_constraints_keep_small_multipliers(bounds):
    result = solved(dataclasses.replace(chain(2800, wells, repeated=True), bounds=bounds), np.linspace(1.6, 2, 2800))
    assert_allclose(result.x, 1.5 if bounds else 1, atol=1e-6)
    assert abs(result.multipliers).max() < 10


def test_full_row_and_fixed_variables():
    """The nearest point to t with Σx = 0 and x ≥ −1 is max(t − λ, −1)."""
    target, identity = np.random.default_rng(0).standard_normal(5000), scipy.sparse.eye_array(5000)
    lower, upper = np.r_[np.zeros(10), np.full(4990, -1.0)], np.r_[np.zeros(10), np.full(4990, np.inf)]
    functions = (
        lambda x: np.sum((x - target) ** 2) / 2,
        lambda x: x - target,
        lambda x: x.sum(keepdims=True),
        lambda x: np.ones((1, 5000)),
    )
    result = solved(guarded(Problem(*functions, lambda x, lam: identity, bounds=(lower, upper))), np.zeros(5000))
    assert_allclose(result.x, np.clip(target + result.multipliers, lower, upper), atol=1e-7)
    assert projectors(result) == {"KKT factors"}


def test_unbounded_objective():
    problem = dataclasses.replace(chain(600, lambda x: (-x, -(x**0), 0 * x)), bounds=(0, None))
    assert sarc_mf.solve(problem, np.ones(600)).status is Status.UNBOUNDED


def test_wrong_gradient_is_no_success():
    problem, x0 = published.dirichlet_control(20)
    wrong = dataclasses.replace(problem, gradient=lambda x: problem.gradient(x) * np.repeat([1, 2], [400, 80]))
    assert sarc_mf.solve(wrong, x0).status is Status.BAD_DERIVATIVES


def test_unreachable_tolerance_ends_at_the_solution():
    problem, x0 = published.dirichlet_control(15)
    result = sarc_mf.solve(problem, x0, tol=1e-30)
    assert result.status is Status.STALLED
    assert result.fun == pytest.approx(solved(problem, x0).fun, rel=1e-8)


def test_warm_start_and_checkpoints(tmp_path):
    problem, x0 = maurer_mittelmann(20)
    whole, nearby = solved(problem, x0), maurer_mittelmann(20, beta=1.05e-3)[0]
    assert solved(nearby, whole).nit < solved(nearby, x0).nit
    for limit in range(whole.nit + 3):
        resumed = sarc_mf.solve(problem, x0, tol=1e-8, checkpoint=tmp_path / "solve.npz", resume=True, max_iter=limit)
    assert (resumed.success, resumed.nit) == (True, whole.nit)
    assert_allclose(resumed.x, whole.x, atol=1e-7)
