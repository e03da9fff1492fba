"""Each safeguard of the default rules, with problems that take longer or fail when it is switched off."""

import dataclasses
from math import inf

import numpy as np
import pytest
import scipy.optimize

import sarc_mf
from asv_benchmarks.support import planted, published, testsets
from asv_benchmarks.support.formulas import from_formulas
from asv_benchmarks.support.simulations import runs as simulations
from sarc_mf import Status, gallery
from sarc_mf._method.steps import forcing, predictor

from ..bounds.test_bounds import operator_blocks
from ..helpers import reformed
from .switches import SWITCHES
from .test_method_cases import badly_scaled, bratu_fold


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


def planted_case(seed):
    def make():
        case = planted.build(planted.Recipe.drawn(seed, 600))
        return case.problem, case.x0, {}

    return make


def benchmark(label):
    return lambda: (*published.build(label), {})


def sparse(label):
    def make():
        pytest.importorskip("casadi")
        from asv_benchmarks.support.sparse import runs

        programme = runs.build(label)
        return runs.problem_of(label, programme), programme.x0, {}

    return make


def secants(name, seed=None, **options):
    return cutest(name, seed, hessian=False, **options)


def simulation(name):
    def make():
        model = simulations.MODELS[name]()
        return model.problem, model.x0, {}

    return make


def jittery(name):
    """Its objective has the error of an iterative solver."""

    def make():
        problem, x0, _ = changed(simulation(name), "objective", lambda f, x: f * (1 + 1e-12 * np.sin(1e15 * x.sum())))()
        return problem, x0, {"rtol": 1e-9}

    return make


def chained(size):
    return sarc_mf.Problem(scipy.optimize.rosen, scipy.optimize.rosen_der), np.full(size, -1.0)


def stiff_quadratic(size):
    weights = np.geomspace(1, 1e7, size)
    return sarc_mf.Problem(lambda x: weights @ (x - 1) ** 2 / 2, lambda x: weights * (x - 1)), np.zeros(size)


def of_size(builder, *arguments):
    return lambda: (*builder(*arguments), {})


SR1 = {"hessian": False, "hessian_approximation": "sr1"}
SADDLE = formulas("-x1**2 - x2**2", "x1 + x2", [0, 0], bounds=(-1, 1), constraint_bounds=(-5, 5))
CASES = {
    "no normal step once nearly feasible": [cutest("HS46", 2)],
    "short first radius": [cutest("BYRDSPHR")],
    "free first step from a feasible start": [pde("semilinear2d", 70, beta=1e-8)],
    "radius along negative curvature": [cutest("HS56", 2)],
    "weak negative curvature is not followed": [cutest("HS101", operators=True)],
    "interpolation after a rejection": [cutest("S254", 1)],
    "step far out of scale": [cutest("S316", tol=1e-6)],
    "fast growth of the radius": [formulas("1e6*x1", "x2", [0, 0])],
    "Levenberg-Marquardt": [cutest("HATFLDF", **SR1)],
    "Newton's step is scaled": [cutest("HS109"), sparse("polygon 25"), sparse("double_pipe 12 rescaled")],
    "but not far along a flat direction": [planted_case(215), planted_case(225), planted_case(19)],
    "cubic step after a large shift": [cutest("HS44"), cutest("HS97"), sparse("goddard 200 poor")],
    "block update": [secants("HS268"), secants("HS28"), secants("HS116")],
    "damped secants": [secants("HS24", 1, tol=1e-9), secants("HS85"), secants("HS84")],
    "scale from the free variables": [secants("HS116"), secants("HS70"), secants("HS109", 0)],
    "units from the start": [simulation("kinetics"), secants("HS67"), secants("HS54", 1, tol=1e-9)],
    "no multipliers from a far or inconsistent step": [secants("HS109"), secants("HS15"), secants("HS61")],
    "steps within the solver's error": [jittery(name) for name in ("obstacle", "resistivity", "heating")],
    "Newton's method takes over": [secants("HS38"), of_size(chained, 100), of_size(stiff_quadratic, 100)],
    "penalty falls": [cutest("HS27")],
    "but slowly": [cutest("BT12", 3)],
    "penalty follows the multipliers": [cutest("S319", 1)],
    "funnel": [cutest("S373", 0), cutest("S219"), cutest("S322", 0)],
    "that widens far out": [formulas("-x1", "x2 - x1**2", [1, 1])],
    "steps that only lower f": [cutest("MWRIGHT", 1), sparse("double_pipe 12"), sparse("cantilever 8 poor")],
    "relaxed steps": [cutest("POWELLSQ"), cutest("POWELLBS"), cutest("S322")],
    "but few that a radius has shortened": [cutest("EXTROSNBNE")],
    "second-order correction": [cutest("EXTROSNBNE"), cutest("BT1", 9), pde("semilinear2d", 70, beta=1e-8)],
    "repeated correction": [cutest("HATFLDF", 2)],
    "correction in a valley": [cutest("HS1"), cutest("HS38"), cutest("SINROSNB", tol=1e-5)],
    "allowance for rounding": [formulas("1e6*(x1**2 - x2**2 + x2**4/2)", "x3 - x1", [1, 0, 0])],
    "first multipliers": [planted_case(1), cutest("HS81"), cutest("HS104")],
    "multipliers without a limit": [cutest("HS13", tol=1e-6)],
    "harmless singular values": [cutest("POWELLSQ")],
    "gradient at rounding level is zero": [cutest("BT8", 1)],
    "exact steps on small problems": [cutest("HS27", 0)],
    "return to the linearised constraints": [pde("bounded_control", 70)],
    "shift follows the Hessian's rows": [cutest("HS108"), sparse("gravity_turn 70"), sparse("polygon 25 rescaled")],
    "shift follows the gradient": [
        benchmark("catalyst_mixing 800"),
        sparse("double_pipe 12"),
        sparse("gravity_turn 70 rescaled"),
    ],
    "least shift where the Hessian is singular": [planted_case(31), planted_case(58), planted_case(29)],
    "dense factors after a long run": [of_size(badly_scaled, 150, np.diag)],
    "no state solve at a fold": [of_size(bratu_fold, 32)],
    "sturdier projector": [changed(cutest("HS7"), "jacobian", first_variable_as_state)],
    "restoration": [formulas("0", "1 + x1**2/9 - x2**2/16", [0, 0]), cutest("GOTTFR", 6), cutest("FREURONE")],
    "poor steps begin restoration": [cutest("FREURONE"), cutest("HS77", 2), cutest("S322", 0)],
    "a jam begins it sooner": [planted_case(2), sparse("cam 400"), sparse("car 100")],
    "Newton from the point": [cutest("HATFLDF", 2), sparse("cantilever 8 poor"), sparse("glider 100 rescaled")],
    "Newton from the start": [cutest("HATFLDFLNE")],
    "Newton from the sides": [formulas("x2**2", "x1**3 - 1", [0, 0])],
    "idle steps": [cutest("HS84", tol=1e-10)],
    "objective without a limit": [formulas("-exp(x1)", "x2", [1, 0])],
    "early check of suspect derivatives": [changed(cutest("HS77"), "gradient", lambda g, x: g + 0.1)],
    "relaxed constraints": [planted_case(29), planted_case(49), planted_case(25)],
    "that stay above rounding": [planted_case(59)],
    "barrier follows a scale that restoration finds": [sparse("cantilever 8 poor")],
    "damping of a single limit": [planted_case(26), sparse("polygon 25 rescaled"), sparse("gravity_turn 70")],
    "weighted rows": [cutest("HS101"), cutest("HS65"), sparse("shuttle 171")],
    "weighted slacks": [cutest("HS100", operators=True)],
    "slack reset": [cutest("HS16")],
    "floor under the barrier's weights": [pde("heat_sink", 16)],
    "barrier falls after a stall": [SADDLE],
    "barrier waits for the step's gain": [cutest("HS109"), benchmark("catalyst_mixing 100"), cutest("HS19")],
    "barrier rises when steps are blocked": [benchmark("catalyst_mixing 100"), planted_case(31), cutest("HS5")],
    "cap on Mehrotra's corrector": [cutest("HS74"), cutest("HS108"), benchmark("rocket 100")],
    "Gondzio's correctors": [planted_case(23)],
    "projected search": [pde("bounded_control", 70)],
    "tight Lanczos under a bounded state": [pde("bounded_state", 24, operator_blocks)],
    "separable bound multipliers": [pde("bounded_control", 70)],
    "least curvature scale": [cutest("HS109", operators=True)],
}
# These save inner steps, and not iterations.
LANCZOS_CASES = {"Lanczos ends early along negative curvature": [pde("heat_sink", 30)]}


def each(cases):
    return [pytest.param(name, make, id=f"{name}-{k}") for name in cases for k, make in enumerate(cases[name])]


def solve(make, **more):
    problem, x0, options = make()
    return sarc_mf.solve(problem, x0, **options, **more)


def switch_off(name, monkeypatch):
    for change in SWITCHES[name]:
        monkeypatch.setattr(*change)


def test_every_switch_is_tried():
    assert SWITCHES.keys() == CASES.keys() | LANCZOS_CASES.keys()


@pytest.mark.parametrize(("name", "make"), each(CASES))
def test_same_ending_takes_more_iterations_without(name, make, monkeypatch):
    result = solve(make)
    assert result.status is not Status.ITERATION_LIMIT
    switch_off(name, monkeypatch)
    # An ending that takes no step comes only when the next is tried.
    without = solve(make, max_iter=result.nit + 1)
    assert without.status is not result.status or without.nit > result.nit
    assert result.success or not without.success


@pytest.mark.parametrize(("name", "make"), each(LANCZOS_CASES))
def test_iterations_take_more_lanczos_steps_without(name, make, monkeypatch):
    steps = solve(make, max_iter=30).counts.lanczos_steps
    switch_off(name, monkeypatch)
    assert solve(make, max_iter=30).counts.lanczos_steps > 1.1 * steps


@pytest.mark.parametrize(
    ("name", "size", "switch"),
    [
        ("positive_diffusion", 24, (forcing, "_LONG_RUN", inf)),
        ("heat_sink", 16, (predictor.Predictor, "_allowed_drift", lambda self, *given: self._floor)),
    ],
    ids=["loose solves after long runs", "allowance for drift"],
)
def test_inner_tolerances_save_products(name, size, switch, monkeypatch):
    def products():
        counts = solve(pde(name, size)).counts
        return counts.jacobian_products + counts.hessian_products

    needed = products()
    monkeypatch.setattr(*switch)
    assert products() > needed


def test_floor_under_sigma():
    """Newton's method creeps to a quartic's minimum by very good steps, each of which would cut σ a hundredfold."""
    result = solve(formulas("x1**4", "x2", [1, 0]), tol=1e-15)
    sigmas = [row.sigma for row in result.history[1:]]
    assert min(sigmas) > 1e10 * sigmas[0] * 0.01 ** (result.nit - 1)
