"""The paper's table and further CUTEst problems, judged by an independent KKT test."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from asv_benchmarks.support import s2mpj, testsets, vectorised
from asv_benchmarks.support.formulas import from_formulas
from asv_benchmarks.support.reference import dense
from asv_benchmarks.support.small_runs import ours, run, trust_constr


def assert_same_functions(found, expected):
    rng = np.random.default_rng(0)
    x = expected.x0 + 0.1 * rng.random(expected.x0.size)
    lam = rng.standard_normal(expected.c(x).size)
    assert_allclose(found.x0, expected.x0)
    for name, arguments in [("f", [x]), ("g", [x]), ("c", [x]), ("jacobian", [x]), ("hessian", [x, lam])]:
        assert_allclose(*(dense(getattr(r, name)(*arguments)) for r in (found, expected)), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("name", ["ARGTRIG", "ARTIF", "BROYDN3D"])
def test_vectorised_problems_are_those_of_s2mpj(name):
    size = 110 if name == "ARTIF" else 12  # ARTIF's frequencies wrap around at 100.
    assert_same_functions(vectorised.LARGE[name](size), s2mpj.load(name, size))


def test_bdvalue_is_its_formula():
    t, x = np.arange(1, 5) / 5, ["0", "x1", "x2", "x3", "x4", "0"]
    rows = [f"2*{x[i]} - {x[i - 1]} - {x[i + 1]} + ({x[i]} + {i}/5 + 1)**3/50" for i in range(1, 5)]
    assert_same_functions(vectorised.bdvalue(4), from_formulas("BDVALUE", "0", rows, t * (t - 1)))


@pytest.mark.parametrize(
    "name", ["BT3", "HS56", "HS71", "HS118", "LUKVLE2", "ORTHREGC", "STREGNE", "SSBRYBNDNE", "GULFNE"]
)
def test_assembly_agrees_with_s2mpjs_own(name):
    original, reference, rng = s2mpj.original(name), s2mpj.load(name), np.random.default_rng(0)
    x, lam = reference.x0 + 0.1 * rng.random(original.n), rng.standard_normal(original.m)
    value, slope, curvature = original.LgHxy(x, -lam)
    assert reference.f(x) - lam @ reference.c(x) == pytest.approx(value)
    assert_allclose(reference.g(x) - lam @ reference.jacobian(x), slope.ravel(), atol=1e-9)
    assert_allclose(reference.hessian(x, lam), curvature.toarray(), atol=1e-9)


@pytest.mark.parametrize(("operators", "budget"), [(False, 650), pytest.param(True, 650, marks=pytest.mark.sweep)])
def test_papers_table(operators, budget):
    table = testsets.paper_table()
    runs = {name: run(ours(operators=operators), testsets.load(name)) for name in table}
    assert [name for name, r in runs.items() if not (r.solved and r.status == "converged")] == []
    assert len(runs) == 75
    assert sum(r.trial_points for r in runs.values()) <= budget
    worse = [name for name, r in runs.items() if r.objective > table[name].objective + 1e-4 * max(1, abs(r.objective))]
    assert len(worse) <= 2, worse


@pytest.mark.parametrize("operators", [False, True])
@pytest.mark.sweep
def test_further_cutest_problems(operators):
    runs = {name: run(ours(operators=operators), testsets.load(name)) for name in testsets.further_cutest()}
    assert len(runs) == 71
    assert sum(r.solved for r in runs.values()) >= 44
    assert not any(r.false_success for r in runs.values())
    overdetermined = [name for name in runs if (r := testsets.load(name)).c(r.x0).size > r.x0.size]
    assert sum(runs[name].status not in ("converged", "infeasible") for name in overdetermined) <= 1


@pytest.mark.sweep
def test_perturbed_starts_against_trust_constr():
    """Two starts each; `python -m asv_benchmarks.robustness` runs ten."""
    starts = [testsets.load(name).perturbed(seed) for name in testsets.small_table() for seed in range(2)]
    runs = [run(ours(), start) for start in starts]
    assert not any(r.false_success for r in runs)
    assert sum(r.solved for r in runs) >= sum(run(trust_constr, start).solved for start in starts)
