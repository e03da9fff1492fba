"""The solution of a problem as a JAX function of its parameters."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from .._api.options import Keywords
from .._api.problem import Problem
from .._api.result import Result
from .._data.convert import as_vector
from .._driver.solver import Solver, solve
from .._linalg.spaces.vectors import Vector
from .._sensitivity.sensitivity import sensitivity
from ._jax import Derivatives
from ._loading import required

# JAX copies a callback's argument of more entries than this in a thread of its own. On one core, the callback holds it.
_PIECE = 6000


def _successful(result: Result) -> Result:
    if not result.success:
        raise RuntimeError(f"the solve has failed, so there is no solution to return. {result.message}")
    return result


class _Sequence:
    """Solves for one p after another. JAX may call from several threads."""

    def __init__(self, start: Vector, options: Any) -> None:
        self._start, self._options, self._lock = start, options, threading.Lock()
        self._solver: Solver | None = None
        self._latest: tuple[Any, Result] | None = None

    def solved(self, key: Any, problem: Problem) -> Result:
        """Always from the first start, since another could lead to another minimum. So could old secants."""
        with self._lock:
            if self._solver is None or problem._as_solved_from(self._start).hessian is None:
                self._solver = Solver(problem, self._start, **self._options)
                while not self._solver.done:
                    self._solver.step()
                result = self._solver.result()
            else:
                result = self._solver.resolve(problem, self._start)
            self._latest = key, _successful(result)
            return result

    def found_again(self, key: Any, problem: Problem, x: Vector) -> Result:
        """The solution that was returned as x, in full precision and with its multipliers."""
        with self._lock:
            known, result = self._latest or (None, None)
        if result is not None and known == key and np.allclose(result.x, x, rtol=1e-6, atol=0):
            return result
        return _successful(solve(problem, x, **self._options))


def jax_solution(
    objective: Callable[[Any, Any], Any], constraints: Callable[[Any, Any], Any] | None, x0: Any, **keywords: Any
) -> Callable[[Any], Any]:
    """The function p → argmin objective(x, p) subject to constraints(x, p) = 0, which `jax.grad` can differentiate.

    p is any tree of arrays. The solve is in float64, from `x0`, and its result has JAX's default precision.
    Later calls keep its set-up, but start from `x0` too, so that the solution depends on p alone.
    A gradient costs one `Sensitivity.reverse`. A solve that fails raises `RuntimeError`.

    Parameters
    ----------
    objective, constraints : functions of x and p that JAX can trace
        `constraints` may be None.
    x0 : array
        The start.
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

    def key_of(p: Any) -> Any:
        return tree.tree_structure(p), [(each.shape, each.tobytes()) for each in tree.tree_leaves(p)]

    def on_host(function: Callable[..., Any], shapes: Any, *arguments: Any) -> Any:
        def call(*arrays: Any) -> Any:
            return tree.tree_map(lambda a, like: np.asarray(a, like.dtype), function(*in_double(arrays)), shapes)

        leaves, structure = tree.tree_flatten(arguments)
        if not any(isinstance(each, jax.core.Tracer) for each in leaves):
            return tree.tree_map(jax.numpy.asarray, call(*arguments))
        sizes = [np.shape(each) for each in leaves]

        def from_pieces(*pieces: list[Any]) -> Any:
            arrays = (np.concatenate(own).reshape(shape) for own, shape in zip(pieces, sizes, strict=True))
            return call(*structure.unflatten(arrays))

        pieces = [jax.numpy.split(jax.numpy.ravel(each), [*range(_PIECE, each.size, _PIECE)]) for each in leaves]
        return jax.pure_callback(from_pieces, shapes, *pieces, vmap_method="sequential")

    def is_real(array: Any) -> bool:
        return jax.numpy.issubdtype(array.dtype, np.floating)

    def gradients(p: Any, x: Vector, bar_x: Vector) -> list[Vector]:
        problem = derivatives.problem(p, **keywords)
        result = sequence.found_again(key_of(p), problem, x)
        bar_g, bar_c = sensitivity(problem, result, **shared).reverse(bar_x)
        found = derivatives.programs(result.x, p).pulled_back(p, result.x, result.multipliers, bar_g, bar_c)
        return [each for each, own in zip(tree.tree_leaves(found), tree.tree_leaves(p), strict=True) if is_real(own)]

    @jax.custom_vjp
    def solution(p: Any) -> Any:
        shape = jax.ShapeDtypeStruct(start.shape, jax.dtypes.canonicalize_dtype(np.float64))
        return on_host(lambda q: sequence.solved(key_of(q), derivatives.problem(q, **keywords)).x, shape, p)

    def forward(p: Any) -> tuple[Any, tuple[Any, Any]]:
        x = solution(p)
        return x, (p, x)

    def backward(kept: tuple[Any, Any], bar_x: Any) -> tuple[Any]:
        p, x = kept
        leaves, structure = tree.tree_flatten(p)
        shapes = [jax.ShapeDtypeStruct(np.shape(each), each.dtype) for each in leaves if is_real(each)]
        found = iter(on_host(gradients, shapes, p, x, bar_x))
        zeros = functools.partial(np.zeros, dtype=jax.dtypes.float0)
        return (structure.unflatten([next(found) if is_real(each) else zeros(np.shape(each)) for each in leaves]),)

    solution.defvjp(forward, backward)
    return lambda p: solution(tree.tree_map(lambda a: a if hasattr(a, "dtype") else np.asarray(a), p))
