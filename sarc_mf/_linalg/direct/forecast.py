"""Forecasts of the cost of a sparse factorisation."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ..spaces.vectors import SparseMatrix

# Factors beyond this take over 3 GB.
MOST_ENTRIES = 4e8
# A row or column is long at this many times the median length.
_LONG = 8
# Separators below this size cost little, whatever the graph is like.
_WIDE = 600
_ALWAYS_ANALYSED = 20_000


@dataclass(frozen=True)
class Forecast:
    """Costs of an LU factorisation, in units of one matrix entry streamed by a kernel."""

    factorise: float
    solve: float
    entries: float
    is_banded: bool  # Whether the graph is long and thin, as a trajectory's is.
    # Whether it is wider than any mesh, as a random network's is. Factors then fill, but LSQR is often quick.
    is_shallow: bool = False

    def multifrontal(self, symmetric: bool, is_analysed: bool) -> float:
        """The cost of `factorise` by the multifrontal kernels, which do the dense part several times as fast."""
        numeric = 11 * self.entries + max(self.factorise - 45 * self.entries, 0.0) / 8
        return (1 if symmetric else 1.6) * numeric + (0 if is_analysed else 11 * self.entries)

    @property
    def multifrontal_solve(self) -> float:
        return self.solve / 2

    @property
    def affordable(self) -> bool:
        return self.entries <= MOST_ENTRIES


def forecast(matrix: SparseMatrix) -> Forecast:
    """Estimate the cost of LU from the width w of the graph, as nested dissection would incur it.

    A graph of n nodes that takes d breadth-first levels to cross has separators of w = n/d nodes.
    The top separators cost w³ operations and w² entries. The constants fit LU factors on 2-D and 3-D
    grids; no clock is read, so the same input makes the same choice.
    """
    size = matrix.shape[0]
    graph = scipy.sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)
    start = int(np.argmax(np.diff(matrix.indptr)))
    for _ in range(2):  # The second search starts from the far end of the first.
        order, parents = scipy.sparse.csgraph.breadth_first_order(graph, start, directed=True)
        start = int(order[-1])
    depth, node, above = 1, start, memoryview(parents)
    while (node := above[node]) >= 0:
        depth += 1
    width, pieces = order.size / depth, size / order.size
    entries = matrix.nnz + size * 8 * math.log2(1 + width) + 100 * pieces * width**2
    return Forecast(
        factorise=45 * entries + 65 * pieces * width**3,
        solve=1.7 * entries,
        entries=entries,
        is_banded=depth >= 20 * width,
        is_shallow=width > max(order.size ** (2 / 3), _WIDE),
    )


def _bordered_forecast(graph: SparseMatrix, is_long: np.ndarray) -> Forecast:
    """With the long rows eliminated last. Each fills at most the pieces of the rest that it touches."""
    thin, long = np.flatnonzero(~is_long), int(np.count_nonzero(is_long))
    if not long:
        return forecast(graph)
    rest, border = Forecast(0.0, 0.0, 0.0, False), 0.0
    if thin.size:
        inner = graph[thin][:, thin]
        pieces = scipy.sparse.csgraph.connected_components(inner, connection="strong")[1]
        touched = np.diff(graph.indptr)[thin] - np.diff(inner.indptr)
        rest, border = forecast(inner), float(np.bincount(pieces) @ np.minimum(np.bincount(pieces, touched), long))
    added = border + long**2
    return replace(
        rest, factorise=rest.factorise + border + long**3, solve=rest.solve + added, entries=rest.entries + added
    )


def is_worth_analysing(found: Forecast, size: int) -> bool:
    """The width of a shallow graph overstates its fill, so up to this size the analysis itself decides."""
    return found.affordable or size < _ALWAYS_ANALYSED


def augmented_forecast(matrix: SparseMatrix, corner: SparseMatrix = None) -> Forecast:
    """For [[corner, Jᵀ], [J, 0]]. Long rows and columns would hide the graph's width, so they count apart."""
    graph = scipy.sparse.block_array([[corner, matrix.T], [matrix, None]], format="csr")
    graph.data = np.ones(graph.nnz)
    lengths = np.diff(graph.indptr)
    is_full, is_long = lengths > 10 * np.sqrt(lengths.size), lengths > _LONG * max(np.median(lengths), 1)
    found = _bordered_forecast(graph, is_full)
    if found.is_banded or not (is_long & ~is_full).any():
        return found
    return min(found, _bordered_forecast(graph, is_long | is_full), key=lambda each: each.factorise)
