"""When the Hessian leaves out the constraints' curvature. For a fit to data, that gives the Gauss-Newton method.

Far from a solution the multipliers of a state equation are large and wrong, and make the full Hessian indefinite.
"""

from ..._data.records import replace
from ..._linalg.spaces.vectors import Vector
from .point import Point

# Gauss-Newton steps go on while each takes this share off the objective (Fletcher and Xu, 1987).
_GAIN = 0.2
# With fewer controls, the full Hessian is cheap to follow.
_FEWEST_CONTROLS = 100


def _suits_gauss_newton(point: Point) -> bool:
    projector = point.projector
    is_reduced = projector.solves_for_state and projector.dimension >= _FEWEST_CONTROLS
    return is_reduced and not (point.options.follows_paper or point.quasi_newton or point.meets_tol)


def with_gauss_newton_at_start(point: Point) -> Point:
    """A cold start is taken to be far from a solution."""
    return replace(point, gauss_newton="on") if _suits_gauss_newton(point) else point


def with_gauss_newton_if_indefinite(point: Point, curvatures: Vector) -> Point | None:
    """The point without its Hessian, to be given a Gauss-Newton one, if a Lanczos run has shown negative curvature."""
    if not (curvatures.size and curvatures[0] < 0 and point.gauss_newton == "off" and _suits_gauss_newton(point)):
        return None
    return replace(point.with_history(replace(point.history, is_indefinite=True)), hessian=None, gauss_newton="tried")


def with_gauss_newton_while_it_gains(old: Point, new: Point) -> Point:
    """A try that gains little is the last."""
    gains = old.summary.f - new.summary.f >= _GAIN * abs(old.summary.f) and _suits_gauss_newton(new)
    if old.is_gauss_newton and gains:
        return replace(new, gauss_newton="on")
    return replace(new, gauss_newton="never" if old.gauss_newton in ("tried", "never") else "off")
