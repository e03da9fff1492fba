"""The Taylor-remainder test of one directional derivative."""

import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

from ..._linalg.spaces.vectors import EPS, Vector
from ..._linalg.spaces.work import NonFinite

# Half-widths of the central remainder, as shares of the direction.
_WIDTHS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
# A relative error below this is not held against a derivative.
_NEGLIGIBLE = 1e-6

Pairing = Callable[[Vector, Vector], float]


@dataclass(frozen=True)
class Slope:
    """A derivative along a line, from F(h) − F(−h) = 2h F′ + O(h³), and how well that remainder pins it."""

    value: Vector
    uncertainty: float
    pair: Pairing

    @classmethod
    def measure(cls, along: Callable[[float], Vector], pair: Pairing) -> "Slope":
        def norm(vector: Vector) -> float:
            return math.sqrt(pair(vector, vector))

        estimates = []
        for width in _WIDTHS:
            with contextlib.suppress(NonFinite):  # The widest may leave the functions' domain.
                ahead, behind = along(width), along(-width)
                estimates.append(((ahead - behind) / (2 * width), EPS * norm(ahead) / width))
        if len(estimates) < 2:
            raise NonFinite("a function near x")
        candidates = [(norm(fine - rough) + noise, fine) for (rough, _), (fine, noise) in itertools.pairwise(estimates)]
        uncertainty, value = min(candidates, key=lambda candidate: candidate[0])
        return cls(value, uncertainty, pair)

    def _norm(self, vector: Vector) -> float:
        return math.sqrt(self.pair(vector, vector))

    def error(self, claimed: Vector) -> float:
        """Relative to the larger of the two."""
        size = max(self._norm(self.value), self._norm(claimed))
        return self._norm(claimed - self.value) / size if size else 0.0

    def admits(self, claimed: Vector, noise: float = 0.0) -> bool:
        return self._norm(claimed - self.value) <= 10 * self.uncertainty + noise + _NEGLIGIBLE * self._norm(self.value)

    def factor(self, claimed: Vector) -> float | None:
        """The number that the true derivative has been multiplied by, if that is all."""
        square = self.pair(self.value, self.value)
        if not square > (100 * self.uncertainty) ** 2:
            return None
        factor = self.pair(claimed, self.value) / square
        return factor if self._norm(claimed - factor * self.value) <= 1e-3 * self._norm(claimed) else None


def common_factor(trials: list[tuple[Slope, Vector]]) -> float | None:
    """The one factor that explains every direction in which the derivative is not zero."""
    factors = [
        slope.factor(claimed) for slope, claimed in trials if not (slope.admits(0 * claimed) and slope.admits(claimed))
    ]
    if not factors or factors[0] is None:
        return None
    return factors[0] if all(f is not None and abs(f - factors[0]) <= 1e-3 * abs(factors[0]) for f in factors) else None
