"""The stopping test of a problem with bounds, in the user's own variables."""

import math

import numpy as np

from ..._data.records import Summary, Tolerance, Values
from ..._data.scaling import Factors
from ..._linalg.spaces.vectors import Vector, in_pieces
from .standard_form import StandardForm


def _projected(
    residual: Vector, x: Vector, lower: Vector, upper: Vector, shares: Vector, weight: Factors
) -> tuple[Vector, Vector]:
    """The projected gradient, and what has been cut off."""
    weights = weight * shares
    projected = np.minimum(np.maximum(residual, weights * (x - upper)), weights * (x - lower))
    return projected, residual - projected


def _in_users_units(
    residual: Vector,
    cut: Vector,
    x: Vector,
    lower: Vector,
    upper: Vector,
    shares: Vector,
    of_gradient: Factors,
    of_x: Factors,
) -> tuple[Vector, Vector]:
    """What is left of the gradient, and the bound multipliers."""
    own, is_held = residual * of_gradient, cut != 0
    return np.where(is_held, _projected(own, x, lower, upper, shares, of_x)[0], own), residual * is_held


def kkt_summary(
    form: StandardForm, raw: Values, multipliers: Vector, residual: Vector, tolerance: Tolerance
) -> Summary:
    """`residual` is g − Jᵀλ in the barrier's variables, without the barrier's own gradient.

    Optimality is the projected gradient: an entry counts as far as the variable could follow it
    before meeting its bound. What is cut off is the bound multiplier, so its sign is always right.
    Distances are weighted so that the tolerance on optimality admits the one on distance.
    """
    evaluator, box, row_bounds, slacks = form.evaluator, form.box, form.row_bounds, form.slacks
    space, rows, x, c = evaluator.space, evaluator.multiplier_space, raw.x, raw.c
    inside, weighted = row_bounds.clip(c), form.row_shares * multipliers
    # A constraint keeps its multiplier if it is nearer than that to the bound which the sign names.
    weight = tolerance.optimality / tolerance.distance
    row_weight = tolerance.optimality / max(tolerance.distance, tolerance.feasibility)
    distances = row_weight * np.where(multipliers > 0, inside - row_bounds.lower, row_bounds.upper - inside)
    active = distances <= abs(weighted)
    allowed, slackness = np.where(active, multipliers, 0.0), np.where(active, distances, 0.0)
    if space.everywhere(slacks.free) and rows.everywhere(allowed == multipliers):
        residual = slacks.x(residual)
    else:
        residual = evaluator.gradient(x) - evaluator.jacobian(x).adjoint(allowed)
    shares, scaling = slacks.x(form.shares), evaluator.scaling
    projected, cut = in_pieces(_projected, residual, x, box.lower, box.upper, shares, weight)
    bars, reported = evaluator.error_bars(x, allowed), None
    # An error cannot free a variable that a bound holds firmly, nor move one further than its bounds allow.
    bars = (
        bars if bars is None else np.minimum(bars * (abs(cut) <= 3 * bars), weight * shares * (box.upper - box.lower))
    )
    bar = 0.0 if bars is None else space.dual_norm(bars)
    if not (scaling.is_identity and weight == row_weight == 1):
        # Each bound that has a multiplier leaves that or its distance, whichever is less in the user's units.
        factors = scaling.gradient, scaling.variables
        left, cut = in_pieces(_in_users_units, residual, cut, x, box.lower, box.upper, shares, *factors)
        gaps = np.minimum(slackness / row_weight * scaling.rows, abs(weighted) * scaling.multipliers)
        own_bar = 0.0 if bars is None else space.dual_norm(bars * scaling.gradient)
        violation = rows.dual_norm((c - inside) * scaling.rows)
        reported = violation, math.hypot(space.dual_norm(left), rows.dual_norm(gaps)) + own_bar
    optimality = math.hypot(space.dual_norm(projected), rows.dual_norm(slackness)) + bar
    return Summary(x, raw.f, rows.dual_norm(c - inside), allowed, optimality, cut, bar, reported)
