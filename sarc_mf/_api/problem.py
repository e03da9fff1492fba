"""The problem as the user states it, with the Jacobian of a state equation."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._data.box import Box
from .._data.convert import EvaluationError, Products, as_pattern, checked_metric, is_operator, real_array
from .._linalg.device import device_of, is_array, is_sparse
from .._linalg.space import Vector
from .least_squares import LeastSquares

FUNCTIONS = (
    "gradient",
    "constraints",
    "jacobian",
    "hessian",
    "jacobian_preconditioner",
    "hessian_preconditioner",
    "solve_state",
)


def _block(value: Any, name: str) -> Any:
    if not (is_operator(value) or is_sparse(value) or is_array(value)):
        value = real_array(value, name)
    if len(value.shape) != 2:
        raise ValueError(f"{name} has shape {value.shape}; expected two dimensions")
    return value


def _as_rows(value: Any) -> Any:
    """A single row may come flat."""
    if is_operator(value):
        return value
    value = value if is_sparse(value) else real_array(value, "further_rows")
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
            preconditioner = Products(self.state.shape, preconditioner, preconditioner)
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


def _never(start: Any) -> bool:
    return False


@dataclass(frozen=True)
class ModelFunction:
    """A callback that an adapter has made. It takes arrays on either device, and answers on the same."""

    function: Callable[..., Any]
    lives_on_gpu: Callable[[Any], bool] = field(default=_never, kw_only=True)  # Judged at a start.

    def __call__(self, *arguments: Vector) -> Any:
        return self.function(*arguments)


@dataclass(frozen=True)
class DerivedHessian(ModelFunction):
    """The `hessian` of an adapter, which its tool may be unable to make, and the user may not want."""

    exists: Callable[[Vector], bool]  # Judged at a start.


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ``objective(x)`` subject to ``constraints(x) = 0``, or to limits on those and on x.

    Callbacks get copies of their arguments, and what they return is copied. NaN, infinity or an `EvaluationError`
    rejects a trial point, and is a ValueError at the start. Any other exception reaches the caller unchanged.

    Parameters
    ----------
    objective : x -> float
        The function to minimise.
    gradient : x -> (n,), or True, optional
        Plain partial derivatives, never a Riesz representative. With True, `objective` returns (value, gradient).
    constraints : x -> (m,), optional
        They are to be zero, unless `constraint_bounds` is given.
    jacobian : x -> LinearOperator, sparse matrix, array or StateControlJacobian, of shape (m, n), optional
        An operator needs ``rmatvec``. Without `gradient` or `jacobian`, differences stand in.
    hessian : (x, lam) -> LinearOperator, sparse matrix or array, of shape (n, n), optional
        The Hessian of ``objective(x) - lam @ constraints(x)``. Without it, a quasi-Newton
        model or differences of that function's gradient stand in.
    bounds, constraint_bounds : (lower, upper), optional
        Limits on x and on ``constraints(x)``: scalars or arrays, with infinities or None for none.
        Equal limits fix a variable or make an equality, and one of ±1e19 or beyond is none.
        No function is called outside `bounds`.
    metric, multiplier_metric : matrix, LinearOperator, 1-D diagonal or scalar, optional
        The Gram (mass) matrices of the spaces of x and of lam. They set the norms of the stopping
        test and of the steps, and make iteration counts independent of the mesh.
    comm : mpi4py communicator, optional
        Each rank then passes and receives its own slices of x, c and lam, and `objective` returns
        the global value.
    jacobian_preconditioner : x -> (m, m) LinearOperator or matrix, optional
        A positive definite approximate inverse of J M⁻¹ Jᵀ, for a Jacobian that is one operator.
    hessian_preconditioner : (x, lam) -> LinearOperator or matrix, optional
        A positive definite approximate inverse of the reduced Hessian. It acts on the control for a
        StateControlJacobian, and on all n variables otherwise.
    jacobian_sparsity, hessian_sparsity : sparse matrix or array, optional
        Where an operator's entries are. It is then copied from the start, and without a search.
        The first also makes differences cheaper.
    solve_state : (y, u) -> state, optional
        Your own solver: for x = (y, u), the state that meets its equations for the control u. y is a guess.
        Only the control is then optimised, and each iterate takes one call of it and one adjoint solve.
    """

    objective: Callable[[Vector], Any]
    gradient: Callable[[Vector], Any] | Literal[True] | None = None
    constraints: Callable[[Vector], Any] | None = None
    jacobian: Callable[[Vector], Any] | None = None
    hessian: Callable[[Vector, Vector], Any] | None = None
    _: KW_ONLY
    bounds: tuple[Any, Any] | None = None
    constraint_bounds: tuple[Any, Any] | None = None
    metric: Any = None
    multiplier_metric: Any = None
    comm: Any = None
    jacobian_preconditioner: Callable[[Vector], Any] | None = None
    hessian_preconditioner: Callable[[Vector, Vector], Any] | None = None
    jacobian_sparsity: Any = None
    hessian_sparsity: Any = None
    solve_state: Callable[[Vector, Vector], Any] | None = None

    @staticmethod
    def least_squares(
        residual: Callable[[Vector], Any],
        residual_jacobian: Callable[[Vector], Any],
        *,
        regulariser: Any = 0,
        reference: Any = 0,
        **keywords: Any,
    ) -> "Problem":
        """The problem whose objective is ½‖r(x)‖² + ½ (x − reference)ᵀ R (x − reference).

        A call of `residual` counts as one of the objective, and a Gauss-Newton product as a Hessian product.

        Parameters
        ----------
        residual : x -> array, real or complex
        residual_jacobian : x -> LinearOperator, sparse matrix or array
            An operator's ``rmatvec`` is the conjugate transpose, of which only the real part is used.
            It may lack ``matvec``.
        regulariser : scalar, 1-D diagonal, matrix or LinearOperator
            R, which must be positive semidefinite.
        reference : scalar or array
        **keywords
            Those of `Problem`, such as `bounds`, `constraints` and `metric`.
        """
        for name in keywords.keys() & {"objective", "gradient"}:
            raise TypeError(f"{name} is given to least_squares, which makes it from the residual")
        objective = LeastSquares(residual, residual_jacobian, regulariser, reference, keywords.get("comm"))
        return Problem(objective, objective.gradient, **keywords)

    def _as_solved_from(self, x: Vector, wants_hessian: bool = True) -> Self:
        """Without a derived Hessian that is not wanted, or does not exist."""
        if not isinstance(self.hessian, DerivedHessian):
            return self
        if wants_hessian and self.comm is None and self.bounds is not None:
            x = Box.checked(self.bounds, "bounds", x.size, device_of(x)).interior(x, 1e-2)
        try:
            return self if wants_hessian and self.hessian.exists(x.copy()) else replace(self, hessian=None)
        except EvaluationError:  # The solve will meet it too.
            return self

    def _write_back(self, x: Vector) -> None:
        """Told of the result's x when a solve ends, on all ranks together."""

    def __post_init__(self) -> None:
        for name in ("objective", *FUNCTIONS):
            function = getattr(self, name)
            if (function is None and name != "objective") or (function is True and name == "gradient"):
                continue
            if not callable(function) or hasattr(function, "matvec"):
                raise TypeError(f"{name} is of type {type(function).__name__}; expected a function")
        for name in (
            "jacobian",
            "constraint_bounds",
            "multiplier_metric",
            "jacobian_preconditioner",
            "jacobian_sparsity",
            "solve_state",
        ):
            if self.constraints is None and getattr(self, name) is not None:
                raise TypeError(f"{name} is given without constraints; expected both or neither")
        if self.comm is not None:
            if not hasattr(self.comm, "Allreduce"):
                raise TypeError(f"comm is of type {type(self.comm).__name__}; expected an mpi4py communicator")
            return  # Each rank's own data are checked when the solve starts, where all ranks can raise.
        for name in ("bounds", "constraint_bounds"):
            if getattr(self, name) is not None:
                Box.checked(getattr(self, name), name)
        for name in ("metric", "multiplier_metric"):
            checked_metric(getattr(self, name), name)
        for name in ("jacobian_sparsity", "hessian_sparsity"):
            as_pattern(getattr(self, name), name)


@dataclass(frozen=True, eq=False, kw_only=True)
class LinkedProblem(Problem):
    """A problem whose variables live in another library's objects. A solve leaves its result there."""

    _read: Callable[[], Vector]
    _write: Callable[[Vector], None]

    @property
    def x0(self) -> Vector:
        """The values that those objects have now."""
        return self._read()

    def _write_back(self, x: Vector) -> None:
        self._write(x)
