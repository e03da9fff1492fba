"""A problem whose PDE the caller solves, with its solves counted, and L-BFGS-B on it."""

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, splu

import sarc_mf

BETA = 1e-5
BOUNDS = (-25.0, 40.0)


class PoissonControl:
    """min ½‖y − y_d‖² + β/2 ‖u‖² over u, where −Δy = u on size² nodes. A graded grid has its nodes at t³."""

    def __init__(self, size: int, graded: bool = False, bounds: tuple[float, float] | None = None) -> None:
        nodes = np.linspace(0, 1, size + 2) ** (3 if graded else 1)
        widths, inner = np.diff(nodes), nodes[1:-1]
        slopes = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(size + 1, size))
        line, masses = slopes.T @ scipy.sparse.diags_array(1 / widths) @ slopes, (widths[1:] + widths[:-1]) / 2
        across = scipy.sparse.diags_array(masses)
        self._factors = splu(scipy.sparse.csc_array(scipy.sparse.kron(line, across) + scipy.sparse.kron(across, line)))
        self._target = np.kron(np.exp(2 * inner) * np.sin(2 * np.pi * inner), np.sin(2 * np.pi * inner))
        self.cells, self.bounds, self.solves = np.kron(masses, masses), bounds, 0
        self._control = self._misfit = self._adjoint = None

    def _solve(self, source: np.ndarray) -> np.ndarray:
        self.solves += 1
        return self._factors.solve(self.cells * source)

    def objective(self, u: np.ndarray) -> float:
        if not np.array_equal(u, self._control):
            self._control, self._misfit, self._adjoint = u.copy(), self._solve(u) - self._target, None
        return float(np.sum(self.cells * (self._misfit**2 + BETA * u**2))) / 2

    def gradient(self, u: np.ndarray) -> np.ndarray:
        self.objective(u)
        if self._adjoint is None:
            self._adjoint = self._solve(self._misfit)
        return self.cells * (self._adjoint + BETA * u)

    def hessian(self, u: np.ndarray, multipliers: np.ndarray) -> LinearOperator:
        def product(v: np.ndarray) -> np.ndarray:
            return self.cells * (self._solve(self._solve(v)) + BETA * v)

        return LinearOperator((u.size, u.size), product, dtype=float)

    def error(self, u: np.ndarray) -> float:
        """The projected gradient, as our stopping test takes it."""
        slope = self.gradient(u) / self.cells
        if self.bounds is not None:
            slope = u - np.clip(u - slope, *self.bounds)
        return float(np.sqrt(np.sum(self.cells * slope**2)))

    def ours(self, tol: float, hessian: str = "exact", **options: object) -> sarc_mf.Result:
        """`hessian` may also name a `hessian_approximation`."""
        exact = hessian == "exact"
        problem = sarc_mf.Problem(
            self.objective,
            self.gradient,
            hessian=self.hessian if exact else None,
            metric=self.cells,
            bounds=self.bounds,
        )
        options |= {} if exact else {"hessian_approximation": hessian}
        return sarc_mf.solve(problem, np.zeros(self.cells.size), tol=tol, **options)

    def l_bfgs_b(self, tol: float) -> np.ndarray:
        """SciPy's, in mass-scaled variables. It is stopped at the first point evaluated that passes our test."""
        scale = np.sqrt(self.cells)

        def both(z: np.ndarray) -> tuple[float, np.ndarray]:
            if self.error(z / scale) <= tol:
                raise StopIteration(z / scale)
            return self.objective(z / scale), self.gradient(z / scale) / scale

        bounds = self.bounds and scipy.optimize.Bounds(*(side * scale for side in self.bounds))
        try:
            options = {"ftol": 0, "gtol": 0}
            scipy.optimize.minimize(both, 0 * scale, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        except StopIteration as found:
            return found.value
        raise RuntimeError("L-BFGS-B ended short of the test")


def solves(graded: bool, bounded: bool, solver: str, tol: float = 1e-7) -> int:
    """On 96² nodes. `solver` is "L-BFGS-B", or a `hessian` of `PoissonControl.ours`."""
    problem = PoissonControl(96, graded, BOUNDS if bounded else None)
    u = problem.l_bfgs_b(tol) if solver == "L-BFGS-B" else problem.ours(tol, solver).x
    count = problem.solves
    if not problem.error(u) <= tol:
        raise RuntimeError(f"{solver} failed the common test")
    return count
