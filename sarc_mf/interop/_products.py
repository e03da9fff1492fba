"""What the adapters for automatic differentiation share: a Jacobian by products, whole or in blocks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._api.jacobian import StateControlJacobian
from .._linalg.spaces.vectors import Map, Vector


def jacobian_by_products(
    products: Callable[[slice], tuple[Map, Map]], x: Vector, rows: int, state_control: bool, preconditioner: Any
) -> LinearOperator:
    """`products` gives both products with a range of columns. `preconditioner` may be a function of x."""

    def operator(start: int, stop: int) -> LinearOperator:
        return LinearOperator((rows, stop - start), *products(slice(start, stop)), dtype=np.float64)

    if not state_control and preconditioner is None:
        return operator(0, x.size)
    if rows > x.size:
        raise ValueError(f"constraints has {rows} entries; expected at most the {x.size} variables, to be the state")
    is_made_for_x = callable(preconditioner) and not hasattr(preconditioner, "shape")
    inverse = preconditioner(x.copy()) if is_made_for_x else preconditioner
    return StateControlJacobian(operator(0, rows), operator(rows, x.size), inverse)


def symmetric_operator(size: int, product: Callable[[Vector], Any]) -> LinearOperator:
    return LinearOperator((size, size), lambda v: product(v.ravel()), lambda v: product(v.ravel()), dtype=np.float64)
