"""The solution of a problem as a JAX function of its parameters."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from .._api.options import Keywords
from .._api.problem import Problem
from .._api.result import Result
from .._data.convert import as_vector
from .._driver.solver import Solver
from .._linalg.spaces.vectors import Vector
from .._sensitivity.sensitivity import sensitivity
from ._jax import Derivatives
from ._loading import required

# Parameters that have changed by more than this share may lead from x0 to another local minimum.
_NEAR = 0.25


class _Sequence:
    """Solves for one p after another. JAX may call from several threads."""

    def __init__(self, start: Vector, options: Any) -> None:
        self._start, self._options, self._lock = start, options, threading.Lock()
        self._solver: Solver | None = None
        self._latest: tuple[Any, Vector, Problem, Result] | None = None

    def _is_near(self, values: Vector) -> bool:
        if self._latest is None or self._latest[1].shape != values.shape:
            return False
        _, before, _, result = self._latest
        is_convex = result.min_curvature is None or result.min_curvature > 0
        return is_convex and bool(np.linalg.norm(values - before) <= _NEAR * np.linalg.norm(before))

    def _result(self, values: Vector, problem: Problem) -> Result:
        if self._solver is None:
            self._solver = Solver(problem, self._start, **self._options)
            while not self._solver.done:
                self._solver.step()
            return self._solver.result()
        if self._latest is not None and self._is_near(values):
            with contextlib.suppress(ValueError):  # The last solution may be outside the new domain.
                if (result := self._solver.resolve(problem, self._latest[3])).success:
                    return result
        return self._solver.resolve(problem, self._start)

    def solved(self, key: Any, values: Vector, make: Callable[[], Problem]) -> tuple[Problem, Result]:
        """The backward pass asks for the same p again."""
        with self._lock:
            if self._latest is None or self._latest[0] != key:
                result = self._result(values, problem := make())
                if not result.success:
                    raise RuntimeError(f"the solve has failed, so there is no solution to return. {result.message}")
                self._latest = key, values, problem, result
            return self._latest[2:]


def jax_solution(
    objective: Callable[[Any, Any], Any], constraints: Callable[[Any, Any], Any] | None, x0: Any, **keywords: Any
) -> Callable[[Any], Any]:
    """The function p → argmin objective(x, p) subject to constraints(x, p) = 0, which `jax.grad` can differentiate.

    p is any tree of arrays. The solve is in float64, from `x0`, and its result has JAX's default precision.
    Later calls keep its set-up, and start from the last solution if p is near and no negative curvature was seen.
    A gradient costs one `Sensitivity.reverse`. A solve that fails raises `RuntimeError`.

    Parameters
    ----------
    objective, constraints : functions of x and p that JAX can trace
        `constraints` may be None.
    x0 : array
        The first start.
    **keywords
        Those of `from_jax`, such as `bounds`, and those of `solve`, such as `tol`.
    """
    jax, start = required("jax", "jax_solution"), as_vector(x0, "x0")
    options: Any = {name: keywords.pop(name) for name in Keywords.__annotations__ if name in keywords}
    shared = {name: options[name] for name in ("linear_solver", "recover_sparsity") if name in options}
    derivatives, tree = Derivatives(jax, objective, constraints), jax.tree_util
    sequence = _Sequence(start, options)

    def in_double(p: Any) -> Any:
        return tree.tree_map(
            lambda a: np.array(a, np.float64 if jax.numpy.issubdtype(a.dtype, np.floating) else None), p
        )

    def solved(p: Any) -> tuple[Problem, Result]:
        key = tree.tree_structure(p), [(each.shape, each.tobytes()) for each in tree.tree_leaves(p)]
        values = np.concatenate([np.zeros(0), *map(np.ravel, tree.tree_leaves(p))])
        return sequence.solved(key, values, lambda: derivatives.problem(p, **keywords))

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
