"""Returning a trial point to the state equation, with the old state block and no new derivative.

Where a control sets a coefficient, a step leaves a large and rough residual that hardly changes the objective. The
merit function then refuses all but tiny steps, and a single second-order correction removes too little of it.
"""

from collections.abc import Iterator

import numpy as np

from .._linalg.spaces.vectors import Vector
from .._model.model import Values
from .point import Point
from .step import Step

_MOST_CORRECTIONS = 20
_RTOL = 1e-2


def corrected_points(point: Point, step: Step, trial: Values, correction: Vector) -> Iterator[Values]:
    """Repeated corrections, from the first, with Anderson's acceleration (1965).

    If the equation is linear in the state this is GMRES, and converges even where the corrections alone would not.
    """
    model, space = point.model, point.model.space
    targets: list[Vector] = []
    corrections: list[Vector] = []
    gram = np.zeros((_MOST_CORRECTIONS, _MOST_CORRECTIONS))
    for k in range(_MOST_CORRECTIONS):
        targets.append(trial.x + correction - point.values.x)
        corrections.append(correction)
        lowered = space.lower(correction)
        gram[k, : k + 1] = gram[: k + 1, k] = space.pairs(*((lowered, each) for each in corrections))
        if not gram[k, k] > 0:
            return
        scale = 1 / np.sqrt(gram.diagonal()[: k + 1])
        weights = scale * np.linalg.lstsq(gram[: k + 1, : k + 1] * np.outer(scale, scale), scale, rcond=1e-12)[0]
        move = sum(weight * target for weight, target in zip(weights / weights.sum(), targets, strict=True))
        yield (trial := model.values(point.values.x + point.limiter.clip(np.asarray(move))))
        correction = point.projector.least_norm(trial.c - step.normal.remainder, _RTOL)
