"""A last try for feasibility: plain Newton steps on c, from the start.

Descent cannot cross a ridge of the violation, and crawls along its narrow valleys. Newton's method
heeds neither, so it sometimes finds the zero that descent has missed. Nothing is lost if it does not.
"""

import contextlib

from .._linalg.choice.projectors import Hints, Projectors
from .._linalg.spaces.vectors import Vector
from .._linalg.spaces.work import NonFinite, SolveFailure
from .._model.model import Model, Values

_MOST_STEPS = 80


def newton_excursion(start: Values, violation: float, model: Model, tol: float) -> Values | None:
    """The most feasible point met, if it beats `violation` a hundredfold."""
    space = model.space
    projectors = Projectors(model.multiplier_space, model.work, guess=False)
    best = values = start
    with contextlib.suppress(NonFinite, SolveFailure):
        for _ in range(_MOST_STEPS):
            model.work.check_time()
            step: Vector = projectors.build(model.jacobian(values.x), Hints(space)).least_norm(values.c, 1e-6)
            if not space.norm(step) > 1e-12 * space.norm(values.x):
                break
            values = model.values(values.x + step)
            best = min(best, values, key=lambda candidate: candidate.violation)
            if values.violation <= tol:
                break
    return best if best is not start and best.violation <= max(0.01 * violation, tol) else None
