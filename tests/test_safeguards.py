"""Each safeguard of the default rules, with a problem that fails, or passes its budget, when it is switched off.

The two figures after a problem are the iterations with the safeguard and without it, and the budget is their mean.
"""

import dataclasses
from math import inf

import numpy as np
import pytest

import sarc_mf
from asv_benchmarks.support import testsets
from asv_benchmarks.support.formulas import from_formulas
from sarc_mf import Status, gallery

from .helpers import reformed
from .test_bounds import operator_blocks


def cutest(name, seed=None, operators=False, hessian=True, **options):
    def make():
        reference = testsets.load(name) if seed is None else testsets.load(name).perturbed(seed)
        return reference.watched().problem(operators=operators, hessian=hessian), reference.x0, options

    return make


def formulas(objective, constraint, x0, **limits):
    def make():
        problem = from_formulas("safeguard", objective, [constraint], x0).watched().problem()
        return dataclasses.replace(problem, **limits), x0, {}

    return make


def pde(name, size, form=None, **settings):
    def make():
        case = gallery.CASES[name](size, **settings)
        return reformed(case.problem, form) if form else case.problem, case.x0, {"tol": 1e-8}

    return make


def changed(make, name, change):
    """The problem with `change(value, x)` in place of one function's value."""

    def remake():
        problem, *rest = make()
        return dataclasses.replace(problem, **{name: lambda x: change(getattr(problem, name)(x), x)}), *rest

    return remake


def first_variable_as_state(jacobian, x):
    return sarc_mf.StateControlJacobian(jacobian[:, :1], jacobian[:, 1:])


SR1 = {"hessian": False, "hessian_approximation": "sr1"}
SAFEGUARDS = {
    # Step control.
    "no normal step once nearly feasible": (cutest("HS46", 2), 18, inf),
    "short first radius": (cutest("EXTROSNBNE"), 17, 55),
    "free first step from a feasible start": (pde("semilinear2d", 70, beta=1e-8), 4, 7),
    "radius along negative curvature": (cutest("HS7"), 8, 24),
    "weak negative curvature is not followed": (cutest("HS101"), 42, 94),
    "no growth under the watchdog": (cutest("BT1", 8), 9, 18),
    "interpolation after a rejection": (cutest("S216", 6), 9, 15),
    "a step far out of scale": (cutest("S316", tol=1e-6), 6, 8),
    "fast growth of the radius": (formulas("1e6*x1", "x2", [0, 0]), 15, 25, Status.UNBOUNDED),
    "Levenberg-Marquardt": (cutest("HATFLDF", **SR1), 11, 81),
    # The merit function and acceptance.
    "penalty falls at a new low": (cutest("BT12", 3), 15, 33),
    "positive penalty without multipliers": (cutest("HIMMELBA"), 1, 12),
    "penalty is held under the watchdog": (cutest("S322", 7), 27, 53),
    "allowance for rounding": (formulas("1e6*(x1**2 - x2**2 + x2**4/2)", "x3 - x1", [1, 0, 0]), 5, inf),
    "allowance for noise": (
        changed(cutest("HS26", tol=1e-9), "objective", lambda f, x: f + 1e-9 * np.sin(1e13 * x.sum())),
        60,
        inf,
    ),
    "watchdog": (cutest("POWELLBS"), 12, 28),
    "no relaxed test for a restricted step": (cutest("EXTROSNBNE"), 17, 68),
    "no relaxed test after a return": (cutest("BT1", 4), 29, 164),
    "second-order correction": (cutest("BT1", 5), 5, 18),
    "repeated correction": (cutest("BT1", 9), 11, 35),
    "damped correction": (cutest("EXTROSNBNE"), 17, 49),
    # Points and subproblems.
    "cap on the Hessian's multipliers": (cutest("BT12", 3), 15, 28),
    "harmless singular values": (cutest("POWELLSQ"), 23, 32),
    "gradient at rounding level is zero": (cutest("BT8", 1), 5, 11),
    "exact steps on small problems": (cutest("HS57"), 5, 20),
    "return to the linearised constraints": (pde("bounded_control", 64, beta=1e-9), 17, 21),
    # Remedies and diagnoses.
    "sturdier projector": (changed(cutest("HS7"), "jacobian", first_variable_as_state), 23, inf),
    "restoration": (formulas("x1**2 + x2**2", "1 + x1**2/9 - x2**2/16", [0, 0]), 2, inf),
    "curvature search in restoration": (formulas("0", "1 + x1**2/9 - x2**2/16", [0, 0]), 2, inf),
    "poor normal steps begin restoration": (cutest("FREURONE"), 11, 53, None),
    "flat direction": (formulas("x2**2", "x1**3 - 1", [0, 0]), 2, inf),
    "Newton from the start": (cutest("GOTTFR", 6), 12, inf),
    "stagnation": (cutest("HATFLDFLNE"), 62, inf),
    "idle steps": (cutest("HS84", tol=1e-10), 43, 300, None),
    "objective without a limit": (formulas("-exp(x1)", "x2", [1, 0]), 4, 300, Status.UNBOUNDED),
    "early check of suspect derivatives": (
        changed(cutest("HS77"), "gradient", lambda g, x: g + 0.1),
        15,
        83,
        Status.BAD_DERIVATIVES,
    ),
    # Bounds.
    "slack reset": (cutest("HS15"), 8, 15),
    "scaling of steep rows": (cutest("HS106"), 15, 147),
    "slack measured by its room": (cutest("HS109"), 20, inf),
    "tight Lanczos under a bounded state": (pde("bounded_state", 24, operator_blocks), 16, 29),
    "bound multipliers in the adjoint solve": (pde("bounded_state", 24, operator_blocks), 16, inf),
    "projected search": (cutest("HS13", tol=1e-6), 33, inf),
    "steps may go as near as the central path": (cutest("HS3", tol=1e-10), 7, 11),
    "affine scaling in restoration": (
        formulas("x1", "x1**2 + x2**2", [0, 0], constraint_bounds=(-inf, -1)),
        17,
        122,
        Status.INFEASIBLE,
    ),
    "separable bound multipliers": (pde("bounded_control", 70), 7, 15),
    "least curvature scale": (cutest("HS116"), 20, 152),
    "barrier falls after a stall": (
        formulas("x1*log(x1) + x2*log(x2)", "x1 + x2", [0, 0], bounds=(0, inf), constraint_bounds=(1, 1)),
        4,
        inf,
    ),
    "floor under the barrier's weights": (pde("bounded_state", 70), 25, inf),
}


@pytest.mark.parametrize("name", SAFEGUARDS)
def test_safeguard(name):
    """A status of None admits any ending before the budget is spent."""
    make, needed, without, status = (*SAFEGUARDS[name], Status.CONVERGED)[:4]
    problem, x0, options = make()
    result = sarc_mf.solve(problem, x0, max_iter=min((needed + without) / 2, 3 * needed + 10) // 1, **options)
    assert result.status is (status or result.status)
    assert result.status is not Status.ITERATION_LIMIT


@pytest.mark.parametrize(
    ("name", "budget"),
    [("positive_diffusion", 1800), ("inverse_diffusion", 1540)],
    ids=["loose solves after long runs", "loose Lanczos near the end"],
)
def test_inner_tolerances_save_products(name, budget):
    """Without the device these take 2,190 and 1,600 products, and with it about 1,470."""
    case = gallery.CASES[name](24)
    counts = sarc_mf.solve(case.problem, case.x0, tol=1e-8).counts
    assert counts.jacobian_products + counts.hessian_products <= budget


def test_allowance_for_drift_saves_corrections():
    """1,375 products, and 1,510 without it."""
    case = gallery.bounded_state(70)
    assert sarc_mf.solve(case.problem, case.x0, tol=1e-9).counts.jacobian_products <= 1440


def test_floor_under_sigma():
    """Newton's method creeps to a quartic's minimum by very good steps, each of which would cut σ a hundredfold."""
    problem, x0, _ = formulas("x1**4", "x2", [1, 0])()
    result = sarc_mf.solve(problem, x0, tol=1e-15)
    assert result.nit > 25
    assert min(row.sigma for row in result.history[1:]) > 1e-35


def test_excessive_penalty_falls_without_progress():
    """The problems on which this decides the outcome, such as S373, are too sensitive to rounding for a budget."""
    problem, x0, _ = cutest("HS7")()
    solver = sarc_mf.Solver(problem, x0)
    solver.step()
    state = solver._state
    merit = dataclasses.replace(state.merit, penalty=1e12, error_at_decrease=1e-300)
    solver._state = dataclasses.replace(state, merit=merit, watchdog=state.watchdog.released())
    assert solver.step().penalty == pytest.approx(1e11)
