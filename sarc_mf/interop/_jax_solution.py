"""The solution of a problem as a JAX function of its parameters."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._api.options import Keywords
from .._api.problem import Problem
from .._api.result import Result
from .._data.convert import as_vector
from .._driver.solve import solve
from .._linalg.spaces.vectors import Vector
from .._sensitivity.sensitivity import sensitivity
from ._jax import Derivatives
from ._loading import required


def jax_solution(
    objective: Callable[[Any, Any], Any], constraints: Callable[[Any, Any], Any] | None, x0: Any, **keywords: Any
) -> Callable[[Any], Any]:
    """The function p → argmin objective(x, p) subject to constraints(x, p) = 0, which `jax.grad` can differentiate.

    p is any tree of arrays. The solve is in float64, from `x0`, and its result has JAX's default precision.
    A gradient costs one `Sensitivity.reverse`. A solve that fails raises `RuntimeError`.

    Parameters
    ----------
    **keywords
        Those of `from_jax`, such as `bounds`, and those of `solve`, such as `tol`.
    """
    jax, start = required("jax", "jax_solution"), as_vector(x0, "x0")
    options: Any = {name: keywords.pop(name) for name in Keywords.__annotations__ if name in keywords}
    shared = {name: options[name] for name in ("linear_solver", "recover_sparsity") if name in options}
    derivatives, tree = Derivatives(jax, objective, constraints), jax.tree_util
    latest: list[tuple[Any, Problem, Result]] = []

    def in_double(p: Any) -> Any:
        return tree.tree_map(
            lambda a: np.array(a, np.float64 if jax.numpy.issubdtype(a.dtype, np.floating) else None), p
        )

    def solved(p: Any) -> tuple[Problem, Result]:
        """The backward pass asks for the same p again."""
        key = tree.tree_structure(p), [(each.shape, each.tobytes()) for each in tree.tree_leaves(p)]
        if not (known := [each for each in latest if each[0] == key]):
            result = solve(problem := derivatives.problem(p, **keywords), start, **options)
            if not result.success:
                raise RuntimeError(f"the solve has failed, so there is no solution to return. {result.message}")
            latest[:] = known = [(key, problem, result)]
        return known[0][1:]

    def on_host(function: Callable[..., Any], shapes: Any, *arguments: Any) -> Any:
        def call(*arrays: Any) -> Any:
            return tree.tree_map(lambda a, like: np.asarray(a, like.dtype), function(*in_double(arrays)), shapes)

        if any(isinstance(each, jax.core.Tracer) for each in tree.tree_leaves(arguments)):
            return jax.pure_callback(call, shapes, *arguments, vmap_method="sequential")
        return tree.tree_map(jax.numpy.asarray, call(*arguments))

    def is_real(array: Any) -> bool:
        return jax.numpy.issubdtype(array.dtype, np.floating)

    def gradients(p: Any, bar_x: Vector) -> list[Vector]:
        problem, result = solved(p)
        bar_g, bar_c = sensitivity(problem, result, **shared).reverse(bar_x)
        found = derivatives.pulled_back(p, result.x, result.multipliers, bar_g, bar_c)
        return [each for each, own in zip(tree.tree_leaves(found), tree.tree_leaves(p), strict=True) if is_real(own)]

    @jax.custom_vjp
    def solution(p: Any) -> Any:
        shape = jax.ShapeDtypeStruct(start.shape, jax.dtypes.canonicalize_dtype(np.float64))
        return on_host(lambda values: solved(values)[1].x, shape, p)

    def backward(p: Any, bar_x: Any) -> tuple[Any]:
        leaves, structure = tree.tree_flatten(p)
        shapes = [jax.ShapeDtypeStruct(np.shape(each), each.dtype) for each in leaves if is_real(each)]
        found = iter(on_host(gradients, shapes, p, bar_x))
        zeros = functools.partial(np.zeros, dtype=jax.dtypes.float0)
        return (structure.unflatten([next(found) if is_real(each) else zeros(np.shape(each)) for each in leaves]),)

    solution.defvjp(lambda p: (solution(p), p), backward)
    return lambda p: solution(tree.tree_map(lambda a: a if hasattr(a, "dtype") else np.asarray(a), p))
