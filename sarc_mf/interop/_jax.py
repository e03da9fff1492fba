"""A matrix-free problem from two JAX functions."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._api.problem import DerivedHessian, Problem
from .._caching import cached_property
from .._data.epoch import EPOCH, Freshness
from .._linalg.spaces.vectors import Map, Vector
from ._jax_tracing import Outline, Tracer
from ._loading import required
from ._products import jacobian_by_products, jacobian_in_reverse, symmetric_operator

Function = Callable[[Any, Any], Any]  # Of x and of parameters p.


class Programs:
    """The compiled derivatives of f and c, for the data that those had at one time."""

    def __init__(self, tracer: Tracer, f: Function, c: Function, outline: Outline, x: Vector, p: Any) -> None:
        jax, self._tracer, self._f, self._c, self.outline, self._example = tracer.jax, tracer, f, c, outline, (x, p)

        self.size = x.size

        def slope(x: Any, p: Any, multipliers: Any) -> Any:
            return jax.grad(lambda z: f(z, p) - multipliers @ c(z, p))(x)

        def curvature(x: Any, p: Any, multipliers: Any, v: Any) -> Any:
            return jax.jvp(lambda z: slope(z, p, multipliers), (x,), (v,))[1]

        def pulled_back(p: Any, x: Any, multipliers: Any, bar_g: Any, bar_c: Any) -> Any:
            return jax.vjp(lambda q: (slope(x, q, multipliers), c(x, q)), p)[1]((bar_g, bar_c))[0]

        self._compiled = functools.partial(tracer.compiled, is_double=outline.is_double)
        self.value, self.gradient, self.residual = map(self._compiled, (f, jax.grad(f), c))
        self.curvature, self.pulled_back, self._second = (
            self._compiled(curvature),
            self._compiled(pulled_back),
            curvature,
        )
        self._products: dict[tuple[int, int], tuple[Callable[..., Any], Callable[..., Any]]] = {}

    def products(self, start: int, stop: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
        """With this range of J's columns, and with its transpose."""
        jax = self._tracer.jax

        def part(x: Any, p: Any) -> Callable[[Any], Any]:
            return lambda z: self._c(x.at[start:stop].set(z), p)

        if (start, stop) not in self._products:
            forward = self._compiled(lambda x, p, v: jax.jvp(part(x, p), (x[start:stop],), (v,))[1])
            backward = self._compiled(lambda x, p, w: jax.vjp(part(x, p), x[start:stop])[1](w)[0])
            self._products[start, stop] = forward, backward
        return self._products[start, stop]

    def _can_lower(self, function: Function) -> bool:
        """One in forward mode through `custom_vjp` or a callback cannot be."""
        try:
            return self._tracer.lowered(function, self.outline.is_double, lambda _: True, *self._example)
        except (TypeError, ValueError, NotImplementedError):
            return False

    def _has_forward_mode(self, function: Function) -> bool:
        return self._can_lower(lambda x, p: self._tracer.jax.jvp(lambda z: function(z, p), (x,), (x,)))

    @cached_property
    def has_forward_products(self) -> bool:
        return self._has_forward_mode(self._c)

    @cached_property
    def has_hessian(self) -> bool:
        """A `custom_vjp` gives first derivatives only, even where JAX could differentiate its rules.

        In single precision, secants cost less than products that are no more accurate.
        """
        if not (self.outline.is_double and self.has_forward_products and self._has_forward_mode(self._f)):
            return False
        return self._can_lower(lambda x, p: self._second(x, p, self._tracer.jax.numpy.zeros(self.outline.rows), x))


class Derivatives:
    """Those of two functions of x and of parameters p. They are compiled again only if their data or shapes change."""

    def __init__(self, jax: Any, objective: Function, constraints: Function | None) -> None:
        def f(x: Any, p: Any) -> Any:
            return jax.numpy.reshape(objective(x, p), ())

        def c(x: Any, p: Any) -> Any:
            return x[:0] if constraints is None else jax.numpy.ravel(constraints(x, p))

        self._tracer, self._has_constraints = Tracer(jax), constraints is not None
        self._functions, self._freshness = {"objective": f, "constraints": c}, Freshness()
        self._latest: Programs | None = None

    def programs(self, x: Vector, p: Any) -> Programs:
        """The functions are traced once in each solve. Outside one, they keep their data as a `jit` would."""
        is_new_solve = EPOCH.get() is not None and self._freshness.has_lapsed()
        if self._latest is None or self._latest.size != x.size or is_new_solve:
            outline = self._tracer.outline(self._functions, x, p)
            if self._latest is None or outline != self._latest.outline:
                f, c = self._functions.values()
                self._latest = Programs(self._tracer, f, c, outline, x, p)
        return self._latest

    def problem(self, p: Any, state_control: bool = False, preconditioner: Any = None, **keywords: Any) -> Problem:
        def calling(name: str) -> Callable[[Vector], Any]:
            return lambda x: getattr(self.programs(_flat(x), p), name)(_flat(x), p)

        def jacobian(x: Vector) -> Any:
            def products(columns: slice) -> tuple[Map, Map]:
                forward, backward = programs.products(columns.start, columns.stop)
                return lambda v: forward(x, p, _flat(v)), lambda w: backward(x, p, _flat(w))

            programs = self.programs(x := _flat(x), p)
            rows, blocks = programs.outline.rows, (state_control, preconditioner)
            if programs.has_forward_products:
                return jacobian_by_products(products, x, rows, *blocks)
            backward = products(slice(0, x.size))[1]
            return jacobian_in_reverse(
                lambda z: programs.residual(z, p), backward, x, rows, keywords.get("bounds"), *blocks
            )

        def hessian(x: Vector, multipliers: Vector) -> LinearOperator:
            curvature = self.programs(x := _flat(x), p).curvature
            return symmetric_operator(x.size, lambda v: curvature(x, p, _flat(multipliers), _flat(v)))

        if self._has_constraints:
            keywords |= {"constraints": calling("residual"), "jacobian": jacobian}
        keywords["hessian"] = DerivedHessian(hessian, lambda x: self.programs(_flat(x), p).has_hessian)
        return Problem(calling("value"), calling("gradient"), **keywords)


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

    A model that draws random numbers is left in JAX's default precision, as they depend on it.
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
