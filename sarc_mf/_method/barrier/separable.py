"""Bound multipliers that let many variables reach a bound, or leave it, in one step.

With the multiplier ω/d₊, where d₊ is the distance at which a variable would settle, Newton's step reaches d₊ at once
and from either side, as a semismooth Newton step would. This needs the true slope along each variable, which only a
control's residual is.
"""

import numpy as np

from ..._linalg.spaces.vectors import Vector
from .barrier import Barrier
from .boundary import Duals

# The coupling is solved for by at most this many Newton steps ...
_MOST_STEPS = 6
# ... until this share of its first mismatch is left.
_RTOL = 1e-2
_MOST_BACKTRACKS = 8


def separable_duals(barrier: Barrier, z: Vector, residual: Vector, curvature: Vector) -> Duals:
    """Each variable solves its own problem, with this slope and its entry of `curvature`."""
    duals = []
    for side, w in barrier.terms:
        d, h = side.distances(z), curvature[side.places]
        b = side.sign * residual[side.places] + w / d - h * d  # h d₊² + b d₊ = ω
        root = np.sqrt(b * b + 4 * h * w)
        duals.append(np.where(b > 0, (root + b) / 2, 2 * h * w / (root - b)))
    return tuple(duals)


def coupled_duals(barrier: Barrier, z: Vector, residual: Vector, curvature: Vector, factor: Vector) -> Duals:
    """For the Hessian diag(`curvature`) + FᵀF. Given w = F p, the problem is separable again; w maximises its dual."""
    space = barrier.space

    def response(w: Vector) -> tuple[Duals, Vector, Vector]:
        """The multipliers, F p − w, and how far each variable moves for a change in its slope."""
        slope = residual + np.einsum("i,ij", w, factor)
        duals, secant, tangent = separable_duals(barrier, z, slope, curvature), curvature.copy(), curvature.copy()
        for (side, weights), dual in zip(barrier.terms, duals, strict=True):
            secant[side.places] += dual / side.distances(z)
            tangent[side.places] += dual * dual / weights
        return duals, -space.pair_rows([factor], slope / secant) - w, 1 / tangent

    w = np.zeros(len(factor))
    duals, mismatch, compliance = response(w)
    first = None
    for _ in range(_MOST_STEPS):
        direction = np.linalg.solve(np.eye(w.size) + space.pair_blocks(factor * compliance, factor), mismatch)
        rise = direction @ mismatch
        first = first or rise
        if not rise > _RTOL**2 * first:
            break
        share = 1.0
        for _ in range(_MOST_BACKTRACKS):
            duals, mismatch, compliance = response(trial := w + share * direction)
            if (left := direction @ mismatch) > -0.3 * rise:
                break
            share *= max(rise / (rise - left), 0.1)
        w = trial
    return duals
