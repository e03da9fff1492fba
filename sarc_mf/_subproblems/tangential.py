"""The tangential step: the cubic model (6), minimised over a growing Krylov space."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from .._linalg.projectors.base import LongRun, NullSpace
from .._linalg.space import EPS, Map, Space, Vector
from .._linalg.team import Work
from .lanczos import Lanczos, decreases, weight_below_zero

# Up to this size, the checks in SciPy's `eigh_tridiagonal` take longer than LAPACK does.
_SHORT = 12

# A step from a Krylov space this large is good enough, and T's eigenvectors grow expensive.
MOST_STEPS = 1000
# Lanczos steps from a random vector in search of negative curvature.
PROBE_STEPS = 50
# Inner solves are never looser than this.
_LOOSEST = 0.1
# Nor than this multiple of the root of the least curvature over that in hand, or their errors could pass for negative
# curvature.
SAFE_ERROR = 0.3
# A run that has not converged is reviewed after this many steps, and whenever it has doubled.
_FIRST_REVIEW = 12
# From this many steps on, a run may end ...
_FEWEST_SETTLED = 8
# ... once its latest steps hold only this share of the squared length.
_SETTLED = 0.03
# What this many last steps have added shows what is still missing (Hestenes and Stiefel, 1952).
_LAST_STEPS = 4
# The search for negative curvature ends once an eigenvector below zero could have at most this share of the weight
# that it is expected to have in a random vector.
_OVERLOOKED = 1e-6
# A check is making quick progress while each step leaves at most this share of the least curvature.
_FALLING = 2 / 3
# A step may be the last if the residual is within this factor of its goal.
_LAST_STEP = 30.0


class CubicModel:
    """slope·y₁ + ½ yᵀTy + σ/3 ‖y‖³, held in T's eigenvectors so that any σ is cheap.

    The minimiser solves (T + sI) y = −slope·e₁ with s = σ‖y‖ and T + sI positive semidefinite
    (Cartis, Gould and Toint, 2011, Theorem 3.1).
    """

    def __init__(self, diagonal: list[float], off_diagonal: list[float], slope: float) -> None:
        if len(diagonal) == 1:
            self.curvatures, self._vectors = np.array(diagonal), np.ones((1, 1))
        elif len(diagonal) <= _SHORT:
            self.curvatures, self._vectors, _ = scipy.linalg.lapack.dstev(diagonal, off_diagonal)
        else:
            try:
                self.curvatures, self._vectors = scipy.linalg.eigh_tridiagonal(diagonal, off_diagonal)
            except np.linalg.LinAlgError:  # The fast driver can fail on tight clusters.
                pairs = scipy.linalg.eigh_tridiagonal(diagonal, off_diagonal, lapack_driver="stev")
                self.curvatures, self._vectors = pairs
        self._slopes = slope * self._vectors[0]
        self._floor = max(0.0, -float(self.curvatures[0]))  # The least shift that makes T + sI semidefinite.
        self._gaps = self.curvatures + self._floor
        self._minimisers: dict[float, Vector] = {}

    @property
    def leftmost(self) -> Vector:
        """The eigenvector of least curvature."""
        return self._vectors[:, 0]

    def minimiser(self, sigma: float) -> Vector:
        if sigma not in self._minimisers:
            self._minimisers[sigma] = self._minimised(sigma)
        return self._minimisers[sigma]

    def _minimised(self, sigma: float) -> Vector:
        sizes, gaps, floor = abs(self._slopes), self._gaps, self._floor
        counts = sizes > EPS * EPS * sizes.max()
        descent, safe_gaps = -self._slopes * counts, gaps + ~counts
        # The unknown is s − floor, which keeps its digits near the hard case. Each component alone
        # bounds it from below, and from there Newton's method on 1/‖y‖ − σ/s rises monotonically.
        pull = sigma * sizes * counts
        spread = gaps + floor + np.hypot(gaps - floor, 2 * np.sqrt(pull))
        extra = max(0.0, float((2 * (pull - gaps * floor) / (spread + (spread == 0))).max()))
        for _ in range(200):
            shifted = safe_gaps + extra
            y = descent / shifted
            length, shift = math.sqrt(y.dot(y)), floor + extra
            if extra == 0 and sigma * length <= floor:  # The hard case: the eigenvector makes up the length.
                y[0] += math.sqrt(max((floor / sigma - length) * (floor / sigma + length), 0.0))
                break
            excess = sigma * length / shift - 1 if shift else 0.0
            if not excess > 4 * EPS:
                break
            unit = y / length
            extra += excess / (float(unit.dot(unit / shifted)) + (1 + excess) / shift)
        return self._vectors.dot(y)

    def convexifying_sigma(self) -> float:
        """The σ whose shift is twice the most negative curvature, so that the step follows the gradient alone."""
        length = float(np.linalg.norm(self._slopes / (self._gaps + self._floor))) if self._floor else 0.0
        return 2 * self._floor / length if length else 0.0

    def sigma_for(self, length: float) -> float:
        """The σ whose minimiser has this length; 0 if even the Newton step is shorter."""
        slopes, gaps = self._slopes, self._gaps
        extra = max(0.0, float((abs(slopes) / length - gaps).max()))
        for _ in range(200):
            shifted = np.where(gaps + extra > 0, gaps + extra, 1.0)
            y = slopes / shifted
            found = math.sqrt(y.dot(y))
            if not found > 1.001 * length:
                break
            extra += (found / length - 1) / float((y / found) ** 2 @ (1 / shifted))
        return (self._floor + extra) / length


class Tangential:
    """The subproblem for one gradient and Hessian. The Krylov space is kept from one σ to the next."""

    def __init__(
        self,
        gradient: Vector,
        hessian: Map,
        null: NullSpace,
        space: Space,
        rtol: float,
        memory: float,
        work: Work,
        review: Callable[[LongRun], None] | None = None,
        goal: Callable[[Vector, float, float], float] | None = None,
    ) -> None:
        """`gradient` is in the dual of `space`; `rtol` is for the first inner solves. `review` may raise."""
        self._goal, self._may_settle = goal, goal is not None  # Only a run with a goal of its own may end early.
        self._review, self._review_at = review, _FIRST_REVIEW
        self.null, self._space, self._rtol = null, space, rtol
        start = null.reduce(gradient, rtol)
        if not null.dimension and null.coordinates.plain_norm(start) <= 1e-14 * space.plain_norm(gradient):
            start[:] = 0  # Rounding error, not a direction.
        self._lanczos = Lanczos(hessian, null, start, memory, work)
        self.slope = self._lanczos.start_norm
        self._model: CubicModel | None = None
        self._restarted, self._most_steps = False, null.most_steps

    @property
    def steps(self) -> int:
        return len(self._lanczos.diagonal)

    @property
    def curvatures(self) -> Vector:
        """The Ritz values so far, in rising order."""
        return self._current().curvatures if self.steps else np.zeros(0)

    def _current(self) -> CubicModel:
        if self._model is None or self._model.curvatures.size != self.steps:
            self._model = CubicModel(self._lanczos.diagonal, self._lanczos.couplings[:-1], self.slope)
        return self._model

    def _restart(self) -> bool:
        """The gradient's Krylov space can miss negative curvature. A random vector's meets every eigenvalue."""
        if self._restarted:
            return False
        self._restarted = True
        return self._lanczos.restart(self._space.random(1) * np.sqrt(self._space.diagonal()), self._rtol)

    def explore(self, steps: int) -> None:
        """Grow the space to `steps` vectors, going past a breakdown, or until nothing is left to find."""
        while self.steps < steps and (not self._lanczos.exhausted or self._restart()):
            # A product's error shrinks with the root of its curvature, once the largest have been found.
            sizes = np.abs(self._lanczos.diagonal)
            slack = math.sqrt(sizes.max() / max(sizes[-3:].max(), 1e-4 * sizes.max())) if sizes.any() else 1.0
            self._lanczos.extend(max(self._rtol, min(slack * self._rtol, _LOOSEST)))

    def span(self) -> None:
        """Grow the gradient's Krylov space until it is invariant."""
        while self.steps < self._space.dimension and not self._lanczos.exhausted:
            self._lanczos.extend(self._rtol)

    def search(self, steps: int, most: int, is_negative: Callable[[Vector], bool]) -> bool:
        """Explore from a random vector. True once the curvature has shown itself negative, or positive throughout.

        Past these `steps` it goes on, up to the `most`, only while the least curvature is falling fast.
        `is_negative` says whether the least of these curvatures is beyond their error.
        """
        least = math.inf
        for count in range(1, most + 1):
            self.explore(count)
            if self.steps < count or self.null.dimension * weight_below_zero(self._lanczos) < _OVERLOOKED:
                return True
            before, least = least, float(self.curvatures[0])
            if is_negative(self.curvatures) and least > (1 + _SETTLED) * before:
                return True
            if count >= steps and not least < _FALLING * before:
                break
            if self._review is not None and count >= self._review_at:
                self._review_at *= 2
                self._review(LongRun(count, least >= 0))
        return least < 0 or self._lanczos.exhausted

    def deepen(self, sigma: float, forcing: float, steps: int, most: int) -> None:
        """Converge, and let no later call go further.

        Past these `steps` it goes on, up to the `most`, only if it is converging fast or finding flatter directions.
        """
        least, residual = math.inf, self.slope
        for count in range(max(self.steps, 1), most + 1):
            self.converge(sigma, forcing, most=count)
            if self.steps < count:
                break
            before, least = least, float(self.curvatures[0])
            residual = min(residual, self._residual(sigma, math.inf))
            if count >= steps and not (least < _FALLING * before or residual < _FALLING ** (2 * count) * self.slope):
                break
        self._most_steps = min(self.steps, self._most_steps)

    def cauchy_length(self) -> float:
        """The length of the quadratic model's minimiser along the gradient; 0 if it has none."""
        if self.slope == 0:
            return 0.0
        self.explore(1)
        curvature = self._lanczos.diagonal[0]
        return self.slope / curvature if curvature > 0 else 0.0

    def sigma_for(self, length: float) -> float:
        return self._current().sigma_for(length) if self.steps and length > 0 else 0.0

    def _minimiser(self, sigma: float, longest: float) -> Vector:
        model = self._current()
        weights = model.minimiser(sigma)
        if weights @ weights > longest * longest:
            weights = model.minimiser(max(sigma, model.sigma_for(longest)))
        return weights

    def _residual(self, sigma: float, longest: float) -> float:
        return self._lanczos.couplings[-1] * abs(self._minimiser(sigma, longest)[-1])

    def _has_settled(self, sigma: float, longest: float) -> bool:
        """Whether the latest quarter of the steps has hardly changed a step along negative curvature.

        Such a step is as long as σ lets it be, and far from a solution (Gould, Lucidi, Roma and Toint, 1999).
        """
        if not self._may_settle or self.steps < _FEWEST_SETTLED or self.curvatures[0] > 0:
            return False
        weights = self._minimiser(sigma, longest)
        latest = weights[-(weights.size // 4) :]
        return bool(latest @ latest <= _SETTLED * (weights @ weights))

    def _loosest(self) -> float:
        """An error that is a share ε of a product with curvature α can lower the least Ritz value by ε²α."""
        curvatures, recent = self.curvatures, max(self._lanczos.diagonal[-3:], default=0.0)
        if not (curvatures.size and curvatures[0] > 0):
            return _LOOSEST
        return min(SAFE_ERROR * math.sqrt(curvatures[0] / recent), _LOOSEST)

    def _advance(self, rtol: float, may_pause: bool) -> None:
        """By half a step if it `may_pause`, so that the test of convergence comes before the other half."""
        lanczos, self._model = self._lanczos, None
        if may_pause and self.steps and not (self.null.exact or lanczos.is_unfinished):
            lanczos.begin_step(rtol)
        else:
            lanczos.extend(rtol)

    def converge(self, sigma: float, forcing: float, longest: float = math.inf, most: int = MOST_STEPS) -> None:
        """Grow the space until the model's gradient at its minimiser is `forcing` of the first.

        Where the minimiser is longer than `longest`, that of a larger σ counts instead.
        """
        if self.slope == 0 or self._restarted:
            return
        lanczos, least, most = self._lanczos, math.inf, min(most, self._most_steps)
        residual, wanted = self._residual(sigma, longest) if self.steps else self.slope, math.inf
        while self.steps < most and not lanczos.exhausted:
            if residual <= 3 * wanted:  # A goal may cost a solve with the metric, so it is renewed only when near.
                wanted = self._goal(lanczos.next_dual, forcing, self.slope) if self._goal else forcing * self.slope
            if residual <= wanted or self._has_settled(sigma, longest):
                break
            if self._review is not None and self.steps >= self._review_at:
                self._review_at *= 2
                # Gains go as the error squared. A run that is half way there is left alone.
                gains = decreases(self._lanczos)
                if gains is None or gains[-_LAST_STEPS:].sum() > forcing * gains.sum():
                    self._review(LongRun(self.steps, self.curvatures[0] >= 0))
            # Later vectors weigh less in the step, so their solves may be looser (Simoncini and Szyld, 2003).
            least = min(least, residual)
            rtol = max(self._rtol, min(self._rtol * self.slope / least, self._loosest()))
            for _ in range(1 + self.steps // 30):
                if not lanczos.exhausted:
                    self._advance(rtol, may_pause=self._may_settle and residual <= _LAST_STEP * forcing * self.slope)
            residual = self._residual(sigma, longest)
        if lanczos.exhausted and 0 < self.steps < self.null.dimension:
            self.explore(min(self.steps + PROBE_STEPS, self._most_steps))

    def solve(self, sigma: float, forcing: float) -> tuple[Vector, float]:
        """The step and its length in the null space's norm."""
        self.converge(sigma, forcing)
        if not self.steps:
            return self._space.zeros(), 0.0
        weights = self._current().minimiser(sigma)
        return self.null.lift(self._lanczos.combine(weights), self._rtol), math.sqrt(weights @ weights)

    def newton(self, error: float) -> Vector:
        """The quadratic model's minimiser, to about this relative error, if the `curvatures` turn out positive."""
        sigma, steps, forcing = 1e-100 * self.slope, -1, error
        while steps < self.steps:  # The residual must fall as the condition number turns out larger.
            steps = self.steps
            self.converge(sigma, forcing)
            least, largest = self.curvatures[[0, -1]] if self.steps else (0.0, 1.0)
            forcing = error * min(max(3 * least / largest, 1e-7), 1.0) if least > 0 else error
        return self.solve(sigma, forcing)[0]

    def convexifying_sigma(self) -> float:
        return self._current().convexifying_sigma()

    def flattest(self) -> Vector:
        """The direction of least curvature found."""
        return self.null.lift(self._lanczos.combine(self._current().leftmost), self._rtol)
