"""Each example runs and gets a number right."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize

ROOT = Path(__file__).parent.parent


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_switch_from_scipy():
    """The links' slopes are in arithmetic progression, which fixes the tension by one equation."""
    loads = (np.arange(20) - 9.5) / 20
    tension = scipy.optimize.brentq(lambda t: np.mean(t / np.hypot(t, loads)) - 0.6, 0.01, 1)
    assert -example("switch_from_scipy")["result"].v[1][0] == pytest.approx(tension, rel=1e-7)


def test_unstructured_finite_elements():
    pytest.importorskip("skfem")
    solve = example("unstructured_finite_elements")["solve"]
    (coarse, *_, coarse_error), (fine, *_, fine_error) = solve(500), solve(8000)
    assert coarse.success
    assert fine.success
    assert fine.nit <= coarse.nit + 1
    assert fine_error < min(coarse_error / 8, 1e-3)


def test_ngsolve_operators():
    pytest.importorskip("ngsolve")
    names = example("ngsolve_operators")
    assert names["result"].success
    assert names["error"] < 2e-4


def test_time_stepper_with_adjoint():
    names = example("time_stepper_with_adjoint")
    assert names["report"].ok
    assert names["result"].success
    assert names["error"] < 1e-3


@pytest.mark.parametrize("name", ["derivatives_by_jax", "restart_from_checkpoint"])
def test_examples_that_solve_the_reference_problem(name):
    if "jax" in name:
        pytest.importorskip("jax")
    assert example(name)["result"].fun == pytest.approx(0.6334584753, rel=1e-9)


def test_gradient_through_a_solve():
    jax = pytest.importorskip("jax")
    with jax.enable_x64(True):
        try:
            loss = example("gradient_through_a_solve")["loss"]
        finally:
            jax.config.update("jax_enable_x64", False)
        slope, difference = float(jax.grad(loss)(-7.0)), float(loss(-6.999) - loss(-7.001))
    assert slope == pytest.approx(difference / 0.002, rel=1e-4)


def test_posterior_variance():
    names = example("posterior_variance")
    names["plt"].close(names["figure"])
    seen = names["observe"] @ np.linalg.solve(names["K"].toarray(), names["M"].toarray())
    assert names["variance"] == pytest.approx(np.diag(np.linalg.inv(seen.T @ seen + names["prior"])), rel=1e-3)


@pytest.mark.sweep
def test_four_d_var():
    names = example("four_d_var")
    assert names["result"].success
    assert 0.6 < np.std(names["scores"]) < 1.5


def test_black_box_design():
    """SLSQP is the peer, with each function scaled by hand."""
    names = example("black_box_design")
    problem, result = names["problem"], names["result"]
    limits = np.array(problem.constraint_bounds[1])
    rows = {"type": "ineq", "fun": lambda x: 1 - problem.constraints(x) / limits}
    peer = scipy.optimize.minimize(np.sum, 1.05 * result.x, method="SLSQP", constraints=rows, tol=1e-10)
    assert result.success
    assert result.x.sum() == pytest.approx(peer.fun, rel=1e-6)
