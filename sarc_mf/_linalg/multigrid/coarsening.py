"""The levels of an algebraic multigrid hierarchy, made one at a time so that each can be freed.

It draws no random numbers, so NumPy's global state is untouched.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..direct.general import is_positive_definite
from ..kernels.loading import compiled, import_quietly
from ..kernels.threads import count_parts, each, slices
from ..operators.base import narrow_indices, unsigned_csr
from ..spaces.vectors import SparseMatrix
from ..spaces.work import Indefinite, Work

_COARSEST, _LARGEST_TESTED = 200, 600
_STRONG = 0.25  # A connection is strong from this share of its row's most negative entry.


class Level(NamedTuple):
    matrix: SparseMatrix
    prolongation: SparseMatrix  # None on the coarsest level.
    coarse: Any  # Which points go on to the next level.


def as_csr(matrix: Any) -> SparseMatrix:
    return narrow_indices(scipy.sparse.csr_array(matrix))


def galerkin_product(matrix: SparseMatrix, prolongation: SparseMatrix) -> SparseMatrix:
    """PᵀA P, in bands of rows. SciPy's products release the interpreter's lock."""
    restriction = prolongation.T.tocsr()
    bands = slices(restriction.shape[0], count_parts(2 * matrix.nnz))
    if len(bands) == 1:
        return as_csr(restriction @ matrix @ prolongation)
    parts = each(lambda band: restriction[band] @ matrix @ prolongation, [(band,) for band in bands])
    return as_csr(scipy.sparse.vstack(parts, format="csr"))


def for_pyamg(matrix: SparseMatrix) -> Any:
    """A copy in the type that pyamg takes without a warning: before version 5.3 it knows no sparse arrays."""
    legacy = import_quietly("pyamg").__version__.startswith(("5.1.", "5.2."))
    return (scipy.sparse.csr_matrix if legacy else scipy.sparse.csr_array)(matrix, dtype=np.float64, copy=True)


def require_definite(coarsest: SparseMatrix) -> None:
    """A negative eigenvalue of a symmetric Galerkin product proves one of the matrix, with no cycle spent."""
    if coarsest.shape[0] > _LARGEST_TESTED or abs(coarsest - coarsest.T).max() > 1e-8 * abs(coarsest.data).max():
        return
    raised = coarsest + scipy.sparse.diags_array(1e-8 * coarsest.diagonal())  # A singular matrix may pass.
    if not is_positive_definite(as_csr(raised), Work()):
        raise Indefinite("the matrix is indefinite")


def _coarse_points(graph: SparseMatrix) -> Any:
    """pyamg's Ruge-Stüben splitting. Its compiled binding saves two copies of the graph, but is not public."""
    pyamg, size = import_quietly("pyamg"), graph.shape[0]
    reverse, splitting = graph.tocsc(), np.empty(size, np.int32)
    try:
        patterns = graph.indptr, graph.indices, reverse.indptr, reverse.indices
        pyamg.amg_core.rs_cf_splitting(size, *patterns, np.zeros(size, np.int32), splitting)
    except (AttributeError, TypeError):
        splitting = pyamg.classical.split.RS(for_pyamg(graph))
    return splitting.astype(bool)


def classical_levels(matrix: SparseMatrix) -> Iterator[Level]:
    """Ruge-Stüben coarsening of a matrix with a positive diagonal.

    pyamg chooses the coarse points. Its strength and interpolation routines copy the matrix several
    times, and its classical interpolation can print, so two kernels stand in for them.
    """
    kernels = compiled("multigrid")
    while (size := matrix.shape[0]) > _COARSEST:
        arrays, starts, columns = (
            unsigned_csr(matrix),
            np.zeros(size + 1, np.uint32),
            np.empty(matrix.nnz, np.uint32),
        )
        kernels.strong_connections(*arrays, _STRONG, starts, columns)
        strong = (np.ones(starts[-1], np.int8), columns[: starts[-1]].view(np.int32), starts.view(np.int32))
        graph = scipy.sparse.csr_array(strong, shape=matrix.shape)
        coarse = _coarse_points(graph)
        number = np.where(coarse, np.cumsum(coarse) - 1, -1).astype(np.int32)
        if not 0 < (coarse_size := np.count_nonzero(coarse)) < 0.9 * size:
            break
        room = graph.nnz + size
        ptr, indices, weights = np.zeros(size + 1, np.uint32), np.empty(room, np.uint32), np.empty(room)
        kernels.interpolation(arrays, starts, columns, number, np.full(size, -1, np.int32), (ptr, indices, weights))
        parts = (weights[: ptr[-1]].copy(), indices[: ptr[-1]].astype(np.int32), ptr.view(np.int32))
        prolongation = scipy.sparse.csr_array(parts, shape=(size, coarse_size))
        del graph, strong, columns, indices, weights
        yield Level(matrix, prolongation, coarse)
        matrix = galerkin_product(matrix, prolongation)
        if not matrix.diagonal().min() > 0:
            raise Indefinite("a coarse matrix has a diagonal entry that is not positive")
    require_definite(matrix)
    yield Level(matrix, None, np.ones(matrix.shape[0], bool))
