"""Second-order corrections, which return a trial point to the constraints with no new derivative."""

from collections.abc import Callable, Iterator

import numpy as np

from ..._data.values import Values
from ..._linalg.spaces.vectors import Vector
from ..points.point import Point
from ..points.step import Step

_MOST_CORRECTIONS = 20
_RTOL = 0.03
# Corrections go on while each is, on average, at most this share of the one before.
_SLOWEST = 0.5


def second_order_correction(point: Point, step: Step, trial: Values) -> tuple[Vector, float, float]:
    """The correction, its length per length of the step, and the violation that it should leave."""
    space, projector, error = point.space, point.projector, trial.c - step.normal.remainder
    correction, is_solved = projector.least_norm(error, _RTOL), projector.full_rank
    moved = max(space.norm(projector.dependent(step.vector)), 1e-3 * step.length)
    if space.norm(correction) > moved and step.normal.damping:
        correction, is_solved = projector.damped(error, step.normal.damping, _RTOL), False
    left = step.linearised_violation
    if not is_solved:
        left = point.multiplier_space.dual_norm(trial.c + point.jacobian.apply(correction))
    return correction, space.norm(correction) / moved, left


def corrected_points(
    point: Point, step: Step, trial: Values, correction: Vector, goes_on: Callable[[Values], bool]
) -> Iterator[Values]:
    """Repeated corrections, from the first, with Anderson's acceleration (1965), while the caller `goes_on`.

    If the constraints are linear in the variables that move, this is GMRES, and converges even where the corrections
    alone would not.
    """
    nlp, space = point.nlp, point.space
    targets: list[Vector] = []
    corrections: list[Vector] = []
    gram = np.zeros((_MOST_CORRECTIONS, _MOST_CORRECTIONS))
    for k in range(_MOST_CORRECTIONS):
        targets.append(trial.x + correction - point.values.x)
        corrections.append(correction)
        lowered = space.lower(correction)
        gram[k, : k + 1] = gram[: k + 1, k] = space.pairs(*((lowered, each) for each in corrections))
        if not 0 < gram[k, k] <= _SLOWEST ** (2 * k) * gram[0, 0]:
            return
        scale = 1 / np.sqrt(gram.diagonal()[: k + 1])
        weights = scale * np.linalg.lstsq(gram[: k + 1, : k + 1] * np.outer(scale, scale), scale, rcond=1e-12)[0]
        move = sum(weight * target for weight, target in zip(weights / weights.sum(), targets, strict=True))
        yield (trial := nlp.values(point.values.x + point.limiter.clip(np.asarray(move))))
        if not goes_on(trial):
            return
        correction = second_order_correction(point, step, trial)[0]
