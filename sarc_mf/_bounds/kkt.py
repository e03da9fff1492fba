"""The stopping test of a problem with limits, in the user's own variables."""

import math

import numpy as np

from .._linalg.spaces.vectors import Vector
from .._model.model import Summary, Values
from .standard_form import StandardForm


def summary(form: StandardForm, raw: Values, multipliers: Vector, residual: Vector) -> Summary:
    """`residual` is g − Jᵀλ in the barrier's variables, without the barrier's own gradient.

    Optimality is the projected gradient: an entry counts as far as the variable could follow it
    before meeting its limit. What is cut off is the bound multiplier, so its sign is always right.
    """
    evaluator, box, limits, slacks = form.evaluator, form.box, form.limits, form.slacks
    space, rows, x, c = evaluator.space, evaluator.multiplier_space, raw.x, raw.c
    inside, weighted = limits.clip(c), form.row_shares * multipliers
    # A constraint keeps its multiplier if it is nearer than that to the limit which the sign names.
    distances = np.where(multipliers > 0, inside - limits.lower, limits.upper - inside)
    active = distances <= abs(weighted)
    allowed, slackness = np.where(active, multipliers, 0.0), np.where(active, distances, 0.0)
    if space.everywhere(slacks.free) and rows.everywhere(allowed == multipliers):
        residual = slacks.x(residual)
    else:
        residual = evaluator.gradient(x) - evaluator.jacobian(x).adjoint(allowed)
    shares = slacks.x(form.shares)
    projected = np.clip(residual, shares * (x - box.upper), shares * (x - box.lower))
    optimality = math.hypot(space.dual_norm(projected), rows.dual_norm(slackness))
    return Summary(x, raw.f, rows.dual_norm(c - inside), allowed, optimality, residual - projected)
