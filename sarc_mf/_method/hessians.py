"""What stands in for a Hessian that is missing or expensive: limited-memory BFGS or SR1, or Gauss-Newton's.

SciPy's `SR1` and `BFGS` are dense matrices, and start from the identity.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import scipy.linalg
import scipy.sparse

from .._api.options import MOST_PATIENCE, Options
from .._caching import cached_property
from .._data.records import Summary
from .._data.saved import Positive, Record, Saved
from .._evaluation.evaluator import NLP, Evaluator
from .._linalg.blocks.gram_space import GramSpace
from .._linalg.blocks.solver import BlockSolver
from .._linalg.operators import traits
from .._linalg.operators.base import MatrixOperator, Operator, blocks_of
from .._linalg.recovery import FULL_ROW
from .._linalg.space import Basis, Space, Vector
from .._subproblems.low_rank import LowRankHessian, Rows

# No model keeps more pairs than this.
MOST_PAIRS = 50
# A model gets max(_PER_VARIABLE · n, _LEAST_PATIENCE) gradients.
_PER_VARIABLE = 10
_LEAST_PATIENCE = 60
# SR1 keeps this many pairs.
_PAIRS = 20
# It skips an update if the cosine between its direction and the step is below this.
_SKIP = 1e-6

# The pairs take at most this many bytes, as their algebra is bound by memory traffic ...
_MEMORY = 160e6
# ... but there are at least this many.
_FEWEST_PAIRS = 10
# Sizes are taken for units if their logarithms have this standard deviation ...
_SPREAD = 0.7
# ... and explain this share of the gradient's variance.
_EXPLAINED = 0.5

# γ is this share of yᵀM⁻¹y / sᵀy, which follows the stiff directions more than a step needs.
_SCALE = 0.6
# A variable that has moved this little for the change in its slope is taken to be held by a bound.
_HELD = 1e-3
# Along a step without positive curvature, the model keeps this share of its own (Powell, 1978).
_DAMPED = 0.2
# A pair joins the block if this share of its curvature is new ...
_NEW = 1e-4
# ... and its asymmetry is within this share of that.
_ASYMMETRY = 0.2
# Concavity is remembered for this many steps.
_SUSPECT_STEPS = 5

# A reduced problem has at least this many variables, and few constraints beside its bounds.
_REDUCED_SIZE = 400

# Constraints are few up to this number ...
FEW_ROWS = 20
# ... or up to this one, if the others are inequalities in a matrix.
_FEW_INEQUALITIES = 200


@dataclass(frozen=True, eq=False)
class Approximation(ABC):
    """An approximation of the Lagrangian's Hessian, for the steps. A solution is judged by the true one."""

    evaluator: Evaluator
    steps: tuple[Vector, ...] = ()
    changes: tuple[Vector, ...] = ()  # Of the Lagrangian's gradient, at fixed multipliers.
    is_minimised: bool = False  # Whether its quadratic programme is solved outright, bounds and all.

    @abstractmethod
    def updated(self, step: Vector, change: Vector) -> Self: ...

    @abstractmethod
    def operator(self, at: Summary, guess: float) -> Operator:
        """`guess` is the multiple of the metric that it takes until a step has shown curvature."""

    @property
    def is_guess(self) -> bool:
        return not self.steps

    @property
    def is_exhausted(self) -> bool:
        """Whether Newton's method would now be the cheaper."""
        patience = min(max(_PER_VARIABLE * self.evaluator.space.dimension, _LEAST_PATIENCE), MOST_PATIENCE)
        return self.evaluator.functions.gradients > patience

    @property
    def has_seen_concavity(self) -> bool:
        return any(self.evaluator.space.pair(*pair) < 0 for pair in zip(self.changes, self.steps, strict=True))

    def with_pairs_of(self, other: Self) -> Self:
        """`other` is the model of a related problem."""
        for step, change in zip(other.steps, other.changes, strict=True):
            self = self.updated(step, change)
        return self

    def save(self) -> Record:
        return {"sr1_steps": np.array(self.steps), "sr1_changes": np.array(self.changes)} if self.steps else {}

    def loaded(self, saved: Saved) -> Self:
        if not saved.has_array("sr1_steps"):
            return self
        steps = saved.array("sr1_steps", range(MOST_PAIRS + 1), self.evaluator.space.size)
        for step, change in zip(steps, saved.array("sr1_changes", *steps.shape), strict=True):
            self = self.updated(step, change)
        return self


class SymmetricRankOne(Approximation):
    def updated(self, step: Vector, change: Vector) -> Self:
        if not self.evaluator.space.norm(step):  # Only slacks have moved.
            return self
        return replace(self, steps=(*self.steps, step)[-_PAIRS:], changes=(*self.changes, change)[-_PAIRS:])

    def operator(self, at: Summary, guess: float) -> Operator:
        """B = γM + Σ w rrᵀ, rebuilt from the pairs."""
        space, pairs = self.evaluator.space, list(zip(self.steps, self.changes, strict=True))
        scales = (space.dual_norm(change) / space.norm(step) for step, change in pairs[::-1])
        scale, updates, weights = next(filter(None, scales), guess), Basis(space, len(pairs)), list[float]()

        def product(vector: Vector) -> Vector:
            return scale * space.lower(vector) + updates.combine(np.array(weights) * updates.pairings(vector))

        for step, change in pairs:
            residual = change - product(step)
            curvature = space.pair(residual, step)
            if abs(curvature) > _SKIP * space.norm(step) * space.dual_norm(residual):
                updates.append(residual)
                weights.append(1 / curvature)
        return Operator((space.size, space.size), product, product)


class GaussNewton(Approximation):
    """For a sum of squares. It needs no pairs."""

    def updated(self, step: Vector, change: Vector) -> Self:
        return self

    def operator(self, at: Summary, guess: float) -> Operator:
        return self.evaluator.gauss_newton(at.x, at.multipliers)

    @property
    def is_guess(self) -> bool:
        return False


def _units(evaluator: Evaluator, x: Vector) -> Vector | None:
    """Each variable's size, from its bounds or its start, if the gradient is far more even in those units."""
    space, box, slopes = evaluator.space, evaluator.box, abs(evaluator.gradient(x))
    widths = np.full(x.size, np.inf) if box is None else box.upper - box.lower
    best, least = None, _EXPLAINED
    for sizes in (abs(x), np.where(widths < np.inf, widths, abs(x)))[: 1 if box is None else 2]:
        is_known = ((sizes > 0) & (slopes > 0)).astype(float)
        logs = np.log([np.where(is_known, sizes, 1.0), np.where(is_known, slopes, 1.0)])
        count, *totals = space.pairs((is_known, is_known), (logs[0], is_known), (logs[1], is_known))
        means = np.array(totals) / (count or 1.0)
        own, of_slopes = (logs - means[:, None]) * is_known
        spread, before, after = space.pairs((own, own), (of_slopes, of_slopes), (own + of_slopes, own + of_slopes))
        if spread > _SPREAD**2 * count and after < least * before:
            best, least = np.where(sizes > 0, sizes / np.exp(means[0]), 1.0), after / before
    return best


@dataclass(frozen=True, eq=False)
class Base:
    """Mass matrices are lumped, since any other matrix costs a solve for each pair."""

    space: Space
    diagonal: Vector  # Of M.
    metric: GramSpace | None  # Unless M is diagonal.
    regulariser: Any  # None, a diagonal or a sparse matrix.
    pairs: int  # How many are kept.
    solver: BlockSolver
    has_units: bool = False  # Whether M is a guess from the sizes of the variables.

    @classmethod
    def of(cls, evaluator: Evaluator, x: Vector, memory: float) -> Self:
        evaluator.space.device.require_host("a quasi-Newton model")
        space, regulariser = evaluator.space, evaluator.regulariser()
        diagonal, metric = space.diagonal(), space if isinstance(space, GramSpace) else None
        if metric is not None and (lumped := traits.lumped_mass(metric.gram.stored, space)) is not None:
            diagonal, metric = lumped, None
        if scipy.sparse.issparse(regulariser):
            lumped = traits.lumped_mass(MatrixOperator(regulariser), space)
            regulariser = regulariser if lumped is None else lumped
        units = _units(evaluator, x) if evaluator.problem.metric is None else None
        pairs = int(min(max(_MEMORY / 16 / space.largest_size, _FEWEST_PAIRS), memory / 16 / space.largest_size))
        solver = BlockSolver(replace(evaluator.work.untallied(), team=space.team))
        diagonal = diagonal if units is None else units**-2
        return cls(space, diagonal, metric, regulariser, min(max(pairs, 3), MOST_PAIRS), solver, units is not None)

    @property
    def has_regulariser(self) -> bool:
        return self.regulariser is not None

    def regulariser_times(self, vector: Vector) -> Vector:
        return self.regulariser @ vector if scipy.sparse.issparse(self.regulariser) else self.regulariser * vector

    def metric_times(self, vector: Vector) -> Vector:
        return self.diagonal * vector if self.metric is None else self.metric.lower(vector)

    def dual_square(self, dual: Vector) -> float:
        return self.space.pair(dual, dual / self.diagonal) if self.metric is None else self.metric.dual_norm(dual) ** 2

    def at(self, scale: float) -> tuple[Vector, Space | None]:
        """B₀'s diagonal; and B₀ as a metric, unless that is all of it."""
        regulariser, diagonal = self.regulariser, scale * self.diagonal
        is_matrix = scipy.sparse.issparse(regulariser)
        if regulariser is not None:
            diagonal = diagonal + (regulariser.diagonal() if is_matrix else regulariser)
        if self.metric is None and not is_matrix:
            return diagonal, None

        def product(vector: Vector) -> Vector:
            return scale * self.metric_times(vector) + (0.0 if regulariser is None else self.regulariser_times(vector))

        gram: Operator = Operator((diagonal.size,) * 2, product, product)
        if self.metric is None or self.metric.gram.matrix is not None:
            metric = scipy.sparse.diags_array(self.diagonal) if self.metric is None else self.metric.gram.matrix
            matrix = scale * metric
            if regulariser is not None:
                matrix = matrix + (regulariser if is_matrix else scipy.sparse.diags_array(regulariser))
            gram = MatrixOperator(scipy.sparse.csr_array(matrix).sorted_indices())
        return diagonal, GramSpace(gram, self.solver.another(), self.space.team, diagonal)

    def save(self) -> Record:
        return {"secant_weights": self.diagonal} if self.has_units else {}

    def with_units(self, diagonal: Vector | None) -> Self:
        """With an earlier guess, or with none."""
        if diagonal is not None and self.metric is None:
            return replace(self, diagonal=diagonal, has_units=True)
        return replace(self, diagonal=self.space.diagonal(), has_units=False) if self.has_units else self

    def loaded(self, saved: Saved) -> Self:
        name = "secant_weights"
        return self.with_units(saved.array(name, self.space.size, least=1e-300) if saved.has_array(name) else None)


def _bordered(gram: Vector, row: Vector, column: Vector, count: int) -> Vector:
    return np.vstack([np.column_stack([gram, column[:-1]]), row])[-count:, -count:]


def _agreeing(cross: Vector) -> Vector:
    """In rows, conjugate combinations of the pairs, from the newest back. `cross` is SᵀY, with a unit diagonal."""
    symmetric, skew = (cross + cross.T) / 2, (cross - cross.T) / 2
    block = np.zeros((0, len(cross)))
    for weights in np.eye(len(cross))[::-1]:
        for _ in range(2):
            weights = weights - (block @ (symmetric @ weights)) @ block
        curvature, asymmetry = weights @ symmetric @ weights, block @ (skew @ weights)
        if curvature > _NEW and asymmetry @ asymmetry <= _ASYMMETRY**2 * curvature:
            block = np.vstack([block, weights / np.sqrt(curvature)])
    return block


def _core(own: Vector, cross: Vector) -> Vector:
    """Z in B = B₀ + WᵀZW, where W has the rows B₀S and then Y. `own` is SᵀB₀S, and `cross` is SᵀY."""
    count, scale = len(own), 1 / np.sqrt(cross.diagonal())
    own, cross = own * np.outer(scale, scale), cross * np.outer(scale, scale)
    lower = np.tril(cross, -1)
    # The plain updates at once (Byrd, Nocedal and Schnabel, 1994).
    factor = scipy.linalg.cholesky(own + lower @ lower.T + 1e-14 * np.diag(own.diagonal()), lower=True)
    removed = scipy.linalg.solve_triangular(factor, np.hstack([np.eye(count), lower]), lower=True)
    core = np.diag(np.repeat([0.0, 1.0], count)) - removed.T @ removed
    block = _agreeing(cross)
    for steps in (block, np.eye(count)[-1:]) if len(block) > 1 else ():  # The newest secant is left exact.
        pairings = steps @ np.hstack([own, cross])
        images, changes = np.hstack([steps, 0 * steps]) + pairings @ core, np.hstack([0 * steps, steps])
        factor = scipy.linalg.cholesky(images @ pairings.T, lower=True)
        removed = scipy.linalg.solve_triangular(factor, images, lower=True)
        core = core - removed.T @ removed + changes.T @ changes
    return core * np.outer(np.tile(scale, 2), np.tile(scale, 2))


@dataclass(frozen=True, eq=False, kw_only=True)
class BFGS(Approximation):
    """Pairs that agree on a quadratic get a block update too (Schnabel, 1983), which restores all their secants."""

    base: Base
    takes_products: bool = False  # Whether products with the true Hessian serve as further pairs.
    scale: float | None = None  # γ
    cross: Vector = field(default_factory=lambda: np.zeros((0, 0)))  # SᵀY
    fixed_gram: Vector = field(default_factory=lambda: np.zeros((0, 0)))  # SᵀRS
    metric_gram: Vector = field(default_factory=lambda: np.zeros((0, 0)))  # SᵀMS
    change_gram: Vector = field(default_factory=lambda: np.zeros((0, 0)))  # YᵀD⁻¹Y, for M's diagonal D.
    suspect_steps: int = 0

    @property
    def is_exhausted(self) -> bool:
        """Once it has to forget pairs, Lanczos does as much with the products, at less cost. Only bounds slow that."""
        is_full = self.takes_products and self.evaluator.box is None and len(self.steps) == self.base.pairs
        return is_full or super().is_exhausted

    @property
    def has_seen_concavity(self) -> bool:
        return self.suspect_steps > 0

    def guessing(self, scale: float) -> Self:
        """With this γ, unless it has one."""
        return self if self.scale else replace(self, scale=scale)

    def halved(self) -> Self:
        """Without the older half of its pairs."""
        count = len(self.steps) // 2
        kept = slice(len(self.steps) - count, None)
        names = "cross", "fixed_gram", "metric_gram", "change_gram"
        grams = {name: getattr(self, name)[kept, kept] for name in names}
        scale = self.scale if count else None
        return replace(self, steps=self.steps[kept], changes=self.changes[kept], scale=scale, **grams)

    def updated(self, step: Vector, change: Vector) -> Self:
        space, lowered = self.evaluator.space, self.base.metric_times(step)
        curvature, square = space.pairs((change, step), (lowered, step))
        if not square > 0:  # Only slacks have moved.
            return self
        if curvature > 1e-12 * (self.scale or 0.0) * square:
            own = self._with_pair(step, change, lowered)
            scale = self._scale(step, change, curvature, square)
            return replace(own, scale=scale, suspect_steps=max(self.suspect_steps - 1, 0))
        if self.scale is None:
            return self
        image = self.hessian.apply(step)
        expected = space.pair(image, step)
        share = (1 - _DAMPED) * expected / (expected - curvature)
        own = self._with_pair(step, share * change + (1 - share) * image, lowered) if expected > 0 else self
        return replace(own, scale=self.scale / 2, suspect_steps=_SUSPECT_STEPS if curvature < 0 else self.suspect_steps)

    def _scale(self, step: Vector, change: Vector, total: float, square: float) -> float:
        """From the part of the change that the regulariser does not explain. The last two are sᵀy and sᵀMs."""
        space, base = self.evaluator.space, self.base
        if base.has_regulariser:
            change = change - base.regulariser_times(step)
        if self.scale and self.evaluator.box is not None:
            is_free = abs(step) * base.diagonal * (self.scale / _HELD) >= abs(change)
            change = change if space.everywhere(~is_free) else change * is_free
        return max(_SCALE * base.dual_square(change) / total, 1e-10 * total / square)

    def _with_pair(self, step: Vector, change: Vector, lowered: Vector) -> Self:
        steps, changes, count = (*self.steps, step), (*self.changes, change), self.base.pairs
        with_steps, with_changes = (Rows(each, step.size, self.base.space.team).times for each in (steps, changes))
        metric, dual = with_steps(lowered), with_changes(change / self.base.diagonal)
        fixed = with_steps(self.base.regulariser_times(step)) if self.base.has_regulariser else 0 * metric
        return replace(
            self,
            steps=steps[-count:],
            changes=changes[-count:],
            cross=_bordered(self.cross, with_changes(step), with_steps(change), count),
            fixed_gram=_bordered(self.fixed_gram, fixed, fixed, count),
            metric_gram=_bordered(self.metric_gram, metric, metric, count),
            change_gram=_bordered(self.change_gram, dual, dual, count),
        )

    @cached_property
    def hessian(self) -> LowRankHessian:
        """The oldest pairs are left out if rounding would make it indefinite."""
        assert self.scale is not None
        space, (diagonal, base) = self.evaluator.space, self.base.at(self.scale)
        own, core, count = self.fixed_gram + self.scale * self.metric_gram, np.zeros((0, 0)), len(self.steps)
        while count and not core.size:
            try:
                core = _core(own[-count:, -count:], self.cross[-count:, -count:])
            except (np.linalg.LinAlgError, ValueError):
                count //= 2
        steps, changes = (each[len(each) - count :] for each in (self.steps, self.changes))
        if base is not None:
            rows = Rows([*map(base.lower, steps), *changes], space.size, space.team)
            return LowRankHessian(space, diagonal, base, rows, core)
        rows, gram = Rows([*steps, *changes], space.size, space.team, count, diagonal), None
        if count and not self.base.has_regulariser:
            own, cross, dual = (each[-count:, -count:] for each in (own, self.cross, self.change_gram / self.scale))
            gram = np.block([[own, cross], [cross.T, dual]])
        return LowRankHessian(space, diagonal, None, rows, core, gram)

    def operator(self, at: Summary, guess: float) -> Operator:
        product = self.guessing(guess).hessian.apply
        return Operator((at.x.size,) * 2, product, product)

    def with_pairs_of(self, other: Self) -> Self:
        """They are corrected for a change of the regulariser. Units are guessed at the first start only."""
        old, new = other.base, self.base.with_units(other.base.diagonal if other.base.has_units else None)
        own = replace(self, base=new)
        for step, change in zip(other.steps, other.changes, strict=True):
            before, after = (each.regulariser_times(step) if each.has_regulariser else 0.0 for each in (old, new))
            own = own.updated(step, change - before + after)
        return own

    def save(self) -> Record:
        return {**super().save(), **self.base.save(), "secant_scale": self.scale, "concave_steps": self.suspect_steps}

    def loaded(self, saved: Saved) -> Self:
        if "secant_scale" not in saved.values:
            return super().loaded(saved)
        own = Approximation.loaded(replace(self, base=self.base.loaded(saved)), saved)
        scale, concave_steps = saved.value(Positive | None, "secant_scale"), saved.value(int, "concave_steps")
        return replace(own, scale=scale, suspect_steps=concave_steps)


def is_reduced(nlp: NLP) -> bool:
    """Whether any PDE must be inside the objective, so that a gradient or a Hessian product costs a simulation."""
    return nlp.space.dimension >= _REDUCED_SIZE and nlp.multiplier_space.dimension <= FEW_ROWS


def has_few_rows(evaluator: Evaluator, x: Vector) -> bool:
    """Whether any PDE must be inside the functions, and the constraints' gradients can all be held as vectors."""
    rows, bounds = evaluator.multiplier_space, evaluator.row_bounds
    equalities = rows.count(bounds.lower == bounds.upper)
    if rows.dimension > _FEW_INEQUALITIES or equalities > FEW_ROWS:
        return False
    if equalities >= evaluator.space.dimension:  # They leave the model nothing to decide.
        return False
    jacobian = evaluator.jacobian(x)
    return blocks_of(jacobian) is None and (rows.dimension <= FEW_ROWS or jacobian.is_assembled)


def _has_simulated_products(evaluator: Evaluator, x: Vector) -> bool:
    """Whether the Hessian is an operator with full rows, as it is when a PDE is solved inside the objective."""
    if not is_reduced(evaluator) or evaluator.functions.is_elastic or evaluator.has_hessian_preconditioner:
        return False
    space = evaluator.space  # The model lumps a mass matrix, which Lanczos need not. Only bounds outweigh that.
    if evaluator.uncertainty.parts or (isinstance(space, GramSpace) and evaluator.box is None):
        return False
    hessian = evaluator.hessian(x, evaluator.multiplier_space.zeros())
    if hessian.stored is not None or not has_few_rows(evaluator, x):
        return False
    weights = space.random(0)
    row = hessian.apply(1.0 * (weights == space.least(weights)))
    return space.share(abs(row) > -1e-14 * space.least(-abs(row))) > FULL_ROW


def stand_in(evaluator: Evaluator, options: Options, x: Vector) -> Approximation | None:
    """None for the true Hessian, be it given or from differences of the gradient."""
    name = options.hessian_approximation
    if name == "sr1":
        evaluator.space.device.require_host("a quasi-Newton model")
        return SymmetricRankOne(evaluator)
    if options.follows_paper:
        return BFGS(evaluator, base=Base.of(evaluator, x, options.lanczos_memory)) if name == "lbfgs" else None
    takes_products = evaluator.has_hessian or name == "differences"
    if takes_products and not _has_simulated_products(evaluator, x):
        return None
    is_minimised = has_few_rows(evaluator, x)
    if name is None and not takes_products:
        form, residuals = evaluator.residual_form(x), evaluator.functions.residuals
        if residuals and (form == "matrix" or (not is_minimised and residuals.has_matvec(evaluator.users_x(x)))):
            return GaussNewton(evaluator)
        # That preconditioner is for Lanczos. With many rows, a PDE's products cost far less than its iterations do.
        if not evaluator.uncertainty.parts and (evaluator.has_hessian_preconditioner or not is_minimised):
            return None
    base = Base.of(evaluator, x, options.lanczos_memory)
    return BFGS(evaluator, base=base, is_minimised=is_minimised, takes_products=takes_products)
