"""Smoothed aggregation (Vaněk, Mandel and Brezina, 1996), for vector fields and for matrices far from M-matrices.

pyamg supplies the aggregates and the tentative prolongation. Its own driver draws from NumPy's global random state.
"""

import functools
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from ..kernels.loading import import_quietly
from ..krylov import conjugate_gradients
from ..operators.base import MatrixOperator
from ..spaces.space import Space
from ..spaces.vectors import SparseMatrix
from ..spaces.work import Work
from .coarsening import Level, as_csr, require_definite
from .cycle import Multigrid

_COARSEST = 500
# Steps of the power method for the spectral radius.
_POWER_STEPS = 8
# The share by which they may fall short of it.
_SHORTFALL = 0.1
# Each missing near-null vector is what this many preconditioned iterations leave of a random error.
_SEARCH_STEPS = 12


def _spectral_radius(matrix: SparseMatrix, inverse_diagonal: np.ndarray) -> float:
    operator, space = MatrixOperator(matrix), Space(matrix.shape[0])
    vector, length = space.random(0), 1.0
    for _ in range(_POWER_STEPS):
        vector = inverse_diagonal * operator.apply(vector / length)
        length = space.plain_norm(vector) or 1.0
    return length / (1 - _SHORTFALL)


def _levels(matrix: SparseMatrix, modes: np.ndarray, width: int, is_definite: bool) -> Iterator[Level]:
    """Each node has `width` rows, which are neighbours."""
    aggregation = import_quietly("pyamg").aggregation
    while (size := matrix.shape[0]) > _COARSEST:
        blocks = matrix.tobsr((width, width))
        graph = scipy.sparse.csr_array(
            (np.ones(blocks.indices.size), blocks.indices, blocks.indptr), (size // width,) * 2
        )
        aggregates = aggregation.standard_aggregation(as_csr(graph).astype(np.float64))[0]
        if not (aggregates.nnz and aggregates.shape[1] * modes.shape[1] < 0.9 * size):
            break
        tentative, modes = aggregation.fit_candidates(aggregates, modes)
        inverse, tentative = 1 / matrix.diagonal(), scipy.sparse.bsr_array(tentative)
        smoothed = blocks @ tentative
        weights = 4 / 3 / _spectral_radius(matrix, inverse) * inverse.reshape(-1, width, 1)
        smoothed.data *= np.repeat(weights, np.diff(smoothed.indptr), axis=0)
        prolongation = tentative - smoothed
        yield Level(matrix, as_csr(prolongation), np.ones(size, bool))
        matrix, width = as_csr(prolongation.T @ (blocks @ prolongation)), modes.shape[1]
        diagonal = matrix.diagonal()  # An aggregate that is too small for its modes leaves empty rows.
        if not diagonal.all():
            matrix = as_csr(matrix + scipy.sparse.diags_array(np.where(diagonal, 0.0, diagonal.mean())))
    if is_definite:
        require_definite(matrix)
    yield Level(matrix, None, np.ones(matrix.shape[0], bool))


def aggregation_levels(
    matrix: SparseMatrix, nodes: np.ndarray, modes: np.ndarray, is_definite: bool
) -> Iterator[Level]:
    """`nodes` lists the rows of each node, and the columns of `modes` are near-null vectors."""
    order = nodes.ravel()
    if np.all(order[1:] > order[:-1]):
        yield from _levels(matrix, modes, nodes.shape[1], is_definite)
        return
    levels = _levels(as_csr(matrix[order][:, order]), modes[order], nodes.shape[1], is_definite)
    _, prolongation, coarse = next(levels)
    yield Level(matrix, None if prolongation is None else as_csr(prolongation[np.argsort(order)]), coarse)
    yield from levels


def aggregation_multigrid(
    matrix: SparseMatrix, nodes: np.ndarray | None, modes: np.ndarray | None, work: Work, is_definite: bool = True
) -> Multigrid:
    """Without `modes`, those of a vector field are its translations, and rotations that are found adaptively.

    A cycle that knows only the translations is slow on errors that look like rotations in each aggregate, so those
    are what it leaves of a random one (Brezina et al., 2004).
    """
    space = Space(matrix.shape[0])
    nodes = np.arange(space.size, dtype=np.int64)[:, None] if nodes is None else nodes

    def built(modes: np.ndarray) -> Multigrid:
        return Multigrid(
            matrix, work, functools.partial(aggregation_levels, nodes=nodes, modes=modes, is_definite=is_definite)
        )

    if modes is not None:
        return built(modes)
    width, product = nodes.shape[1], MatrixOperator(matrix).apply
    modes = np.zeros((space.size, width))
    modes[nodes, np.arange(width, dtype=np.int64)] = 1.0
    cycle, found = built(modes), []
    for seed in range(min(width * (width - 1) // 2, 3)):
        error = space.random(seed)
        error -= conjugate_gradients(product, cycle.apply, product(error), 0.0, _SEARCH_STEPS, space, work).x
        found.append(error / (abs(error).max() or 1.0))
    if found:
        del cycle
        return built(np.column_stack([modes, *found]))
    return cycle
