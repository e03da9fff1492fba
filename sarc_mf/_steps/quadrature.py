"""What the L D Lᵀ factors of Lanczos's tridiagonal matrix show, as a Gauss quadrature of the reduced Hessian."""

import math

import numpy as np

from .._linalg.spaces.vectors import Vector
from .lanczos import Lanczos


def _pivots(lanczos: Lanczos) -> Vector | None:
    """None unless all are positive."""
    pivots = [math.inf]
    for curvature, coupling in zip(lanczos.diagonal, [0.0, *lanczos.couplings], strict=False):
        pivots.append(curvature - coupling * coupling / pivots[-1])
        if not pivots[-1] > 0:
            return None
    return np.array(pivots[1:])


def gains(lanczos: Lanczos) -> Vector | None:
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
