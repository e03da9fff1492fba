"""Tracing a user's JAX functions in double precision, without a trace of that in the user's own JAX.

While any program holds the conversion of a NumPy constant, JAX hands it out again, whatever precision is then asked
for. So only compiled code is kept here, and JAX's caches are cleared where one of them holds such a constant.
"""

import contextlib
import hashlib
import re
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._data.failure import EvaluationError

# JAX takes an array that is aligned to so many bytes as it is. It copies any other in a thread of its own, which a
# host callback may be holding.
_ALIGNMENT = 64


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
    return next(
        (each for each in types if is_inexact(each, np.inexact) and each not in (np.float64, np.complex128)), None
    )


def _draws(traced: Any) -> bool:
    """Whether it makes random numbers of 64 bits."""
    return any(each.primitive.name == "random_bits" and each.params["bit_width"] == 64 for each in _equations(traced))


def _digest(jax: Any, traced: Any) -> bytes:
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(traced)).encode())
    for constant in _constants(traced):
        is_key = jax.numpy.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.ascontiguousarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.digest()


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
            if (
                is_double
                and not self._owner_has_double
                and any(type(each()) not in (type(None), np.ndarray) for each in seen)
            ):
                self.jax.clear_caches()

    def _summary(self, function: Callable[..., Any], *arguments: Any) -> tuple[bytes, int, bool, Any]:
        def summary(traced: Any) -> tuple[bytes, int, bool, Any]:
            return _digest(self.jax, traced), traced.out_avals[0].size, _draws(traced), _single_type(self.jax, traced)

        with self.tracing(True) as note:  # JAX knows a new function from no other, and so traces it anew.
            return summary(note(self.jax.make_jaxpr(lambda *given: function(*given))(*arguments)))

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
            return lower(self.jax.jit(lambda *given: function(*given)).trace(*arguments), note)

    def compiled(self, function: Callable[..., Any], is_double: bool) -> Callable[..., Any]:
        """On NumPy arrays, whose shapes must stay as they are at the first call."""
        programs: list[Any] = []

        def call(*arguments: Any) -> Any:
            tree = self.jax.tree_util
            try:
                if not programs:
                    programs.append(self.lowered(function, is_double, lambda lowered: lowered.compile(), *arguments))
                with self.jax.enable_x64(is_double):
                    return tree.tree_map(np.asarray, programs[0](*tree.tree_map(aligned, arguments)))
            except (RuntimeError, ValueError) as error:  # Only the text of a host callback's exception comes through.
                if found := re.search(r"^\S*EvaluationError\b:? ?(.*)", str(error), re.MULTILINE):
                    raise EvaluationError(found[1]) from error
                raise

        return call
