"""The paper's step, from products alone: a normal part, and a tangential part from a cubic model by Lanczos."""

from abc import ABC, abstractmethod

from ..._data.records import replace
from ..._linalg.kkt.multigrid import is_definite_mass
from ..._linalg.operators import traits
from ..._linalg.operators.base import Operator, StoredOperator
from ..._linalg.space import Vector
from ..barrier.points import dual_residual
from ..funnel import MeritFunction, Trial
from ..linearise import Lineariser, users_hessian, with_multipliers
from ..point import Point, Step, Verdict
from ..radius import StepControl
from ..state import State
from ..subproblems import (
    ITERATIVE_SEARCH,
    WHOLE_SEARCH,
    Budget,
    Subproblems,
    has_cheap_products,
    share_of_simulations,
    share_of_solves,
)

# One correction of the multipliers reduces the residual by at most this factor.
CORRECTION = 1e-3
_MOST_CORRECTIONS = 6
# Their error need not be below min(_OF_VIOLATION · violation, _LOOSEST_CORRECTION · optimality).
_OF_VIOLATION = 0.1
_LOOSEST_CORRECTION = 0.05
# The error of a Ritz value, as a share of the largest: with the user's own Hessian ...
_ROUNDING = 1e-8
# ... with differences ...
_DIFFERENCED = 1e-7
# ... and with iterative solves.
ITERATIVE_ERROR = 1e-4


class StepMethod(ABC):
    """It has no state. Whatever must outlast an iteration is in the point, or in the lineariser's caches."""

    # Whether a new point is to get least-squares multipliers at once, if its projector has them cheaply.
    starts_from_least_squares = True
    needs_barrier = True  # Otherwise its steps keep to the bounds by themselves.

    @abstractmethod
    def prepare(self, lineariser: Lineariser, point: Point) -> Point:
        """The point with its Hessian or model, and any factors. Most of an iteration's set-up is here."""

    @abstractmethod
    def step(self, subproblems: Subproblems, control: StepControl, penalty: float) -> tuple[Step, StepControl]:
        """The trial step, and the control as it stands after choosing it."""

    @abstractmethod
    def judge(self, merit: MeritFunction, point: Point, step: Step) -> Verdict:
        """It evaluates the trial point. `NonFinite` passes through."""

    @abstractmethod
    def adapted(self, control: StepControl, point: Point, step: Step, verdict: Verdict) -> StepControl:
        """σ and the radius for the next step."""

    @abstractmethod
    def estimated_multipliers(self, lineariser: Lineariser, point: Point) -> Point:
        """The point with the best multipliers that can be had without a step."""

    @abstractmethod
    def search_budget(self, point: Point, is_suspect: bool) -> Budget:
        """For the final search for negative curvature."""

    # Around a step.

    def carried_multipliers(self, lineariser: Lineariser, old: Point, new: Point, step: Step) -> Point | None:
        """`new`, with the multipliers that the step to it implies. None if they have to be estimated."""
        return None

    def after_secant(self, lineariser: Lineariser, point: Point) -> Point:
        """A new point, once any quasi-Newton model has been updated for the step to it."""
        return point

    def predicts_mu(self, state: State) -> bool:
        """Whether μ is chosen anew for this step, instead of falling when a barrier problem is nearly solved."""
        return False

    # After a failure.

    def fitted_multipliers(self, lineariser: Lineariser, point: Point, hessian: Operator | None) -> Point:
        """With least-squares multipliers, if it has others. `hessian` gives only a pattern."""
        return point

    def with_simpler_model(self, lineariser: Lineariser, point: Point) -> Point | None:
        """After a linear solve has failed, if the model may be to blame."""
        return None

    def is_last_resort(self, point: Point) -> bool:
        """Whether no other linear solver would make better steps."""
        return False

    # At the gate.

    def simulates_products(self, point: Point) -> bool:
        """Whether each product with the true Hessian costs a gradient that no step would have needed."""
        return False

    def model_step(self, point: Point) -> Vector | None:
        """A step to the solution that takes no product with the true Hessian."""
        return None

    @abstractmethod
    def suspects_saddle(self, point: Point, least_curvature: float | None) -> bool:
        """`least_curvature` is the least Ritz value so far."""

    @abstractmethod
    def is_known_convex(self, point: Point) -> bool:
        """Without a search."""

    @abstractmethod
    def curvature_error(self, point: Point) -> float:
        """That of a Ritz value, as a share of the largest."""


class Composite(StepMethod):
    def prepare(self, lineariser: Lineariser, point: Point) -> Point:
        if point.hessian is not None:
            return point
        hessian = users_hessian(point)
        return self._preconditioned(lineariser, lineariser.with_barrier_norm(point, hessian), hessian)

    def _preconditioned(
        self, lineariser: Lineariser, point: Point, hessian: Operator, learned: Operator | None = None
    ) -> Point:
        """`hessian` acts on the user's variables. `learned` is an approximate inverse."""
        hessian, projector = lineariser.with_barrier(point, hessian), point.projector
        if (inverse := lineariser.users_preconditioner(point)) is not None:
            projector.precondition(inverse)
        elif learned is not None:
            projector.precondition(learned, is_users=False)
        if not isinstance(hessian, StoredOperator) and point.evaluator.has_hessian:
            hessian.apply(point.residual)  # Meet a NaN now, while the point can still be refused.
            point.space.team.together(lambda: None)
        projector = lineariser.planner.tuned(projector, hessian, point.hints, point.history)
        return replace(point, hessian=hessian, projector=projector)

    def step(self, subproblems: Subproblems, control: StepControl, penalty: float) -> tuple[Step, StepControl]:
        return control.composite_step(subproblems, control.normal_step(subproblems), penalty)

    def judge(self, merit: MeritFunction, point: Point, step: Step) -> Verdict:
        return merit.judge(point, step, Trial(measures_contraction=point.projector.exact or step.restricted))

    def adapted(self, control: StepControl, point: Point, step: Step, verdict: Verdict) -> StepControl:
        return control.adapted(point, step, verdict)

    def estimated_multipliers(self, lineariser: Lineariser, point: Point) -> Point:
        """Least squares, by corrections until the residual is no longer the inner solves' error."""
        projector, tol = point.projector, point.tolerance.optimality
        if not point.multiplier_space.dimension:
            return point
        if point.is_estimated:  # Only a residual that cancellation has left needs a correction.
            point = replace(point, is_estimated=False)
            if point.optimality <= tol or point.optimality > 10 * CORRECTION * point.gradient_norm:
                return point
        elif projector.exact:
            zero = point.multiplier_space.zeros()
            point = replace(point, multipliers=zero, residual=point.gradient, optimality=point.gradient_norm or 1.0)
        # The violation sets the KKT error, and with it the next step's accuracy, unless the optimality is larger.
        violation = point.values.tested_violation * tol / point.tolerance.feasibility
        if not projector.bounds_condition:  # The step would only have to finish the solve.
            violation = 0.0
        enough = max(0.1 * tol, min(_OF_VIOLATION * violation, _LOOSEST_CORRECTION * point.optimality))
        for _ in range(_MOST_CORRECTIONS):
            before = point.optimality
            if before == 0:
                break
            rtol = point.options.inner_tol or min(max(enough / before, CORRECTION), 0.1)
            # A state solve would follow ω/d exactly, which is far from a bound's multiplier wherever d is off centre.
            residual = dual_residual(point) if projector.solves_for_state else point.residual
            point = with_multipliers(point, point.multipliers + projector.multipliers(residual, rtol))
            if point.optimality <= max(tol, violation) or point.optimality > 10 * rtol * before:
                break
        return point

    def search_budget(self, point: Point, is_suspect: bool) -> Budget:
        if not point.projector.exact:
            return ITERATIVE_SEARCH if is_suspect else share_of_solves(point)
        if is_suspect or has_cheap_products(point, self.simulates_products(point)):
            return WHOLE_SEARCH
        return share_of_simulations(point)

    def suspects_saddle(self, point: Point, least_curvature: float | None) -> bool:
        """If negative curvature has been seen, or none at all."""
        if least_curvature is None or least_curvature <= 0:
            return True
        if point.quasi_newton is not None and point.quasi_newton.has_seen_concavity:
            return True
        return point.hessian is not None and traits.has_negative_diagonal(point.hessian, point.space)

    def is_known_convex(self, point: Point) -> bool:
        hessian, space = point.hessian, point.space
        if not isinstance(hessian, StoredOperator):
            return False
        if traits.is_diagonally_dominant(hessian, space):
            return True
        least = point.negligible_curvature * space.diagonal()
        return not point.projector.exact and is_definite_mass(hessian.uncounted(), least, space, point.work)

    def curvature_error(self, point: Point) -> float:
        if not point.projector.exact:
            return ITERATIVE_ERROR
        return _ROUNDING if point.evaluator.has_hessian else _DIFFERENCED
