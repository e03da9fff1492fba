"""A problem from an object with the methods that cyipopt calls."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .._api.problem import DerivedHessian, Problem
from .._data.convert import EvaluationError, as_vector
from .._linalg.spaces.vectors import Vector


def _method(model: Any, name: str) -> Callable[..., Any] | None:
    """With its result flat. cyipopt need not be installed, so its exception is known by name."""
    if (method := getattr(model, name, None)) is None:
        return None

    def call(*arguments: Any) -> Any:
        try:
            return np.ravel(method(*arguments))
        except Exception as error:
            if any(kind.__name__ == "CyIpoptEvaluationError" for kind in type(error).__mro__):
                raise EvaluationError(str(error)) from error
            raise

    return call


def _structure(model: Any, name: str) -> tuple[np.ndarray, ...] | None:
    if (method := getattr(model, name, None)) is None:
        return None
    places = tuple(np.asarray(each, np.intp).ravel() for each in method())
    if len(places) != 2 or places[0].size != places[1].size:
        raise ValueError(f"{type(model).__name__}.{name} is no such pair; expected the rows and the columns of entries")
    return places


def _require_triangle(model: Any, rows: np.ndarray, columns: np.ndarray) -> None:
    size = max(rows.max(initial=0), columns.max(initial=0)) + 1
    if (both := np.intersect1d((rows * size + columns)[rows > columns], (columns * size + rows)[rows < columns])).size:
        i, j = divmod(int(both[0]), int(size))
        raise ValueError(
            f"{type(model).__name__}.hessianstructure has both ({i}, {j}) and ({j}, {i}); expected one triangle"
        )


def _flat(limit: Any) -> Any:
    return None if limit is None else np.ravel(limit)


def _entries(model: Any, name: str, values: Any, shape: tuple[int, int], places: tuple[Any, ...]) -> Any:
    """Entries that share a place are summed, as in Ipopt."""
    rows, columns = (each.ravel() for each in places)
    values = as_vector(values, f"{type(model).__name__}.{name}", rows.size)
    return scipy.sparse.csr_array((values, (rows, columns)), shape=shape)


def from_ipopt(
    model: Any, *, lb: Any = None, ub: Any = None, cl: Any = None, cu: Any = None, **keywords: Any
) -> Problem:
    """A `Problem` from a cyipopt-style object. Its multipliers are minus ``mult_g``, and ``mult_x_L - mult_x_U``.

    Parameters
    ----------
    model : object
        With `objective`, and any of `gradient`, `constraints`, `jacobian`, `jacobianstructure`,
        ``hessian(x, lagrange, obj_factor)`` and `hessianstructure`. The Hessian is one triangle.
        A method that is None is missing, and a ``CyIpoptEvaluationError`` shortens the step.
        Without a structure, a matrix is dense and comes row by row.
    lb, ub, cl, cu : optional
        The limits on x and on the constraints, which equal zero if they are given no limit at all.
    **keywords
        Passed to `Problem`, such as `metric`.
    """
    if not callable(getattr(model, "objective", None)):
        raise TypeError(f"model is of type {type(model).__name__}; expected an object with the method objective")
    names = "objective", "gradient", "constraints", "jacobian", "hessian"
    given: dict[str, Any] = {name: _method(model, name) for name in names}
    places = {name: _structure(model, f"{name}structure") for name in names[3:] if given[name]}
    if second := places.get("hessian"):
        _require_triangle(model, *second)
    counted: list[int] = []  # The constraints.

    def constraints(x: Vector) -> Vector:
        c = as_vector(given["constraints"](x), "constraints")
        counted[:] = [c.size]
        return c

    def jacobian(x: Vector) -> Any:
        shape = counted[0] if counted else constraints(x.copy()).size, x.size
        return _entries(model, "jacobian", given["jacobian"](x), shape, places["jacobian"] or tuple(np.indices(shape)))

    def hessian(x: Vector, multipliers: Vector) -> Any:
        values = given["hessian"](x, -multipliers, 1.0)
        triangle = _entries(model, "hessian", values, (x.size, x.size), second or np.tril_indices(x.size))
        return triangle + triangle.T - scipy.sparse.diags_array(triangle.diagonal())

    if lb is not None or ub is not None:
        keywords = {"bounds": (_flat(lb), _flat(ub)), **keywords}
    if given["constraints"] and not any(limit is not None and np.size(limit) == 0 for limit in (cl, cu)):
        keywords |= {"constraints": constraints, "jacobian": given["jacobian"] and jacobian}
        if cl is not None or cu is not None:
            keywords = {"constraint_bounds": (_flat(cl), _flat(cu)), **keywords}
    derived = given["hessian"] and DerivedHessian(hessian, lambda x: True)
    return Problem(given["objective"], given["gradient"], hessian=derived, **keywords)
