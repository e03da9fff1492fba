"""Counted and remembered calls of the parts of a sum of squares."""

import contextlib
from typing import Any, Literal

import numpy as np
import scipy.sparse

from .._api.least_squares import LeastSquares, Misfit, adjoint_product
from .._data.convert import Caller, Memo, is_operator
from .._linalg.operators.base import MatrixOperator, Operator
from .._linalg.space import Space, Vector
from .._linalg.team import NonFinite, Work

# JᴴJ is formed if it has at most this many entries ...
_FORMED_ENTRIES = 1e6
# ... or at most this multiple of J's.
_FORMED_GROWTH = 20
_PRODUCTS = "products with residual_jacobian"


def _entries_of_square(jacobian: Any) -> float:
    """At most, in JᴴJ."""
    whole = float(jacobian.shape[1]) ** 2
    return min(whole, float(np.sum(np.diff(jacobian.indptr) ** 2.0))) if scipy.sparse.issparse(jacobian) else whole


class Residuals:
    """A call of the residual counts as one of the objective."""

    def __init__(self, squares: LeastSquares, space: Space, call: Caller, work: Work) -> None:
        self.squares, self._space, self._call, self._work = squares, space, call, work
        self._values, self._jacobians = Memo[Misfit](space, 2, 2), Memo[Any](space, 1, 1)
        self._rows: int | None = None
        self._has_matvec: bool | None = None

    def _checked(self, x: Vector) -> Misfit:
        misfit = self._call("residual", self.squares.residual, x.copy())
        if self._rows not in (None, misfit.values.size):
            raise ValueError(f"residual has {misfit.values.size} entries; expected {self._rows}, as at the start")
        if not np.isfinite(misfit.values).all():
            raise NonFinite("residual")
        self._rows = misfit.values.size
        return misfit

    def _residual(self, x: Vector) -> Misfit:
        def made() -> Misfit:
            self._work.count_evaluation()
            return self._space.team.together(lambda: self._checked(x))

        return self._values.get(x, made)

    def _linearised(self, x: Vector) -> tuple[Any, np.ndarray]:
        """The Jacobian, and the places of the masked residuals."""

        def made() -> tuple[Any, np.ndarray]:
            misfit, team = self._residual(x), self._space.team
            jacobian = team.together(lambda: self._call("residual_jacobian", self.squares.jacobian, x.copy(), misfit))
            return jacobian, misfit.masked

        return self._jacobians.get(x, made)

    def _jacobian(self, x: Vector) -> Any:
        return self._linearised(x)[0]

    def value(self, x: Vector) -> float:
        team, r = self._space.team, self._residual(x).values
        return team.sum(team.together(lambda: self._call("regulariser", self.squares.value, x, r)))

    def gradient(self, x: Vector) -> Vector:
        self._work.counts.gradient += 1
        r, jacobian = self._residual(x).values, self._jacobian(x)
        return self._space.team.together(lambda: self._call(_PRODUCTS, self.squares.slope, x, r, jacobian))

    def form(self, x: Vector) -> Literal["matrix", "products", "adjoint"]:
        """Whether JᴴJ can be formed, or applied, or neither."""
        jacobian = self._jacobian(x)
        if scipy.sparse.issparse(jacobian) or isinstance(jacobian, np.ndarray):
            fits = _entries_of_square(jacobian) <= max(_FORMED_ENTRIES, _FORMED_GROWTH * jacobian.size)
            is_whole = not (is_operator(self.squares.regulariser) or self._space.team.distributed)
            return "matrix" if fits and is_whole else "products"
        return "products" if hasattr(jacobian, "matvec") and self._has_matvec is not False else "adjoint"

    def has_matvec(self, x: Vector) -> bool:
        """It may take a product to tell."""
        if self._has_matvec is None and self.form(x) != "adjoint":
            with contextlib.suppress(NoMatvec):
                self._matvec(self._jacobian(x), self._space.random(2))
        return bool(self._has_matvec)

    def _matvec(self, jacobian: Any, vector: Vector) -> np.ndarray:
        try:
            image = jacobian.matvec(vector.copy()) if is_operator(jacobian) else jacobian @ vector
        except (NotImplementedError, TypeError) as error:
            # SciPy's LinearOperator calls a `matvec` of None, as if it were a function.
            is_missing = not isinstance(error, TypeError) or "'NoneType' object is not callable" in str(error)
            if self._has_matvec or not is_missing:
                raise
            self._has_matvec = False
            raise NoMatvec from error
        self._has_matvec = True
        if np.size(image) != self._rows:
            raise ValueError(f"residual_jacobian's matvec has {np.size(image)} entries; expected {self._rows}")
        return np.ravel(image)

    def _product(self, jacobian: Any, masked: np.ndarray, vector: Vector) -> Vector:
        image = np.array(self._matvec(jacobian, vector))
        image[masked] = 0
        return adjoint_product(jacobian, image, vector.size) + self.squares.regularised(vector)

    def tangent_error(self, x: Vector) -> float:
        """How far ‖J v‖² is from vᵀJᴴJ v, for a random v."""
        jacobian, vector = self._jacobian(x), self._space.random(2)
        image = self._matvec(jacobian, vector)
        square = self._space.team.sum(float(np.vdot(image, image).real))
        paired = self._space.pair(adjoint_product(jacobian, image, x.size), vector)
        return abs(square - paired) / (max(square, abs(paired)) or 1.0)

    def gauss_newton(self, x: Vector) -> Operator:
        """JᴴJ + R."""
        (jacobian, masked), tally = self._linearised(x), self._work.counts.tally("hessian_products")
        if self.form(x) == "matrix":
            square, regulariser = (jacobian.conj().T @ jacobian).real, self.regulariser(x.size)
            if not scipy.sparse.issparse(regulariser):
                regulariser = scipy.sparse.diags_array(regulariser)
            square = square + regulariser
            is_sparse = scipy.sparse.issparse(square)
            square = scipy.sparse.csr_array(square).sorted_indices() if is_sparse else np.array(square)
            return MatrixOperator(square, tally)

        def product(vector: Vector) -> Vector:
            image = self._call(_PRODUCTS, self._product, jacobian, masked, vector)
            tally()
            if not self._space.is_finite(image):
                raise NonFinite("residual_jacobian")
            return image

        return Operator((x.size, x.size), product, product)

    def regulariser(self, size: int) -> Any:
        """A diagonal or a sparse matrix; None for an operator."""
        given = self.squares.regulariser
        if is_operator(given):
            return None
        return given if given.ndim == 2 else np.broadcast_to(given, size).copy()


class NoMatvec(Exception):
    """The first product has shown that the residual's Jacobian has only `rmatvec`."""
