"""Hessian products kept for later Lanczos runs, where each product is expensive.

A reduced Hessian is typically a multiple of the metric plus a compact part. The products so far give a low-rank model
of that part, by Nyström's formula. It preconditions later runs, whatever barrier has been added, and stands in where
a step's curvature is only to be estimated.
"""

from typing import NamedTuple

import numpy as np

from .._linalg.operators.base import Operator
from .._linalg.spaces.space import Space
from .._linalg.spaces.vectors import Map, Vector

# At most this many products are kept from one Hessian, and as many from all earlier ones. Each takes up to 4 vectors.
_MOST_KEPT = 50
# A vector that is this near the span of those kept needs no product.
_SPANNED = 1e-9
# One from an earlier point that is this near is dropped.
_REDUNDANT = 1e-2
# γ is this share of the least curvature seen.
_LEVEL = 0.9
# Only a curvature that is this many times its doubt may set γ.
_CLEAR = 10.0


class _Products(NamedTuple):
    """In rows: vectors that are orthonormal in the metric, and their images."""

    vectors: Vector
    images: Vector


class LowRankModel(NamedTuple):
    """γM + FᵀF."""

    level: float
    factor: Vector


class Recycler:
    """A cache, which follows one Hessian after another."""

    def __init__(self, space: Space, memory: float) -> None:
        self._space, self._capacity = space, min(_MOST_KEPT, int(memory // (64 * space.largest_size)))
        self._none = self._earlier = self._present = _Products(*np.zeros((2, 0, space.size)))
        self._hessian: Operator | None = None
        self._summary: tuple[_Products, LowRankModel | None] | None = None

    def _gram(self, duals: Vector, primals: Vector) -> Vector:
        return self._space.pair_blocks(duals, primals)

    def _split(self, vector: Vector) -> tuple[Vector, Vector]:
        """Its coordinates among the present vectors, and the rest."""
        kept, weights = self._present.vectors, np.zeros(len(self._present.vectors))
        for _ in range(2 if weights.size else 0):
            more = self._space.pair_rows([kept], self._space.lower(vector))
            vector, weights = vector - np.einsum("i,ij", more, kept), weights + more
        return weights, vector

    def following(self, hessian: Operator) -> Operator:
        """The Hessian, with its products kept."""
        if hessian is not self._hessian:
            self._earlier, self._present, self._hessian = self._summarised()[0], self._none, hessian

        def product(vector: Vector) -> Vector:
            if hessian is not self._hessian or len(self._present.vectors) >= self._capacity:
                return hessian.apply(vector)
            weights, rest = self._split(vector)
            known, length = np.einsum("i,ij", weights, self._present.images), self._space.norm(rest)
            if length <= _SPANNED * np.linalg.norm(weights):
                return known
            image = hessian.apply(unit := rest / length)
            self._present = _Products(*map(np.vstack, zip(self._present, (unit, image), strict=True)))
            self._summary = None
            return known + length * image

        return Operator(hessian.shape, product, product)

    def estimate(self, vector: Vector) -> Vector:
        """The present Hessian's product: exact in the span of those made, and from the model beyond it."""
        assert self._hessian is not None
        space, (weights, rest) = self._space, self._split(vector)
        if space.norm(rest) <= _SPANNED * np.linalg.norm(weights):
            return np.einsum("i,ij", weights, self._present.images)
        if (model := self.model) is None:
            return self.following(self._hessian).apply(vector)
        image = np.einsum("i,ij", weights, self._present.images) + model.level * space.lower(rest)
        return image + np.einsum("i,ij", space.pair_rows([model.factor], rest), model.factor)

    @property
    def model(self) -> LowRankModel | None:
        """None before the first product, and while the curvature is not all positive."""
        return self._summarised()[1]

    def _merged(self) -> _Products:
        """The present products, and the earlier ones as far as those lie outside their span."""
        (old, old_images), (new, new_images) = self._earlier, self._present
        if not (len(old) and len(new)):
            return self._present if len(new) else self._earlier
        overlap = self._gram(np.array([self._space.lower(each) for each in new]), old).T
        squares, turn = np.linalg.eigh(np.eye(len(old)) - overlap @ overlap.T)
        turn = (turn[:, (kept := squares > _REDUNDANT**2)] / np.sqrt(squares[kept])).T
        rest, rest_images = turn @ (old - overlap @ new), turn @ (old_images - overlap @ new_images)
        return _Products(np.vstack([new, rest]), np.vstack([new_images, rest_images]))

    def _summarised(self) -> tuple[_Products, LowRankModel | None]:
        if self._summary is None:
            self._summary = self._ritz_pairs(self._merged()) or self._ritz_pairs(self._present) or (self._none, None)
        return self._summary

    def _ritz_pairs(self, products: _Products) -> tuple[_Products, LowRankModel] | None:
        """Products with different Hessians are not quite symmetric, which shows how far each pair can be trusted."""
        if not len(products.vectors):
            return None
        gram, own = self._gram(products.images, products.vectors), len(self._present.vectors) or None
        if not (least := np.linalg.eigvalsh(gram[:own, :own])[0]) > 0:
            return None
        curvatures, turn = np.linalg.eigh((gram + gram.T) / 2)
        doubts = np.linalg.norm((gram - gram.T) @ turn, axis=0)
        level = _LEVEL * min(least, curvatures[curvatures > _CLEAR * doubts].min(initial=np.inf))
        kept = np.flatnonzero(curvatures - level > doubts)
        if not kept.size:
            return None
        kept = np.append(kept[:1], kept[1:][1 - self._capacity :])  # The flattest goes on setting γ.
        vectors, images = (turn[:, kept].T @ each for each in products)
        factor = images - level * np.array([self._space.lower(each) for each in vectors])
        return _Products(vectors, images), LowRankModel(level, factor / np.sqrt(curvatures[kept] - level)[:, None])


def low_rank_inverse(space: Space, factor: Vector) -> Map:
    """The inverse of the metric plus FᵀF, by Woodbury's formula."""
    primals = np.array([space.riesz(each) for each in factor])
    core = np.linalg.inv(np.eye(len(factor)) + space.pair_blocks(factor, primals))

    def product(dual: Vector) -> Vector:
        return space.riesz(dual) - np.einsum("i,ij", core @ space.pair_rows([primals], dual), primals)

    return product
