"""The one wrapper between a user's arrays on a GPU and the solver, which may run there or on the host."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, Self

from scipy.sparse.linalg import LinearOperator

from .._data.convert import Products, is_operator
from .._data.records import replace
from .._linalg.device import HOST, Device, gpu, is_array, is_on_gpu, is_sparse
from .._linalg.kernels.loading import COMPILED_SIZE, import_quietly
from .._linalg.space import Vector
from .least_squares import LeastSquares
from .problem import FUNCTIONS, ModelFunction, Problem, StateControlJacobian
from .result import Result

Kind = Callable[[Vector], Any]  # It makes the user's kind of array from one of the solver's, on either device.

_METRICS = ("metric", "multiplier_metric")


def as_cupy(vector: Vector) -> Any:
    return gpu().array(vector)


def as_torch(vector: Vector) -> Any:
    return import_quietly("torch").from_dlpack(as_cupy(vector))


def as_jax(vector: Vector) -> Any:
    jax = import_quietly("jax")
    with jax.enable_x64(True):
        return jax.dlpack.from_dlpack(as_cupy(vector))


_KINDS: dict[str, Kind] = {"torch": as_torch, "jax": as_jax, "jaxlib": as_jax}


def _kind_of(array: Any) -> Kind | None:
    """None for an array on the host."""
    if not is_on_gpu(array):
        return None
    libraries = (each.__module__.partition(".")[0] for each in type(array).__mro__)
    return next((_KINDS[name] for name in libraries if name in _KINDS), as_cupy)


def _moved(record: Any, device: Device) -> Any:
    """An array, or a frozen record with all the arrays in it."""
    if is_array(record):
        return device.array(record)
    if type(record) is tuple:
        return tuple(_moved(each, device) for each in record)
    if is_dataclass(record) and not isinstance(record, type):
        return replace(record, **{each.name: _moved(getattr(record, each.name), device) for each in fields(record)})
    return record


def on_device(result: Result, device: Device) -> Result:
    names = "x", "multipliers", "bound_multipliers", "_warm_start"
    return replace(result, **{name: _moved(getattr(result, name), device) for name in names})


def _callbacks(problem: Problem) -> dict[str, Any]:
    return {name: each for name in ("objective", *FUNCTIONS) if callable(each := getattr(problem, name))}


@dataclass(frozen=True)
class Door:
    """Which arrays a solve takes and gives."""

    wants_gpu: bool = False
    for_callbacks: Kind | None = None  # None if they take the solver's own arrays, as an adapter's do.
    for_results: Kind = HOST.array

    @classmethod
    def of(cls, problem: Problem, start: Any) -> Self:
        """A start that is CuPy's or PyTorch's asks for the GPU. So does an adapter's model that lives there."""
        kind, callbacks = _kind_of(start), _callbacks(problem).values()
        lives_there = [isinstance(each, ModelFunction) and each.lives_on_gpu(start) for each in callbacks]
        if kind is not None and (kind is not as_jax or any(lives_there)):
            _require_current(gpu().array(start))
            return cls(True, kind, kind)
        # Whatever else the user has given takes the start's kind of array.
        return cls(all(lives_there) and not any(is_operator(getattr(problem, name)) for name in _METRICS))

    def wrapped(self, problem: Problem, device: Device) -> Problem:
        """For a solver on this device."""
        if (kind := self.for_callbacks) is None:
            return problem
        wrapper = _Wrapper(kind, device)
        changes: dict[str, Any] = {name: wrapper.function(each) for name, each in _callbacks(problem).items()}
        if isinstance(squares := problem.objective, LeastSquares) and problem.gradient == squares.gradient:
            squares = squares.with_parts(wrapper.function, wrapper.value)
            changes |= {"objective": squares, "gradient": squares.gradient}
        metrics = {name: wrapper.value(each) for name in _METRICS if is_operator(each := getattr(problem, name))}
        return replace(problem, **changes, **metrics)


def _require_current(start: Any) -> None:
    if (own := start.device.id) != (current := gpu().xp.cuda.Device().id):
        raise ValueError(f"x0 is on GPU {own}, but CuPy uses GPU {current}; expected `with cupy.cuda.Device({own}):`")


def host_work(problem: Problem, size: int) -> str:
    """What a problem calls for that has no path on a GPU, as far as that shows before it is evaluated."""
    has_jacobian = problem.constraints is None or problem.jacobian is not None
    cases = {
        f"a problem with under {COMPILED_SIZE} variables": size < COMPILED_SIZE,
        "a solve across MPI ranks": problem.comm is not None,
        "differences": problem.gradient is None or not has_jacobian,
        "a sum of squares": isinstance(problem.objective, LeastSquares),
        "solve_state": problem.solve_state is not None,
    }
    return next((work for work, applies in cases.items() if applies), "")


@dataclass(frozen=True)
class _Wrapper:
    kind: Kind
    device: Device

    def function(self, function: Callable[..., Any]) -> Callable[..., Any]:
        if isinstance(function, ModelFunction):  # It takes any kind.
            return function
        return functools.partial(self._call, function)

    def _call(self, function: Callable[..., Any], *arguments: Vector) -> Any:
        return self.value(function(*map(self.kind, arguments)))

    def value(self, value: Any) -> Any:
        """What a callback has returned, on the solver's device. An operator there takes the solver's vectors."""
        if type(value) in (tuple, list):
            return [self.value(each) for each in value]
        if isinstance(value, StateControlJacobian):
            blocks = map(self.value, (value.state, value.control, value.preconditioner))
            further_rows = self.value(value.further_rows)
            return StateControlJacobian(*blocks, further_rows=further_rows, near_null_space=value.near_null_space)
        if isinstance(value, LinearOperator) and not isinstance(value, Products):
            raise TypeError("a SciPy LinearOperator cannot take vectors on a GPU; expected cupyx.scipy.sparse.linalg's")
        if is_operator(value):
            adjoint = self.function(value.rmatvec) if hasattr(value, "rmatvec") else None
            return Products(value.shape, self.function(value.matvec), adjoint)
        if is_sparse(value):
            return value if self.device.is_gpu else HOST.csr(value)
        return self.device.array(value) if is_on_gpu(value) else value
