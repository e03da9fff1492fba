"""Calls of the user's code, a short memory of them, and checked copies of what it hands over."""

import contextlib
import contextvars
import copy
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .._linalg.blocks.gram_space import GramSpace
from .._linalg.blocks.solver import BlockSolver
from .._linalg.device import HOST, Device, is_on_gpu, is_sparse
from .._linalg.operators.base import MatrixOperator, Operator, StoredOperator, same_pattern, with_data
from .._linalg.operators.gpu import GpuArray, GpuMatrix
from .._linalg.operators.traits import BlockDiagonal
from .._linalg.space import Map, Space, SparseMatrix, Vector, all_finite, are_equal, copied, diagonal_space
from .._linalg.team import ALONE, Clock, NonFinite, OutOfTime, SolveFailure, Team, Work

T = TypeVar("T")
Key = tuple[Vector, Vector | None]

# Up to this many points are remembered ...
_MOST = 128
# ... but only as many as have this many entries together.
_ENTRIES = 20_000

# An object of the solve's own while it calls the user's code, whose data may change between solves; otherwise None.
EPOCH: contextvars.ContextVar[object | None] = contextvars.ContextVar("epoch", default=None)

LUMPING = "Row sums of quadratic elements' mass matrix vanish at the vertices: pass the matrix itself, or its diagonal"


class Memo(Generic[T]):
    """Keeps references: neither an argument nor a result may be changed afterwards."""

    def __init__(self, space: Space, least: int = 1, most: int = _MOST) -> None:
        """Keys are about as long as the vectors of `space`. Its team agrees on every hit."""
        self._team = space.team
        capacity = min(max(_ENTRIES // max(space.dimension, 1), least), most)
        self._entries: deque[tuple[bytes, Key, T]] = deque(maxlen=capacity)

    def get(self, key: Vector, compute: Callable[[], T], second_key: Vector | None = None) -> T:
        glance = key[:: 1 + key.size // 16].tobytes()
        if not self._team.distributed:
            for seen, known, value in reversed(self._entries):
                if seen == glance and _matches(known, key, second_key):
                    return value
        elif (place := self._agreed(key, second_key, glance)) is not None:
            return self._entries[place][2]
        value = compute()
        self._entries.append((glance, (key, second_key), value))
        return value

    def copy(self) -> "Memo[T]":
        other = copy.copy(self)
        other._entries = self._entries.copy()
        return other

    def _agreed(self, key: Vector, second_key: Vector | None, glance: bytes) -> int | None:
        misses = [seen != glance or not _matches(known, key, second_key) for seen, known, _ in self._entries]
        if misses and not (totals := self._team.sums(np.array(misses, dtype=np.float64))).all():
            return int(totals.argmin())
        return None


def _matches(known: Key, key: Vector, second_key: Vector | None) -> bool:
    """The glance is all of a short key."""
    if not (key.size < 16 or are_equal(known[0], key)):
        return False
    return second_key is None or (known[1] is not None and are_equal(known[1], second_key))


class Freshness:
    """Tells an owner of caches when to drop them."""

    def __init__(self) -> None:
        self._epoch: object | None = None

    def has_lapsed(self) -> bool:
        """True at the first call in each solve, and at every call outside one."""
        before, self._epoch = self._epoch, EPOCH.get()
        return before is None or before is not self._epoch


class EvaluationError(Exception):
    """Raise it in a callback that has no value at this point, as when a solver has diverged.

    It counts as NaN there: the step is shortened, and the solve goes on. Any other exception reaches the caller.
    """


class Caller:
    """Calls user code under the floating-point error settings that the user chose."""

    def __init__(self, team: Team = ALONE, clock: Clock | None = None) -> None:
        self.team, self._clock = team, clock or Clock()
        self.failure: EvaluationError | None = None  # The latest.
        self._settings: Any = np.geterr()
        self._epoch = object()

    def __call__(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """Its time is reported under `name`. A failure that it reports counts as NaN."""
        try:
            return self.unguarded(name, function, *arguments)
        except EvaluationError as error:
            self.failure = error.with_traceback(None)  # The frames may hold a whole simulation.
            raise NonFinite(name.removeprefix("products with ")) from error

    def unguarded(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        token = EPOCH.set(self._epoch)
        try:
            with np.errstate(**self._settings):
                return self._clock.run(name, function, *arguments)
        finally:
            EPOCH.reset(token)

    @contextlib.contextmanager
    def silenced(self) -> Iterator[None]:
        """For calls that are only a try, at a point that the user would not expect."""
        settings, self._settings = self._settings, dict.fromkeys(self._settings, "ignore")
        try:
            yield
        finally:
            self._settings = settings


def _is_vector(value: Any, size: int) -> bool:
    return (type(value) is np.ndarray or is_on_gpu(value)) and value.shape == (size,)


class Products(LinearOperator):
    """A LinearOperator that also takes vectors on a GPU, as SciPy's own does not. Its functions give flat arrays."""

    def __init__(self, shape: tuple[int, int], forward: Map, backward: Map | None) -> None:
        super().__init__(np.float64, shape)
        self._forward, self._backward = forward, backward

    def _matvec(self, x: Any) -> Any:
        return self._forward(x.reshape(-1))

    def _rmatvec(self, x: Any) -> Any:
        if self._backward is None:
            raise NotImplementedError
        return self._backward(x.reshape(-1))

    def matvec(self, x: Any) -> Any:
        return self._forward(x) if _is_vector(x, self.shape[1]) else super().matvec(x)

    def rmatvec(self, x: Any) -> Any:
        return self._rmatvec(x) if _is_vector(x, self.shape[0]) else super().rmatvec(x)


def is_operator(value: Any) -> bool:
    return hasattr(value, "matvec") and hasattr(value, "shape")


def is_shared_matrix(value: Any) -> bool:
    """Whether it is an adapter's operator for an assembled matrix of another library."""
    return getattr(value, "_is_assembled", False) is True


def unwrapped(value: Any, team: Team) -> Any:
    """In one process, such a matrix becomes SciPy's."""
    return value._whole() if is_shared_matrix(value) and team.ranks == 1 and value._is_whole else value


def _require_real(dtype: Any, value: Any, name: str) -> None:
    if dtype.kind == "c":
        raise TypeError(f"{name} has complex values; expected real ones")
    if dtype.kind not in "fiub":
        raise TypeError(f"{name} is of type {type(value).__name__} ({dtype}); expected real numbers")


def real_array(value: Any, name: str, device: Device = HOST) -> Vector:
    """A float64 copy."""
    if is_on_gpu(value):
        array = device.array(value)
        _require_real(array.dtype, value, name)
        return array.astype(np.float64, order="C")
    if type(value).__module__.startswith("petsc4py"):
        if not hasattr(value, "getArray"):
            raise TypeError(
                f"{name} is a PETSc {type(value).__name__}; expected it wrapped by sarc_mf.interop.from_petsc"
            )
        value = value.getArray(readonly=True)
    if hasattr(value, "__DM__"):  # A structure of CasADi's.
        value = value.__DM__()
    try:
        array = np.asarray(HOST.csr(value).toarray() if is_sparse(value) else value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; expected an array of real numbers") from error
    _require_real(array.dtype, value, name)
    if np.ma.is_masked(value):  # What lies under the mask is no number of the user's.
        array = np.where(np.ma.getmaskarray(value), np.nan, array)
    return device.array(np.array(array, dtype=np.float64, order="C"))


def as_vector(value: Any, name: str, size: int | None = None, device: Device = HOST) -> Vector:
    """A one-dimensional copy. A scalar, row or column will do."""
    if type(value) is device.xp.ndarray and value.shape == (size,) and value.dtype == np.float64:
        return copied(value)
    if size == 1 and isinstance(value, float):
        return device.array(np.array([value]))
    array = real_array(value, name, device)
    flat = array.size == 0 or array.size == max(array.shape, default=1)
    if not flat or (size is not None and array.size != size):
        expected = "one dimension" if size is None else f"shape ({size},)"
        raise ValueError(f"{name} has shape {array.shape}; expected {expected}")
    return array.reshape(-1)


def as_scalar(value: Any, name: str) -> float:
    array = real_array(value, name)
    if array.size != 1:
        raise ValueError(f"{name} has shape {array.shape}; expected a scalar")
    return float(array.item())


def _sharing(value: Any, like: SparseMatrix) -> SparseMatrix:
    """None unless the pattern is the same."""
    is_alike = is_sparse(like) and value.format == "csr" and value.shape == like.shape
    if not (is_alike and same_pattern(value, like)):
        return None
    if are_equal(value.data, like.data):
        return like
    return with_data(like, copied(value.data) if value.dtype == np.float64 else value.data.astype(np.float64))


def as_csr(value: Any, name: str, like: SparseMatrix = None, device: Device = HOST) -> SparseMatrix:
    """A float64 CSR copy with sorted indices and no duplicates. It shares with `like` whatever is equal."""
    _require_real(value.dtype, value, name)
    value = value.reshape(1, -1) if value.ndim == 1 else value
    if not device.sparse.issparse(value):
        value = device.csr(as_csr(value, name) if device.is_gpu else value)
    if (shared := _sharing(value, like)) is not None:
        return shared
    matrix = device.sparse.csr_array(value, dtype=np.float64, copy=True)
    try:
        _check_on_gpu(matrix) if device.is_gpu else matrix.check_format()  # The kernels trust the indices.
    except ValueError as error:
        raise ValueError(f"{name} is a damaged sparse matrix: {error}") from None
    matrix.sum_duplicates()
    return matrix if (shared := _sharing(matrix, like)) is None else shared


def _check_on_gpu(matrix: SparseMatrix) -> None:
    """CuPy has no `check_format`."""
    if ((matrix.indices < 0) | (matrix.indices >= matrix.shape[1])).any():
        raise ValueError("a column index is out of range")
    if (matrix.indptr[1:] < matrix.indptr[:-1]).any():
        raise ValueError("its row starts decrease")


def _require_shape(found: tuple[int, ...], shape: tuple[int, int], name: str) -> None:
    if tuple(found) != shape:
        raise ValueError(f"{name} has shape {tuple(found)}; expected {shape}")


def as_matrix(value: Any, name: str, shape: tuple[int, int], like: SparseMatrix = None, device: Device = HOST) -> Any:
    """A dense or CSR copy of a matrix. A single row or column may come flat."""
    if is_sparse(value):
        matrix = as_csr(value, name, like, device)
    else:
        matrix = real_array(value, name, device)
        if matrix.size == shape[0] * shape[1] and (matrix.size == 0 or (matrix.ndim < 2 and 1 in shape)):
            matrix = matrix.reshape(shape)
    _require_shape(matrix.shape, shape, name)
    return matrix


def as_operator(
    value: Any,
    name: str,
    shape: tuple[int, int],
    call: Caller,
    tally: Callable[[], None],
    *,
    symmetric: bool = False,
    like: StoredOperator | None = None,
) -> Operator:
    """Copy a matrix, or wrap an operator so that each product is copied, checked and counted."""
    value, device = unwrapped(value, call.team), call.team.device
    if is_shared_matrix(value) and call.team.ranks > 1:
        _require_shape(value.shape, shape, name)
        return value._copy(name, call.team, tally, like)
    if not is_operator(value):
        if call.team.distributed and np.ndim(value) == 2 and np.shape(value) != shape:
            raise ValueError(
                f"{name} has shape {np.shape(value)}; expected {shape}. Under MPI a matrix can only be this rank's own "
                "block: pass a LinearOperator that communicates, or a PETSc Mat through sarc_mf.interop.from_petsc"
            )
        known = like.own if isinstance(like, MatrixOperator | BlockDiagonal | GpuMatrix) else None
        matrix = as_matrix(value, name, shape, known, device)
        if matrix is not known and not all_finite(matrix.data if is_sparse(matrix) else matrix):
            raise NonFinite(name)
        if device.is_gpu:
            return (GpuMatrix if is_sparse(matrix) else GpuArray)(matrix, tally)
        if (team := call.team).ranks == 1:
            return MatrixOperator(matrix, tally)
        return BlockDiagonal(matrix if scipy.sparse.issparse(matrix) else scipy.sparse.csr_array(matrix), team, tally)
    _require_shape(value.shape, shape, name)
    spares_buffers = getattr(value, "_spares_buffers", False)

    def product(method: str, vector: Vector, size: int) -> Vector:
        tally()
        missing = f"{name} has no {method}; expected a LinearOperator with both matvec and rmatvec"
        if not hasattr(value, method):
            raise TypeError(missing)
        # One rank alone must not skip a product that may communicate.
        if not call.team.distributed and not all_finite(vector):
            raise SolveFailure("the solver's own vector has overflowed")
        try:
            image = call(f"products with {name}", getattr(value, method), vector if spares_buffers else copied(vector))
        except NotImplementedError as error:
            if method in str(error) or not str(error):
                raise TypeError(missing) from error
            raise
        image = image if spares_buffers else as_vector(image, f"{name}'s {method}", size, device)
        if not all_finite(image):
            raise NonFinite(name)
        return image

    def apply(vector: Vector) -> Vector:
        return call.team.eventually(lambda: product("matvec", vector, shape[0]), shape[0])

    def adjoint(vector: Vector) -> Vector:
        return call.team.eventually(lambda: product("rmatvec", vector, shape[1]), shape[1])

    return Operator(shape, apply, apply if symmetric else adjoint)


def as_pattern(value: Any, name: str, shape: tuple[int, int] | None = None) -> SparseMatrix:
    """Where a sparse matrix stores entries, zeros included, or where an array is not zero."""
    if value is None:
        return None
    value = HOST.csr(value) if is_sparse(value) and not scipy.sparse.issparse(value) else value
    if not scipy.sparse.issparse(value):
        value = HOST.array(value)
        if value.dtype.kind not in "biuf" or not value.ndim:
            raise TypeError(f"{name} is not a matrix; expected a sparse matrix or an array of numbers")
    if value.ndim > 2 or (shape is not None and (1, *value.shape)[-2:] != shape):
        raise ValueError(f"{name} has shape {value.shape}; expected {shape or 'two dimensions'}")
    entries = scipy.sparse.coo_array(value.reshape(1, -1) if value.ndim == 1 else value)
    return scipy.sparse.csr_array((np.ones(entries.nnz), (entries.row, entries.col)), shape=entries.shape)


class BadMetric(ValueError):
    """A metric that is not symmetric positive definite."""

    def __init__(self, name: str, fault: str) -> None:
        super().__init__(name, fault)
        self.name = name

    def __str__(self) -> str:
        return " ".join(self.args)


def _require_positive(diagonal: Vector, name: str) -> None:
    if not (is_good := (diagonal > 0) & np.isfinite(diagonal)).all():
        diagonal, bad = HOST.array(diagonal), np.flatnonzero(HOST.array(~is_good))
        may_be_lumped = bad.size > 1 and np.isfinite(diagonal).all() and diagonal.max() > 0
        hint = f". {LUMPING}" if may_be_lumped else ""
        raise BadMetric(name, f"has {diagonal[bad[0]]} at diagonal index {bad[0]}; expected a positive number{hint}")


def checked_metric(value: Any, name: str, device: Device = HOST) -> Any:
    """Check what can be checked without the problem's size. Returns a copy, unless it is an operator."""
    if value is None:
        return None
    if not is_operator(value):
        value = as_csr(value, name) if is_sparse(value) else real_array(value, name, device)
        if value.ndim < 2:
            _require_positive(value.reshape(-1), name)
            return value
    if len(value.shape) != 2 or value.shape[0] != value.shape[1]:
        raise ValueError(f"{name} has shape {value.shape}; expected a square matrix or a 1-D diagonal")
    if is_operator(value):
        return value
    value = scipy.sparse.csr_array(value if is_sparse(value) else HOST.array(value))
    _require_positive(value.diagonal(), name)
    if value.nnz and not abs(value - value.T).max() <= 1e-10 * value.diagonal().max():
        raise BadMetric(name, "is not symmetric; expected a symmetric positive definite matrix")
    return value


def as_space(given: Any, name: str, size: int, call: Caller, work: Work, like: Space | None = None) -> Space:
    """`like` is returned, with its factors, if it has the same Gram matrix."""
    team = call.team
    if isinstance(like, GramSpace) and like.size == size and like.gram.is_assembled:
        matrix = unwrapped(given, team)
        if scipy.sparse.issparse(matrix) and as_csr(matrix, name, like.gram.matrix) is like.gram.matrix:
            return like

    def checked() -> Any:
        value = checked_metric(unwrapped(given, team), name, team.device)
        if value is not None and value.shape not in ((), (size,), (size, size)):
            raise ValueError(f"{name} has shape {value.shape}; expected ({size},) or ({size}, {size})")
        return value

    try:
        value = team.together(checked)
    except ValueError as error:
        if team.all(not isinstance(error, BadMetric)) or isinstance(error, BadMetric):
            raise
        raise BadMetric(name, f"is refused, as {error}") from None
    if value is None:
        return Space(size, team)
    if len(value.shape) < 2:
        return diagonal_space(np.broadcast_to(value, size), team)
    if not is_operator(value) and team.all(value.count_nonzero() == size):
        return diagonal_space(team.device.array(value.diagonal()), team)
    gram = as_operator(value, name, (size, size), call, lambda: None, symmetric=True)
    # Riesz maps have a tally of their own: a solve's counts describe the constraints.
    solver = BlockSolver(work.aside(team))
    space = GramSpace(gram, solver, team)
    try:
        if space.is_positive_definite():
            return space
    except OutOfTime:  # The first norm will end the solve.
        return space
    except NonFinite:
        pass
    raise BadMetric(name, "is not positive definite; expected a symmetric positive definite matrix")
