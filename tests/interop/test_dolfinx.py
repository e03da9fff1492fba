"""FEniCSx and pyadjoint, each in a process of its own. One rank is the reference for several."""

import functools
import importlib.util
import json

import numpy as np
import pytest

from ..driver.test_mpi import MPIEXEC, mpiexec

pytestmark = pytest.mark.skipif(
    not (MPIEXEC and any(map(importlib.util.find_spec, ("dolfinx", "dolfinx_solver")))), reason="FEniCSx is missing"
)


@functools.cache
def job(ranks, *arguments):
    finished = mpiexec(ranks, "tests/dolfinx_jobs.py", *arguments)
    assert finished.returncode == 0, finished.stderr
    return json.loads(finished.stdout.splitlines()[-1])


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_semilinear_control(ranks):
    """The gallery's differences give 0.63397 on a fine grid."""
    serial, answer = job(1, "control"), job(ranks, "control")
    assert answer["success"] and answer["was_zero"] and answer["path"] == "matching"
    assert serial["fun"] == pytest.approx(0.63397, abs=4e-4)
    assert answer["fun"] == pytest.approx(serial["fun"], abs=1e-8)
    assert 0 < answer["v_cycles"] <= 2 * serial["v_cycles"]
    assert answer["error"] < 1e-4


def test_control_example_prints_once():
    assert mpiexec(2, "examples/dolfinx_control.py", 16).stdout.count("converged") == 1


@pytest.mark.parametrize("ranks", [1, 2])
def test_inversion_finds_the_coefficient(ranks):
    answer = job(ranks, "inversion")
    assert answer["success"] and answer["error"] < 2e-3


@pytest.mark.parametrize("ranks", [1, 2])
def test_navier_stokes(ranks):
    answer = job(ranks, "navier_stokes")
    assert answer["success"] and answer["checked"] and answer["lid"] == pytest.approx(1)
    assert answer["fun"] == pytest.approx(job(1, "navier_stokes")["fun"], abs=1e-9)


@pytest.mark.parametrize("ranks", [1, 2])
def test_two_controls_with_bounds_and_a_budget(ranks):
    """The optimum's slope in the budget is minus its multiplier."""
    answer = job(ranks, "elasticity")
    assert answer["success"] and answer["ok"]
    assert [answer["fun"], answer["value"]] == pytest.approx([job(1, "elasticity")["fun"]] * 2, abs=1e-8)
    assert (answer["spent"], answer["hottest"]) == pytest.approx((0.4, 0.5), abs=1e-7)
    assert answer["dearer"] > 1.5 * answer["fun"]
    assert answer["slope"] == pytest.approx(-answer["price"], rel=1e-5)


def test_wrong_input_is_named():
    words = ["objective is not", "residual is not", "control is of type", "no form has", "bcs has", "bounds has"]
    assert all(message.startswith(word) for message, word in zip(job(1, "refusals"), words, strict=True))


@pytest.mark.skipif(not importlib.util.find_spec("dolfinx_adjoint"), reason="dolfinx-adjoint is missing")
def test_pyadjoint():
    """For a target that is an eigenfunction, with eigenvalue k, the control is k / (1 + βk²) times it."""
    coarse, fine, hidden, bounded = job(1, "pyadjoint")
    assert all(answer["success"] for answer in (coarse, fine, hidden, bounded))
    assert [fine["top"], hidden["top"]] == pytest.approx([2 * np.pi**2 / (1 + 4e-3 * np.pi**4)] * 2, rel=2e-3)
    assert max(fine["hessian_products"], hidden["hessian_products"] / 2) <= coarse["hessian_products"] + 5
    assert bounded["top"] == pytest.approx(10, abs=1e-5) and bounded["hessian"] == 0


@pytest.mark.skipif(not importlib.util.find_spec("dolfinx_adjoint"), reason="dolfinx-adjoint is missing")
def test_diverged_solve_on_a_tape_is_a_failed_point():
    """PETSc may raise, or only note it."""
    loud, silent = job(1, "diverging_tape")
    assert all(answer["success"] and answer["has_failed"] for answer in (loud, silent))
    assert loud["fun"] == pytest.approx(silent["fun"], rel=1e-6)
