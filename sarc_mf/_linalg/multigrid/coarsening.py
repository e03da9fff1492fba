"""The levels of a classical multigrid hierarchy, made one at a time so that each can be freed."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from ..kernels.loading import compiled, count_parts, each, import_quietly, slices
from ..operators.base import diagonal_of, narrow_indices, unsigned_csr
from ..space import SparseMatrix
from ..team import Indefinite

# Coarsening ends at this many rows.
COARSEST = 200
# The coarsest matrix is tested for definiteness up to this many.
_LARGEST_TESTED = 600
_STRONG = 0.25  # A connection is strong from this share of its row's most negative entry.
MOST_BANDS = 8  # Each has scratch of its own.

Triple = tuple[Any, Any, Any]  # The row starts, column indices and values of a CSR matrix.


class Level(NamedTuple):
    matrix: SparseMatrix
    prolongation: SparseMatrix  # None on the coarsest level.
    coarse: Any  # Which points go on to the next level.


def as_csr(matrix: Any) -> SparseMatrix:
    return narrow_indices(scipy.sparse.csr_array(matrix))


def _stacked(bands: list[Triple]) -> Triple:
    """The rows of several matrices, without the room that they had to spare."""
    ends = np.cumsum([starts[-1] for starts, *_ in bands], dtype=np.uint32)
    shifted = (starts[1:] + (end - starts[-1]) for (starts, *_), end in zip(bands, ends, strict=True))
    columns, values = (np.concatenate([band[k][: band[0][-1]] for band in bands]) for k in (1, 2))
    return np.concatenate([np.zeros(1, np.uint32), *shifted]), columns, values


def _from_arrays(arrays: Triple, width: int) -> SparseMatrix:
    starts, columns, values = arrays
    return scipy.sparse.csr_array((values, columns.view(np.int32), starts.view(np.int32)), (starts.size - 1, width))


def galerkin_product(matrix: Triple, prolongation: SparseMatrix) -> Triple:
    """PᵀA P, in bands of rows. An entry of A may be a row of values."""
    (size, coarse_size), (indptr, indices, data) = prolongation.shape, matrix
    starts, *restriction = unsigned_csr(narrow_indices(prolongation.T.tocsr()))
    lanes, flat = (0,) * math.prod(data.shape[1:]), (indptr, indices, data.reshape(-1))
    bands = slices(coarse_size, min(count_parts(3 * int(indptr[-1])), MOST_BANDS))

    def product(band: slice) -> Triple:
        room = 3 * int(indptr[-1]) // len(bands) + 1
        while True:
            row_starts = np.zeros(band.stop - band.start + 1, np.uint32)
            out = row_starts, np.empty(room, np.uint32), np.empty(room * len(lanes))
            scratch = np.zeros(size * len(lanes)), np.zeros((2, size + 1), np.uint32), np.zeros(coarse_size, np.uint32)
            rows = starts[band.start :], *restriction
            if compiled("multigrid").galerkin(rows, flat, unsigned_csr(prolongation), lanes, scratch, out):
                return out[0], out[1], out[2].reshape(room, *data.shape[1:])
            room *= 4

    return _stacked(each(product, [(band,) for band in bands]))


def _interpolation(matrix: SparseMatrix, starts: Any, columns: Any, coarse: Any) -> SparseMatrix:
    """From the pattern of the strong connections, in bands of rows."""
    number = np.where(coarse, np.cumsum(coarse, dtype=np.int32) - 1, -1)

    def weights(band: slice) -> Triple:
        rows = band.stop - band.start
        room = int(starts[band.stop] - starts[band.start]) + rows
        out = (np.zeros(rows + 1, np.uint32), np.empty(room, np.uint32), np.empty(room))
        place = np.full_like(number, -1)
        compiled("multigrid").interpolation(unsigned_csr(matrix), starts, columns, number, place, band.start, out)
        return out

    bands = slices(coarse.size, min(count_parts(2 * matrix.nnz), MOST_BANDS))
    return _from_arrays(_stacked(each(weights, [(band,) for band in bands])), int(np.count_nonzero(coarse)))


def require_definite(coarsest: SparseMatrix) -> None:
    """A negative eigenvalue of a symmetric Galerkin product proves one of the matrix, with no cycle spent."""
    if coarsest.shape[0] > _LARGEST_TESTED:
        return
    if not scipy.linalg.issymmetric(dense := coarsest.toarray(), atol=1e-8 * abs(coarsest.data).max()):
        return
    dense[np.diag_indices_from(dense)] *= 1 + 1e-8  # A singular matrix may pass.
    if scipy.linalg.lapack.dpptrf(len(dense), dense[np.tri(len(dense), dtype=bool)])[1]:  # Packed, it wakes no threads.
        raise Indefinite("the matrix is indefinite")


def _coarse_points(graph: SparseMatrix) -> Any:
    """pyamg's Ruge-Stüben splitting. Its compiled binding saves two copies of the graph, but is not public."""
    pyamg, size = import_quietly("pyamg"), graph.shape[0]
    reverse, splitting = graph.tocsc(), np.empty(size, np.int32)
    patterns = graph.indptr, graph.indices, reverse.indptr, reverse.indices
    pyamg.amg_core.rs_cf_splitting(size, *patterns, np.zeros(size, np.int32), splitting)
    return splitting.astype(bool)


def classical_levels(matrix: SparseMatrix) -> Iterator[Level]:
    """Ruge-Stüben coarsening of a matrix with a positive diagonal.

    pyamg chooses the coarse points. Its strength and interpolation routines copy the matrix several
    times, and its classical interpolation can print, so two kernels stand in for them.
    """
    kernels = compiled("multigrid")
    while (size := matrix.shape[0]) > COARSEST:
        arrays = unsigned_csr(matrix)
        starts = np.zeros(size + 1, np.uint32)
        columns = np.empty(matrix.nnz, np.uint32)
        kernels.strong_connections(*arrays, _STRONG, starts, columns)
        strong = (np.ones(starts[-1], np.int8), columns[: starts[-1]].view(np.int32), starts.view(np.int32))
        graph = scipy.sparse.csr_array(strong, shape=matrix.shape)
        coarse = _coarse_points(graph)
        if not 0 < (coarse_size := int(np.count_nonzero(coarse))) < 0.9 * size:
            break
        prolongation = _interpolation(matrix, starts, columns, coarse)
        del graph, strong, columns
        yield Level(matrix, prolongation, coarse)
        matrix = _from_arrays(galerkin_product(arrays, prolongation), coarse_size)
        if not diagonal_of(matrix).min() > 0:
            raise Indefinite("a coarse matrix has a diagonal entry that is not positive")
    require_definite(matrix)
    yield Level(matrix, None, np.ones(matrix.shape[0], bool))
