"""Small problems that the plain method gets wrong, each with the ending that it calls for."""

import dataclasses

import pytest

import sarc_mf
from asv_benchmarks.support import testsets
from asv_benchmarks.support.formulas import from_formulas
from sarc_mf import Status


@pytest.mark.parametrize(
    ("objective", "constraint", "x0", "limits", "ending"),
    [
        ("1e6*x1", "x2", [0, 0], {}, Status.UNBOUNDED),
        ("-x1", "x2 - x1**2", [1, 1], {}, Status.UNBOUNDED),
        ("-exp(x1)", "x2", [1, 0], {}, Status.UNBOUNDED),
        ("1e6*(x1**2 - x2**2 + x2**4/2)", "x3 - x1", [1, 0, 0], {}, -5e5),
        ("0", "1 + x1**2/9 - x2**2/16", [0, 0], {}, 0.0),
        ("x2**2", "x1**3 - 1", [0, 0], {}, 0.0),
        ("-x1**2 - x2**2", "x1 + x2", [0, 0], {"bounds": (-1, 1), "constraint_bounds": (-5, 5)}, -2.0),
    ],
)
def test_ending(objective, constraint, x0, limits, ending):
    """A number is the least f."""
    problem = from_formulas("awkward", objective, [constraint], x0).watched().problem()
    result = sarc_mf.solve(dataclasses.replace(problem, **limits), x0, max_iter=200)
    if isinstance(ending, Status):
        assert result.status is ending
    else:
        assert result.success
        assert result.fun == pytest.approx(ending, rel=1e-5, abs=1e-6)


def test_wrong_gradient_is_found_early():
    reference = testsets.load("HS77")
    problem = reference.watched().problem()
    result = sarc_mf.solve(dataclasses.replace(problem, gradient=lambda x: problem.gradient(x) + 0.1), reference.x0)
    assert result.status is Status.BAD_DERIVATIVES
    assert result.nit < 40


def test_singular_state_block_is_done_without():
    reference = testsets.load("HS7")
    problem = reference.watched().problem()

    def jacobian(x):
        whole = problem.jacobian(x)
        return sarc_mf.StateControlJacobian(whole[:, :1], whole[:, 1:])

    result = sarc_mf.solve(dataclasses.replace(problem, jacobian=jacobian), reference.x0)
    assert result.success
    assert result.fun == pytest.approx(-(3**0.5))
