"""What the adapters share: imports on first use, and a Jacobian by products, whole or in blocks."""

import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._api.problem import StateControlJacobian
from .._data.box import Box
from .._data.convert import Products
from .._evaluation.differences import difference_operator
from .._linalg.device import device_of, gpu
from .._linalg.space import EPS, Map, Vector, space_like
from .._method.hessians import FEW_ROWS


def required(name: str, adapter: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"{adapter} needs the package {name}, which could not be imported") from error


def flat(array: Any) -> Vector:
    """In double precision, on the device where it is."""
    return device_of(array).array(array).astype(np.float64, copy=False).ravel()


def is_gpu_usable() -> bool:
    """Without CuPy, the solver stays on the host, and an adapter copies its vectors."""
    try:
        return gpu().is_gpu
    except ImportError:
        return False


def jacobian_by_products(
    products: Callable[[slice], tuple[Map, Map]], x: Vector, rows: int, state_control: bool, preconditioner: Any
) -> LinearOperator:
    """`products` gives both products with a range of columns. `preconditioner` may be a function of x."""

    def operator(start: int, stop: int) -> LinearOperator:
        return Products((rows, stop - start), *products(slice(start, stop)))

    if not state_control and preconditioner is None:
        return operator(0, x.size)
    if rows > x.size:
        raise ValueError(f"constraints has {rows} entries; expected at most the {x.size} variables, to be the state")
    is_made_for_x = callable(preconditioner) and not hasattr(preconditioner, "shape")
    inverse = preconditioner(x.copy()) if is_made_for_x else preconditioner
    return StateControlJacobian(operator(0, rows), operator(rows, x.size), inverse)


def symmetric_operator(size: int, product: Callable[[Vector], Any]) -> LinearOperator:
    return Products((size, size), product, product)


def by_differences(function: Map, x: Vector, bounds: Any) -> Map:
    """Products with the derivative of a function, which is called only within the bounds."""
    box = None if bounds is None else Box.checked(bounds, "bounds", x.size, device_of(x))
    return difference_operator(function, x, function(x), space_like(x), box, EPS).apply


def in_columns(forward: Map, backward: Map, size: int) -> Callable[[slice], tuple[Map, Map]]:
    """The products with a range of columns, from those with the whole."""

    def products(columns: slice) -> tuple[Map, Map]:
        if not any(margins := (columns.start, size - columns.stop)):
            return forward, backward
        return lambda v: forward(np.pad(np.ravel(v), margins)), lambda w: backward(np.ravel(w))[columns]

    return products


def jacobian_in_reverse(
    constraints: Map, backward: Map, x: Vector, rows: int, bounds: Any, state_control: bool, preconditioner: Any
) -> Any:
    """For a tool that has only products with the transpose. Those are all that a success rests on."""
    if rows > FEW_ROWS:
        products = in_columns(by_differences(constraints, x, bounds), backward, x.size)
        return jacobian_by_products(products, x, rows, state_control, preconditioner)
    matrix = np.empty((rows, x.size), like=x)
    for row, unit in zip(matrix, device_of(x).xp.eye(rows), strict=True):
        row[:] = backward(unit)
    if not state_control and preconditioner is None:
        return matrix
    return jacobian_by_products(in_columns(matrix.dot, matrix.T.dot, x.size), x, rows, state_control, preconditioner)
