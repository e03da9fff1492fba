"""Everything that one outer iteration hands to the next."""

import math
from dataclasses import dataclass, field

from .._model.model import Summary, Values
from .point import Point


@dataclass
class Controls:
    """The numbers that steer the iteration. They are plain, so that they can be saved."""

    sigma: float = 0.0  # Zero until the first tangential step gives it a scale.
    radius: float = 0.0  # The longest step allowed; zero until the first step.
    penalty: float = 0.0
    bent_radius: float = 0.0  # The longest tangential step along negative curvature.
    constraint_curvature: float = 0.0  # Along the latest accepted step.
    norm_ratio: float = 0.0  # The latest tangential step's length in the cubic term's norm, per length in M.
    error_at_last_fall: float = math.inf  # The relative KKT error when the penalty was last lowered.
    free_falls: int = 0  # How often it was lowered without a new low.
    jitter: float = 0.0  # The largest miss of the model of f over a minute step.
    f_noise: float = 0.0  # Noise in f beyond its rounding, once a stall has shown it.

    # The watchdog's account.
    credit: bool = True
    debts: int = 0
    anchor_radius: float = 0.0

    # The scales against which progress sets the inner tolerances.
    largest_optimality: float = 0.0
    largest_violation: float = 0.0

    # Signs of trouble, each counted over consecutive iterations.
    poor_normal_steps: int = 0
    lanczos_steps: int = 0  # Behind the latest step.
    crawl_steps: int = 0  # Since the violation last fell tenfold, to `crawl_violation`.
    crawl_violation: float = math.inf
    idle_steps: int = 0
    least_error: float = math.inf
    non_finite: str = ""  # The function to blame for the latest rejections.

    restoring_from: float = 0.0  # The violation at which restoration began; zero outside it.
    restoration_radius: float = 0.0

    min_curvature: float = math.inf
    doubts: int = 0  # Consecutive steps whose outcome disagreed with the slopes at their ends.

    first_f: float = 0.0
    first_length: float = 1.0

    def progress(self, point: Point, tol: float) -> float:
        """The KKT error, relative to the largest so far."""
        return max(
            point.optimality / max(self.largest_optimality, tol),
            point.values.violation / max(self.largest_violation, tol),
        )


@dataclass
class State:
    point: Point
    best: Summary
    start: Values | None = None  # Kept until the Newton excursion has been made from it.
    anchor: Point | None = None  # Where the watchdog returns to, while steps are taken on credit.
    controls: Controls = field(default_factory=Controls)


@dataclass(frozen=True)
class Outcome:
    """What one iteration did."""

    accepted: bool
    step_norm: float
    ratio: float
    reverted: bool = False
