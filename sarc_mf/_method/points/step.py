"""A trial step, and the verdict on it."""

import math
from dataclasses import dataclass

from ..._data.frozen import replace
from ..._data.values import Values
from ..._linalg.spaces.vectors import Vector
from ..._steps.normal import NormalStep


@dataclass(frozen=True)
class Step:
    vector: Vector
    normal: NormalStep
    tangential_length: float
    regularised_length: float  # Of the tangential step, in the norm of the cubic term.
    sigma: float
    restricted: bool  # Whether a radius or the limiter shortened either part.
    length: float = 0.0
    objective_change: float = 0.0  # gᵀp + ½ pᵀBp
    linearised_violation: float = 0.0  # ‖c + J n‖, as an exact solve would leave it.
    drift: float = 0.0  # How far c + J p is from that.
    unlimited: Vector | None = None  # The step as it was, if it has been scaled or limited.
    multipliers: Vector | None = None  # The change in λ that goes with that step, if it is Newton's.

    def scaled(self, share: float, c: Vector) -> "Step":
        """A share of the step, from a point whose constraints are c. Its predictions are still to be made."""
        whole = self.normal
        normal = NormalStep(share * whole.vector, share * whole.length, c + share * (whole.remainder - c), False)
        lengths = share * self.tangential_length, share * self.regularised_length
        step = Step(share * self.vector, normal, *lengths, self.sigma, restricted=True, drift=share * self.drift)
        return replace(step, unlimited=self.vector, multipliers=self.multipliers)


@dataclass(frozen=True)
class Verdict:
    """The judgement of one trial point."""

    trial: Values | None  # None if a function was not finite there, which `non_finite` then names.
    accepted: bool
    ratio: float
    negligible: bool = False  # Whether rounding hides the predicted decrease.
    contraction: float = 0.0  # The length of the second-order correction, per length of the step.
    corrected_ratio: float = 0.0  # The ratio that a perfect correction would give.
    model_error: float = math.inf  # Of the quadratic model, as a share of its predicted decrease.
    relaxed: bool = False  # Whether it is accepted for what a correction would make of it.
    non_finite: str | None = None
