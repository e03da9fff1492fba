"""A second-order correction for the gradient, which lets Newton steps follow a curved valley."""

from .._linalg.projectors.kkt import KKTProjector
from .._linalg.spaces.vectors import Vector
from .._model.model import Values
from .point import Point
from .step import Step


def towards_floor(point: Point, step: Step, trial: Values) -> Vector:
    """From a trial point, the Newton step that removes what the model has missed of the gradient and of c.

    It is kept orthogonal to `step`. Along a valley the curvature is so small that it would only undo the step.
    """
    model, projector = point.model, point.projector
    assert isinstance(projector, KKTProjector) and point.hessian is not None
    residual = model.gradient(trial.x) - model.jacobian(trial.x).adjoint(point.multipliers)
    missed = residual - point.residual - point.hessian.apply(step.vector)
    correction = projector.newton(missed, trial.c - step.normal.remainder).step
    along = model.space.lower(step.vector)
    other = projector.newton(along, 0 * trial.c).step
    return correction - model.space.pair(along, correction) / (model.space.pair(along, other) or 1.0) * other
