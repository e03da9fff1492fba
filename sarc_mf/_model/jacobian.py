"""The Jacobian of a constraint that determines a state from a control."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .convert import is_operator, real_array


def _block(value: Any, name: str) -> Any:
    if not (is_operator(value) or scipy.sparse.issparse(value) or isinstance(value, np.ndarray)):
        value = real_array(value, name)
    if len(value.shape) != 2:
        raise ValueError(f"{name} has shape {value.shape}; expected two dimensions")
    return value


class StateControlJacobian(LinearOperator):
    """The operator ``[state, control]`` for x = (y, u).

    Parameters
    ----------
    state : (m, m) matrix or LinearOperator
        The derivative of the constraints with respect to y, the first m variables.
    control : (m, n - m) matrix or LinearOperator
        The derivative with respect to u.
    preconditioner : (m, m) LinearOperator, optional
        Approximates the inverse of `state`; its ``rmatvec``, needed unless `state` is symmetric,
        that of the transpose. If it is omitted and `state` is a matrix, the solver builds one.
    """

    def __init__(self, state: Any, control: Any, preconditioner: Any = None) -> None:
        self.state = _block(state, "state")
        self.control = _block(control, "control")
        self.preconditioner = None if preconditioner is None else _block(preconditioner, "preconditioner")
        rows, columns = self.state.shape
        if rows != columns:
            raise ValueError(f"state has shape {(rows, columns)}; expected a square block")
        if self.control.shape[0] != rows:
            raise ValueError(f"control has shape {self.control.shape}; expected {rows} rows, as state has")
        if self.preconditioner is not None and tuple(self.preconditioner.shape) != (rows, rows):
            raise ValueError(f"preconditioner has shape {self.preconditioner.shape}; expected {(rows, rows)}")
        super().__init__(np.float64, (rows, rows + self.control.shape[1]))

    def _matvec(self, x: Any) -> Any:
        state, control = np.split(np.ravel(x), [self.shape[0]])
        return aslinearoperator(self.state).matvec(state) + aslinearoperator(self.control).matvec(control)

    def _rmatvec(self, x: Any) -> Any:
        blocks = (self.state, self.control)
        return np.concatenate([np.array(aslinearoperator(block).rmatvec(np.ravel(x))) for block in blocks])
