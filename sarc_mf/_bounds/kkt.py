"""The stopping test of a problem with limits, in the user's own variables."""

import math

import numpy as np

from .._linalg.spaces.vectors import Vector
from .._model.model import Summary, Values
from .._model.tolerance import Tolerance
from .standard_form import StandardForm


def summary(form: StandardForm, raw: Values, multipliers: Vector, residual: Vector, tolerance: Tolerance) -> Summary:
    """`residual` is g − Jᵀλ in the barrier's variables, without the barrier's own gradient.

    Optimality is the projected gradient: an entry counts as far as the variable could follow it
    before meeting its limit. What is cut off is the bound multiplier, so its sign is always right.
    Distances are weighted so that the tolerance on optimality admits the one on distance.
    """
    evaluator, box, limits, slacks = form.evaluator, form.box, form.limits, form.slacks
    space, rows, x, c = evaluator.space, evaluator.multiplier_space, raw.x, raw.c
    inside, weighted = limits.clip(c), form.row_shares * multipliers
    # A constraint keeps its multiplier if it is nearer than that to the limit which the sign names.
    weight = tolerance.optimality / tolerance.distance
    row_weight = tolerance.optimality / max(tolerance.distance, tolerance.feasibility)
    distances = row_weight * np.where(multipliers > 0, inside - limits.lower, limits.upper - inside)
    active = distances <= abs(weighted)
    allowed, slackness = np.where(active, multipliers, 0.0), np.where(active, distances, 0.0)
    if space.everywhere(slacks.free) and rows.everywhere(allowed == multipliers):
        residual = slacks.x(residual)
    else:
        residual = evaluator.gradient(x) - evaluator.jacobian(x).adjoint(allowed)
    shares, units = slacks.x(form.shares), evaluator.units
    above, below = shares * (x - box.upper), shares * (x - box.lower)
    projected = np.minimum(np.maximum(residual, weight * above), weight * below)
    bars, cut, reported = evaluator.error_bars(x, allowed), residual - projected, None
    # An error cannot free a variable that a limit holds firmly, nor move one further than its limits allow.
    bars = bars if bars is None else np.minimum(bars * (abs(cut) <= 3 * bars), weight * (below - above))
    bar = 0.0 if bars is None else space.dual_norm(bars)
    if not (units.is_plain and weight == row_weight == 1):
        # Each limit that has a multiplier leaves that or its distance, whichever is less in the user's units.
        own, scale = residual * units.gradient, units.variables
        left = np.where(cut != 0, np.minimum(np.maximum(own, above * scale), below * scale), own)
        gaps = np.minimum(slackness / row_weight * units.rows, abs(weighted) * units.multipliers)
        own_bar = 0.0 if bars is None else space.dual_norm(bars * units.gradient)
        violation = rows.dual_norm((c - inside) * units.rows)
        cut, reported = (
            residual * (cut != 0),
            (violation, math.hypot(space.dual_norm(left), rows.dual_norm(gaps)) + own_bar),
        )
    optimality = math.hypot(space.dual_norm(projected), rows.dual_norm(slackness)) + bar
    return Summary(x, raw.f, rows.dual_norm(c - inside), allowed, optimality, cut, bar, reported)
