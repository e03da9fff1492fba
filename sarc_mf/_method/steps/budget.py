"""What the final checks of a point may cost, in products with the Hessian."""

from typing import NamedTuple

from ..points.point import Point

# Where each product is a simulation, the checks get this share of the gradients so far ...
_SIMULATED_SHARE = 1 / 3
# ... or else this many.
_FEWEST_SIMULATIONS = 15
# Where it takes iterative solves, the search gets this share of the Lanczos steps so far ...
_SOLVED_SHARE = 0.1
# ... or else this many.
_FEWEST_SOLVES = 4


class Budget(NamedTuple):
    steps: int
    most: int  # While the least curvature is falling fast.


WHOLE_SEARCH = Budget(100, 200)
# With a preconditioner that holds the Hessian, the spectrum is gathered at 1, and a short search finds what lies apart.
_PRECONDITIONED_SEARCH = Budget(12, 50)
_ITERATIVE_SEARCH = Budget(50, 100)


def is_simulated(point: Point) -> bool:
    """Whether steps come from secants, so that each true product costs a gradient that no step would have needed."""
    return point.minimises_model and point.evaluator.functions.gives("gradient")


def simulations_allowed(point: Point) -> int:
    return max(int(_SIMULATED_SHARE * point.work.counts.gradient), _FEWEST_SIMULATIONS)


def for_search(point: Point, is_suspect: bool) -> Budget:
    projector, evaluator = point.projector, point.evaluator
    if is_simulated(point) and not is_suspect:
        return Budget(simulations_allowed(point), 2 * simulations_allowed(point))
    is_differenced = bool(evaluator.uncertainty.parts) and not evaluator.has_cheap_differences
    if projector.exact and (is_suspect or not is_differenced):
        return WHOLE_SEARCH
    if projector.holds_hessian:
        return _PRECONDITIONED_SEARCH
    if is_suspect:
        return _ITERATIVE_SEARCH
    return Budget(max(int(_SOLVED_SHARE * point.work.counts.lanczos_steps), _FEWEST_SOLVES), _ITERATIVE_SEARCH.most)
