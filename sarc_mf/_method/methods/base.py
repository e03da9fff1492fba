"""What the loop and the gate ask of a kind of step."""

from abc import ABC, abstractmethod

from ..._linalg.operators.base import Operator
from ..._linalg.spaces.vectors import Vector
from ..acceptance.funnel import MeritFunction
from ..acceptance.step_control import StepControl
from ..points.lineariser import Lineariser
from ..points.point import Point, Step, Verdict
from ..states.state import State
from ..subproblems import Budget, Subproblems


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
