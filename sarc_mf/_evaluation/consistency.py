"""The check that first derivatives are those of the user's functions, at a few evaluations' cost.

The stopping test rests on g and on Jᵀλ, which are the gradients of two scalar functions: f and λᵀc. Each gets a
Taylor test along two directions in each block of variables.
"""

from collections.abc import Iterator

import numpy as np

from .._data.records import Values
from .._linalg.operators.base import Operator, StoredOperator, named_blocks
from .._linalg.operators.traits import adjoint_mismatch
from .._linalg.space import EPS, Map, Space, Vector, combined, formula
from .evaluator import Evaluator
from .taylor import GROSS, Claim, Line, inwards, refuted_along

# A relative error below this may be honest: single precision, or an inner solve.
_HONEST = 1e-5
_GRADIENT = "the gradient disagrees with differences of the objective"
_JACOBIAN = "the Jacobian disagrees with differences of the constraints"
_ADJOINT = "the Jacobian's rmatvec is not the adjoint of its matvec"


def adjoint_fault(jacobian: Operator, rows: Space) -> str | None:
    """A gross mismatch between the two products. Blocks are tested apart, as their scales differ."""
    for block in named_blocks(jacobian).values():
        if isinstance(block, StoredOperator):
            continue
        image, domain = map(rows.plain, block.shape)
        if adjoint_mismatch(block.apply, block.adjoint, domain, image) > GROSS:
            return _ADJOINT
    return None


def find_fault(
    evaluator: Evaluator,
    values: Values,
    multipliers: Vector,
    blocks: list[np.ndarray],
    allowed_error: float,
    solved: bool,
) -> str | None:
    """What is wrong, if an error in g − Jᵀλ is shown to exceed `allowed_error`. Each block is a mask of variables.

    Unless the point is `solved`, rows of J without a multiplier matter too.
    """
    counts, x = evaluator.work.counts, values.x
    gradient, jacobian = evaluator.gradient(x), evaluator.jacobian(x)
    claims = list(_claims(evaluator, values, gradient, jacobian, multipliers, allowed_error, solved))
    for claim in claims:
        if claim.fault == _JACOBIAN and claim.allowed_error and _is_no_adjoint(evaluator, jacobian, multipliers, claim):
            return _ADJOINT
    before = counts.objective
    try:
        for line in _lines(evaluator, x, gradient, blocks) if claims else ():
            if refuted := refuted_along(line, claims):
                return refuted.claim.fault
        return None
    finally:
        counts.check_evaluations += counts.objective - before


def _times(gradient: Vector) -> Map:
    return lambda direction: combined(np.multiply, gradient, direction)


def _claims(
    evaluator: Evaluator,
    values: Values,
    gradient: Vector,
    jacobian: Operator,
    multipliers: Vector,
    allowed_error: float,
    solved: bool,
) -> Iterator[Claim]:
    """Derivatives that are differences already are not checked against themselves."""
    space, rows, x = evaluator.space, evaluator.multiplier_space, values.x
    if evaluator.functions.gives("gradient"):
        noise = values.f_noise + EPS * space.plain_norm(gradient * x)
        terms, terms_at = _times(gradient), lambda near: _times(evaluator.gradient(near))
        yield Claim(_GRADIENT, lambda near: near.f - values.f, terms, terms_at, noise, allowed_error, _HONEST)
    if not evaluator.functions.gives("jacobian"):
        return
    sizes = abs(jacobian.apply(x * space.signs)) + abs(values.c)  # Those of the terms of each constraint.

    def combination(weights: Vector, allowed_error: float, relative: float) -> Claim:
        return Claim(
            _JACOBIAN,
            lambda near: rows.pair(near.c - values.c, weights),
            _times(jacobian.adjoint(weights)),
            lambda near: _times(evaluator.jacobian(near).adjoint(weights)),
            EPS * rows.plain_norm(sizes * weights),
            allowed_error,
            relative,
        )

    if rows.plain_norm(multipliers):
        yield combination(multipliers, allowed_error, _HONEST)
    if not solved:
        yield combination(rough_weights(rows, 5), 0.0, GROSS)


def _is_no_adjoint(evaluator: Evaluator, jacobian: Operator, multipliers: Vector, claim: Claim) -> bool:
    """Test Jᵀλ itself against `matvec`, which noise in c cannot blur. A random pairing is about its error's norm."""
    if jacobian.is_assembled:
        return False
    space, rows = evaluator.space, evaluator.multiplier_space
    v = space.random(3) / np.sqrt(space.diagonal())
    image, terms = jacobian.apply(v), claim.terms(v)
    mismatch = abs(rows.pair(image, multipliers) - space.team.sum(float(terms.sum())))
    rounding = 100 * EPS * rows.pair(abs(image), abs(multipliers))
    return mismatch > 10 * claim.allowed_error + rounding + 1e-6 * space.plain_norm(terms)


def rough_weights(space: Space, seed: int) -> Vector:
    """Random signs, with sizes between 0.5 and 1.4 so that no entry is missed."""
    return _away_from_zero(space.random(seed))


@formula
def _away_from_zero(entries: Vector) -> Vector:
    return (entries + np.copysign(1.0, entries)) / 2


@formula
def _masked_product(vector: Vector, block: np.ndarray, factor: Vector | float, divisor: Vector) -> Vector:
    return vector * block * factor / divisor


@formula
def _smooth_direction(slopes: Vector, largest: float, x: Vector, sizes: Vector, block: np.ndarray) -> Vector:
    return slopes * (sizes / largest) + (x / 2 + sizes / 4) * block


def _lines(evaluator: Evaluator, x: Vector, gradient: Vector, blocks: list[np.ndarray]) -> Iterator[Line]:
    """For each block a rough direction, which sees any error, and a smooth one, which sees the usual ones clearly.

    The usual errors are a wrong factor, a missing term and a missing constant: multiples of g, of x and of 1.
    """
    space, shares = evaluator.space, np.minimum(10 * evaluator.scaling.sizes, 1.0)  # Of a block that is below its unit.
    sizes = np.maximum(abs(x), shares)
    diagonal, turned = space.diagonal(), inwards(evaluator, x, sizes)
    weights, roots = rough_weights(space, 4), np.sqrt(diagonal)  # The entries are to have equal weight in the metric.
    lengths = sizes / shares * roots

    def rough(block: np.ndarray, count: float) -> Line:
        vector = turned(_masked_product(weights, block, shares * space.least(lengths[block]), roots))
        return Line(evaluator, evaluator.values, x, vector, space.norm(vector) / np.sqrt(count))

    def smooth(block: np.ndarray) -> Line:
        slopes = _masked_product(gradient, block, shares, diagonal)
        vector = turned(_smooth_direction(slopes, -space.least(-abs(slopes)) or 1.0, x, sizes, block))
        return Line(evaluator, evaluator.values, x, vector, space.norm(vector))

    for block in blocks:
        if count := space.count(block):
            yield rough(block, count)
            yield smooth(block)
