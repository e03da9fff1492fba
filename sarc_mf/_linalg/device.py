"""Where arrays live: on the host, or on a GPU through CuPy, which is imported only on use.

NumPy's functions hand CuPy's arrays on to CuPy, so most code serves both. It needs a `Device` only to allocate.
"""

import functools
import sys
from types import ModuleType
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import scipy.sparse

from .kernels.loading import import_quietly

_CUDA = 2  # DLPack's number for that kind of memory.
_GPU_SPARSE = "cupyx.scipy.sparse"


class NeedsHost(Exception):
    """Work that has no path on a GPU. The argument names it. The solve goes on from its latest point, on the host."""


class Device(NamedTuple):
    xp: Any  # NumPy or CuPy ...
    sparse: ModuleType  # ... and its sparse matrices.

    @property
    def is_gpu(self) -> bool:
        return self.xp is not np

    def __reduce__(self) -> tuple[Any, ...]:
        return device_named, ("gpu" if self.is_gpu else "cpu",)

    def require_host(self, work: str) -> None:
        if self.is_gpu:
            raise NeedsHost(work)

    def array(self, value: Any) -> Any:
        """An array of any library as one of this device's. It is copied only if it is elsewhere."""
        if type(value) is self.xp.ndarray:
            return value
        if not is_on_gpu(value):
            return self.xp.asarray(value)
        value = value.detach().contiguous() if hasattr(value, "detach") else value  # PyTorch's.
        if self.is_gpu:
            return self.xp.from_dlpack(value)
        if hasattr(value, "get"):  # CuPy's.
            return value.get()
        return np.asarray(value.cpu() if hasattr(value, "cpu") else value)

    def csr(self, matrix: Any) -> Any:
        """The same for a sparse matrix."""
        if self.is_gpu or scipy.sparse.issparse(matrix):
            return self.sparse.csr_array(matrix)
        return scipy.sparse.csr_array(matrix.get())


HOST = Device(np, scipy.sparse)


@functools.cache
def gpu() -> Device:
    try:
        cupy = import_quietly("cupy")
    except ImportError as error:
        raise ImportError("a GPU needs CuPy: install this package's `cuda13` or `cuda12` extra") from error
    if not cupy.cuda.is_available():
        raise ImportError("a GPU is asked for, but CuPy finds none on this machine")
    return Device(cupy, import_quietly(_GPU_SPARSE))


def device_named(name: str) -> Device:
    if name not in ("cpu", "gpu"):
        raise ValueError(f"device is {name!r}; expected 'cpu' or 'gpu'")
    return gpu() if name == "gpu" else HOST


def is_on_gpu(value: Any) -> bool:
    """Whether it is a dense array there that speaks DLPack, as those of CuPy, PyTorch and JAX do."""
    if type(value) is np.ndarray or not (hasattr(value, "__dlpack_device__") and hasattr(value, "ndim")):
        return False
    try:
        return value.__dlpack_device__()[0] == _CUDA
    except BufferError:  # It is spread over several devices.
        return False


def device_of(array: Any) -> Device:
    return gpu() if is_on_gpu(array) else HOST


def is_sparse(value: Any) -> bool:
    return scipy.sparse.issparse(value) or (_GPU_SPARSE in sys.modules and sys.modules[_GPU_SPARSE].issparse(value))


def is_array(value: Any) -> TypeGuard[np.ndarray]:
    """Whether it is an array on either device, and not a number."""
    return isinstance(value, np.ndarray) or (type(value) is not float and is_on_gpu(value))
