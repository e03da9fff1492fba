"""The objective of `Problem.least_squares`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._data.convert import Freshness, as_csr, as_vector, is_operator, real_array
from .._linalg.device import is_sparse
from .._linalg.operators.base import rows_of
from .._linalg.space import Vector


def _checked_regulariser(value: Any) -> Any:
    """A scalar or a diagonal as an array, a matrix as CSR, or an operator."""
    if not is_operator(value):
        value = as_csr(value, "regulariser") if is_sparse(value) else real_array(value, "regulariser")
    if len(value.shape) >= 2 and value.shape != (value.shape[0],) * 2:
        raise ValueError(f"regulariser has shape {value.shape}; expected a scalar, a diagonal or a square matrix")
    if is_operator(value):
        return value
    if value.ndim == 2:
        value = scipy.sparse.csr_array(value)
        if value.nnz and not abs(value - value.T).max() <= 1e-10 * abs(value).max():
            raise ValueError("regulariser is not symmetric and finite; expected a positive semidefinite matrix")
    diagonal = value.diagonal() if value.ndim == 2 else value
    if not np.all((diagonal >= 0) & np.isfinite(diagonal)):
        raise ValueError("regulariser is negative or not finite; expected it to be positive semidefinite")
    return diagonal if value.ndim == 2 and value.count_nonzero() == np.count_nonzero(diagonal) else value


def _double(dtype: np.dtype) -> type:
    return np.complex128 if dtype.kind == "c" else np.float64


class Misfit(NamedTuple):
    values: np.ndarray  # Zero where they are masked.
    masked: np.ndarray  # Those places.


class LeastSquares:
    """½‖r(x)‖² + ½ (x − reference)ᵀ R (x − reference), as a function. The solver also reads its parts."""

    def __init__(
        self,
        residual: Callable[[Vector], Any],
        jacobian: Callable[[Vector], Any],
        regulariser: Any,
        reference: Any,
        comm: Any,
    ) -> None:
        for name, function in (("residual", residual), ("residual_jacobian", jacobian)):
            if not callable(function) or is_operator(function):
                raise TypeError(f"{name} is of type {type(function).__name__}; expected a function of x")
        self._residual, self._jacobian, self._comm = residual, jacobian, comm
        self._given = regulariser, reference
        self.regulariser, self._reference = _checked_regulariser(regulariser), as_vector(reference, "reference")
        if not np.isfinite(self._reference).all():
            raise ValueError("reference is not finite; expected finite numbers")
        self._freshness = Freshness()

    def renewed(self) -> "LeastSquares":
        """With the regulariser and the reference as they are now."""
        return LeastSquares(self._residual, self._jacobian, *self._given, self._comm)

    def with_parts(self, function: Callable[[Any], Any], value: Callable[[Any], Any]) -> "LeastSquares":
        """With each of its functions and of its data mapped."""
        regulariser, reference = map(value, self._given)
        return LeastSquares(function(self._residual), function(self._jacobian), regulariser, reference, self._comm)

    def _renew(self) -> None:
        if self._freshness.has_lapsed():
            new = self.renewed()
            self.regulariser, self._reference = new.regulariser, new._reference

    def residual(self, x: Vector) -> Misfit:
        value = self._residual(x)
        r = np.ma.array(value, copy=True).ravel()
        if r.dtype.kind not in "fciub":
            raise TypeError(f"residual gave a {type(value).__name__}; expected an array of numbers")
        return Misfit(r.filled(0).astype(_double(r.dtype), copy=False), np.flatnonzero(np.ma.getmask(r)))

    def jacobian(self, x: Vector, misfit: Misfit) -> Any:
        """A matrix is copied, in double precision. Its rows for masked residuals are zero."""
        value, rows = self._jacobian(x), misfit.values.size
        if scipy.sparse.issparse(value):
            value = scipy.sparse.csr_array(value, dtype=_double(value.dtype), copy=True)
        elif not hasattr(value, "rmatvec") and not is_operator(value):
            value = np.ma.filled(value, 0)
            if value.dtype.kind not in "fciub":
                raise TypeError("residual_jacobian gave no numbers; expected a matrix or a LinearOperator")
            value = np.array(value, _double(value.dtype))
            value = value.reshape(rows, x.size) if value.ndim < 2 and value.size == rows * x.size else value
        if tuple(getattr(value, "shape", (rows, x.size))) != (rows, x.size):
            raise ValueError(f"residual_jacobian has shape {value.shape}; expected {(rows, x.size)}")
        if isinstance(value, np.ndarray):
            value[misfit.masked] = 0
        elif scipy.sparse.issparse(value) and misfit.masked.size:
            value.data[np.isin(rows_of(value), misfit.masked)] = 0
        return value

    def regularised(self, v: Vector) -> Vector:
        """R v."""
        if self.regulariser.shape not in ((), (1,), (v.size,), (v.size, v.size)):
            raise ValueError(f"regulariser has shape {self.regulariser.shape}; expected one for {v.size} variables")
        if is_operator(self.regulariser):
            return as_vector(self.regulariser.matvec(v.copy()), "regulariser's matvec", v.size)
        return self.regulariser @ v if self.regulariser.ndim == 2 else self.regulariser * v

    def _offset(self, x: Vector) -> Vector:
        if self._reference.size not in (1, x.size):
            raise ValueError(f"reference has shape {self._reference.shape}; expected a scalar or shape {x.shape}")
        return x - self._reference

    def value(self, x: Vector, r: np.ndarray) -> float:
        """This rank's share."""
        offset = self._offset(x)
        return float(np.vdot(r, r).real + offset @ self.regularised(offset)) / 2

    def slope(self, x: Vector, r: np.ndarray, jacobian: Any) -> Vector:
        return adjoint_product(jacobian, r, x.size) + self.regularised(self._offset(x))

    def __call__(self, x: Any) -> float:
        self._renew()
        x = as_vector(x, "x")
        own = self.value(x, self.residual(x.copy()).values)
        return own if self._comm is None else self._comm.allreduce(own)

    def gradient(self, x: Any) -> Vector:
        self._renew()
        x = as_vector(x, "x")
        misfit = self.residual(x.copy())
        return self.slope(x, misfit.values, self.jacobian(x.copy(), misfit))


def adjoint_product(jacobian: Any, r: np.ndarray, size: int) -> Vector:
    """The real part of Jᴴ r."""
    missing = "residual_jacobian has no rmatvec; expected a LinearOperator that has one, as the gradient needs it"
    if is_operator(jacobian) and not hasattr(jacobian, "rmatvec"):
        raise TypeError(missing)
    try:
        image = jacobian.rmatvec(r.copy()) if hasattr(jacobian, "rmatvec") else jacobian.T @ r.conj()
    except NotImplementedError as error:
        raise TypeError(missing) from error
    return as_vector(np.real(image), "residual_jacobian's rmatvec", size)
