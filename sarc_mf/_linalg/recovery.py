"""An operator's sparse matrix, by a search and then by colouring (Curtis, Powell and Reid, 1974). See products.md."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._caching import cached_property
from .device import HOST, Device, device_of
from .kernels.loading import compiled
from .operators.base import Operator, narrow_indices, rows_of, same_pattern, with_data
from .operators.gpu import sparse_operator
from .space import Map, SparseMatrix, Vector, are_equal, uniform
from .team import SET_UP, Work, timed

# An error is put down to rounding up to this multiple of the operator's precision ...
_MARGIN = 10.0
# ... and up to this share anyway.
_LEAST_TOLERANCE = 1e-12

# A code has as many levels as leaves rounding below this share of their spacing, and several digits if that is too few.
_RESOLVED = 1e-3
# A quotient whose own noise is above this share is not trusted.
_TRUSTED = 0.03
# What a round costs beside its products, in buckets.
_OVERHEAD = 3

Triplets = tuple[np.ndarray, np.ndarray, np.ndarray]  # Rows, columns and values.

# This many rows are read whole before each round, to see how long they are.
_SAMPLES = 4
# This many full rows or columns are ordinary.
FEW_LINES = 20
# A row is full if it has more entries than this ...
_LONGEST = 500
# ... or than this share of the operator's shorter side.
FULL_ROW = 0.05
# A search that has not ended after this many rounds is not getting anywhere.
_MOST_ROUNDS = 30
# Where a round finds entries for under this share of the unexplained rows ...
_LEAST_FOUND = 0.01
# ... the noise is taken to be this much larger.
_LOOSER = 4.0
# Products with a larger error cannot be told apart.
_MOST_TOLERANCE = 1e-3
# An operator with full rows is searched only after this many plain products. A failure then adds about a tenth.
_FULL_ROWS_DUE = 300
# At a coarser tolerance a small entry can be lost in its row, and so the columns are tested too.
_COARSE = 1e-10
# A copy passes for the operator itself if it agrees within this multiple of the rounding that was measured.
_MOST_LOOSENING = 100.0
# So does a Hessian's that is as accurate as differences would be. Its rows often cancel inside the product.
_AS_DIFFERENCES = 1e-7


def _times(matrix: SparseMatrix, vector: Vector) -> Vector:
    """On a GPU, by a product that repeats its bits."""
    return sparse_operator(matrix).apply(vector) if device_of(vector).is_gpu else matrix @ vector


def _transposed(matrix: SparseMatrix) -> SparseMatrix:
    """A view on the host. Products on a GPU need it by rows."""
    return matrix.T.tocsr() if device_of(matrix.data).is_gpu else matrix.T


def _row_sizes(matrix: SparseMatrix) -> Vector:
    """Those of the terms that a product sums, if its vector's entries are about 1."""
    return _times(with_data(matrix, abs(matrix.data)), device_of(matrix.data).xp.ones(matrix.shape[1]))


def _unit(size: int, index: int, device: Device) -> Vector:
    vector = device.xp.zeros(size)
    vector[index] = 1.0
    return vector


class Draws:
    """Seeded random numbers, on the device where they are needed."""

    def __init__(self, device: Device) -> None:
        self.device, self.rng = device, np.random.default_rng(0)

    def uniform(self, low: float, high: float, size: int) -> Vector:
        if self.device.is_gpu:
            return low + (high - low) * uniform(self.device, int(self.rng.integers(2**62)), size)
        return self.rng.uniform(low, high, size)

    def signs(self, size: int) -> Vector:
        if self.device.is_gpu:
            return np.copysign(1.0, self.uniform(-1.0, 1.0, size))
        return self.rng.choice([-1.0, 1.0], size)

    def rough(self, size: int) -> Vector:
        """Random signs, with sizes between ½ and 1."""
        entries = self.uniform(-0.5, 0.5, size)
        return entries + np.copysign(0.5, entries)


def is_entry(line: Vector) -> np.ndarray:
    """A mask for a row or column. A transform spreads its rounding errors, so the largest entry sets a floor."""
    sizes = abs(line)
    return sizes > 1e-14 * sizes.max()


def measured_tolerance(operator: Operator, vector: Vector, image: Vector) -> float:
    """The relative error that rounding could explain, from how far one more product is from proportion."""
    rows = np.flatnonzero(image != 0)[:: 1 + image.size // 2000]
    errors = HOST.array(abs(operator.apply(0.7 * vector)[rows] / (0.7 * image[rows]) - 1))
    return max(_MARGIN * float(np.quantile(errors, 0.75)) if rows.size else 0.0, _LEAST_TOLERANCE)


@dataclass(frozen=True, eq=False)
class Remainder:
    """A − `estimate`. Random products that serve nothing else tell what is still unexplained."""

    operator: Operator
    estimate: SparseMatrix
    tolerance: float
    tests: tuple[tuple[Vector, Vector], ...]  # A vector and its image: under A, and then under Aᵀ if that is needed.

    @cached_property
    def _by_column(self) -> SparseMatrix:
        return self.estimate.T.tocsr()

    @cached_property
    def device(self) -> Device:
        return device_of(self.estimate.data)

    def transposed(self) -> Self:
        (m, n), given = self.operator.shape, self.operator
        adjoint = Operator((n, m), given.adjoint, given.apply)
        return type(self)(adjoint, _transposed(self.estimate), self.tolerance, self.tests[::-1])

    def with_entries(self, sparse: SparseMatrix) -> Self:
        return replace(self, estimate=sparse)

    def plus(self, rows: np.ndarray, columns: np.ndarray, values: Vector) -> Self:
        """With these entries added to the estimate. Where they cancel an earlier mistake, no entry is left."""
        csr = self.device.sparse.csr_array
        found = csr((values, (rows, columns)), shape=self.operator.shape)
        if not self.estimate.nnz:
            return self.with_entries(found)
        total = self.estimate.tocsr() + found
        if values.size:
            sums = total[rows, columns]
            if (junk := abs(sums) <= 10 * self.tolerance * abs(values)).any():
                total = total - csr((sums[junk], (rows[junk], columns[junk])), shape=total.shape)
                total.eliminate_zeros()
        return self.with_entries(total)

    def unexplained_rows(self) -> np.ndarray:
        """As a mask."""
        vector, image = self.tests[0]
        if not self.estimate.nnz:
            return image != 0
        error = _times(self.estimate, vector)
        error -= image
        return np.abs(error, out=error) > self.tolerance * _row_sizes(self.estimate)

    def is_explained(self) -> bool:
        return not (self.unexplained_rows().any() or (self.tests[1:] and self.transposed().unexplained_rows().any()))

    def combined(self, columns: np.ndarray, weights: Vector) -> tuple[Vector, Vector]:
        """Its products with the rows of `weights` on some columns, and the noise in each row of those."""
        m, n = self.operator.shape
        images = np.empty((len(weights), m), like=weights)
        for image, each in zip(images, weights, strict=True):
            vector = np.zeros(n, like=weights)
            vector[columns] = each
            image[:] = self.operator.apply(vector)
        noise = abs(images[0])
        if self.estimate.nnz:
            part = _transposed(self._by_column[columns])
            for image, each in zip(images, weights, strict=True):
                image -= _times(part, each)
            noise += _row_sizes(part)
        noise *= self.tolerance
        return images, noise

    def column(self, index: int) -> Vector:
        """With zeros for what is noise."""
        (image,), noise = self.combined(self.device.array(np.array([index])), self.device.xp.ones((1, 1)))
        return np.where(abs(image) <= noise, 0.0, image)


def best_modulus(samples: list[np.ndarray], columns: int) -> int:
    """The number of buckets that isolates most entries for its cost, in sample rows that list their places.

    Places are taken modulo this number. On a grid all rows are alike, and one round then finds everything.
    """
    longest = max(each.size for each in samples)

    def worth(buckets: int) -> float:
        alone = sum(np.count_nonzero(np.bincount(each % buckets) == 1) for each in samples)
        return alone / (_OVERHEAD + (buckets if buckets < columns else buckets / 2))  # A single column needs no code.

    return max([*range(1, min(2 * longest + 3, columns)), columns], key=worth)


def _bucket_entries(remainder: Remainder, bucket: np.ndarray, draws: Draws) -> Triplets:
    most_levels = max(_RESOLVED / remainder.tolerance, 4.0)
    digits = math.ceil(math.log(bucket.size) / math.log(most_levels))
    levels = math.ceil(bucket.size ** (1 / digits) + 1e-6) if digits else 1
    places, codes = np.arange(bucket.size, like=bucket), np.empty((digits, bucket.size), like=bucket)
    for code in codes:  # The random part makes it unlikely that a mixture passes for a single entry.
        places, digit = places // levels, places % levels
        code[:] = (digit + draws.uniform(0.1, 0.9, bucket.size)) / levels
    signs = draws.signs(bucket.size)
    images, noise = remainder.combined(bucket, np.vstack([signs, signs * codes]))
    rows = np.flatnonzero(abs(images[0]) > (levels / _TRUSTED if digits else 1.0) * noise)
    values, places = images[0, rows], np.zeros_like(rows)
    quotients = images[1:, rows] / values
    for quotient in quotients[::-1]:
        places = places * levels + (np.clip(quotient, 0, 1) * levels).astype(np.intp)
    np.minimum(places, bucket.size - 1, out=places)
    is_alone, slack = np.ones_like(rows, bool), noise[rows] / abs(values)
    for quotient, code in zip(quotients, codes, strict=True):
        is_alone &= abs(quotient - code[places]) <= slack
    alone = np.flatnonzero(is_alone)
    places = places[alone]
    return rows[alone].astype(np.int32), bucket[places].astype(np.int32), values[alone] * signs[places]


def isolated_entries(remainder: Remainder, columns: np.ndarray, buckets: int, draws: Draws) -> Triplets:
    """The remainder's entries in `columns` that have a bucket to themselves in their row."""
    found = [_bucket_entries(remainder, columns[first::buckets], draws) for first in range(buckets)]
    rows, places, values = (np.concatenate(each) for each in zip(*found, strict=True))
    return rows, places, values


class NotSparse(Exception):
    """The operator has no sparse matrix within the limits."""


def longest_row(shape: tuple[int, int]) -> int:
    return int(np.clip(FULL_ROW * min(shape), FEW_LINES, _LONGEST))


class Search:
    """It works on the operator or on its transpose, and turns from one to the other."""

    def __init__(self, remainder: Remainder, most_entries: float, draws: Draws) -> None:
        self._remainder, self._most_entries, self._draws = remainder, most_entries, draws
        self._longest, self._is_transposed = longest_row(remainder.operator.shape), False
        # Rows, and then columns, that have been read whole. Any error that is left in them is noise.
        self._settled = [draws.device.xp.zeros(size, bool) for size in remainder.operator.shape]

    def _turn(self) -> None:
        self._remainder, self._is_transposed = self._remainder.transposed(), not self._is_transposed
        self._settled.reverse()

    def completed(self) -> Remainder:
        """The remainder with an estimate that explains it, or `NotSparse`."""
        for _ in range(_MOST_ROUNDS):
            if self._remainder.tolerance > _MOST_TOLERANCE:
                break
            sides = zip((self._remainder, self._remainder.transposed()), self._settled, strict=True)
            rows, columns = (np.flatnonzero(side.unexplained_rows() & ~settled) for side, settled in sides)
            if not (rows.size or columns.size):
                return self._remainder.transposed() if self._is_transposed else self._remainder
            if 0 < rows.size < columns.size or not columns.size:
                self._turn()
                rows, columns = columns, rows
            self._round(rows, columns)
        raise NotSparse

    def _round(self, rows: np.ndarray, columns: np.ndarray) -> None:
        buckets = columns.size
        if columns.size > _SAMPLES:
            if not (samples := self._short_rows(rows, columns)):
                return
            is_probed = np.zeros_like(self._settled[1])
            is_probed[columns] = True
            if sum(int(np.count_nonzero(is_probed[each])) for each in samples) < sum(each.size for each in samples) / 2:
                is_probed[:] = True  # These entries are too small to show in their columns.
            columns = np.flatnonzero(is_probed)
            places = [HOST.array(np.searchsorted(columns, each[is_probed[each]])) for each in samples]
            buckets = best_modulus(places, columns.size)
        found = isolated_entries(self._remainder, columns, buckets, self._draws)
        self._require_room(found[0].size)
        self._remainder = self._remainder.plus(*found)
        if buckets == columns.size:
            self._settled[1][columns] = True
        elif found[0].size <= _LEAST_FOUND * min(rows.size, columns.size):
            self._loosen()

    def _loosen(self) -> None:
        self._remainder = replace(self._remainder, tolerance=_LOOSER * self._remainder.tolerance)

    def _require_room(self, entries: float) -> None:
        if self._remainder.estimate.nnz + entries > self._most_entries:
            raise NotSparse

    def _short_rows(self, rows: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
        """The unknown entries' columns in a sample of the rows. A sample that is full or empty is dealt with here."""
        remainder, draws = self._remainder, self._draws
        if not rows.size:  # The entries are too small to show in a whole row.
            (image,), noise = remainder.combined(columns, draws.rough(columns.size)[None])
            rows = np.flatnonzero(abs(image) > noise)
        transposed = remainder.transposed()
        chosen = rows[draws.rng.choice(rows.size, min(_SAMPLES, rows.size), replace=False)].tolist()
        entries = [np.flatnonzero(is_entry(transposed.column(row))) for row in chosen]
        full = sum(each.size > self._longest for each in entries)
        if full > 1 or full == len(entries) > 0:
            raise NotSparse
        if not (entries := [each for each in entries if 0 < each.size <= self._longest]):
            self._loosen()
            return []
        self._require_room(rows.size * min(each.size for each in entries) / 2)
        return entries


def _long_rows(lengths: np.ndarray) -> np.ndarray:
    """A mask of those that cost more colours than they would cost products with the adjoint."""
    longer = lengths.size - np.cumsum(HOST.array(np.bincount(lengths)))
    return lengths > int(np.argmin(longer + np.arange(longer.size)))


def _column_colours(pattern: SparseMatrix, work: Work | None) -> np.ndarray:
    by_column, device = pattern.tocsc(), device_of(pattern.data)
    colours = device.xp.full(pattern.shape[1], -1, np.int32)
    arrays = pattern.indptr, pattern.indices, by_column.indptr, by_column.indices
    if not device.is_gpu:
        compiled().colour_columns(*arrays, colours)
        return colours
    ranks, before = uniform(device, 0, colours.size), None
    while before is None or not are_equal(before, colours):
        if work is not None:  # Long rows take about as many rounds as they have entries.
            work.check_time()
        before = colours.copy()
        compiled("gpu").colour_round(colours.size, *arrays, ranks, before, colours)
    return colours


class Colouring:
    """No two columns of one colour share a row, unless it is a long one."""

    def __init__(self, pattern: SparseMatrix, has_adjoint: bool = True, work: Work | None = None) -> None:
        self.pattern, lengths = narrow_indices(pattern), np.diff(pattern.indptr)
        is_long = _long_rows(lengths) & has_adjoint
        colours = _column_colours(pattern[np.flatnonzero(~is_long)] if is_long.any() else pattern, work)
        count, rows = int(colours.max()) + 1 if colours.size else 0, rows_of(pattern)
        of_entries = np.where(is_long[rows], count, colours[pattern.indices])
        order = np.argsort(of_entries.astype(np.min_scalar_type(count)), kind="stable").astype(pattern.indices.dtype)
        ends = np.searchsorted(of_entries[order], np.arange(1, count + 1, dtype=np.int32, like=order))
        entries = np.split(order, ends.tolist())[:count]
        self.long_rows, self.colours = np.flatnonzero(is_long), colours
        self.groups = [(each, rows[each]) for each in entries]  # The entries of each colour, and their rows.

    def read(self, operator: Operator) -> SparseMatrix:
        """The operator's entries. They are exact, as the vectors hold only zeros and ones."""
        pattern, data = self.pattern, np.empty(self.pattern.nnz, like=self.colours)
        for colour, (entries, rows) in enumerate(self.groups):
            data[entries] = operator.apply((self.colours == colour).astype(np.float64))[rows]
        for row in self.long_rows.tolist():
            own = slice(*pattern.indptr[row : row + 2].tolist())
            data[own] = operator.adjoint(_unit(pattern.shape[0], row, device_of(data)))[pattern.indices[own]]
        return with_data(pattern, data)


def _ones(pattern: SparseMatrix) -> SparseMatrix:
    return with_data(pattern, device_of(pattern.data).xp.ones(pattern.nnz))


class Recoverer:
    def __init__(self, work: Work, symmetric: bool, pattern: SparseMatrix = None) -> None:
        self._work, self._symmetric, self._draws = work, symmetric, Draws(work.team.device)
        self._colouring = None if pattern is None else Colouring(work.team.device.csr(pattern))
        self._estimate: SparseMatrix = None
        self._vectors: tuple[Vector, ...] = ()  # For the tests of each side.
        self._measured = self._tolerance = 0.0  # The search may have had to loosen the one into the other.
        self._due: int | None = None  # The plain products after which a search is worth its cost.
        self._has_failed = False

    @property
    def is_active(self) -> bool:
        return self._colouring is not None and not self._has_failed

    @property
    def entries(self) -> int:
        return 0 if self._estimate is None else self._estimate.nnz

    def _counted(self, operator: Operator) -> Operator:
        def counted(product: Map) -> Map:
            def call(vector: Vector) -> Vector:
                self._work.check_time()
                self._work.counts.recovery_products += 1
                return product(vector)

            return call

        return Operator(operator.shape, counted(operator.apply), counted(operator.adjoint))

    def is_due(self, operator: Operator, spent: int) -> bool:
        """Whether to search, after `spent` plain products. The first call reads one row, to see what it would cost."""
        if self._due is None:
            (m, _), length = operator.shape, min(operator.shape)
            if length > FEW_LINES:
                row = self._counted(operator).adjoint(_unit(m, int(self._draws.rng.integers(m)), self._draws.device))
                length = int(np.count_nonzero(is_entry(row)))
            self._due = length if length <= longest_row(operator.shape) else _FULL_ROWS_DUE
        return spent >= self._due

    @timed(SET_UP)
    def copy(self, operator: Operator, most_entries: float) -> Operator:
        """The operator as a matrix, or as it is. After one failure, no more is tried."""
        if not self._has_failed:
            try:
                self._estimate = self._updated(self._counted(operator), most_entries)
            except NotSparse:
                self._has_failed, self._colouring, self._estimate, self._vectors = True, None, None, ()
        return operator if self._estimate is None else sparse_operator(self._estimate)

    def _remainder(self, operator: Operator) -> Remainder:
        self._vectors = self._vectors or tuple(self._draws.rough(size) for size in operator.shape[::-1])
        test = self._vectors[0], operator.apply(self._vectors[0])
        if not self._measured and (test[1] != 0).any():
            self._measured = self._tolerance = measured_tolerance(operator, *test)
        estimate = self._draws.device.sparse.csr_array(operator.shape) if self._estimate is None else self._estimate
        remainder = Remainder(operator, estimate, self._tolerance, (test,))
        return self._with_both_tests(remainder) if self._tolerance > _COARSE and not self._symmetric else remainder

    def _with_both_tests(self, remainder: Remainder) -> Remainder:
        tests, vector = remainder.tests, self._vectors[1]
        if len(tests) > 1:
            return remainder
        second = tests[0] if self._symmetric else (vector, remainder.operator.adjoint(vector))
        return replace(remainder, tests=(tests[0], second))

    def _updated(self, operator: Operator, most_entries: float) -> SparseMatrix:
        remainder, colouring = self._remainder(operator), self._colouring
        if self._estimate is not None and remainder.is_explained():
            return self._estimate
        if colouring is not None:
            if colouring.pattern.nnz > most_entries:
                raise NotSparse
            remainder = remainder.with_entries(colouring.read(operator))
        if colouring is None or not remainder.is_explained():
            remainder = Search(self._with_both_tests(remainder), most_entries, self._draws).completed()
            if remainder.tolerance > max(_MOST_LOOSENING * self._measured, _AS_DIFFERENCES * self._symmetric):
                raise NotSparse
            colouring = self._extended(colouring, remainder.estimate)
            remainder = remainder.with_entries(colouring.read(operator))
        self._colouring, self._tolerance = colouring, remainder.tolerance
        self._work.counts.sparse_copies += 1
        return remainder.estimate

    def _extended(self, colouring: Colouring | None, found: SparseMatrix) -> Colouring:
        """A pattern only grows, as an entry that is zero here may not be so at the next point."""
        pattern = _ones(found.tocsr())
        if self._symmetric:
            pattern = pattern + pattern.T.tocsr()
        if colouring is not None:
            pattern = pattern + _ones(colouring.pattern)
        pattern.sort_indices()
        return (
            colouring if colouring and same_pattern(pattern, colouring.pattern) else Colouring(pattern, work=self._work)
        )
