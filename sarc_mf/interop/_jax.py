"""A matrix-free problem from two JAX functions."""

import importlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._linalg.spaces.vectors import Vector
from .._model.jacobian import StateControlJacobian
from .._model.problem import Problem


def _data(traced: Any) -> Iterator[Any]:
    """The constants of a traced function and of those that it calls, such as ones under `jit`."""
    program = getattr(traced, "jaxpr", traced)
    yield from (each for each in getattr(traced, "consts", ()) if hasattr(each, "dtype"))
    for equation in program.eqns:
        literals = (each.aval for each in equation.invars if hasattr(each, "val"))
        yield from (each for each in literals if hasattr(each, "dtype") and not each.weak_type)
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple | list) else [parameter]:
                if hasattr(getattr(inner, "jaxpr", inner), "eqns"):
                    yield from _data(inner)


def _require_double(jax: Any, function: Callable[..., Any], x: Vector, name: str) -> tuple[int, ...]:
    """Trace `function`, refuse it if it has single-precision data, and return its output's shape."""
    with jax.enable_x64(True):
        traced = jax.make_jaxpr(function)(x)
    for value in (*_data(traced), *traced.out_avals):
        if jax.numpy.issubdtype(value.dtype, np.floating) and value.dtype != np.float64:
            raise TypeError(
                f"{name} uses {value.dtype} data; expected float64. Make its constants with NumPy, "
                'or call jax.config.update("jax_enable_x64", True) before making them'
            )
    return tuple(traced.out_avals[0].shape)


def from_jax(
    objective: Callable[[Any], Any],
    constraints: Callable[[Any], Any],
    *,
    state_control: bool = False,
    preconditioner: Callable[[Vector], Any] | LinearOperator | None = None,
    **keywords: Any,
) -> Problem:
    """A `Problem` whose derivatives are compiled JAX products, in float64 whatever JAX's default is.

    Parameters
    ----------
    objective, constraints : functions of a one-dimensional array that JAX can trace
    state_control : bool
        Whether the constraints determine the first m variables, the state, from the rest.
    preconditioner : LinearOperator, or x -> LinearOperator, optional
        An approximate inverse of the state block. It implies `state_control`.
    **keywords
        Passed to `Problem`, such as `metric`.
    """
    try:
        jax = importlib.import_module("jax")
    except ImportError as error:
        raise ImportError("from_jax needs JAX: install it, or this package's `jax` extra") from error

    def compiled(function: Callable[..., Any]) -> Callable[..., Vector]:
        jitted = jax.jit(function)

        def call(*arrays: Vector) -> Vector:
            with jax.enable_x64(True):
                return np.asarray(jitted(*(np.asarray(array, dtype=np.float64).ravel() for array in arrays)))

        return call

    def f(x: Any) -> Any:
        return jax.numpy.reshape(objective(x), ())

    def c(x: Any) -> Any:
        return jax.numpy.ravel(constraints(x))

    def curvature(x: Any, multipliers: Any, v: Any) -> Any:
        return jax.jvp(jax.grad(lambda z: f(z) - multipliers @ c(z)), (x,), (v,))[1]

    def products(part: Callable[[int], slice]) -> tuple[Callable[..., Vector], Callable[..., Vector]]:
        """Both products with the columns that `part` picks, given the number of rows."""

        def restricted(x: Any) -> tuple[Callable[[Any], Any], Any]:
            columns = part(jax.eval_shape(c, x).size)
            return lambda z: c(x.at[columns].set(z)), x[columns]

        def forward(x: Any, v: Any) -> Any:
            function, z = restricted(x)
            return jax.jvp(function, (z,), (v,))[1]

        return compiled(forward), compiled(lambda x, w: jax.vjp(*restricted(x))[1](w)[0])

    whole = products(lambda m: slice(None))
    state, control = products(lambda m: slice(m)), products(lambda m: slice(m, None))
    value, residual, second = compiled(f), compiled(c), compiled(curvature)
    rows: dict[int, int] = {}

    def checked_rows(x: Vector) -> int:
        if x.size not in rows:
            _require_double(jax, f, x, "objective")
            (rows[x.size],) = _require_double(jax, c, x, "constraints")
        return rows[x.size]

    def checked_residual(x: Vector) -> Vector:
        checked_rows(np.asarray(x, dtype=np.float64))
        return residual(x)

    def jacobian(x: Vector) -> LinearOperator:
        def operator(pair: tuple[Callable[..., Vector], ...], columns: int) -> LinearOperator:
            return LinearOperator((m, columns), lambda v: pair[0](x, v), lambda w: pair[1](x, w), dtype=np.float64)

        m = checked_rows(x)
        if not state_control and preconditioner is None:
            return operator(whole, x.size)
        if m > x.size:
            raise ValueError(f"constraints has {m} entries; expected at most the {x.size} variables, to be the state")
        made_for_x = callable(preconditioner) and not hasattr(preconditioner, "shape")
        inverse = preconditioner(x.copy()) if preconditioner is not None and made_for_x else preconditioner
        return StateControlJacobian(operator(state, m), operator(control, x.size - m), inverse)

    def hessian(x: Vector, multipliers: Vector) -> LinearOperator:
        def product(v: Vector) -> Vector:
            return second(x, multipliers, v)

        return LinearOperator((x.size, x.size), product, product, dtype=np.float64)

    return Problem(value, compiled(jax.grad(f)), checked_residual, jacobian, hessian, **keywords)
