"""A problem from an object with the methods that cyipopt calls."""

from typing import Any

import numpy as np
import scipy.sparse

from .._api.problem import Problem
from .._data.convert import as_vector
from .._linalg.spaces.vectors import Vector


def _entries(model: Any, name: str, values: Any, shape: tuple[int, int], places: tuple[Any, Any]) -> Any:
    """Entries that share a place are summed, as in Ipopt."""
    rows, columns = (np.asarray(each, np.intp).ravel() for each in places)
    values = as_vector(np.ravel(values), f"{type(model).__name__}.{name}", rows.size)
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
        Without a structure, a matrix is dense and comes row by row.
    lb, ub, cl, cu : optional
        The limits on x and on the constraints, which equal zero if they are given no limit at all.
    **keywords
        Passed to `Problem`, such as `metric`.
    """
    if not callable(getattr(model, "objective", None)):
        raise TypeError(f"model is of type {type(model).__name__}; expected an object with the method objective")
    places = {name: given() for name in ("jacobian", "hessian") if (given := getattr(model, f"{name}structure", None))}
    counted: list[int] = []  # The constraints.

    def constraints(x: Vector) -> Vector:
        c = as_vector(model.constraints(x), "constraints")
        counted[:] = [c.size]
        return c

    def jacobian(x: Vector) -> Any:
        shape = counted[0] if counted else constraints(x.copy()).size, x.size
        return _entries(model, "jacobian", model.jacobian(x), shape, places.get("jacobian") or tuple(np.indices(shape)))

    def hessian(x: Vector, multipliers: Vector) -> Any:
        values, where = model.hessian(x, -multipliers, 1.0), places.get("hessian") or np.tril_indices(x.size)
        triangle = _entries(model, "hessian", values, (x.size, x.size), where)
        return triangle + triangle.T - scipy.sparse.diags_array(triangle.diagonal())

    places = {name: tuple(each) for name, each in places.items()}
    if lb is not None or ub is not None:
        keywords = {"bounds": (lb, ub), **keywords}
    if hasattr(model, "constraints") and not (cl is not None and np.size(cl) == 0):
        keywords |= {"constraints": constraints, "jacobian": jacobian if hasattr(model, "jacobian") else None}
        if cl is not None or cu is not None:
            keywords = {"constraint_bounds": (cl, cu), **keywords}
    gradient = getattr(model, "gradient", None)
    return Problem(model.objective, gradient, hessian=hessian if hasattr(model, "hessian") else None, **keywords)
