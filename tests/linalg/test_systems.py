"""Whole solves with systems of PDEs, finite elements, further rows and inverse problems."""

import dataclasses
import functools

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from skfem.models import laplace, mass

import sarc_mf
from asv_benchmarks.support.reference import products_only
from sarc_mf import Problem, StateControlJacobian, gallery

from ..helpers import assembled, lu_preconditioner, reformed, seeds, solved
from .test_reduced_hessian import projectors

csr, diagonal = scipy.sparse.csr_array, scipy.sparse.diags_array


def quadratic(state, control, hessian, desired, **settings):
    """min ½ (x − desired)ᵀ hessian (x − desired) subject to [state, control] x = 0, and its exact solution."""
    whole = scipy.sparse.hstack([state, control], format="csr")
    problem = Problem(
        lambda x: (x - desired) @ (hessian @ (x - desired)) / 2,
        lambda x: hessian @ (x - desired),
        whole.dot,
        lambda x: StateControlJacobian(state, control),
        lambda x, lam: hessian,
        **settings,
    )
    kkt = scipy.sparse.block_array([[hessian, whole.T], [whole, None]], format="csc")
    return problem, scipy.sparse.linalg.spsolve(kkt, np.r_[hessian @ desired, np.zeros(state.shape[0])])[: desired.size]


def lumped(matrix):
    return matrix.diagonal() * matrix.sum() / matrix.diagonal().sum()


@functools.cache
def finite_elements(element, dirichlet, control_element=None, beta=1e-8):
    size = 24 if element is skfem.ElementTriP2 else 48
    basis = skfem.Basis(skfem.MeshTri.init_tensor(*2 * [np.linspace(0, 1, size + 1)]), element(), intorder=4)
    controls, inside = basis.with_element((control_element or element)()), basis.complement_dofs(basis.get_dofs())
    stiffness, masses, source = (
        csr(each) for each in (laplace.assemble(basis), mass.assemble(basis), mass.assemble(controls, basis))
    )
    target, own = (
        np.exp(basis.doflocs[0]) * np.prod(np.sin(2 * np.pi * basis.doflocs), axis=0),
        csr(mass.assemble(controls)),
    )
    if dirichlet == "removed":
        stiffness, masses, source, target = (
            stiffness[inside][:, inside],
            masses[inside][:, inside],
            source[inside],
            target[inside],
        )
    else:
        keep = np.isin(np.arange(basis.N), inside) * 1.0
        stiffness, source = diagonal(keep) @ stiffness + diagonal(1 - keep), diagonal(keep) @ source
    hessian, metric = scipy.sparse.block_diag([masses, beta * own], format="csr"), np.r_[lumped(masses), lumped(own)]
    desired = np.r_[target, np.zeros(controls.N)]
    return quadratic(stiffness, -source, hessian, desired, metric=metric, multiplier_metric=lumped(masses))


@pytest.mark.parametrize("dirichlet", ["removed", "kept as rows"])
@pytest.mark.parametrize("element", [skfem.ElementTriP1, skfem.ElementTriP2])
@pytest.mark.parametrize("hessian", [csr, products_only])
def test_finite_elements_get_matching(element, dirichlet, hessian):
    """Without it they take over 100 Lanczos steps."""
    problem, exact = finite_elements(element, dirichlet)
    result = solved(reformed(problem, lambda j: j, hessian), np.zeros(exact.size), tol=1e-7)
    assert projectors(result) == {"matching"}
    assert result.counts.lanczos_steps <= 45
    assert result.fun == pytest.approx(problem.objective(exact), rel=1e-5)


@pytest.mark.parametrize(
    ("element", "control"), [(skfem.ElementTriP1, skfem.ElementTriP0), (skfem.ElementTriP2, skfem.ElementTriP1)]
)
def test_control_on_another_space(element, control):
    problem, exact = finite_elements(element, "removed", control)
    result = solved(problem, np.zeros(exact.size), tol=1e-8)
    assert result.counts.lanczos_steps <= 90
    assert result.fun == pytest.approx(problem.objective(exact), rel=1e-5)


def test_own_state_preconditioner_leaves_matching_on():
    case = gallery.semilinear2d(70, beta=1e-8)
    own = reformed(case.problem, lambda j: StateControlJacobian(j.state, j.control, lu_preconditioner(j.state)), csr)
    assert solved(own, case.x0).counts.lanczos_steps == solved(case.problem, case.x0).counts.lanczos_steps


@pytest.mark.parametrize("wavenumber", [8, 25])
@pytest.mark.parametrize("beta", [1e-3, 1e-8])
def test_helmholtz(wavenumber, beta):
    jacobian, cell = (case := gallery.semilinear2d(70)).problem.jacobian(case.x0), 1 / 71**2
    state, hessian = jacobian.state + wavenumber**2 * jacobian.control, diagonal(np.repeat([cell, beta * cell], 4900))
    desired = -case.problem.gradient(case.x0) / cell
    problem, exact = quadratic(state, jacobian.control, hessian, desired, metric=cell, multiplier_metric=cell)
    result = solved(problem, case.x0)
    assert result.fun == pytest.approx(problem.objective(exact), rel=1e-7)
    assert result.counts.lanczos_steps <= 60


def with_further_rows(
    problem, rows, levels, form=lambda j, rows: StateControlJacobian(j.state, j.control, further_rows=rows)
):
    count = len(rows)
    return dataclasses.replace(
        problem,
        constraints=lambda x: np.r_[problem.constraints(x), rows @ x - levels],
        jacobian=lambda x: form(problem.jacobian(x), rows),
        hessian=lambda x, lam: problem.hessian(x, lam[:-count]),
        multiplier_metric=np.r_[problem.multiplier_metric, np.ones(count)],
    )


def as_operators(j, rows):
    blocks = products_only(j.state), products_only(j.control), lu_preconditioner(j.state)
    return StateControlJacobian(*blocks, further_rows=products_only(rows))


def as_one_matrix(j, rows):
    return scipy.sparse.vstack([assembled(j), csr(rows)], format="csr")


@settings(max_examples=12)
@given(seeds, st.integers(1, 3), st.booleans(), st.booleans())
def test_further_rows_agree_with_a_factorisation_of_the_whole(seed, count, operators, inequalities):
    rng, case = np.random.default_rng(seed), gallery.semilinear2d(13, beta=1e-3)
    arguments = case.problem, case.problem.metric * (1 + rng.standard_normal((count, 338))), rng.standard_normal(count)
    problem = with_further_rows(*arguments, as_operators) if operators else with_further_rows(*arguments)
    whole = with_further_rows(*arguments, as_one_matrix)
    if inequalities:
        limits = np.r_[np.zeros(169), np.full(count, -np.inf)], 0.0
        problem, whole = (dataclasses.replace(each, constraint_bounds=limits) for each in (problem, whole))
    result, reference = (
        solved(problem, case.x0),
        solved(whole, case.x0, linear_solver="direct"),
    )
    assert projectors(result) <= {"matching", "state/control"}
    assert result.fun == pytest.approx(reference.fun, rel=1e-6)
    assert_allclose(result.multipliers[169:], reference.multipliers[169:], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "path"),
    [("semilinear2d", "matching"), ("bounded_control", "state/control"), ("bounded_state", "KKT multigrid")],
)
@pytest.mark.parametrize("plain", [False, True], ids=["declared", "found"])
def test_a_budget_keeps_the_path_of_the_problem_without_it(name, path, plain):
    case = gallery.CASES[name](99)
    arguments = case.problem, case.problem.metric[None] * np.repeat([0, 1], 99**2), 3.0
    problem = with_further_rows(*arguments, as_one_matrix) if plain else with_further_rows(*arguments)
    result = solved(problem, case.x0, tol=1e-7)
    assert projectors(result) == {path}
    assert result.x[99**2 :].sum() / 100**2 == pytest.approx(3, abs=1e-7)


def test_dependent_further_rows_fall_back():
    case = gallery.semilinear2d(12)
    rows = np.tile(case.problem.metric, (2, 1))
    twice, once = (solved(with_further_rows(case.problem, each, 1.0), case.x0) for each in (rows, rows[:1]))
    assert twice.fun == pytest.approx(once.fun, rel=1e-7)


def test_a_budget_out_of_reach_is_infeasible():
    case = gallery.bounded_control(16)
    problem = with_further_rows(case.problem, case.problem.metric[None] * np.repeat([0, 1], 256), 100.0)
    result = sarc_mf.solve(problem, case.x0, max_iter=25)
    assert result.status is sarc_mf.Status.INFEASIBLE
    assert result.constr_violation == pytest.approx(100 - 40 * 256 / 17**2, rel=1e-6)


def test_the_checker_names_a_wrong_adjoint_of_the_further_rows():
    case = gallery.semilinear2d(8)

    def form(j, rows):
        wrong = scipy.sparse.linalg.LinearOperator(rows.shape, rows.dot, lambda w: 2 * rows.T @ w)
        return StateControlJacobian(j.state, j.control, further_rows=wrong)

    problem = with_further_rows(case.problem, np.ones((1, 128)), 1.0, form)
    assert "further rows" in str(sarc_mf.check_derivatives(problem, case.x0))
    assert sarc_mf.solve(problem, case.x0).status is sarc_mf.Status.BAD_DERIVATIVES


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        ({"further_rows": np.ones((1, 2))}, "further_rows has shape .*expected 5 columns"),
        ({"near_null_space": np.ones((2, 3))}, "near_null_space has shape .*expected 3 rows"),
        ({"near_null_space": np.zeros(3)}, "near_null_space has a vector that is zero"),
    ],
)
def test_bad_blocks_are_refused(keywords, complaint):
    with pytest.raises(ValueError, match=complaint):
        StateControlJacobian(np.eye(3), np.ones((3, 2)), **keywords)


@pytest.mark.parametrize("plain", [False, True], ids=["blocks", "one matrix"])
def test_topology_optimisation(plain):
    """Without corrections that solve the state equation it takes about three times the iterations."""
    case = gallery.heat_sink(20)
    result = solved(reformed(case.problem, assembled, csr) if plain else case.problem, case.x0, tol=1e-6, max_iter=200)
    material = case.fields(result.x)[1]
    assert projectors(result) == {"state/control"}
    assert case.problem.constraints(result.x)[-1] == pytest.approx(0.4, abs=1e-5)
    assert np.mean((material < 0.05) | (material > 0.95)) > 0.8
    assert result.fun < case.problem.objective(case.x0) / 10


def test_saddle_point_is_found_in_a_plain_jacobian():
    case = gallery.navier_stokes(40, reynolds=20.0)
    result = solved(reformed(case.problem, assembled, csr), case.x0, tol=1e-6, linear_solver="iterative")
    assert projectors(result) == {"state/control"}
    assert result.fun == pytest.approx(solved(case.problem, case.x0).fun, rel=1e-4)


def test_regulariser_preconditions_without_being_told():
    """With only the lumped metric, Lanczos would take twice the steps on a mesh that is twice as fine."""
    coarse, fine = (solved(case.problem, case.x0, tol=1e-6).counts for case in map(gallery.resistivity, (32, 96)))
    assert fine.lanczos_steps <= min(1.4 * coarse.lanczos_steps, 80)


def test_gauss_newton_steps_save_iterations():
    """With the full Hessian from the start it takes over 16."""
    case = gallery.inverse_diffusion(32)
    assert solved(case.problem, case.x0).nit <= 10


@pytest.mark.parametrize("blocks", [True, False])
def test_harmful_preconditioner_is_named_in_the_advice(blocks):
    case = gallery.semilinear2d(16)
    problem = case.problem if blocks else reformed(case.problem, assembled)
    harmful = diagonal(10 ** np.random.default_rng(0).uniform(-2, 2, 256 if blocks else 512))
    result = solved(dataclasses.replace(problem, hessian_preconditioner=lambda x, lam: harmful), case.x0)
    assert "hessian_preconditioner" in result.advice


def test_long_runs_give_way_to_factors_of_the_whole():
    """Nothing matches a control on a line."""
    jacobian, cell = (case := gallery.semilinear2d(70)).problem.jacobian(case.x0), 1 / 71**2
    control, desired = jacobian.control[:, 1400:1470], np.random.default_rng(0).standard_normal(4970)
    problem, exact = quadratic(jacobian.state, control, diagonal(cell * np.repeat([1, 1e-14], [4900, 70])), desired)
    result = solved(dataclasses.replace(problem, metric=cell), np.zeros(4970), tol=1e-11)
    assert result.fun == pytest.approx(problem.objective(exact), rel=1e-7)
    assert result.history[-1].projector == "KKT factors"


def test_inexact_solves_do_not_pass_for_negative_curvature():
    """The beam's reduced Hessian has a condition number of 6e6."""
    case = gallery.elasticity3d(4)
    result = solved(case.problem, case.x0, tol=1e-6, linear_solver="iterative", max_iter=10)
    assert result.min_curvature > 0


def test_quadratic_programme_takes_one_tight_run():
    problem, exact = finite_elements(skfem.ElementTriP1, "removed", beta=1e-4)
    assert solved(problem, np.zeros(exact.size), tol=1e-9).nit <= 3


def test_curvature_search_ends_when_negative_curvature_is_ruled_out():
    case = gallery.burgers(40)
    searched, plain = (solved(case.problem, case.x0, check_curvature=choice).counts for choice in (True, False))
    assert 5 < searched.lanczos_steps - plain.lanczos_steps < 30
