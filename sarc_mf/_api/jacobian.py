"""The Jacobian of a constraint that determines a state from a control."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._data.convert import is_operator, real_array


def _block(value: Any, name: str) -> Any:
    if not (is_operator(value) or scipy.sparse.issparse(value) or isinstance(value, np.ndarray)):
        value = real_array(value, name)
    if len(value.shape) != 2:
        raise ValueError(f"{name} has shape {value.shape}; expected two dimensions")
    return value


def _as_rows(value: Any) -> Any:
    """A single row may come flat."""
    if is_operator(value):
        return value
    value = value if scipy.sparse.issparse(value) else real_array(value, "further_rows")
    return value.reshape(1, -1) if value.ndim == 1 else value


def _modes(value: Any, rows: int) -> Any:
    modes = real_array(value, "near_null_space")
    modes = modes[:, None] if modes.ndim == 1 else modes
    if modes.ndim != 2 or modes.shape[0] != rows or not modes.shape[1]:
        raise ValueError(f"near_null_space has shape {modes.shape}; expected {rows} rows, and a column for each vector")
    if not (np.isfinite(modes).all() and (modes.any(axis=0).all() or not rows)):
        raise ValueError("near_null_space has a vector that is zero or not finite; expected finite, non-zero columns")
    return modes


class StateControlJacobian(LinearOperator):
    """The operator ``[state, control]`` for x = (y, u), above any side constraints.

    Parameters
    ----------
    state : (m, m) matrix or LinearOperator
        The derivative of the constraints with respect to y, the first m variables.
    control : (m, n - m) matrix or LinearOperator
        The derivative with respect to u.
    preconditioner : (m, m) LinearOperator or function, optional
        Approximates the inverse of `state`; its ``rmatvec``, needed unless `state` is symmetric,
        that of the transpose. A function serves for both. One that proves exact is trusted as a solver.
        If it is omitted and `state` is a matrix, the solver builds one.
    further_rows : (r, n) matrix or LinearOperator, optional
        The derivative of a few more constraints, such as a volume or a budget, with respect to all of x.
        They follow the m equations for the state. Each costs one adjoint solve at each iterate.
    near_null_space : (m, k) array, optional
        Vectors that `state` nearly annihilates away from the boundary, such as the rigid-body modes
        of elasticity. Multigrid uses them, and otherwise has to find them.
    """

    def __init__(
        self,
        state: Any,
        control: Any,
        preconditioner: Any = None,
        *,
        further_rows: Any = None,
        near_null_space: Any = None,
    ) -> None:
        self.state = _block(state, "state")
        self.control = _block(control, "control")
        if callable(preconditioner) and not is_operator(preconditioner):
            preconditioner = LinearOperator(self.state.shape, preconditioner, preconditioner, dtype=np.float64)
        self.preconditioner = None if preconditioner is None else _block(preconditioner, "preconditioner")
        rows, columns = self.state.shape
        if rows != columns:
            raise ValueError(f"state has shape {(rows, columns)}; expected a square block")
        if self.control.shape[0] != rows:
            raise ValueError(f"control has shape {self.control.shape}; expected {rows} rows, as state has")
        if self.preconditioner is not None and tuple(self.preconditioner.shape) != (rows, rows):
            raise ValueError(f"preconditioner has shape {self.preconditioner.shape}; expected {(rows, rows)}")
        size = rows + self.control.shape[1]
        self.further_rows = None if further_rows is None else _block(_as_rows(further_rows), "further_rows")
        if self.further_rows is not None and self.further_rows.shape[1] != size:
            raise ValueError(
                f"further_rows has shape {self.further_rows.shape}; expected {size} columns, one for each variable"
            )
        self.near_null_space = None if near_null_space is None else _modes(near_null_space, rows)
        super().__init__(np.float64, (rows + (0 if self.further_rows is None else self.further_rows.shape[0]), size))

    def _matvec(self, x: Any) -> Any:
        state, control = np.split(np.ravel(x), [self.state.shape[0]])
        image = aslinearoperator(self.state).matvec(state) + aslinearoperator(self.control).matvec(control)
        if self.further_rows is None:
            return image
        return np.concatenate([image, aslinearoperator(self.further_rows).matvec(np.ravel(x))])

    def _rmatvec(self, x: Any) -> Any:
        own, side_rows = np.split(np.ravel(x), [self.state.shape[0]])
        image = np.concatenate([np.array(aslinearoperator(block).rmatvec(own)) for block in (self.state, self.control)])
        return image if self.further_rows is None else image + aslinearoperator(self.further_rows).rmatvec(side_rows)
