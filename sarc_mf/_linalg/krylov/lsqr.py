"""LSQR (Paige and Saunders, 1982) between two spaces with metrics.

SciPy's `lsqr` takes no metric, does not reorthogonalise, and hides the bidiagonal matrix from
which a Levenberg-Marquardt damping is found.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..spaces.basis import Basis
from ..spaces.space import Space
from ..spaces.vectors import Map, Vector, axpby
from ..spaces.work import Work
from .watch import Watch

# Reorthogonalising ends a run within rank-many steps however poor the conditioning. It costs a pass
# over the basis per step, so the shorter side gets it up to this length ...
_SHORT_SIDE = 2000
# ... and the longer side while its whole basis has at most this many entries.
_LONG_SIDE_ENTRIES = 100_000
# Without reorthogonalisation, rounding can delay convergence to several times the rank.
_DELAY = 20


def rank_threshold(largest: float, rank_tolerance: float) -> float:
    """The singular value at and below which a matrix counts as singular.

    That is rounding error, or more if a value of `rank_tolerance` could not move the residual by tol.
    Dropping such values keeps the multipliers bounded near a degenerate point.
    """
    return max(3e-14 * largest, min(3e-9 * largest, rank_tolerance))


@dataclass(frozen=True)
class Side:
    """The domain or the range of a least-squares problem."""

    space: Space
    riesz: Map


@dataclass(frozen=True)
class LeastSquares:
    x: Vector
    diagonal: Vector  # Of the bidiagonal matrix B, with A V = U B.
    subdiagonal: Vector
    rhs_norm: float
    inverse_norm: float  # An estimate of 1 / (smallest singular value met).


class _Sequence:
    """One of the two orthonormal sequences of the Golub-Kahan process."""

    def __init__(self, side: Side, rank: int) -> None:
        self._side = side
        size = side.space.dimension
        self.kept = size <= _SHORT_SIDE if size == rank else size * rank <= _LONG_SIDE_ENTRIES
        self._duals, self._primals = Basis(side.space, rank + 1), Basis(side.space, rank + 1)
        self.dual = self.primal = np.zeros(side.space.size)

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
    domain: Side,
    image: Side,
    rtol: float,
    work: Work,
    *,
    damping: float = 0.0,
    inverse_norm: float = 0.0,
    rank_tolerance: float = 0.0,
    slow: Callable[[], None] | None = None,
) -> LeastSquares:
    """Minimise ‖A x − rhs‖² + damping·‖x‖², with the least norm among minimisers.

    It stops when the residual is `rtol` of `rhs`, or when the part of it that x could still remove
    is estimated at `rtol` of the whole. `inverse_norm` from an earlier run sharpens that estimate.
    """
    rank = min(domain.space.dimension, image.space.dimension)
    left, right = _Sequence(image, rank), _Sequence(domain, rank)
    x = np.zeros(domain.space.size)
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
    return LeastSquares(x, np.array(alphas), np.array(betas), start, inverse_norm)
