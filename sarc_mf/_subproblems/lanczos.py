"""The Lanczos process for the Hessian on a null space, and what its tridiagonal matrix shows as a Gauss quadrature."""

import math
from typing import NamedTuple

import numpy as np

from .._linalg.projectors.base import NullSpace
from .._linalg.space import Basis, Map, Vector, axpby, combined
from .._linalg.team import SOLVES, SolveFailure, Work, timed

# A new vector this much shorter than the products that made it is rounding error.
_BREAKDOWN = 1e-11
# A preconditioned run keeps its orthogonality for this many steps unaided, and most end sooner.
_SHORT_RUN = 5
# A new vector is orthogonal to the old ones by symmetry. Inexact solves cannot spoil that by this multiple of T's size.
_ASYMMETRIC = 100.0


class _Front(NamedTuple):
    """What the three-term recurrence needs to go on."""

    primal: Vector
    dual: Vector
    previous_dual: Vector
    coupling: float


class Lanczos:
    """Builds T = QᵀHQ, where the columns of Q are orthonormal coordinates in the null space.

    Vectors are stored up to `memory` bytes. Later ones are dropped, and made again when a step is
    formed. Beyond the basis, 6 vectors are held.
    """

    def __init__(self, hessian: Map, null: NullSpace, start: Vector, memory: float, work: Work) -> None:
        """`start` is in dual coordinates."""
        self._hessian, self._null, self._work = hessian, null, work
        size = null.coordinates.largest_size
        capacity = int(memory // (8 * max(size, 1)))
        # A preconditioner has no inverse to hand, so the dual vectors are stored too.
        self._duals = Basis(null.coordinates, capacity // 2) if null.preconditioned else None
        self._basis = Basis(null.coordinates, capacity if self._duals is None else capacity // 2)
        self.diagonal: list[float] = []
        self.couplings: list[float] = []  # The last one leads to the vector that is not yet in T.
        self._front, self.start_norm = self._normalised(start, start, 0.0)
        self._first_dropped: _Front | None = None
        self._dropped_tolerances: list[float] = []
        self._largest = 0.0
        self._unfinished: tuple[Vector, float] | None = None

    @property
    def exhausted(self) -> bool:
        """Whether the Krylov space is invariant."""
        return self._front is None

    @property
    def next_dual(self) -> Vector:
        """The direction of a minimiser's residual, or during a step the one before."""
        assert self._front is not None
        return self._front.dual

    def _normalised(self, dual: Vector, previous: Vector, noise: float) -> tuple[_Front | None, float]:
        primal = self._null.riesz(dual)
        square = self._null.coordinates.pair(dual, primal)
        if not math.isfinite(square):
            raise SolveFailure("Lanczos has overflowed")
        length = math.sqrt(abs(square))
        if length <= noise:
            return None, 0.0
        if square < 0 and not self._null.has_users_norm:
            raise SolveFailure("rounding has made the norm indefinite")
        if square < 0:
            raise ValueError("hessian_preconditioner has negative curvature; expected a positive definite operator")
        primal, dual = combined(np.multiply, primal, 1 / length), combined(np.multiply, dual, 1 / length)
        return _Front(primal, dual, previous, length if self.diagonal else 0.0), length

    def _orthogonalise(self, dual: Vector) -> None:
        """Lost orthogonality brings back converged eigenvalues, and inexact solves lose it fast.

        A second pass follows if the first has taken off most of the vector, or its errors would grow from step to step.
        """
        if not len(self._basis) or (self._duals is not None and len(self._duals) < _SHORT_RUN):
            return
        space = self._null.coordinates
        for _ in range(2):
            overlaps = self._basis.pairings(dual)
            if self._duals is not None and abs(overlaps).max() > _ASYMMETRIC * self._largest:
                raise SolveFailure("the Hessian's products are not those of a symmetric matrix")
            part = space.lower(self._basis.combine(overlaps)) if self._duals is None else self._duals.combine(overlaps)
            dual -= part
            removed, left = space.plain_norms(part, dual)
            if removed < left:
                return

    def _image(self, front: _Front, rtol: float) -> tuple[float, Vector]:
        """The first half of a step: the curvature, and the Hessian's product."""
        self._work.check_time()
        self._work.counts.lanczos_steps += 1
        step = self._null.lift(front.primal, rtol)
        image = self._hessian(step)
        return self._null.coordinates.pair(image, step), image

    def _recur(self, front: _Front, curvature: float, image: Vector, rtol: float) -> tuple[float, Vector]:
        known = combined(np.multiply, front.dual, curvature)
        axpby(front.coupling, front.previous_dual, 1.0, known)
        dual = self._null.reduce(image, rtol, minus=known)
        remainder = self._null.coordinates.pair(dual, front.primal)  # Not zero when the solves are inexact.
        axpby(-remainder, front.dual, 1.0, dual)
        self._orthogonalise(dual)
        return curvature + remainder, dual

    @timed(SOLVES)
    def begin_step(self, rtol: float) -> None:
        """Add a row to T, with inner solves to `rtol`. Its coupling to the next is a guess until `finish_step`.

        That takes half the solves of a step, or all those of a preconditioner, which a run's last step can do without.
        """
        front = self._front
        assert front is not None and self._unfinished is None
        if len(self._basis) < self._basis.capacity:
            self._basis.append(front.primal)
            if self._duals is not None:
                self._duals.append(front.dual)
        else:
            self._first_dropped = self._first_dropped or front
            self._dropped_tolerances.append(rtol)
        curvature, image = self._image(front, rtol)
        growth = abs(curvature / self.diagonal[-1]) if self.diagonal and self.diagonal[-1] else 1.0
        self.diagonal.append(curvature)
        self.couplings.append(front.coupling * max(growth, 1.0))
        self._unfinished = image, rtol

    @property
    def is_unfinished(self) -> bool:
        return self._unfinished is not None

    @timed(SOLVES)
    def finish_step(self) -> None:
        front = self._front
        assert front is not None and self._unfinished is not None
        curvature, dual = self._recur(front, self.diagonal[-1], *self._unfinished)
        self._largest = max(self._largest, abs(curvature), front.coupling)
        self._front, coupling = self._normalised(dual, front.dual, _BREAKDOWN * self._largest)
        if self._null.is_spanned_by(len(self.diagonal)):
            self._front, coupling = None, 0.0
        self.diagonal[-1], self.couplings[-1], self._unfinished = curvature, coupling, None

    def extend(self, rtol: float) -> None:
        """A whole step, or the rest of one."""
        if self._unfinished is None:
            self.begin_step(rtol)
        self.finish_step()

    def restart(self, dual: Vector, rtol: float) -> bool:
        """Go on past an invariant space from the full-space `dual`; False if nothing is left."""
        null = self._null
        if self.diagonal and (null.preconditioned or len(self._basis) >= self._basis.capacity):
            return False
        start = null.reduce(dual, rtol)
        noise = 1e-6 * math.sqrt(abs(null.coordinates.pair(start, null.riesz(start))))
        if null.coordinates.plain_norm(start) <= 1e-9 * null.coordinates.plain_norm(dual):
            return False
        self._orthogonalise(start)
        front, _ = self._normalised(start, start, noise)
        self._front = None if front is None else front._replace(coupling=0.0)
        return front is not None

    @timed(SOLVES)
    def combine(self, weights: Vector) -> Vector:
        """Q @ weights."""
        total = self._basis.combine(weights)
        front, rest = self._first_dropped, weights[len(self._basis) :]
        for k, weight in enumerate(rest):
            if front is None:
                break
            axpby(weight, front.primal, 1.0, total)
            if k + 1 < rest.size:
                rtol = self._dropped_tolerances[k]
                front, _ = self._normalised(self._recur(front, *self._image(front, rtol), rtol)[1], front.dual, 0.0)
        return total


def _pivots(lanczos: Lanczos) -> Vector | None:
    """None unless all are positive."""
    pivots = [math.inf]
    for curvature, coupling in zip(lanczos.diagonal, [0.0, *lanczos.couplings], strict=False):
        pivots.append(curvature - coupling * coupling / pivots[-1])
        if not pivots[-1] > 0:
            return None
    return np.array(pivots[1:])


def decreases(lanczos: Lanczos) -> Vector | None:
    """What each step has added to the decrease of the quadratic model; None if that is not convex."""
    if (pivots := _pivots(lanczos)) is None:
        return None
    residuals = lanczos.start_norm * np.cumprod(np.append(1.0, lanczos.couplings / pivots))
    return residuals[:-1] ** 2 / pivots / 2


def weight_below_zero(lanczos: Lanczos) -> float:
    """A bound on the share of the start that lies in eigenvectors of negative curvature.

    It is the Christoffel function at zero, by the inequalities of Chebyshev, Markov and Stieltjes.
    """
    if (pivots := _pivots(lanczos)) is None or not all(lanczos.couplings):
        return 1.0
    return float(1 / (1 + np.sum(np.cumprod(pivots / lanczos.couplings) ** 2)))
