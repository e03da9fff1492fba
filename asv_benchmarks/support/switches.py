"""How each safeguard of the default rules is switched off: the attributes to set, and their values."""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from sarc_mf._linalg import krylov, planner
from sarc_mf._linalg.kkt import factors
from sarc_mf._linalg.projectors import orthogonal
from sarc_mf._method import (
    certify,
    funnel,
    hessians,
    linearise,
    point,
    radius,
    remedies,
    restoration,
    state,
    subproblems,
)
from sarc_mf._method.barrier import boundary, form, mu, points, problem
from sarc_mf._method.steps import newton, quasi_newton
from sarc_mf._subproblems import tangential

Assessment, Funnel, Form = funnel._Assessment, funnel.Funnel, form.StandardForm


def returning(value: Any) -> Callable[..., Any]:
    return lambda *arguments, **keywords: value


def followed_by(function: Callable[..., Any], change: Callable[..., Any]) -> Callable[..., Any]:
    """The function with `change(result, *arguments)` in place of its result."""
    return lambda *arguments: change(function(*arguments), *arguments)


def setting(kind: type, **values: Any) -> tuple[type, str, Callable[..., Any]]:
    """The switch that overwrites attributes of each new instance."""
    return kind, "__init__", followed_by(kind.__init__, lambda _, self, *rest: vars(self).update(values))


SWITCHES = {
    # The length of a step.
    "no normal step once nearly feasible": [(radius, "TOL_SHARE", 0)],
    "short first radius": [(radius, "_FIRST_RADIUS", radius.FIRST_NEWTON)],
    "free first step from a feasible start": [(radius, "first_step_bound", lambda at: at.length)],
    "radius along negative curvature": [(radius, "_NONCONVEX_CONTRACTION", inf)],
    "weak negative curvature is not followed": [(radius, "_WEAK_CURVATURE", 0)],
    "interpolation after a rejection": [(radius, "_shrinkage", returning(radius._SHRINK_LEAST))],
    "step far out of scale": [(radius, "_shrinkage", followed_by(radius._shrinkage, lambda share, _: max(share, 0.1)))],
    "fast growth of the radius": [(radius, "_GROW_MOST", radius._GROW)],
    "Levenberg-Marquardt": [(point.Normal, "safeguarded", point.Normal.scaled)],
    "Newton's step is scaled": [(newton, "_LEAST_SHARE", inf)],
    "but not far along a flat direction": [(newton, "_FLAT_SHARE", newton._LEAST_SHARE)],
    "cubic step after a large shift": [(newton, "_OVER_SHIFTED", 0)],
    # The BFGS model.
    "block update": [(hessians, "_NEW", inf)],
    "damped secants": [(hessians, "_DAMPED", 1 - 1e-9)],
    "scale from the free variables": [(hessians, "_HELD", 1e-300)],
    "units from the start": [(hessians, "_units", returning(None))],
    "no multipliers from a far or inconsistent step": [(quasi_newton, "_has_sound_multipliers", returning(True))],
    "steps within the solver's error": [(Assessment, "_is_within_solver_error", returning(False))],
    "Newton's method takes over": [(hessians.BFGS, "is_exhausted", False)],
    # Acceptance.
    "penalty falls": [(funnel, "_PENALTY_KEPT", 1), (funnel, "_MOST_EXCESS", inf)],
    "but slowly": [(funnel, "_PENALTY_KEPT", 0)],
    "penalty follows the multipliers": [(funnel, "_MULTIPLIER_SHARE", 0)],
    "funnel": [(funnel, "_FIRST_WIDTH", 1e300), (Funnel, "after_restoration", lambda self, violation: self)],
    "that widens far out": [(funnel, "_FAR", inf)],
    "steps that only lower f": [(Assessment, "_lowers_f", returning(False))],
    "relaxed steps": [(Assessment, "_may_relax", returning(False))],
    "but few that a radius has shortened": [(funnel, "_RESTRICTED_CONTRACTION", inf)],
    "second-order correction": [(funnel, "corrected_points", returning(()))],
    "repeated correction": [(funnel, "_MOST_CORRECTIONS", 1)],
    "Gauss-Newton steps": [(linearise, "QUICK_LANCZOS", inf)],
    "correction in a valley": [(newton, "_valley_points", returning(()))],
    "allowance for rounding": [setting(Assessment, _noise=0.0)],
    # Points and subproblems.
    "first multipliers": [(newton, "_first_multipliers", returning(None))],
    "harmless singular values": [(orthogonal, "rank_threshold", lambda largest, _: krylov.rank_threshold(largest, 0))],
    "gradient at rounding level is zero": [(subproblems, "EPS", 0)],
    "exact steps on small problems": [(subproblems, "PROBE_STEPS", 0)],
    "Lanczos ends early along negative curvature": [(tangential, "_SETTLED", -1)],
    "return to the linearised constraints": [(subproblems.Predictor, "returned", lambda self, step, *rest: step)],
    "shift follows the Hessian's rows": [(factors, "_relative_curvatures", returning(1.0))],
    "shift follows the gradient": [(factors, "_HIGHEST_FIRST_SHIFT", inf)],
    "least shift where the Hessian is singular": [(factors.KKTFactors, "is_singular", False)],
    "dense factors after a long run": [(planner, "_ROWS_PER_STEP", 1e-300)],
    # Remedies and diagnoses.
    "sturdier projector": [(remedies, "with_fallback_projector", returning(None))],
    "restoration": [(restoration, "begun", certify.explain_stall)],
    "poor steps begin restoration": [(state.Optimality, "needs_restoration", False)],
    "a jam begins it sooner": [(state, "_poorness", returning(1))],
    "Newton from the point": [(restoration, "_STEPS_FROM_POINT", 0)],
    "Newton from the start": [(restoration, "_STEPS_FROM_START", 0)],
    "Newton from the sides": [(restoration, "_STEPS_FROM_SIDE", 0)],
    "idle steps": [(state, "_IDLE_STEPS", inf)],
    "objective without a limit": [(state, "_ENDLESS", inf)],
    "early check of suspect derivatives": [(state, "_SUSPECT_STEPS", inf)],
    # Limits.
    "relaxed constraints": [(problem, "_RELAXATION", 0)],
    "that stay above rounding": [(problem, "_LEAST_RELAXATION", 0)],
    "barrier follows a scale that restoration finds": [(problem, "_OUTGROWN", inf)],
    "damping of a single limit": [
        (Form, "_damping", followed_by(Form._damping, lambda terms, _: (terms[0], 0 * terms[1])))
    ],
    "weighted rows": [(Form, "_weighted_rows", lambda self, sizes: self.evaluator.multiplier_space)],
    "weighted slacks": [(Form, "_slack_weights", lambda self, sizes: np.ones(self.slacks.rows.size))],
    "slack reset": [(problem.Barrier, "_with_slacks_reset", lambda self, z, raw, terms: (z, terms))],
    "floor under the barrier's weights": [(form, "EPS", 0)],
    "barrier falls after a stall": [(problem, "_MOST_STALLS", 0)],
    "barrier waits for the step's gain": [(mu, "_gain", returning(0.0))],
    "barrier rises when steps are blocked": [(mu, "_BLOCKED", 0)],
    "cap on Mehrotra's corrector": [(mu, "_SECOND_ORDER", inf)],
    "Gondzio's correctors": [(mu, "_CORRECTORS", 0)],
    "projected search": [
        (boundary.Boundary, "_projected", lambda self, step, *rest: replace(step, objective_change=inf))
    ],
    "tight Lanczos under a bounded state": [(boundary, "_STATE_FORCING", 1.0)],
    "separable bound multipliers": [(points, "separable_duals", returning(None))],
    "least curvature scale": [(points, "_LEAST_CURVATURE", 0)],
}
