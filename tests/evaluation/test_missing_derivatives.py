import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import sarc_mf
from asv_benchmarks.support import testsets
from asv_benchmarks.support.small_runs import ours, run
from sarc_mf import gallery
from sarc_mf._method.hessians import SymmetricRankOne

from ..helpers import random_spd, random_symmetric, seeds, solved
from ..linalg.test_projectors import space_of


@pytest.mark.parametrize(("approximation", "least"), [("differences", 75), ("sr1", 70)])
@pytest.mark.sweep
def test_papers_table_without_hessians(approximation, least):
    solver = ours(hessian=False, hessian_approximation=approximation)
    runs = [run(solver, testsets.load(name)) for name in testsets.paper_table()]
    assert sum(r.solved for r in runs) >= least
    assert not any(r.false_success for r in runs)


@pytest.mark.parametrize("name", ["semilinear2d", "inverse_diffusion", "burgers", "bounded_control"])
def test_differences_take_about_the_iterations_of_the_exact_hessian(name):
    case = gallery.CASES[name](24)
    exact, differenced = solved(case.problem, case.x0), solved(dataclasses.replace(case.problem, hessian=None), case.x0)
    assert differenced.fun == pytest.approx(exact.fun, rel=1e-6)
    assert differenced.nit <= exact.nit + 2


def test_sr1_in_the_metric_is_independent_of_the_mesh():
    cases = [gallery.semilinear2d(size, beta=1e-2) for size in (16, 64)]
    options = {"hessian_approximation": "sr1", "check_curvature": False}
    coarse, fine = (solved(dataclasses.replace(c.problem, hessian=None), c.x0, 1e-6, **options) for c in cases)
    assert fine.nit <= 1.5 * coarse.nit
    assert fine.counts.gradient <= fine.nit + 1


@given(seeds)
def test_sr1_recovers_a_quadratic(seed):
    rng = np.random.default_rng(seed)
    hessian, sr1 = random_symmetric(rng, 5), SymmetricRankOne(SimpleNamespace(space=space_of(random_spd(rng, 5))))
    for step in np.linalg.qr(rng.standard_normal((5, 5)))[0]:
        sr1 = sr1.updated(step, hessian @ step)
    assert_allclose([sr1.operator(None, 1.0).apply(unit) for unit in np.eye(5)], hessian, atol=1e-6)


@pytest.mark.parametrize("name", ["HS6", "HS39", "HS77", "BT2", "HS71"])
def test_no_derivatives_at_all(name):
    r = testsets.load(name)
    problem = sarc_mf.Problem(r.f, constraints=r.c, bounds=r.bounds, constraint_bounds=r.constraint_bounds)
    result = sarc_mf.solve(problem, r.x0)
    assert result.success
    assert max(r.residuals(result.x)) <= 1e-6


def test_approximation_beside_a_hessian_is_refused():
    case = gallery.semilinear2d(4)
    with pytest.raises(ValueError, match="only one of them"):
        sarc_mf.solve(case.problem, case.x0, hessian_approximation="sr1")
