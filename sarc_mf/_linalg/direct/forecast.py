"""Forecasts of the cost of a sparse factorisation."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ..spaces.vectors import SparseMatrix

# SuperLU indexes with 32 bits, and factors beyond this take over 5 GB.
MOST_ENTRIES = 4e8


@dataclass(frozen=True)
class Forecast:
    """Costs of an LU factorisation, in units of one matrix entry streamed by a kernel."""

    factorise: float
    solve: float
    entries: float
    is_banded: bool  # Whether the graph is long and thin, as a trajectory's is.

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
    The top separators cost w³ operations and w² entries. The constants fit SuperLU on 2-D and 3-D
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
    )


def augmented_forecast(matrix: SparseMatrix, corner: SparseMatrix = None) -> Forecast:
    """For [[corner, Jᵀ], [J, 0]]. Full rows and columns would hide the graph's width, so they count apart."""
    graph = scipy.sparse.block_array([[corner, matrix.T], [matrix, None]], format="csr")
    thin = np.flatnonzero(np.diff(graph.indptr) <= 10 * np.sqrt(graph.shape[0]))
    full = graph.shape[0] - thin.size
    rest = forecast(graph[thin][:, thin] if full else graph) if thin.size else Forecast(0.0, 0.0, 0.0, False)
    return Forecast(rest.factorise + full**3, rest.solve + full**2, rest.entries + full**2, rest.is_banded)
