"""What the final checks of a point may cost, in products with the Hessian."""

from typing import NamedTuple

from ..._linalg.operators.base import StoredOperator
from ..points.point import Point

# Up to this many variables, a Hessian's product is taken to be cheap.
_SMALL = 200
# Where each may be a simulation, the checks get this share of those so far ...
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
    gradients, products = point.evaluator.functions.gradients, point.work.counts.hessian_products
    spent = gradients + products if point.evaluator.has_hessian else gradients
    return max(int(_SIMULATED_SHARE * spent), _FEWEST_SIMULATIONS)


def for_search(point: Point, is_suspect: bool) -> Budget:
    projector, evaluator, counts = point.projector, point.evaluator, point.work.counts
    if projector.exact:
        is_small = evaluator.has_cheap_differences if evaluator.uncertainty.parts else point.space.dimension <= _SMALL
        is_cheap = isinstance(point.hessian, StoredOperator) or (is_small and not is_simulated(point))
        if is_suspect or is_cheap:
            return WHOLE_SEARCH
        steps = simulations_allowed(point)
        return Budget(steps, 2 * steps)
    if projector.holds_hessian:
        return _PRECONDITIONED_SEARCH
    if is_suspect:
        return _ITERATIVE_SEARCH
    return Budget(max(int(_SOLVED_SHARE * counts.lanczos_steps), _FEWEST_SOLVES), _ITERATIVE_SEARCH.most)
