"""Problems from JAX functions, traced in double precision without a trace of that in the user's own JAX.

While any program holds the conversion of a NumPy constant, JAX hands it out again, whatever precision is then asked
for. So only compiled code is kept here, and JAX's caches are cleared where one of them holds such a constant.
"""

import contextlib
import functools
import hashlib
import re
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._api.options import Keywords
from .._api.problem import DerivedHessian, ModelFunction, Problem
from .._api.result import Result
from .._caching import cached_property
from .._data.convert import EPOCH, EvaluationError, Freshness, as_vector
from .._driver.solver import Solver, solve
from .._linalg.device import HOST, gpu, is_on_gpu
from .._linalg.space import Map, Vector
from .._sensitivity.sensitivity import sensitivity
from ._products import flat, is_gpu_usable, jacobian_by_products, jacobian_in_reverse, required, symmetric_operator

# JAX takes an array that is aligned to so many bytes as it is. It copies any other in a thread of its own, which a
# host callback may be holding.
_ALIGNMENT = 64

Function = Callable[[Any, Any], Any]  # Of x and of parameters p.

# JAX copies a callback's argument of more entries than this in a thread of its own. On one core, the callback holds it.
_PIECE = 6000


def _programs(traced: Any) -> Iterator[Any]:
    """It, and those that it calls, such as ones under `jit`."""
    yield traced
    for equation in getattr(traced, "jaxpr", traced).eqns:
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple | list) else [parameter]:
                if hasattr(getattr(inner, "jaxpr", inner), "eqns"):
                    yield from _programs(inner)


def _equations(traced: Any) -> Iterator[Any]:
    return (each for program in _programs(traced) for each in getattr(program, "jaxpr", program).eqns)


def _constants(traced: Any) -> list[Any]:
    return [each for program in _programs(traced) for each in getattr(program, "consts", ()) if hasattr(each, "dtype")]


def _single_type(jax: Any, traced: Any) -> Any:
    """That of some data in less than double precision, or None."""
    literals = [each.aval for equation in _equations(traced) for each in equation.invars if hasattr(each, "val")]
    typed = [each for each in literals if hasattr(each, "dtype") and not each.weak_type]
    types = (each.dtype for each in (*_constants(traced), *typed, *traced.out_avals))
    is_inexact = jax.numpy.issubdtype
    singles = (each for each in types if is_inexact(each, np.inexact) and each not in (np.float64, np.complex128))
    return next(singles, None)


def _draws(traced: Any) -> bool:
    """Whether it makes random numbers of 64 bits."""
    return any(each.primitive.name == "random_bits" and each.params["bit_width"] == 64 for each in _equations(traced))


def aligned(array: Any) -> Any:
    if not isinstance(array, np.ndarray) or not array.ctypes.data % _ALIGNMENT:
        return array
    room = np.empty(array.nbytes + _ALIGNMENT, np.uint8)
    start = -room.ctypes.data % _ALIGNMENT
    copy = room[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


class Outline(NamedTuple):
    """Functions with the same outline compute the same."""

    digest: bytes
    rows: int
    is_double: bool  # Random numbers depend on their precision, so a model that draws some is left in its owner's.


class Tracer:
    def __init__(self, jax: Any) -> None:
        self.jax, self._owner_has_double = jax, jax.config.jax_enable_x64
        self._digests: dict[int, tuple[weakref.ref, bytes]] = {}  # By the identity of a constant.

    def _constant_digest(self, constant: Any) -> bytes:
        """JAX's own arrays never change, and each is read only once, as it may be on a GPU."""
        jax, known = self.jax, self._digests.get(id(constant))
        if known is not None and known[0]() is constant:
            return known[1]
        is_key = jax.numpy.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest = hashlib.sha256(np.ascontiguousarray(jax.random.key_data(constant) if is_key else constant).tobytes())
        if isinstance(constant, jax.Array):
            self._digests = {key: each for key, each in self._digests.items() if each[0]() is not None}
            self._digests[id(constant)] = weakref.ref(constant), digest.digest()
        return digest.digest()

    def _digest(self, traced: Any) -> bytes:
        text = re.sub(r"0x[0-9a-f]+", "", str(traced)).encode()
        return hashlib.sha256(text + b"".join(map(self._constant_digest, _constants(traced)))).digest()

    def _taken(self, arguments: Any) -> Any:
        """The solver's arrays, from either device, as JAX can take them without a copy."""

        def taken(array: Any) -> Any:
            if not is_on_gpu(array) or isinstance(array, self.jax.Array):
                return aligned(array)
            return self.jax.dlpack.from_dlpack(array.copy() if array.data.ptr % _ALIGNMENT else array)

        return self.jax.tree_util.tree_map(taken, arguments)

    @contextlib.contextmanager
    def tracing(self, is_double: bool) -> Iterator[Callable[[Any], Any]]:
        """It yields a function that is to be shown each traced program. None of them may be kept."""
        seen: list[weakref.ref] = []

        def note(traced: Any) -> Any:
            seen.extend(weakref.ref(each) for each in _constants(traced) if isinstance(each, np.ndarray))
            return traced

        try:
            with self.jax.enable_x64(is_double):
                yield note
        finally:
            is_still_held = any(type(each()) not in (type(None), np.ndarray) for each in seen)
            if is_double and is_still_held and not self._owner_has_double:
                self.jax.clear_caches()

    def _summary(self, function: Callable[..., Any], *arguments: Any) -> tuple[bytes, int, bool, Any]:
        def summary(traced: Any) -> tuple[bytes, int, bool, Any]:
            return self._digest(traced), traced.out_avals[0].size, _draws(traced), _single_type(self.jax, traced)

        with self.tracing(True) as note:  # JAX knows a new function from no other, and so traces it anew.
            return summary(note(self.jax.make_jaxpr(lambda *given: function(*given))(*self._taken(arguments))))

    def outline(self, functions: dict[str, Callable[..., Any]], *arguments: Any) -> Outline:
        """With their data as it is now. The last function is the constraints."""
        found = {name: self._summary(function, *arguments) for name, function in functions.items()}
        if any(single is not None for *_, single in found.values()):  # It may be left over from the user's own calls.
            self.jax.clear_caches()
            found = {name: self._summary(function, *arguments) for name, function in functions.items()}
        digests, sizes, draws, _ = zip(*found.values(), strict=True)
        is_double = self._owner_has_double or not any(draws)
        for name, (*_, single) in found.items():
            if is_double and single is not None:
                raise TypeError(
                    f"{name} uses {single} data; expected float64 or complex128. Make its constants with NumPy, "
                    'or call jax.config.update("jax_enable_x64", True) before making them'
                )
        return Outline(b"".join(digests), int(sizes[-1]), is_double)

    def lowered(
        self, function: Callable[..., Any], is_double: bool, finish: Callable[[Any], Any], *arguments: Any
    ) -> Any:
        """What `finish` makes of its lowered program."""

        def lower(traced: Any, note: Callable[[Any], Any]) -> Any:
            note(traced.jaxpr)
            return finish(traced.lower())

        with self.tracing(is_double) as note:
            return lower(self.jax.jit(lambda *given: function(*given)).trace(*self._taken(arguments)), note)

    def compiled(self, function: Callable[..., Any], is_double: bool) -> Callable[..., Any]:
        """On the solver's arrays, whose shapes must stay as they are at the first call."""
        programs: list[Any] = []

        def call(*arguments: Any) -> Any:
            device = gpu() if any(map(is_on_gpu, arguments)) else HOST
            try:
                if not programs:
                    programs.append(self.lowered(function, is_double, lambda lowered: lowered.compile(), *arguments))
                with self.jax.enable_x64(is_double):
                    return self.jax.tree_util.tree_map(device.array, programs[0](*self._taken(arguments)))
            except (RuntimeError, ValueError) as error:  # Only the text of a host callback's exception comes through.
                if found := re.search(r"^\S*EvaluationError\b:? ?(.*)", str(error), re.MULTILINE):
                    raise EvaluationError(found[1]) from error
                if "RESOURCE_EXHAUSTED" in str(error):
                    raise MemoryError(str(error)) from error
                raise

        return call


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
        self.curvature = self._compiled(curvature)
        self.pulled_back = self._compiled(pulled_back)
        self._second = curvature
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

    def problem(
        self, p: Any, state_control: bool = False, preconditioner: Any = None, may_move: bool = False, **keywords: Any
    ) -> Problem:
        """If it `may_move`, a solve from a start on the host runs where JAX does."""

        def lives_on_gpu(start: Any) -> bool:
            jax = self._tracer.jax
            return may_move and jax.default_backend() == "gpu" and is_on_gpu(jax.numpy.zeros(1)) and is_gpu_usable()

        def calling(name: str) -> ModelFunction:
            return ModelFunction(
                lambda x: getattr(self.programs(flat(x), p), name)(flat(x), p), lives_on_gpu=lives_on_gpu
            )

        def jacobian(x: Vector) -> Any:
            def products(columns: slice) -> tuple[Map, Map]:
                forward, backward = programs.products(columns.start, columns.stop)
                return lambda v: forward(x, p, flat(v)), lambda w: backward(x, p, flat(w))

            programs = self.programs(x := flat(x), p)
            rows, blocks = programs.outline.rows, (state_control, preconditioner)
            if programs.has_forward_products:
                return jacobian_by_products(products, x, rows, *blocks)
            backward = products(slice(0, x.size))[1]
            bounds = keywords.get("bounds")
            return jacobian_in_reverse(lambda z: programs.residual(z, p), backward, x, rows, bounds, *blocks)

        def hessian(x: Vector, multipliers: Vector) -> LinearOperator:
            curvature = self.programs(x := flat(x), p).curvature
            return symmetric_operator(x.size, lambda v: curvature(x, p, flat(multipliers), flat(v)))

        def has_hessian(x: Vector) -> bool:
            return self.programs(flat(x), p).has_hessian

        if self._has_constraints:  # The user's preconditioner takes the start's kind of array.
            own = jacobian if preconditioner is not None else ModelFunction(jacobian, lives_on_gpu=lives_on_gpu)
            keywords |= {"constraints": calling("residual"), "jacobian": own}
        keywords["hessian"] = DerivedHessian(hessian, has_hessian, lives_on_gpu=lives_on_gpu)
        return Problem(calling("value"), calling("gradient"), **keywords)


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
    If JAX runs on a GPU and CuPy is installed, the solver runs there too.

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
    return derivatives.problem((), state_control, preconditioner, may_move=True, **keywords)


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
