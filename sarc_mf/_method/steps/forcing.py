"""How accurately a step is computed: the forcing term of an inexact Newton method."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

from ..._data.frozen import replace
from ..._data.saved import Positive
from ..._linalg.spaces.vectors import Vector
from ..._steps.tangential import SAFE_ERROR
from ..points.point import Point

# The forcing term is _LOOSEST · (KKT error / largest KKT error) ** _POWER.
_LOOSEST = 0.03
_POWER = 0.75
# Inner solves are at least this accurate ...
_LOOSEST_INNER = 1e-2
# ... and have this share of the forcing term.
_INNER_SHARE = 0.3
# After a Lanczos run of more steps than this, accuracy costs more than another iteration would.
_LONG_RUN = 12
# Then this stands in for _LOOSEST ...
_LONG_LOOSEST = 0.1
# ... this for _POWER ...
_LONG_POWER = 0.5
# ... and this for _INNER_SHARE.
_LONG_SHARE = 1.0
# Where products are recycled, a short run loses nothing. Then this stands in for _LOOSEST ...
_RECYCLED_LOOSEST = 0.3
# ... and this for _POWER.
_RECYCLED_POWER = 0.25
# An estimate of the condition number falls at most by this factor in an iteration ...
_FADING = 0.3
# ... and is cut off at this.
_MOST_CONDITION = 1e11
# Inexactness is allowed to take up this share of tol.
TOL_SHARE = 0.3


class Tolerances(NamedTuple):
    forcing: float  # For Lanczos.
    inner: float  # For the projector's solves.
    final: bool  # Whether this step should be the last.
    is_expensive: bool  # Whether Lanczos runs are long or take cycles, and need not be accurate for the limiter's sake.


@dataclass(frozen=True)
class Forcing:
    """Owns the scales against which progress is measured, and what the latest Lanczos runs have shown."""

    largest_optimality: float = 0.0
    largest_violation: float = 0.0
    lanczos_steps: int = 0
    condition: Positive | None = None  # Of the reduced Hessian, as recent runs have seen it.

    def at(self, point: Point) -> Self:
        return replace(
            self,
            largest_optimality=max(self.largest_optimality, min(point.optimality, point.gradient_norm)),
            largest_violation=max(self.largest_violation, point.values.tested_violation),
        )

    def after_run(self, curvatures: Vector) -> Self:
        """From its Ritz values. A short run sees little of the spectrum, so an old estimate fades slowly."""
        seen = float(curvatures[-1] / curvatures[0]) if curvatures.size and curvatures[0] > 0 else 1.0
        condition = min(max(seen, _FADING * (self.condition or 0.0)), _MOST_CONDITION)
        return replace(self, lanczos_steps=curvatures.size, condition=condition)

    def progress(self, point: Point) -> float:
        """The KKT error, relative to the largest so far."""
        return max(
            point.optimality / max(self.largest_optimality, point.tolerance.optimality),
            point.values.tested_violation / max(self.largest_violation, point.tolerance.feasibility),
        )

    def tolerances(self, point: Point) -> Tolerances:
        """They tighten as the residuals fall, for superlinear convergence, but never far past tol."""
        tol = point.tolerance.optimality
        enough = TOL_SHARE * tol / max(point.error, tol)
        long = self.lanczos_steps > _LONG_RUN and not point.projector.exact
        loosest, power = (_LONG_LOOSEST, _LONG_POWER) if long else (_LOOSEST, _POWER)
        if point.estimated_hessian is not None:
            loosest, power = _RECYCLED_LOOSEST, _RECYCLED_POWER
        wanted = max(loosest * min(self.progress(point), 1.0) ** power, 1e-6)
        # Better one tight step than two loose ones. On a quadratic programme a new run would only repeat this one.
        final = wanted <= 10 * enough or point.is_quadratic
        forcing = min(enough, 0.1) if final else wanted
        if (limit := point.limiter.loosest_forcing(point.projector)) is not None:
            forcing = min(forcing, limit)
        inner = min((_LONG_SHARE if long else _INNER_SHARE) * forcing, _LOOSEST_INNER)
        inner = min(inner, SAFE_ERROR / math.sqrt(self.condition or 1.0))
        return Tolerances(forcing, inner, final, (long or point.projector.bounds_condition) and limit is None)
