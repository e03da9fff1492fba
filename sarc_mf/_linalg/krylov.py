"""Krylov solvers: CG and GMRES for a square block, and LSQR (Paige and Saunders, 1982) between spaces with metrics.

SciPy's reduce outside the space, take no metric, and need a preconditioner that is exactly linear. Its `lsqr` does not
reorthogonalise, and hides the bidiagonal matrix from which a Levenberg-Marquardt damping is found.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .space import Basis, Map, Space, Vector, axpby, zeros_like
from .team import Work

# The pace is taken over this many steps.
_WINDOW = 8
# It is slow if they leave more than this share of the error, which means 20 steps for a digit. The ten or so solves of
# one outer iteration then cost more than a sparse matrix of the operator.
_SLOW = 0.4

# Reorthogonalising ends a run within rank-many steps however poor the conditioning. It costs a pass
# over the basis per step, so the shorter side gets it up to this length ...
_SHORT_SIDE = 2000
# ... and the longer side while its whole basis has at most this many entries.
_LONG_SIDE_ENTRIES = 100_000
# Without reorthogonalisation, rounding can delay convergence to several times the rank.
_DELAY = 20


class Watch:
    """For one solve. It calls `slow` after each window of steps that has gained little."""

    def __init__(self, slow: Callable[[], None] | None = None) -> None:
        self._slow, self._steps, self._before = slow, 0, 1.0

    def step(self, error: float) -> None:
        """`error` is relative to the first."""
        self._steps += 1
        if self._slow is not None and self._steps % _WINDOW == 0:
            before, self._before = self._before, error
            if error > _SLOW * before:
                self._slow()


@dataclass(frozen=True)
class KrylovSolution:
    x: Vector
    iterations: int
    reduction: float  # Final over initial residual norm, from the recurrence.
    indefinite: bool = False


def conjugate_gradients(
    apply: Map,
    precondition: Map,
    rhs: Vector,
    rtol: float,
    limit: int,
    space: Space,
    work: Work,
    slow: Callable[[], None] | None = None,
) -> KrylovSolution:
    """Flexible CG (Notay, 2000). Stops early if the curvature changes sign. Holds 5 vectors."""
    x, residual = zeros_like(rhs), rhs.copy()
    start = size = space.plain_norm(rhs)
    direction = image = x
    curvature, iterations, watch = 0.0, 0, Watch(slow)
    while size > rtol * start and iterations < limit:
        work.krylov_iteration()
        fresh = precondition(residual)
        overlap, slope = space.pairs((image, fresh), (residual, fresh))
        if iterations:
            axpby(-overlap / curvature, direction, 1.0, fresh)
        direction, image = fresh, apply(fresh)
        before, curvature = curvature, space.pair(image, direction)
        iterations += 1
        if not 0 < abs(curvature) < math.inf or before * curvature < 0:
            return KrylovSolution(x, iterations, size / start, indefinite=True)
        size = space.krylov_update(slope / curvature, direction, image, x, residual)
        watch.step(size / start)
    return KrylovSolution(x, iterations, size / start if start else 0.0)


# Directions that GMRES keeps before it restarts.
RESTART = 30


def gmres(
    apply: Map,
    precondition: Map,
    rhs: Vector,
    rtol: float,
    limit: int,
    space: Space,
    work: Work,
    slow: Callable[[], None] | None = None,
) -> KrylovSolution:
    """Flexible restarted GMRES (Saad, 1993). Holds up to 2·RESTART + 3 vectors."""
    x, residual = zeros_like(rhs), rhs
    start = size = space.plain_norm(rhs)
    iterations, watch = 0, Watch(slow)
    while size > rtol * start and iterations < limit:
        before, steps = size, min(RESTART, limit - iterations)
        taken, size = _gmres_cycle(
            apply, precondition, residual, x, rtol * start, steps, space, work, lambda left: watch.step(left / start)
        )
        iterations += taken
        if size > rtol * start:
            residual = rhs - apply(x)
            size = space.plain_norm(residual)
            if not size < 0.99 * before:  # Restarts would repeat this cycle.
                break
    return KrylovSolution(x, iterations, size / start if start else 0.0)


def _gmres_cycle(
    apply: Map,
    precondition: Map,
    residual: Vector,
    x: Vector,
    target: float,
    steps: int,
    space: Space,
    work: Work,
    report: Callable[[float], None],
) -> tuple[int, float]:
    """Improve x in place; return the steps taken and the residual norm."""
    size = space.plain_norm(residual)
    basis, directions = [residual / size], []
    hessenberg, rhs = np.zeros((steps + 1, steps)), np.zeros(steps + 1)
    rhs[0] = size
    for k in range(steps):
        work.krylov_iteration()
        directions.append(precondition(basis[k]))
        image = apply(directions[k])
        for _ in range(2):  # Classical Gram-Schmidt, for one reduction; again if it cancelled much.
            overlaps = space.pairs(*((image, vector) for vector in basis))
            for overlap, vector in zip(overlaps, basis, strict=True):
                axpby(-overlap, vector, 1.0, image)
            hessenberg[: k + 1, k] += overlaps
            hessenberg[k + 1, k] = length = space.plain_norm(image)
            if length > 1e-2 * np.linalg.norm(overlaps) or length <= target / size:
                break
        if not math.isfinite(length):
            return k + 1, math.inf
        small, small_rhs = hessenberg[: k + 2, : k + 1], rhs[: k + 2]
        weights = np.linalg.lstsq(small, small_rhs, rcond=None)[0]
        size = float(np.linalg.norm(small_rhs - small @ weights))
        if size <= target or length == 0:
            break
        report(size)
        image /= length
        basis.append(image)
    for weight, direction in zip(weights, directions, strict=True):
        axpby(weight, direction, 1.0, x)
    return len(directions), size


def rank_threshold(largest: float, rank_tolerance: float) -> float:
    """The singular value at and below which a matrix counts as singular.

    That is rounding error, or more if a value of `rank_tolerance` could not move the residual by tol.
    Dropping such values keeps the multipliers bounded near a degenerate point.
    """
    return max(3e-14 * largest, min(3e-9 * largest, rank_tolerance))


@dataclass(frozen=True)
class KrylovSpace:
    """The domain or the range of a least-squares problem."""

    space: Space
    riesz: Map


@dataclass(frozen=True)
class LSQRSolution:
    x: Vector
    diagonal: Vector  # Of the bidiagonal matrix B, with A V = U B.
    subdiagonal: Vector
    rhs_norm: float
    inverse_norm: float  # An estimate of 1 / (smallest singular value met).


class _Sequence:
    """One of the two orthonormal sequences of the Golub-Kahan process."""

    def __init__(self, side: KrylovSpace, rank: int) -> None:
        self._side = side
        size = side.space.dimension
        self.kept = size <= _SHORT_SIDE if size == rank else size * rank <= _LONG_SIDE_ENTRIES
        self._duals, self._primals = Basis(side.space, rank + 1), Basis(side.space, rank + 1)
        self.dual = self.primal = side.space.zeros()

    def advance(self, image: Vector, coupling: float) -> float:
        """Make the next vector from `image`, which is consumed, and return its coefficient."""
        axpby(-coupling, self.dual, 1.0, image)
        if len(self._duals):
            image -= self._duals.combine(self._primals.pairings(image))
        primal = self._side.riesz(image)
        length = math.sqrt(abs(self._side.space.pair(image, primal)))
        scale = 1 / length if length else 0.0
        self.dual, self.primal = image * scale, primal * scale
        if self.kept:
            self._duals.append(self.dual)
            self._primals.append(self.primal)
        return length


def lsqr(
    forward: Map,
    backward: Map,
    rhs: Vector,
    domain: KrylovSpace,
    image: KrylovSpace,
    rtol: float,
    work: Work,
    *,
    damping: float = 0.0,
    inverse_norm: float = 0.0,
    rank_tolerance: float = 0.0,
    slow: Callable[[], None] | None = None,
) -> LSQRSolution:
    """Minimise ‖A x − rhs‖² + damping·‖x‖², with the least norm among minimisers.

    It stops when the residual is `rtol` of `rhs`, or when the part of it that x could still remove
    is estimated at `rtol` of the whole. `inverse_norm` from an earlier run sharpens that estimate.
    """
    rank = min(domain.space.dimension, image.space.dimension)
    left, right = _Sequence(image, rank), _Sequence(domain, rank)
    x = domain.space.zeros()
    start = left.advance(rhs.copy(), 0.0)
    alpha = right.advance(backward(left.primal), 0.0) if start else 0.0
    direction = right.primal.copy()
    rho_bar, phi_bar, damped, largest, growth = alpha, start, 0.0, alpha, 1.0
    alphas, betas, watch = [], [], Watch(slow)
    for _ in range((rank if left.kept or right.kept else _DELAY * rank) if alpha else 0):
        work.krylov_iteration()
        beta = left.advance(forward(right.primal), alpha)
        alphas.append(alpha)
        betas.append(beta)
        alpha = right.advance(backward(left.primal), beta)
        largest = max(largest, alpha, beta)
        # Two plane rotations remove the damping and the subdiagonal.
        rho_hat = math.hypot(rho_bar, math.sqrt(damping))
        damped = math.hypot(damped, math.sqrt(damping) / rho_hat * phi_bar)
        phi_bar *= rho_bar / rho_hat
        rho = math.hypot(rho_hat, beta)
        cosine, sine = rho_hat / rho, beta / rho
        negligible = rank_threshold(largest, rank_tolerance)
        if math.sqrt(growth) * negligible > rho:
            break
        inverse_norm = max(inverse_norm, math.sqrt(growth) / rho)
        axpby(cosine * phi_bar / rho, direction, 1.0, x)
        axpby(1.0, right.primal, -sine * alpha / rho, direction)
        growth = 1 + growth * (sine * alpha / rho) * (sine * alpha / rho)  # ‖direction‖²
        rho_bar, phi_bar = -cosine * alpha, sine * phi_bar
        residual, slope = math.hypot(phi_bar, damped), abs(phi_bar * rho_bar)
        if not (residual > rtol * start and slope > residual * max(rtol / inverse_norm, 1e-13 * largest)):
            break
        watch.step(min(residual / start, slope * inverse_norm / residual))
    return LSQRSolution(x, np.array(alphas), np.array(betas), start, inverse_norm)
