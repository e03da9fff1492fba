"""Multigrid on the KKT matrix, against sparse LU and against the direct path."""

import dataclasses

import numpy as np
import pyamg
import pytest
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sarc_mf
from asv_benchmarks.support import published
from sarc_mf import StateControlJacobian, gallery
from sarc_mf._linalg.kkt.multigrid import KKTMultigridSolver
from sarc_mf._linalg.kkt.system import Curvatures
from sarc_mf._linalg.multigrid import pairs
from sarc_mf._linalg.operators.base import BlockOperator, MatrixOperator, Split
from sarc_mf._linalg.space import Space
from sarc_mf._linalg.team import Work

from ..helpers import assembled, products_only, reformed, seeds, solved
from .test_sparse_problems import projectors


@settings(max_examples=25)
@given(seeds, st.sampled_from([0, 1, 40]), st.sampled_from([1, 7, 30]), st.sampled_from([1, -1]))
def test_solution_with_any_active_set(seed, active_states, spacing, sign):
    """Half of the controls are at a bound, and a few states."""
    rng, m, work = np.random.default_rng(seed), 900, Work()
    state = sign * scipy.sparse.csr_array(pyamg.gallery.poisson((30, 30)))
    control = scipy.sparse.csr_array(scipy.sparse.eye_array(m, format="csc")[:, ::spacing] / m)
    k = control.shape[1]
    barrier = np.r_[np.zeros(m), 1e6 * (np.arange(k) < k / 2)]
    barrier[rng.choice(m, active_states, replace=False)] = 10 ** rng.uniform(2, 8, active_states)
    hessian = scipy.sparse.diags_array(np.repeat([1, 1e-3], [m, k]) / m + barrier, format="csr")
    blocks = BlockOperator(MatrixOperator(state), MatrixOperator(control), Split(slice(0, m), slice(m, None)))
    scales = Curvatures(1 / m + barrier, 1e-12, 1.0, barrier)
    whole = scipy.sparse.block_array([[hessian, blocks.assembled().T], [blocks.assembled(), None]], format="csc")
    rhs = np.r_[1 + rng.random(m + k), np.zeros(m)] / m
    found = KKTMultigridSolver(Space(m), work).system(MatrixOperator(hessian), blocks, scales).solve(rhs, 1e-9)
    exact = scipy.sparse.linalg.spsolve(whole, rhs)
    assert_allclose(found[: m + k], exact[: m + k], atol=1e-4 * abs(exact[: m + k]).max())
    assert work.counts.v_cycles <= 35


@pytest.mark.parametrize(
    "label",
    ["dirichlet_control 50", "dirichlet_control 12 dimension=3", "maurer_mittelmann 40 beta=1e-5", "torsion 40"],
)
def test_both_paths_can_be_forced_and_agree(label, capsys):
    problem, x0 = published.build(label)
    direct, iterative = (
        sarc_mf.solve(problem, x0, linear_solver=each, verbose=True) for each in ("direct", "iterative")
    )
    assert (direct.success, projectors(direct), direct.counts.v_cycles) == (True, {"KKT factors"}, 0)
    assert (iterative.success, projectors(iterative), iterative.counts.factorisations) == (True, {"KKT multigrid"}, 0)
    assert iterative.fun == pytest.approx(direct.fun, rel=1e-7)
    assert iterative.counts.v_cycles <= 15 * iterative.nit
    printed = capsys.readouterr().out
    assert printed.count("KKT factors (direct), as linear_solver is 'direct'") == 1
    assert printed.count("KKT multigrid (iterative), as linear_solver is 'iterative'") == 1


@pytest.mark.parametrize("name", ["semilinear2d", "bounded_control", "inverse_diffusion"])
@pytest.mark.parametrize("size", [6, 24])
def test_forced_paths_on_the_gallery(name, size):
    case = gallery.CASES[name](size, beta=1e-2)
    direct, iterative = (solved(case.problem, case.x0, 1e-7, linear_solver=each) for each in ("direct", "iterative"))
    assert projectors(direct) <= {"KKT factors", "dense KKT factors", "factorised"}
    assert iterative.counts.factorisations == 0
    assert iterative.fun == pytest.approx(direct.fun, rel=1e-6)


def test_bad_choices_are_refused():
    case = gallery.semilinear2d(6)
    with pytest.raises(ValueError, match="linear_solver is 'lu'; expected one of"):
        sarc_mf.solve(case.problem, case.x0, linear_solver="lu")
    with pytest.raises(ValueError, match="jacobian given by products"):
        sarc_mf.solve(reformed(case.problem, lambda j: products_only(assembled(j))), case.x0, linear_solver="direct")


def test_factors_take_over_where_multigrid_breaks_down(monkeypatch, capsys):
    """It does so if no node is kept, and all levels are used."""
    problem, x0 = published.maurer_mittelmann(60)
    assert projectors(whole := solved(problem, x0)) == {"KKT multigrid"}
    monkeypatch.setattr(pairs, "_STIFF", np.inf)
    monkeypatch.setattr(pairs, "_FEWEST_NODES", 0)
    result = solved(problem, x0, verbose=True)
    assert [result.history[k].projector for k in (0, -1)] == ["KKT multigrid", "KKT factors"]
    assert result.fun == pytest.approx(whole.fun, rel=1e-9)
    assert "as the KKT multigrid path has failed" in capsys.readouterr().out


def test_control_that_acts_everywhere_and_a_consistent_mass():
    """One more control, which is a constant source, and a Hessian whose diagonal is not dominant."""
    size, m = 40, 1600
    line = scipy.sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(size, size)) / (6 * size)
    mass, state = scipy.sparse.kron(line, line), scipy.sparse.csr_array(pyamg.gallery.poisson((size, size)))
    hessian = scipy.sparse.block_diag([mass, 1e-3 * mass, [[1e-3]]], format="csr")
    control, desired = (
        -scipy.sparse.hstack([mass, np.full((m, 1), 1 / m)], format="csr"),
        np.r_[np.ones(m), np.zeros(m + 1)],
    )
    problem = sarc_mf.Problem(
        lambda x: (x - desired) @ (hessian @ (x - desired)) / 2,
        lambda x: hessian @ (x - desired),
        lambda x: state @ x[:m] + control @ x[m:],
        lambda x: StateControlJacobian(state, control),
        lambda x, lam: hessian,
        bounds=(-1, np.repeat([0.7, 9], [m, m + 1])),
        metric=np.r_[np.full(2 * m, 1 / m), 1],
        multiplier_metric=1 / m,
    )
    direct, iterative = (solved(problem, np.zeros(2 * m + 1), linear_solver=each) for each in ("direct", "iterative"))
    assert projectors(iterative) == {"KKT multigrid"}
    assert_allclose(iterative.x, direct.x, atol=1e-4)


def test_nonconvex_problem_ends_at_a_minimum():
    """The reduced Hessian is formed from the controls that are free, with the active states held fixed."""
    problem, x0 = published.nonconvex_control(8)
    result = solved(problem, x0, 1e-6, linear_solver="iterative")
    held = np.eye(x0.size)[abs(result.bound_multipliers) > 1e-7]
    basis = scipy.linalg.null_space(np.r_[assembled(problem.jacobian(result.x)).toarray(), held])
    hessian = problem.hessian(result.x, result.multipliers)
    assert scipy.linalg.eigvalsh(basis.T @ hessian @ basis, basis.T * problem.metric @ basis)[0] > -1e-4
    assert projectors(result) == {"KKT multigrid"}


def test_saddle_that_only_off_diagonal_entries_make_is_left():
    """Allen-Cahn's energy has a saddle at zero, where its Hessian is K − 40 M."""
    m, stiffness = 1600, scipy.sparse.csr_array(pyamg.gallery.poisson((40, 40)))
    problem = sarc_mf.Problem(
        lambda v: v @ (stiffness @ v) / 2 + 10 * np.mean((v * v - 1) ** 2),
        lambda v: stiffness @ v + 40 * (v**3 - v) / m,
        hessian=lambda v, lam: stiffness + scipy.sparse.diags_array(40 * (3 * v * v - 1) / m),
        bounds=(-0.8, 0.8),
        metric=1 / m,
    )
    direct, iterative = (sarc_mf.solve(problem, np.zeros(m), linear_solver=each) for each in ("direct", "iterative"))
    assert direct.fun < 9
    assert iterative.success
    assert iterative.fun == pytest.approx(direct.fun, rel=1e-7)


@pytest.mark.parametrize("name", ["dirichlet_control", "maurer_mittelmann", "torsion"])
def test_sixteen_times_the_variables(name):
    coarse, fine = (sarc_mf.solve(*published.build(f"{name} {size}")) for size in (49, 199))
    assert fine.success
    assert fine.nit <= 1.5 * coarse.nit
    assert fine.counts.factorisations == 0


def test_pde_that_cannot_be_met_within_its_bounds():
    """With u ≥ 4 the state must pass 0.185. The least violation is the same on every mesh."""
    results = []
    for size in (12, 60):
        problem, x0 = published.maurer_mittelmann(size)
        bounds = np.repeat([-np.inf, 4], size * size), problem.bounds[1]
        results.append(sarc_mf.solve(dataclasses.replace(problem, bounds=bounds), x0, max_iter=60))
    assert [result.status.name for result in results] == ["INFEASIBLE"] * 2
    assert results[1].constr_violation == pytest.approx(results[0].constr_violation, rel=0.03)
    assert results[1].counts.jacobian <= 100
