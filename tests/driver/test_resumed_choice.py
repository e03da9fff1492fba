"""A resumed solve keeps what the uninterrupted one had learned of its solvers and its scaling."""

import json

import numpy as np
import pytest

import sarc_mf
from asv_benchmarks.support import testsets
from sarc_mf import gallery
from sarc_mf._linalg.blocks import methods
from sarc_mf._linalg.team import SolveFailure

from ..helpers import assembled, products_only, random_spd, reformed


def operators():
    case = gallery.semilinear2d(40)
    return reformed(case.problem, lambda jacobian: products_only(assembled(jacobian))), case.x0


def singular_state_block():
    reference = testsets.load("HS7")
    problem = reference.watched().problem()
    return reformed(problem, lambda j: sarc_mf.StateControlJacobian(j[:, :1], j[:, 1:]), lambda h: h), reference.x0


def ill_conditioned():
    matrix = random_spd(np.random.default_rng(0), 150, 1e6)
    functions = lambda x: x @ matrix @ x / 2 - 100 * x.sum() + np.sum(x**4), lambda x: matrix @ x - 100 + 4 * x**3
    return sarc_mf.Problem(*functions, hessian=lambda x, lam: matrix + np.diag(12 * x**2)), np.zeros(150)


SWITCHES = {
    "recovered": operators,
    "slow": ill_conditioned,
    "state_failures": singular_state_block,
}


def saved_state(path):
    with np.load(path) as stored:
        return json.loads(bytes(stored["header"]))["state"]


def in_pieces(problem, x0, path, count):
    """The result after a new process for each iteration, and the state that each has left."""
    states = []
    for limit in range(count + 1):
        sarc_mf.solve(problem, x0, checkpoint=path, resume=True, max_iter=limit)
        states.append(saved_state(path))
    return sarc_mf.solve(problem, x0, checkpoint=path, resume=True), states


@pytest.mark.parametrize("name", SWITCHES)
def test_solvers_follow_each_other_as_without_a_break(name, tmp_path):
    problem, x0 = SWITCHES[name]()
    whole = sarc_mf.solve(problem, x0)
    result, states = in_pieces(problem, x0, tmp_path / "solve.npz", whole.nit - 1)
    assert any(state[f"solver_{name}"] for state in states)
    assert result.success
    # Rounding decides the steps that no longer change f.
    rows = next(row.nit for row in whole.history if row.fun == pytest.approx(whole.fun, rel=1e-9))
    assert rows >= 2
    for broken, unbroken in zip(result.history[:rows], whole.history[:rows], strict=True):
        assert (broken.projector, broken.accepted) == (unbroken.projector, unbroken.accepted)
        assert broken.lanczos_steps <= unbroken.lanczos_steps + 2
    assert result.counts.preconditioner_products == whole.counts.preconditioner_products
    assert [row.time for row in result.history] == sorted(row.time for row in result.history)


def test_block_method_that_has_failed_is_not_tried_again(tmp_path, monkeypatch):
    tries, case = [], gallery.bounded_control(70)

    def fail(self, system):
        tries.append(self.name)
        raise SolveFailure("no hierarchy")

    monkeypatch.setattr(methods._Suited, "build", fail)
    result, states = in_pieces(case.problem, case.x0, tmp_path / "solve.npz", 2)
    assert result.success and tries.count("multigrid") == 1
    assert "state block: multigrid" in states[-1]["solver_dropped_block_methods"]


def test_rescaling_goes_on_as_without_a_break(tmp_path):
    """Near the start, the logarithm makes x look tiny."""
    problem = sarc_mf.Problem(
        lambda x: x[0] - np.log(x[0]), lambda x: 1 - 1 / x, hessian=lambda x, lam: np.diag(x**-2.0), bounds=(0, None)
    )
    whole = sarc_mf.solve(problem, [1e-14])
    result, states = in_pieces(problem, [1e-14], tmp_path / "solve.npz", whole.nit - 1)
    assert states[-1]["rescaling_count"]
    assert (result.status, result.nit) == (whole.status, whole.nit)
    assert result.x == pytest.approx(1, abs=1e-5)
