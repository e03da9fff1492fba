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
ITERATIVE_SEARCH = Budget(50, 100)


def has_cheap_products(point: Point, is_simulated: bool) -> bool:
    if isinstance(point.hessian, StoredOperator):
        return True
    if is_simulated:
        return False
    evaluator = point.evaluator
    return evaluator.has_cheap_differences if evaluator.uncertainty.parts else point.space.dimension <= _SMALL


def share_of_simulations(point: Point) -> Budget:
    gradients, products = point.evaluator.functions.gradients, point.work.counts.hessian_products
    spent = gradients + products if point.evaluator.has_hessian else gradients
    steps = max(int(_SIMULATED_SHARE * spent), _FEWEST_SIMULATIONS)
    return Budget(steps, 2 * steps)


def share_of_solves(point: Point) -> Budget:
    return Budget(max(int(_SOLVED_SHARE * point.work.counts.lanczos_steps), _FEWEST_SOLVES), ITERATIVE_SEARCH.most)
