"""The block-triangular form of a matrix, as time steps, several sources or Dirichlet rows give it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ..direct.analysis import inverse_permutation
from ..kernels.loading import compiled
from ..kernels.threads import PART_ENTRIES, each
from ..operators.patterns import rows_of
from ..spaces.vectors import SparseMatrix, Vector
from ..spaces.work import SolveFailure
from .preconditioners import Inverse

# A smaller diagonal block is not worth a call from Python, and is joined to its small neighbours.
_SMALLEST = 100


class Entries(NamedTuple):
    """A CSR pattern, and where its values are in another matrix's."""

    indptr: np.ndarray
    indices: np.ndarray
    places: np.ndarray

    def of(self, matrix: SparseMatrix) -> SparseMatrix:
        size = self.indptr.size - 1
        return scipy.sparse.csr_array((matrix.data[self.places], self.indices, self.indptr), shape=(size, size))


class Stage(NamedTuple):
    start: int
    stop: int
    block: Entries | None  # None if its rows can be solved one by one.


@dataclass(frozen=True, eq=False)
class Stages:
    """What the pattern alone shows. Rows and columns are numbered as `order` lists them."""

    order: np.ndarray | slice
    stages: list[Stage]
    below: Entries  # All that is outside the diagonal blocks, and off the diagonal.
    depth: int  # The longest chain of diagonal blocks in which each depends on the one before.

    @classmethod
    def of(cls, matrix: SparseMatrix) -> "Stages | None":
        """From the strongly connected components (Tarjan, 1972). None if they gain nothing."""
        count, labels = scipy.sparse.csgraph.connected_components(matrix, connection="strong")
        # SciPy numbers a component after those that it depends on, but does not promise to.
        if count == 1 or np.any(labels[matrix.indices] > np.repeat(labels, np.diff(matrix.indptr))):
            return None
        sizes = np.bincount(labels)
        first = np.flatnonzero(np.r_[True, np.maximum(sizes[1:], sizes[:-1]) >= _SMALLEST])
        ends, singly = np.cumsum(np.add.reduceat(sizes, first)), np.maximum.reduceat(sizes, first) == 1
        if first.size == 1 and not singly[0]:
            return None
        numbered = scipy.sparse.csr_array((np.arange(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)
        order: np.ndarray | slice = slice(None)
        if np.any(labels[1:] < labels[:-1]):
            order = np.argsort(labels, kind="stable")
            numbered = numbered[order][:, order]
        starts, rows, lengths = np.r_[0, ends[:-1]], rows_of(numbered), np.diff(ends, prepend=0)
        edge = np.where(np.repeat(singly, lengths), np.arange(labels.size), np.repeat(starts, lengths))
        outside = numbered.indices < edge[rows]
        below, inside = (_chosen(numbered, each) for each in (outside, ~outside))
        stages, depths = [], np.zeros(labels.size, np.int32)
        for start, stop, is_plain in zip(starts.tolist(), ends.tolist(), singly, strict=True):
            own = slice(inside.indptr[start], inside.indptr[stop])
            block = Entries(
                inside.indptr[start : stop + 1] - own.start, inside.indices[own] - start, inside.places[own]
            )
            stages.append(Stage(start, stop, None if is_plain else block))
            depths[start:stop] = depths[below.indices[below.indptr[start] : below.indptr[stop]]].max(initial=0)
            depths[start:stop] += not is_plain
        return cls(order, stages, below, int(depths.max()))


def _chosen(numbered: SparseMatrix, flags: np.ndarray) -> Entries:
    indptr = np.r_[0, np.cumsum(flags)][numbered.indptr].astype(np.int32)
    return Entries(indptr, numbered.indices[flags].astype(np.int32, copy=False), numbered.data[flags])


def _solve_in_place(inverse: Inverse, x: Vector, transpose: bool) -> None:
    x[:] = inverse.apply(x, transpose)


class Substitution:
    """Solves stage by stage, with an inverse for each diagonal block."""

    def __init__(self, matrix: SparseMatrix, form: Stages, inverses: Sequence[Inverse]) -> None:
        self._order, (indptr, indices, places), waiting = form.order, form.below, iter(inverses)
        self._back = None if isinstance(form.order, slice) else inverse_permutation(form.order)
        self._below = indptr.view(np.uint32), indices.view(np.uint32), matrix.data[places]
        self._stages = [(start, stop, block and next(waiting)) for start, stop, block in form.stages]
        diagonal = matrix.diagonal()[form.order]
        for start, stop, inverse in self._stages:
            if inverse is not None:
                diagonal[start:stop] = 1.0
        if not diagonal.all():
            raise SolveFailure("a diagonal entry is zero")
        self._inverse_diagonal = 1 / diagonal
        # As those of several sources are. Only factors have no scratch, so that threads can share them.
        has_factors = all(getattr(inverse, "is_reentrant", False) for *_, inverse in self._stages)
        self._are_independent = has_factors and not places.size and sum(one.cost for one in inverses) > 2 * PART_ENTRIES
        self.cost = 2.0 * (places.size + diagonal.size) + sum(inverse.cost for inverse in inverses)
        distinct = {id(inverse): inverse.setup_cost * inverse.cost for inverse in inverses}
        self.setup_cost = sum(distinct.values()) / self.cost

    def apply(self, rhs: Vector, transpose: bool = False) -> Vector:
        kernels, x = compiled("substitution"), rhs.copy() if self._back is None else rhs[self._order]
        if self._are_independent:
            each(_solve_in_place, [(inverse, x[start:stop], transpose) for start, stop, inverse in self._stages])
            return x if self._back is None else x.take(self._back)
        for start, stop, inverse in reversed(self._stages) if transpose else self._stages:
            if not transpose:
                kernels.forward(self._below, self._inverse_diagonal, x, start, stop)
            if inverse is not None:
                x[start:stop] = inverse.apply(x[start:stop], transpose)
            if transpose:
                kernels.backward(self._below, self._inverse_diagonal, x, start, stop)
        return x if self._back is None else x.take(self._back)
