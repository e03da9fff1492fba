"""What a solve leaves for the solve of a related problem."""

from dataclasses import dataclass, replace

from ..._evaluation.evaluator import Evaluator
from ..._linalg.operators.base import Operator, named_blocks
from ..._linalg.plan.history import History
from ..._linalg.spaces.space import Space
from ..hessians.quasi_newton import Approximation
from ..points.lineariser import Lineariser
from .state import State


def _outline(evaluator: Evaluator, jacobian: Operator) -> tuple[object, ...]:
    """What two problems must share. Patterns and values may differ, as each cache tests those for itself."""
    forms = [(name, block.shape, type(block.matrix)) for name, block in named_blocks(jacobian).items()]
    bounds = evaluator.row_bounds
    return forms, (bounds.lower < bounds.upper).tobytes(), evaluator.box is None, evaluator.has_hessian


@dataclass(frozen=True, eq=False)
class SetUp:
    """Orders, factors, hierarchies, sparse copies and secants."""

    evaluator: Evaluator
    lineariser: Lineariser
    history: History
    quasi_newton: Approximation | None
    outline: tuple[object, ...]

    @classmethod
    def left_by(cls, state: State) -> "SetUp":
        """What has proved slow is remembered. What has failed gets another chance."""
        point, old = state.point, state.point.history
        history = History(slow=old.slow, recovered=old.recovered, is_indefinite=old.is_indefinite)
        return cls(
            point.evaluator,
            state.lineariser,
            history,
            point.quasi_newton,
            _outline(point.evaluator, point.true_jacobian),
        )

    def handed_to(
        self, fresh: Lineariser, evaluator: Evaluator, jacobian: Operator, rows: Space
    ) -> tuple[Lineariser, History]:
        """For a problem with this first Jacobian. If that is not like this one, it gets nothing."""
        old = self.lineariser
        is_alike = self.outline == _outline(evaluator, jacobian) and type(fresh) is type(old)
        if not evaluator.work.team.all(is_alike and evaluator.scaling.is_like(self.evaluator.scaling)):
            return fresh, History()
        evaluator.recovery = self.evaluator.recovery
        old.planner.turn_to_another_problem(rows)
        return replace(fresh, planner=old.planner, recycler=fresh.recycler and old.recycler), self.history

    def stand_in_for(self, fresh: Approximation | None) -> Approximation | None:
        old = self.quasi_newton
        if fresh is None or old is None or type(fresh) is not type(old):
            return fresh
        new = fresh.evaluator
        is_alike = new.space.size == old.evaluator.space.size and new.scaling.is_like(old.evaluator.scaling)
        return fresh.with_pairs_of(old) if new.work.team.all(is_alike) else fresh
