"""A problem with explicit derivatives, and a KKT test that owes nothing to any solver."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import sarc_mf

ACTIVE = 1e-6


def dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else np.asarray(matrix)


def products_only(matrix: Any) -> LinearOperator:
    """An operator that does not let its entries be seen."""
    transposed = matrix.T
    return LinearOperator(matrix.shape, lambda v: matrix @ v, lambda w: transposed @ w, dtype=np.float64)


@dataclass
class Reference:
    """`hessian(x, lam)` is that of f − lam·c."""

    name: str
    x0: np.ndarray
    f: Callable[[np.ndarray], float]
    g: Callable[[np.ndarray], np.ndarray]
    c: Callable[[np.ndarray], np.ndarray]
    jacobian: Callable[[np.ndarray], Any]
    hessian: Callable[[np.ndarray, np.ndarray], Any]
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    constraint_bounds: tuple[np.ndarray, np.ndarray] | None = None
    visited: set[bytes] = field(default_factory=set)

    def watched(self) -> "Reference":
        """A copy that notes each point at which any function is evaluated."""
        visited: set[bytes] = set()

        def watch(function: Callable[..., Any]) -> Callable[..., Any]:
            def call(x: np.ndarray, *rest: np.ndarray) -> Any:
                visited.add(np.asarray(x, dtype=float).tobytes())
                with np.errstate(all="ignore"):
                    return function(x, *rest)

            return call

        names = ("f", "g", "c", "jacobian", "hessian")
        return replace(self, visited=visited, **{name: watch(getattr(self, name)) for name in names})

    @property
    def trial_points(self) -> int:
        """Distinct points evaluated, other than the start."""
        return len(self.visited - {self.x0.tobytes()})

    def perturbed(self, seed: int) -> "Reference":
        """The start moved by Gaussian noise of half its size, or of 0.5 where it is smaller than 1."""
        rng = np.random.default_rng(seed)
        while True:  # Draw again if the point is outside the functions' domain.
            x0 = self.x0 + 0.5 * np.maximum(abs(self.x0), 1) * rng.standard_normal(self.x0.size)
            with np.errstate(all="ignore"):
                if np.isfinite([self.f(x0), *self.c(x0)]).all():
                    return replace(self, x0=x0)

    def problem(self, *, operators: bool = False, hessian: bool = True) -> sarc_mf.Problem:
        wrap = products_only if operators else lambda matrix: matrix
        second = (lambda x, lam: wrap(self.hessian(x, lam))) if hessian else None
        return sarc_mf.Problem(
            self.f,
            self.g,
            self.c,
            lambda x: wrap(self.jacobian(x)),
            second,
            bounds=self.bounds,
            constraint_bounds=self.constraint_bounds,
        )

    def residuals(self, x: np.ndarray, active: float = ACTIVE) -> tuple[float, float]:
        """‖c‖ and ‖Nᵀg‖, with the null-space basis N from a dense SVD. See `_with_limits` if there are any."""
        with np.errstate(all="ignore"):
            c, g, jacobian = self.c(x), self.g(x), dense(self.jacobian(x))
            if not (np.isfinite(c).all() and np.isfinite(g).all() and np.isfinite(jacobian).all()):
                return np.inf, np.inf
            if self.bounds or self.constraint_bounds:
                return self._with_limits(x, c, g, jacobian, active)
            if g.any() and c.size:  # Jᵀλ is taken out first, as N's rounding error would leak it into Nᵀg.
                g = g - jacobian.T @ np.linalg.lstsq(jacobian.T, g, rcond=None)[0]
                g = scipy.linalg.null_space(jacobian).T @ g
            return float(np.linalg.norm(c)), float(np.linalg.norm(g))

    def _with_limits(
        self, x: np.ndarray, c: np.ndarray, g: np.ndarray, jacobian: np.ndarray, active: float
    ) -> tuple[float, float]:
        """The distance from the limits, and the least ‖g − Jᵀλ − z‖ for multipliers of the right sign.

        Only limits within `active` of their value may have a multiplier.
        """
        values, rows = np.concatenate([c, x]), np.vstack([jacobian, np.eye(x.size)])
        limits = [
            self.constraint_bounds or (0 * c, 0 * c),
            self.bounds or (np.full(x.size, -np.inf), np.full(x.size, np.inf)),
        ]
        lower, upper = (np.concatenate(side) for side in zip(*limits, strict=True))
        columns = np.vstack([rows[values - lower <= active], -rows[upper - values <= active], np.zeros(x.size)]).T
        columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", scipy.linalg.LinAlgWarning)
                weights = scipy.optimize.nnls(columns, g, maxiter=100 * columns.size)[0]
        except (np.linalg.LinAlgError, scipy.linalg.LinAlgWarning):  # SciPy 1.12's cannot take dependent columns.
            weights = scipy.optimize.lsq_linear(columns, g, (0, np.inf), method="bvls", tol=1e-14).x
        used, residual = columns[:, weights > 0], g - columns @ weights
        residual = residual - used @ np.linalg.lstsq(used, residual, rcond=None)[0]  # Removes rounding error.
        return float(np.linalg.norm(values - np.clip(values, lower, upper))), float(np.linalg.norm(residual))
