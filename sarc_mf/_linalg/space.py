"""The vector space: the only place where anything is summed over a vector.

Points and steps are *primal*; gradients and residuals are *dual*. The metric M maps primal to
dual (`lower`), and its inverse maps back (`riesz`). Constraint values are dual to multipliers.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._caching import cached_property
from .device import HOST, Device, device_of, is_on_gpu
from .kernels.loading import COMPILED_SIZE, SHARED_SIZE, compiled, each, entrywise
from .team import ALONE, Team

Vector = NDArray[np.float64]
Map = Callable[[Vector], Vector]
Index = slice | NDArray[np.intp]
SparseMatrix = Any  # scipy.sparse.csr_array in canonical form; SciPy ships no types.

EPS = float(np.finfo(np.float64).eps)
# So many entries of a few vectors stay in the second-level cache.
PIECE = 16_000
# Threads take longer pieces, or they would mostly wait for the interpreter's lock.
_SHARED_PIECE = 64_000

# Blocks of about this many numbers: one matrix product for short vectors, no waste for long ones.
_BLOCK_ENTRIES = 2**18
# On a GPU, the entries of up to this many labels are summed label by label.
_FEW_LABELS = 50


def is_compiled(vector: Vector, least: int = COMPILED_SIZE) -> bool:
    """Whether numba's kernels are to take it. A short vector, or one on a GPU, is left to its own library."""
    return vector.size >= least and isinstance(vector, np.ndarray)


def zeros_like(vector: Vector) -> Vector:
    """On the host, zeros that are never written to take no memory, which is not so with NumPy's function."""
    return np.zeros(vector.size, like=vector)


def axpby(a: float, x: Vector, b: float, y: Vector) -> None:
    """y = a x + b y, in place."""
    if y.size < COMPILED_SIZE or not isinstance(y, np.ndarray):
        if b != 1:
            y *= b
        y += a * x
    elif y.size < SHARED_SIZE:
        compiled().axpby(float(a), x, float(b), y)
    else:
        entrywise(compiled().axpby, y.size, float(a), x, float(b), y)


def combined(function: np.ufunc, x: Vector, other: Vector | float, out: Vector | None = None) -> Vector:
    """An arithmetic function of two arguments, on all threads."""
    if x.size < SHARED_SIZE or not isinstance(x, np.ndarray):
        return function(x, other) if out is None else function(x, other, out=out)
    out = np.empty(x.size) if out is None else out
    entrywise(function, x.size, x, other, out)
    return out


def assign(target: Vector, x: Vector | float) -> None:
    """On all threads, which also share the cost of fresh pages."""
    if target.size >= SHARED_SIZE and isinstance(target, np.ndarray):
        entrywise(np.copyto, target.size, target, x)
    else:
        target[:] = x


def copied(x: Vector) -> Vector:
    if x.size < SHARED_SIZE or not isinstance(x, np.ndarray):
        return x.copy()
    assign(out := np.empty(x.size), x)
    return out


def are_equal(x: np.ndarray, y: np.ndarray) -> bool:
    """Long arrays that differ usually show it in a sample."""
    if x is y or x.shape != y.shape:
        return x is y
    if not is_compiled(x, SHARED_SIZE):
        return bool((x == y).all())
    return np.array_equal(x[::997], y[::997]) and all(entrywise(np.array_equal, x.size, x, y))


def all_finite(vector: Vector) -> bool:
    """In this process. A finite sum of squares shows it in one pass."""
    if is_compiled(vector) and vector.ndim == 1 and math.isfinite(_dot(vector, vector)):
        return True
    return bool(np.isfinite(vector).all())


def in_pieces(function: Callable[..., tuple[Any, ...]], *arrays: Any) -> tuple[Any, ...]:
    """An entrywise function of long arrays, taken in pieces whose temporaries stay in the cache. Scalars pass whole."""
    size = arrays[0].size
    if not is_compiled(arrays[0], 2 * PIECE + 1):
        return function(*arrays)

    def piece(part: slice) -> tuple[Any, ...]:
        return function(*(array[part] if isinstance(array, np.ndarray) else array for array in arrays))

    def fill(*parts: slice) -> None:
        for part in parts:
            for result, found in zip(results, piece(part), strict=True):
                result[part] = found

    results = tuple(np.empty(size, found.dtype) for found in piece(slice(0)))
    if size < SHARED_SIZE:
        fill(*(slice(start, start + PIECE) for start in range(0, size, PIECE)))
    else:
        each(fill, [(slice(start, start + _SHARED_PIECE),) for start in range(0, size, _SHARED_PIECE)])
    return results


def formula(function: Callable[..., Any]) -> Callable[..., Vector]:
    """Decorates an entrywise function with one result, so that long arrays are taken in pieces, on all threads."""

    @functools.wraps(function)
    def call(*arrays: Any) -> Vector:
        if arrays[0].size < SHARED_SIZE:
            return function(*arrays)
        return in_pieces(lambda *pieces: (function(*pieces),), *arrays)[0]

    return call


def _dot(a: Vector, b: Vector) -> float:
    if not isinstance(a, np.ndarray):
        return compiled("gpu").dot(a, b)
    if a.size < SHARED_SIZE:
        return compiled().dot(a, b) if a.size >= COMPILED_SIZE else float(a.dot(b))
    return sum(entrywise(compiled().dot, a.size, a, b))


def _weighted_square(vector: Vector, weights: Vector) -> float:
    if is_compiled(vector):
        return float(sum(entrywise(compiled().weighted_square, vector.size, vector, weights)))
    return _dot(weights * vector, vector)


def sums_by_label(labels: NDArray[np.intp], values: Vector, count: int) -> Vector:
    """This process's, on the host. A GPU's `bincount` would add in no fixed order."""
    if is_on_gpu(labels) and count <= _FEW_LABELS:
        return np.array([float(np.where(labels == label, values, 0.0).sum()) for label in range(count)])
    return np.bincount(HOST.array(labels), HOST.array(values), count).astype(np.float64)


def _count(flags: NDArray[np.bool_]) -> int:
    return int(np.count_nonzero(flags))


def uniform(device: Device, seed: int, size: int) -> Vector:
    """Seeded numbers in [0, 1), drawn on a GPU."""
    start = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]
    compiled("gpu").draw(size, start, out := device.xp.empty(size))
    return out


def _random(seed: int, rank: int, size: int) -> Vector:
    return np.random.default_rng([seed, rank]).uniform(-math.sqrt(3), math.sqrt(3), size)


_KEPT_RANDOM = 256  # For so few entries, seeding takes far longer than drawing.
_kept_random = functools.cache(functools.partial(_random, size=_KEPT_RANDOM))
# Signs repeat with this period, a prime that is far longer than any stencil.
_PERIOD = 65_537


@functools.cache
def _signs(rank: int) -> NDArray[np.int8]:
    return 1 - 2 * (_random(0, rank, _PERIOD) < 0).view(np.int8)


class Space:
    """Vectors under the Euclidean metric. Maps may return their argument itself.

    `size` counts this process's entries, and `dimension` those of the whole team.
    """

    def __init__(self, size: int, team: Team = ALONE) -> None:
        self.size, self.team, self.device = size, team, team.device

    def zeros(self, dtype: Any = np.float64) -> Any:
        return self.device.xp.zeros(self.size, dtype)

    def full(self, value: float) -> Vector:
        vector = self.device.xp.empty(self.size)
        assign(vector, value)
        return vector

    def ones(self) -> Vector:
        return self.full(1.0)

    @cached_property
    def dimension(self) -> int:
        return int(self.team.sum(self.size))

    @cached_property
    def largest_size(self) -> int:
        """The most entries that any one process holds."""
        return -int(self.team.least(-self.size))

    def lower(self, primal: Vector) -> Vector:
        return primal

    def riesz(self, dual: Vector) -> Vector:
        return dual

    def diagonal(self) -> Vector:
        """The diagonal of the metric."""
        return self.ones()

    def restrict(self, index: Index, size: int) -> "Space":
        """The subspace of the entries in `index`."""
        return self.plain(size)

    def plain(self, size: int) -> "Space":
        """A Euclidean space of another size."""
        return Space(size, self.team)

    def plus(self, weights: Vector) -> "Space":
        """The space whose metric is this one's plus a diagonal."""
        return DiagonalSpace(self.diagonal() + weights, self.team)

    def pair(self, dual: Vector, primal: Vector) -> float:
        if dual.size < COMPILED_SIZE and not self.team.distributed:  # The calls below would take as long as this.
            return float(dual.dot(primal))
        return self.team.sum(_dot(dual, primal))

    def pairs(self, *couples: tuple[Vector, Vector]) -> Vector:
        """Several pairings in one reduction."""
        return self.team.sums(np.array([_dot(*couple) for couple in couples]))

    def totals(self, *parts: float) -> Sequence[float]:
        """The sums of several `own_` terms, of this space or others, in one reduction."""
        return self.team.sums(np.array(parts)).tolist() if self.team.distributed else parts

    def own_pair(self, dual: Vector, primal: Vector) -> float:
        """This process's term of `pair`."""
        return _dot(dual, primal)

    def own_square(self, primal: Vector) -> float:
        return _dot(primal, primal)

    def own_dual_square(self, dual: Vector) -> float:
        return _dot(dual, dual)

    def pair_rows(self, blocks: list[Vector], vector: Vector) -> Vector:
        """The pairing of `vector` with every row of every block, in one reduction."""
        if self.device.is_gpu and len(blocks[0]) == 1:
            return self.pairs(*((block[0], vector) for block in blocks))
        if not is_compiled(vector):
            parts = [block.dot(vector) for block in blocks]
            return self.team.sums(HOST.array(parts[0] if len(parts) == 1 else np.concatenate(parts)))
        parts = [np.zeros(len(block)) for block in blocks]
        for block, part in zip(blocks, parts, strict=True):
            compiled().row_dots(block, vector, part)
        return self.team.sums(np.concatenate(parts))

    def plain_norms(self, *vectors: Vector) -> list[float]:
        """In one reduction."""
        return [math.sqrt(square) for square in self.totals(*(_dot(vector, vector) for vector in vectors))]

    def plain_norm(self, vector: Vector) -> float:
        """The Euclidean norm, for relative residuals, which need no metric."""
        if vector.size < COMPILED_SIZE and not self.team.distributed:
            return math.sqrt(vector.dot(vector))
        return math.sqrt(self.pair(vector, vector))

    def norm(self, primal: Vector) -> float:
        return math.sqrt(abs(self.team.sum(self.own_square(primal))))

    def dual_norm(self, dual: Vector) -> float:
        return math.sqrt(abs(self.team.sum(self.own_dual_square(dual))))

    @cached_property
    def unit_length(self) -> float:
        """The norm of a vector of ones, but at most 1."""
        return min(1.0, self.norm(self.ones()))

    def typical_length(self, primal: Vector) -> float:
        """Its norm, unless it is too near zero to give a scale."""
        return max(self.norm(primal), self.unit_length)

    def least(self, values: Vector) -> float:
        return self.team.least(float(values.min()) if values.size else math.inf)

    def everywhere(self, flags: NDArray[np.bool_]) -> bool:
        return self.team.all(_count(flags) == flags.size)

    def share(self, flags: NDArray[np.bool_]) -> float:
        """Of these flags, on all processes, that are set."""
        count, total = self.team.each_sum(_count(flags), flags.size)
        return count / total if total else 0.0

    def count(self, flags: NDArray[np.bool_]) -> float:
        return self.team.sum(_count(flags))

    def median(self, values: Vector) -> float:
        """Of positive numbers. Across ranks it is found from a histogram, within 10%."""
        if self.team.ranks == 1:
            return float(np.median(values))
        bins = np.clip(4 * np.log2(np.maximum(values, 1e-300)) + 1000, 0, 1999).astype(np.intp)
        counts = np.cumsum(self.team.sums(np.bincount(bins, minlength=2000).astype(np.float64)))
        middle = int(np.searchsorted(counts, counts[-1] / 2))
        return 2 ** ((middle - 999.5) / 4) if middle else 0.0

    def is_finite(self, vector: Vector) -> bool:
        return self.team.all(all_finite(vector))

    def krylov_update(self, step: float, direction: Vector, image: Vector, solution: Vector, residual: Vector) -> float:
        """Move a solution and its residual in place, and return the residual's Euclidean norm."""
        if is_compiled(solution):
            parts = entrywise(compiled().krylov_update, solution.size, step, direction, image, solution, residual)
            return math.sqrt(self.team.sum(sum(parts)))
        solution += step * direction
        residual -= step * image
        return self.plain_norm(residual)

    @cached_property
    def signs(self) -> NDArray[Any]:
        """Seeded entries of ±1: a rough vector that is cheap to keep. On a GPU another type would cost more kernels."""
        if self.device.is_gpu:
            return np.copysign(1.0, self.random(0))
        return np.resize(_signs(self.team.rank)[: self.size], self.size)

    def random(self, seed: int) -> Vector:
        """Seeded entries of mean 0 and variance 1, drawn without NumPy's global state."""
        if self.device.is_gpu:
            return math.sqrt(12) * (uniform(self.device, seed, self.size) - 0.5)
        if self.size <= _KEPT_RANDOM:
            return _kept_random(seed, self.team.rank)[: self.size].copy()
        return _random(seed, self.team.rank, self.size)


class UniformSpace(Space):
    """A space whose metric is a multiple of the identity, as on a uniform grid."""

    def __init__(self, size: int, weight: float, team: Team = ALONE) -> None:
        super().__init__(size, team)
        self._weight = weight

    def lower(self, primal: Vector) -> Vector:
        return self._weight * primal

    def riesz(self, dual: Vector) -> Vector:
        return dual / self._weight

    def diagonal(self) -> Vector:
        return self.full(self._weight)

    def restrict(self, index: Index, size: int) -> Space:
        return UniformSpace(size, self._weight, self.team)

    def own_square(self, primal: Vector) -> float:
        return _dot(primal, primal) * self._weight

    def own_dual_square(self, dual: Vector) -> float:
        return _dot(dual, dual) / self._weight


class DiagonalSpace(Space):
    """A space whose metric is a positive diagonal."""

    def __init__(self, weights: Vector, team: Team = ALONE) -> None:
        super().__init__(weights.size, team)
        self._weights, self._inverses = weights, 1 / weights

    def lower(self, primal: Vector) -> Vector:
        return self._weights * primal

    def riesz(self, dual: Vector) -> Vector:
        return self._inverses * dual

    def diagonal(self) -> Vector:
        return self._weights

    def restrict(self, index: Index, size: int) -> Space:
        return diagonal_space(self._weights[index], self.team)

    def own_square(self, primal: Vector) -> float:
        return _weighted_square(primal, self._weights)

    def own_dual_square(self, dual: Vector) -> float:
        return _weighted_square(dual, self._inverses)


def diagonal_space(weights: Vector, team: Team = ALONE) -> Space:
    if not team.distributed and weights.size and (least := float(weights.min())) == float(weights.max()):
        return UniformSpace(weights.size, least, team)
    return DiagonalSpace(weights.copy(), team)


def space_like(vector: Vector, size: int | None = None) -> Space:
    """A Euclidean space of one process, where this vector is."""
    return Space(vector.size if size is None else size, Team(device_of(vector)))


class Basis:
    """Up to `capacity` vectors of one space, allocated as they arrive."""

    def __init__(self, space: Space, capacity: int) -> None:
        self._space = space
        self.capacity = capacity
        self._rows = max(1, _BLOCK_ENTRIES // max(space.size, 1))
        self._blocks: list[Vector] = []
        self._length = 0

    def __len__(self) -> int:
        return self._length

    def append(self, vector: Vector) -> None:
        row = self._length % self._rows
        if row == 0:
            rows = min(self._rows, self.capacity - self._length)
            self._blocks.append(np.empty((rows, self._space.size), like=vector))
        assign(self._blocks[-1][row], vector)
        self._length += 1

    def _filled(self) -> list[Vector]:
        return [block[: self._length - k * self._rows] for k, block in enumerate(self._blocks)]

    def pairings(self, vector: Vector) -> Vector:
        return self._space.pair_rows(self._filled(), vector) if self._length else np.zeros(0)

    def combine(self, weights: Vector) -> Vector:
        """The sum of the stored vectors times the leading `weights`."""
        device = self._space.device
        if len(self._blocks) == 1 and self._space.size < COMPILED_SIZE:
            return device.array(weights[: self._length]).dot(self._blocks[0][: self._length])
        total = self._space.zeros()
        for k, block in enumerate(self._filled()):
            part = weights[k * self._rows :][: len(block)]
            if is_compiled(total):
                compiled().add_rows(block, part, total)
            elif len(block) == 1:
                total += part[0] * block[0]
            else:
                total += device.array(part) @ block
        return total
