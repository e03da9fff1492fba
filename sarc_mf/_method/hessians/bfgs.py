"""Limited-memory BFGS, with one more update for all the pairs that agree on a quadratic.

On a quadratic, plain BFGS forgets each secant at the next update, unless its line searches are exact. The block update
(Schnabel, 1983) restores them all, so that one gradient does the work of a step of conjugate gradients.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import scipy.linalg

from ..._caching import cached_property
from ..._data.saved import Positive, Record, Saved
from ..._data.values import Summary
from ..._linalg.operators.base import Operator
from ..._linalg.spaces.vectors import Vector
from ..._steps.programme.low_rank import LowRankHessian
from ..._steps.programme.rows import Rows
from .base import Base
from .quasi_newton import Approximation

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
        removed = scipy.linalg.solve_triangular(
            scipy.linalg.cholesky(images @ pairings.T, lower=True), images, lower=True
        )
        core = core - removed.T @ removed + changes.T @ changes
    return core * np.outer(np.tile(scale, 2), np.tile(scale, 2))


@dataclass(frozen=True, eq=False, kw_only=True)
class BFGS(Approximation):
    base: Base
    scale: float | None = None  # γ
    cross: Vector = field(default_factory=lambda: np.zeros((0, 0)))  # SᵀY
    fixed_gram: Vector = field(default_factory=lambda: np.zeros((0, 0)))  # SᵀRS
    metric_gram: Vector = field(default_factory=lambda: np.zeros((0, 0)))  # SᵀMS
    change_gram: Vector = field(default_factory=lambda: np.zeros((0, 0)))  # YᵀD⁻¹Y, for M's diagonal D.
    suspect_steps: int = 0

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
        grams = {
            name: getattr(self, name)[kept, kept] for name in ("cross", "fixed_gram", "metric_gram", "change_gram")
        }
        return replace(
            self, steps=self.steps[kept], changes=self.changes[kept], scale=self.scale if count else None, **grams
        )

    def updated(self, step: Vector, change: Vector) -> Self:
        space, lowered = self.evaluator.space, self.base.metric_times(step)
        curvature, square = space.pairs((change, step), (lowered, step))
        if not square > 0:  # Only slacks have moved.
            return self
        if curvature > 1e-12 * (self.scale or 0.0) * square:
            own = self._with_pair(step, change, lowered)
            return replace(
                own, scale=self._scale(step, change, curvature, square), suspect_steps=max(self.suspect_steps - 1, 0)
            )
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
            return LowRankHessian(
                space, diagonal, base, Rows([*map(base.lower, steps), *changes], space.size, space.team), core
            )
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
        if "secant_scale" not in saved:
            return super().loaded(saved)
        own = Approximation.loaded(replace(self, base=self.base.loaded(saved)), saved)
        scale, concave_steps = saved.value("secant_scale", Positive | None), saved.value("concave_steps", int)
        return replace(own, scale=scale, suspect_steps=concave_steps)
