"""Long vectors as the rows of a matrix that is never stored whole."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._caching import cached_property
from ..._linalg.kernels.loading import compiled
from ..._linalg.spaces.team import Team
from ..._linalg.spaces.vectors import PIECE, Index, Vector

# Up to this many entries are stacked once. More are taken in pieces.
_STACKED = 1_000_000
# For a Gram matrix those have this many columns.
_GRAM_PIECE = 4000
# Columns are picked out if at most this share of them is needed.
_FEW = 0.05


class Rows:
    """The first `scaled` of the vectors are times `factors`."""

    def __init__(
        self, vectors: Sequence[Vector], size: int, team: Team, scaled: int = 0, factors: Vector | None = None
    ) -> None:
        self.vectors, self._size, self._team, self._scaled = vectors, size, team, scaled
        self._factors = np.broadcast_to(1.0, size) if factors is None else factors

    def __len__(self) -> int:
        return len(self.vectors)

    def followed_by(self, more: Sequence[Vector]) -> "Rows":
        return Rows([*self.vectors, *more], self._size, self._team, self._scaled, self._factors) if len(more) else self

    def _columns(self, index: Index, weights: Vector) -> Vector:
        block, scaled = np.empty((len(self), weights.size)), weights * self._factors[index]
        for place, vector in enumerate(self.vectors):
            np.multiply(vector[index], scaled if place < self._scaled else weights, out=block[place])
        return block

    @cached_property
    def _whole(self) -> Vector | None:
        if len(self) * self._size > _STACKED:
            return None
        block = np.reshape(self.vectors, (len(self), self._size))
        block[: self._scaled] *= self._factors
        return block

    def _parts(self, width: int) -> Iterator[slice]:
        return (slice(start, start + width) for start in range(0, self._size, width))

    def _needed(self, weights: Vector) -> list[np.ndarray] | None:
        """In pieces, the places where the weights are not zero, if those are few."""
        sample = weights[:: 1 + self._size // 997]
        if np.count_nonzero(sample) > _FEW * sample.size:
            return None
        places = np.flatnonzero(weights != 0)
        return np.array_split(places, 1 + places.size // _GRAM_PIECE)

    def times(self, vector: Vector) -> Vector:
        if self._whole is not None:
            return self._team.sums(self._whole @ vector)
        total, dot, needed = np.zeros(len(self)), compiled().dot, self._needed(vector)
        for index in needed or self._parts(PIECE):
            plain = vector[index]
            scaled = plain * self._factors[index] if self._scaled else plain
            total += [dot(each[index], scaled if at < self._scaled else plain) for at, each in enumerate(self.vectors)]
        return self._team.sums(total)

    def combined(self, weights: Vector) -> Vector:
        if self._whole is not None:
            return weights @ self._whole
        total, axpby = np.zeros(self._size), compiled().axpby
        for part in self._parts(PIECE):
            own = total[part]
            for count, (weight, vector) in enumerate(zip(weights.tolist(), self.vectors, strict=True), 1):
                axpby(weight, vector[part], 1.0, own)
                if count == self._scaled:
                    own *= self._factors[part]
        return total

    def gram(self, weights: Vector) -> Vector:
        """W diag(weights) Wᵀ."""
        total = np.zeros((len(self), len(self)))
        for index in self._needed(weights) or self._parts(_GRAM_PIECE if self._whole is None else self._size or 1):
            own = weights[index]
            roots = np.sqrt(abs(own))
            block = self._columns(index, roots) if self._whole is None else self._whole[:, index] * roots
            total += (block if own.min(initial=0.0) >= 0 else block * np.sign(own)) @ block.T
        return self._team.sums(total.ravel()).reshape(total.shape)
