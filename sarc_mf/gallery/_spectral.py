"""Control of fractional diffusion, whose Jacobian is dense and is applied by FFT."""

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .._api.jacobian import StateControlJacobian
from .._linalg.spaces.vectors import Map, SparseMatrix, Vector
from ._case import Case, check_parameters, problem_of
from ._grid import inner


class _Fractional:
    def __init__(self, size: int, beta: float, order: float) -> None:
        self._size, self._m, self.cell = size, size * size, 1 / size**2
        waves = 2 * np.pi * scipy.fft.fftfreq(size, 1 / size)
        self._symbol = 1 + np.add.outer(waves**2, waves[: size // 2 + 1] ** 2) ** order
        x1, x2 = np.meshgrid(*2 * [2 * np.pi * np.arange(size) / size], indexing="ij")
        target = np.exp(-np.cos(x1) - 1) * np.sin(x2 + np.sin(x1))
        self._desired = np.append(2 * target, np.zeros(self._m))
        self._weights = self.cell * np.repeat([1.0, beta], self._m)

    def _filtered(self, symbol: Vector, field: Vector) -> Vector:
        shape = (self._size, self._size)
        return scipy.fft.irfft2(symbol * scipy.fft.rfft2(field.reshape(shape)), shape).ravel()

    def _operator(self, product: Map) -> LinearOperator:
        return LinearOperator((self._m, self._m), product, product, dtype=np.float64)

    def objective(self, x: Vector) -> float:
        return inner(self._weights * (x - self._desired), x - self._desired) / 2

    def gradient(self, x: Vector) -> Vector:
        return self._weights * (x - self._desired)

    def constraints(self, x: Vector) -> Vector:
        y, u = np.split(x, 2)
        return self.cell * (self._filtered(self._symbol, y) + y * y * y - u)

    def jacobian(self, x: Vector) -> StateControlJacobian:
        reaction = 3 * x[: self._m] ** 2
        state = self._operator(lambda v: self.cell * (self._filtered(self._symbol, v) + reaction * v.ravel()))
        inverse = 1 / (self.cell * (self._symbol + reaction.mean()))
        control = scipy.sparse.diags_array(np.full(self._m, -self.cell), format="csr")
        return StateControlJacobian(state, control, self._operator(lambda r: self._filtered(inverse, r)))

    def hessian(self, x: Vector, multipliers: Vector) -> SparseMatrix:
        curvature = np.append(6 * self.cell * x[: self._m] * multipliers, np.zeros(self._m))
        return scipy.sparse.diags_array(self._weights - curvature, format="csr")


def spectral(size: int = 64, *, beta: float = 1e-3, order: float = 0.5) -> Case:
    """Distributed control of (−Δ)ˢy + y + y³ = u on the periodic unit square, with s = `order`.

    Fourier collocation on size² points. The state block is an operator with no sparse form, and the
    same equation with the mean of 3y² preconditions it.
    """
    check_parameters(size, beta=beta, order=order)
    model = _Fractional(size, beta, order)
    metric = np.full(2 * size * size, model.cell)
    return Case(problem_of(model, metric, metric[: size * size]), np.zeros(metric.size), (size, size), (size, size))
