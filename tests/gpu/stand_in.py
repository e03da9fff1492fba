"""A strict stand-in for CuPy 14.2, on the processor. It refuses what CuPy refuses, and counts what would be copied.

Its arrays wrap NumPy's, and cannot be mixed with those or turned into them unasked. Reductions give arrays of no
dimensions. It has only the functions that are listed here, all of which CuPy has. Kernels are compiled by numba, and
run as on a GPU of one thread.
"""

import functools
import numbers
import sys
import types
import weakref
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

UFUNCS = """absolute add bitwise_and bitwise_or bitwise_xor copysign cos divide equal exp floor_divide fmax fmin frexp
    greater greater_equal hypot invert isfinite isinf isnan ldexp less less_equal log log10 log1p log2 logical_and
    logical_not logical_or matmul maximum minimum multiply negative not_equal power remainder sign sin sqrt square
    subtract tanh"""
FUNCTIONS = """all any append argmin argsort array_equal ascontiguousarray atleast_1d bincount broadcast_to clip
    concatenate copy count_nonzero cumsum diff empty_like flatnonzero mean median nan_to_num ndim ones_like pad ravel
    reshape roll searchsorted shape size sort split stack sum vstack where zeros_like rfft2 irfft2"""
CREATORS = "arange empty eye full ones zeros"
METHODS = "all any argmax astype copy dot fill max mean min ravel reshape sum view"
MISSING_KEYWORDS = {"where", "initial", "device"}  # NumPy passes the last to `ones` and `eye`, with `like`.


@dataclass
class Meter:
    """The entries of each copy in either direction, and the bytes in use."""

    copies: list = field(default_factory=list)
    used: int = 0
    limit: float = np.inf

    def release(self, size):
        self.used -= size


METER = Meter()
_COUNTED = weakref.WeakValueDictionary()


class OutOfMemoryError(MemoryError):
    pass


def _wrapped(value):
    if isinstance(value, np.ndarray | np.generic):
        return ndarray(np.asarray(value))
    return type(value)(map(_wrapped, value)) if type(value) in (tuple, list) else value


def _unwrapped(value):
    if isinstance(value, ndarray):
        return value._host
    if isinstance(value, np.ndarray):
        raise TypeError(f"Unsupported type {type(value)}")
    return type(value)(map(_unwrapped, value)) if type(value) in (tuple, list) else value


def _operand(value):
    if not isinstance(value, ndarray | numbers.Number | np.generic):
        raise TypeError(f"Unsupported type {type(value)}")
    return _unwrapped(value)


def _index(key):
    """An index may be on the host, and is then copied."""
    if isinstance(key, tuple):
        return tuple(map(_index, key))
    if isinstance(key, slice):
        return slice(*(int(each) if isinstance(each, ndarray) else each for each in (key.start, key.stop, key.step)))
    return asarray(key)._host if isinstance(key, np.ndarray | list) else _unwrapped(key)


def _run(function, arguments, keywords):
    if missing := MISSING_KEYWORDS & keywords.keys():
        raise TypeError(f"unexpected keyword argument {missing.pop()!r}")
    with np.errstate(all="ignore"):
        return _wrapped(function(*_unwrapped(arguments), **{name: _unwrapped(each) for name, each in keywords.items()}))


class ndarray(np.lib.mixins.NDArrayOperatorsMixin):
    __array_priority__ = 100
    device = types.SimpleNamespace(id=0)

    def __init__(self, host):
        self._host = owner = host
        while isinstance(owner.base, np.ndarray):
            owner = owner.base
        if owner.nbytes > 512 and _COUNTED.get(id(owner)) is not owner:
            if METER.used + owner.nbytes > METER.limit:
                raise OutOfMemoryError(f"Out of memory allocating {owner.nbytes} bytes")
            _COUNTED[id(owner)] = owner
            METER.used += owner.nbytes
            weakref.finalize(owner, METER.release, owner.nbytes)

    shape, size, ndim, dtype, nbytes = (
        property(lambda self, name=name: getattr(self._host, name))
        for name in ("shape", "size", "ndim", "dtype", "nbytes")
    )
    T = property(lambda self: ndarray(self._host.T))
    data = property(lambda self: types.SimpleNamespace(ptr=self._host.ctypes.data))

    def __array__(self, *arguments, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __dlpack_device__(self):
        return 2, 0

    def __array_ufunc__(self, function, method, *inputs, **keywords):
        if method != "__call__" or function.__name__ not in UFUNCS.split():
            return NotImplemented
        for each in inputs:
            _operand(each)
        found = _run(function, inputs, keywords)
        return keywords["out"][0] if "out" in keywords else found

    def __array_function__(self, function, kinds, arguments, keywords):
        name = function.__name__
        if name not in (*FUNCTIONS.split(), *CREATORS.split()):
            return NotImplemented
        return getattr(sys.modules["cupy"], name)(*arguments, **keywords)

    def __len__(self):
        return len(self._host)

    def __iter__(self):
        return (self[k] for k in range(len(self)))

    def __getitem__(self, key):
        key = _index(key)
        is_view = isinstance(key, numbers.Integral)
        return _wrapped(self._host[key, ...] if is_view else self._host[key])

    def __setitem__(self, key, value):
        self._host[_index(key)] = _operand(value)

    def get(self):
        METER.copies.append(self.size)
        return self._host.copy()

    def __bool__(self):
        return bool(self.get())

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __format__(self, style):
        return format(self.get(), style)

    def __repr__(self):
        return repr(self.get())

    def __reduce__(self):
        return asarray, (self.get(),)

    def item(self):
        return self.get().item()

    def tolist(self):
        return self.get().tolist()

    def tobytes(self):
        return self.get().tobytes()


def _method(name):
    return lambda self, *arguments, **keywords: _run(getattr(np.ndarray, name), (self, *arguments), keywords)


for _name in METHODS.split():
    setattr(ndarray, _name, _method(_name))


def asarray(value, dtype=None):
    if isinstance(value, ndarray):
        return value if dtype is None else value.astype(dtype, copy=False)
    METER.copies.append(np.size(value))
    return ndarray(np.asarray(value, dtype).copy())


def _function(name):
    function = getattr(np.fft if "fft" in name else np, name)

    def call(*arguments, **keywords):
        if name in ("concatenate", "stack", "vstack"):
            arguments = [each if isinstance(each, ndarray) else _refuse(each) for each in arguments[0]], *arguments[1:]
        elif name == "append":
            arguments = tuple(map(asarray, arguments))
        found = _run(function, arguments, keywords)
        if name in ("array_equal", "count_nonzero") and not isinstance(found, ndarray):
            return ndarray(np.array(found))
        if name == "empty" and found.dtype.kind == "f":  # Nothing may rest on what such an array holds.
            found._host.fill(np.nan)
        return found

    return call


def _refuse(value):
    raise TypeError(f"Only cupy arrays can be joined, not {type(value)}")


class Sparse:
    """A CSR or CSC array. Unlike SciPy's, a sum or a product keeps entries that cancel."""

    __array_ufunc__ = None
    ndim = 2

    def __init__(self, given, shape=None, dtype=None, copy=False):
        if isinstance(given, Sparse):
            given = given._host
        elif scipy.sparse.issparse(given):
            METER.copies.append(given.nnz)
            copy = True
        elif not isinstance(given[0], numbers.Integral):
            given = _unwrapped(given)
        self._take(scipy.sparse.csr_array(given, shape, dtype, copy))

    def _take(self, host):
        if host.dtype.kind not in "bf":
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")
        self.format, self.shape = host.format, host.shape
        self.data = ndarray(host.data)
        self.indices, self.indptr = (ndarray(each.astype(np.int32, copy=False)) for each in (host.indices, host.indptr))
        return self

    @property
    def _host(self):
        kind = scipy.sparse.csr_array if self.format == "csr" else scipy.sparse.csc_array
        return kind(_unwrapped((self.data, self.indices, self.indptr)), self.shape)

    @classmethod
    def _of(cls, host):
        return object.__new__(cls)._take(host)

    nnz = size = property(lambda self: self.data.size)
    dtype = property(lambda self: self.data.dtype)
    T = property(lambda self: self._of(self._host.T))

    def get(self):
        METER.copies.append(self.nnz)
        return self._host.copy()

    def tocsr(self):
        return self._of(self._host.tocsr())

    def tocsc(self):
        return self._of(self._host.tocsc())

    def sorted_indices(self):
        return self._of(self._host.sorted_indices())

    def _changed_by(self, name):
        getattr(host := self._host.copy(), name)()
        self._take(host)

    sort_indices = functools.partialmethod(_changed_by, "sort_indices")
    sum_duplicates = functools.partialmethod(_changed_by, "sum_duplicates")
    eliminate_zeros = functools.partialmethod(_changed_by, "eliminate_zeros")

    def diagonal(self, offset=0):
        return ndarray(self._host.diagonal(offset))

    def multiply(self, other):
        return self._of(self._host.multiply(other._host).tocsr())

    def __getitem__(self, key):
        found = self._host[_index(key)]
        return self._of(found) if scipy.sparse.issparse(found) else ndarray(found)

    def _with_all_entries(self, operation, other):
        values = operation(self._host, other._host).tocoo()
        ones = (
            type(each)((np.ones(each.nnz), each.indices, each.indptr), each.shape) for each in (self._host, other._host)
        )
        pattern = (operation if operation is _matmul else _add)(*ones).tocoo()
        data = np.append(values.data, np.zeros(pattern.nnz, values.dtype))
        places = np.append(values.row, pattern.row), np.append(values.col, pattern.col)
        return self._of(scipy.sparse.csr_array((data, places), values.shape))

    def __add__(self, other):
        return self._with_all_entries(_add, other)

    def __sub__(self, other):
        return self._with_all_entries(lambda a, b: a - b, other)

    def __matmul__(self, other):
        if isinstance(other, Sparse):
            return self._with_all_entries(_matmul, other)
        if self.format != "csr":
            raise TypeError("a product with a transposed matrix would not repeat its bits")
        return ndarray(self._host @ _operand(other))


def _add(a, b):
    return a + b


def _matmul(a, b):
    return a @ b


def vstack(blocks, format):
    return Sparse._of(scipy.sparse.vstack([each._host for each in blocks], format))


class LinearOperator:
    def __init__(self, shape, matvec, rmatvec=None, dtype=None):
        self.shape, self._forward, self._backward = shape, matvec, rmatvec

    def matvec(self, x):
        return self._forward(x if isinstance(x, ndarray) else _refuse(x))

    def rmatvec(self, x):
        if self._backward is None:
            raise NotImplementedError("rmatvec is not defined.")
        return self._backward(x if isinstance(x, ndarray) else _refuse(x))


class Stream:
    """It records the launches of a graph, which do not run until that does."""

    recording = None

    def __init__(self, non_blocking=False):
        pass

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        pass

    def begin_capture(self):
        Stream.recording = []

    def end_capture(self):
        launches, Stream.recording = Stream.recording, None
        return types.SimpleNamespace(launch=lambda: [each() for each in launches])


def _jit():
    import numba

    def rawkernel(device=False):
        def decorate(function):
            compiled = numba.njit(function, boundscheck=True, error_model="numpy")

            def launch(grid, block, arguments):
                # CuPy gives Python's numbers 32 bits.
                narrow = {int: np.int32, float: np.float32}
                call = functools.partial(compiled, *(narrow.get(type(each), _operand)(each) for each in arguments))
                return call() if Stream.recording is None else Stream.recording.append(call)

            return compiled if device else launch

        return decorate

    def atomic_add(array, place, value):
        array[place] += value

    functions = {
        "grid": lambda axes: 0,
        "gridsize": lambda axes: 1,
        "shfl_xor_sync": lambda mask, value, lane: value,
        "atomic_add": atomic_add,
    }
    return _module("cupyx.jit", rawkernel=rawkernel, **{name: numba.njit(each) for name, each in functions.items()})


def _module(name, **members):
    module = types.ModuleType(name)
    vars(module).update(members)
    return module


@functools.cache
def modules():
    """By name, for `sys.modules`."""
    card = types.SimpleNamespace(id=0, attributes={"WarpSize": 1}, synchronize=lambda: None)
    cuda = _module("cupy.cuda", is_available=lambda: True, Device=lambda: card, Stream=Stream)
    functions = {name: _function(name) for name in (*FUNCTIONS.split(), *CREATORS.split())}
    functions |= {name: getattr(np, name) for name in UFUNCS.split()}
    cublas = _module("cupy.cublas", dot=lambda x, y: x.dot(y))
    cupy = _module("cupy", ndarray=ndarray, asarray=asarray, cuda=cuda, cublas=cublas, **functions)
    linalg = _module("cupyx.scipy.sparse.linalg", LinearOperator=LinearOperator)
    sparse = _module(
        "cupyx.scipy.sparse", vstack=vstack, csr_array=Sparse, issparse=lambda a: isinstance(a, Sparse), linalg=linalg
    )
    cupyx = _module("cupyx", jit=_jit(), scipy=_module("cupyx.scipy", sparse=sparse))
    return {each.__name__: each for each in (cupy, cublas, cupyx, cupyx.jit, cupyx.scipy, sparse, linalg)}
