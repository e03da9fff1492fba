"""A matrix-free problem from two JAX functions."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._api.problem import DerivedHessian, Problem
from .._data.failure import EvaluationError
from .._linalg.spaces.vectors import Map, Vector
from ._loading import required
from ._products import jacobian_by_products, jacobian_in_reverse, symmetric_operator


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


def _require_double(jax: Any, function: Callable[..., Any], name: str, x: Vector, p: Any) -> int:
    """Trace `function`, refuse it if it has single-precision data, and return its output's size."""
    with jax.enable_x64(True):
        traced = jax.make_jaxpr(function)(x, p)
    for value in (*_data(traced), *traced.out_avals):
        if jax.numpy.issubdtype(value.dtype, np.inexact) and value.dtype not in (np.float64, np.complex128):
            raise TypeError(
                f"{name} uses {value.dtype} data; expected float64 or complex128. Make its constants with NumPy, "
                'or call jax.config.update("jax_enable_x64", True) before making them'
            )
    return int(traced.out_avals[0].size)


class Derivatives:
    """Those of two functions of x and of parameters p. They are compiled once, whatever values p takes."""

    def __init__(self, jax: Any, objective: Callable[..., Any], constraints: Callable[..., Any] | None) -> None:
        self._jax, self._has_constraints, self._rows = jax, constraints is not None, dict[int, int]()

        def f(x: Any, p: Any) -> Any:
            return jax.numpy.reshape(objective(x, p), ())

        def c(x: Any, p: Any) -> Any:
            return x[:0] if constraints is None else jax.numpy.ravel(constraints(x, p))

        def slope(x: Any, p: Any, multipliers: Any) -> Any:
            return jax.grad(lambda z: f(z, p) - multipliers @ c(z, p))(x)

        def forward(x: Any, p: Any, v: Any, start: int, stop: int) -> Any:
            return jax.jvp(lambda z: c(x.at[start:stop].set(z), p), (x[start:stop],), (v,))[1]

        def backward(x: Any, p: Any, w: Any, start: int, stop: int) -> Any:
            return jax.vjp(lambda z: c(x.at[start:stop].set(z), p), x[start:stop])[1](w)[0]

        def curvature(x: Any, p: Any, multipliers: Any, v: Any) -> Any:
            return jax.jvp(lambda z: slope(z, p, multipliers), (x,), (v,))[1]

        def pulled_back(p: Any, x: Any, multipliers: Any, bar_g: Any, bar_c: Any) -> Any:
            return jax.vjp(lambda q: (slope(x, q, multipliers), c(x, q)), p)[1]((bar_g, bar_c))[0]

        self._functions = {"objective": f, "constraints": c}
        self._value, self._gradient, self._residual, self.pulled_back = map(
            self._compiled, (f, jax.grad(f), c, pulled_back)
        )
        self._products = [self._compiled(each, static_argnums=(3, 4)) for each in (forward, backward)]
        self._curvature, self._forward, self._second = self._compiled(curvature), forward, curvature
        self._modes: dict[tuple[str, int], bool] = {}

    def _compiled(self, function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
        jitted = self._jax.jit(function, **settings)

        def call(*arguments: Any) -> Any:
            try:
                with self._jax.enable_x64(True):
                    return self._jax.tree_util.tree_map(np.asarray, jitted(*arguments))
            except (RuntimeError, ValueError) as error:  # Only the text of a host callback's exception comes through.
                if found := re.search(r"^\S*EvaluationError\b:? ?(.*)", str(error), re.MULTILINE):
                    raise EvaluationError(found[1]) from error
                raise

        return call

    def _can_push(self, name: str, function: Callable[..., Any], x: Vector, *arguments: Any) -> bool:
        """Whether a function in forward mode can be compiled. One through `custom_vjp` or a callback cannot."""
        if (name, x.size) not in self._modes:
            try:
                with self._jax.enable_x64(True):
                    self._jax.jit(function).lower(x, *arguments)
                self._modes[name, x.size] = True
            except (TypeError, ValueError, NotImplementedError):
                self._modes[name, x.size] = False
        return self._modes[name, x.size]

    def _has_forward_mode(self, x: Vector, p: Any) -> bool:
        return self._can_push("constraints", lambda x, p: self._forward(x, p, x, 0, x.size), x, p)

    def _has_hessian(self, x: Vector, p: Any) -> bool:
        """A `custom_vjp` gives first derivatives only, even where JAX could differentiate its rules."""

        def first(x: Any, p: Any) -> Any:
            return self._jax.jvp(lambda z: self._functions["objective"](z, p), (x,), (x,))

        is_smooth = self._has_forward_mode(x, p) and self._can_push("objective", first, x, p)
        return is_smooth and self._can_push("hessian", self._second, x, p, np.zeros(self._rows[x.size]), x)

    def problem(self, p: Any, state_control: bool = False, preconditioner: Any = None, **keywords: Any) -> Problem:
        def checked(x: Any) -> Vector:
            if (x := _flat(x)).size not in self._rows:
                sizes = [_require_double(self._jax, each, name, x, p) for name, each in self._functions.items()]
                self._rows[x.size] = sizes[1]
            return x

        def jacobian(x: Vector) -> Any:
            def products(columns: slice) -> tuple[Map, Map]:
                (forward, backward), ends = self._products, (columns.start, columns.stop)
                return lambda v: forward(x, p, _flat(v), *ends), lambda w: backward(x, p, _flat(w), *ends)

            x = checked(x)
            rows, blocks = self._rows[x.size], (state_control, preconditioner)
            if self._has_forward_mode(x, p):
                return jacobian_by_products(products, x, rows, *blocks)
            backward = products(slice(0, x.size))[1]
            return jacobian_in_reverse(
                lambda z: self._residual(z, p), backward, x, rows, keywords.get("bounds"), *blocks
            )

        def hessian(x: Vector, multipliers: Vector) -> LinearOperator:
            return symmetric_operator(np.size(x), lambda v: self._curvature(_flat(x), p, _flat(multipliers), _flat(v)))

        if self._has_constraints:
            keywords |= {"constraints": lambda x: self._residual(checked(x), p), "jacobian": jacobian}
        keywords["hessian"] = DerivedHessian(hessian, lambda x: self._has_hessian(checked(x), p))
        return Problem(lambda x: self._value(checked(x), p), lambda x: self._gradient(_flat(x), p), **keywords)


def _flat(array: Any) -> Vector:
    return np.asarray(array, dtype=np.float64).ravel()


def from_jax(
    objective: Callable[[Any], Any],
    constraints: Callable[[Any], Any] | None = None,
    *,
    state_control: bool = False,
    preconditioner: Callable[[Vector], Any] | LinearOperator | None = None,
    **keywords: Any,
) -> Problem:
    """A `Problem` whose derivatives are compiled JAX products, in float64 whatever JAX's default is.

    With ``custom_vjp`` or ``odeint`` inside, only first derivatives are taken, in reverse mode.
    A NaN, or an `EvaluationError` in a host callback, shortens the step.

    Parameters
    ----------
    objective, constraints : functions of a one-dimensional array that JAX can trace
    state_control : bool
        Whether the constraints determine the first m variables, the state, from the rest.
    preconditioner : LinearOperator, or x -> LinearOperator, optional
        An approximate inverse of the state block. It implies `state_control`.
    **keywords
        Passed to `Problem`, such as `metric`.

    Raises
    ------
    TypeError
        At the first evaluation, if a function uses data in single precision.
    """
    residual = None if constraints is None else lambda x, _: constraints(x)
    derivatives = Derivatives(required("jax", "from_jax"), lambda x, _: objective(x), residual)
    return derivatives.problem((), state_control, preconditioner, **keywords)
