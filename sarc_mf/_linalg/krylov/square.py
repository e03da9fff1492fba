"""Krylov solvers for a square block.

SciPy's `cg` and `gmres` reduce outside the space, cannot fuse their updates, and need a
preconditioner that is exactly linear, which a single-precision cycle or an inner solve is not.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..spaces.space import Space
from ..spaces.vectors import Map, Vector, axpby
from ..spaces.work import Work
from .watch import Watch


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
    x, residual = np.zeros(rhs.size), rhs.copy()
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
    x, residual = np.zeros(rhs.size), rhs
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
