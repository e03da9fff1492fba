"""The choice among projectors at each point."""

import math

import scipy.sparse

from ..direct.forecast import augmented_forecast
from ..kkt.system import Curvatures
from ..operators.base import MatrixOperator, Operator, Split
from ..projectors.base import Projector
from ..projectors.kkt import KKTProjector
from ..projectors.state_control import StateControlProjector
from ..spaces.space import Space
from ..spaces.work import SolveFailure, Work
from .candidate import STATE_CONTROL_COST, Candidate, Hints, LinearSolver
from .kkt import DenseKKTFactorisation, KKTFactorisation, KKTMultigrid
from .orthogonal import Factors, Iterative, is_dense
from .state_block import find_split, is_stable, split_up
from .state_control import MATCHED, Matching, StateControl

# With fewer rows, an orthogonal projector is fast enough, and no state block is looked for.
_SEARCH_ROWS = 1500


class Projectors:
    """Builds the cheapest projector that has not failed lately."""

    def __init__(
        self, rows: Space, work: Work, choice: LinearSolver, *, guess: bool = True, dense_kkt: bool = False
    ) -> None:
        """`rows` is the multipliers' space. `guess` allows structure to be used that the user has not declared."""
        common, self._choice, self.dense_kkt = (rows, work, choice), choice, dense_kkt
        self.state_control = StateControl(*common)
        self._matching = Matching(*common, self.state_control, allowed=guess)
        self._dense = DenseKKTFactorisation(*common, allowed=dense_kkt and choice != "iterative")
        whole = [self._dense, KKTFactorisation(*common, allowed=guess), KKTMultigrid(*common, allowed=guess)]
        self._kkt = {each.name: each for each in whole}
        candidates: list[Candidate] = [self._matching, self.state_control, *whole, Factors(*common)]
        if "only" in X: candidates=[c for c in candidates if X["only"] in type(c).__name__]
        candidates.sort(key=lambda each: each.least_cost)
        allowed = [each for each in candidates if choice == "auto" or each.is_direct == (choice == "direct")]
        self._candidates = [*allowed, Iterative(*common)]  # The last always applies.
        self._general = [each for each in self._candidates if each.is_direct] + self._candidates[-1:]
        self._may_search = guess and choice != "direct"
        self._found: Split | None = None
        self._failures = 0
        self._pause = 0  # Jacobians to go before the state block is tried again.
        self._failed: str | None = None  # The name of the latest projector to fail.
        self.explanation = ""  # Of the latest choice.

    def _cheapest(self, candidates: list[Candidate], jacobian: Operator, hints: Hints) -> Projector:
        best, least = candidates[-1], math.inf
        for candidate in candidates:
            if candidate.least_cost < least and (cost := candidate.cost(jacobian, hints)) < least:
                best, least = candidate, cost
        try:
            projector = best.build(jacobian, hints)
        except SolveFailure:
            if best is candidates[-1]:
                raise
            return self._cheapest([each for each in candidates if each is not best], jacobian, hints)
        path = "direct" if best.is_direct else "iterative"
        reason = f"linear_solver is {path!r}" if path == self._choice else best.reason
        if self._failed not in (None, projector.name):
            reason = f"the {self._failed} path has failed"
        self.explanation = f"{projector.name} ({path}), as {reason}"
        return projector

    def build(self, jacobian: Operator, hints: Hints) -> Projector:
        if self._choice == "direct" and not jacobian.is_assembled:
            raise ValueError("linear_solver is 'direct' for a jacobian given by products; expected a matrix")
        self._pause = max(self._pause - 1, 0)
        if self._pause:
            return self._cheapest(self._general, jacobian, hints)
        return self._cheapest(self._candidates, self._in_blocks(jacobian, hints), hints)

    def takes_dense_kkt(self, jacobian: Operator, hints: Hints) -> bool:
        return self._dense.cost(jacobian, hints) < math.inf

    def completed(self, projector: Projector, hessian: Operator, space: Space, scales: Curvatures) -> KKTProjector:
        """A projector that holds the Hessian, now that it is known. `space` has the metric M."""
        return self._kkt[projector.name].completed(projector, hessian, space, scales)

    def tuned(self, projector: Projector, hessian: Operator, hints: Hints) -> Projector:
        """The projector again, or one that is matched to this Hessian if that has changed much."""
        return self._matching.tuned(projector, hessian, hints)

    def observe(self, projector: Projector, lanczos_steps: int) -> None:
        """Take note of how long a Lanczos run was."""
        self._matching.observe(projector, lanczos_steps)

    def demote(self, failed: Projector, hints: Hints) -> Projector | None:
        """A sturdier projector for the same Jacobian, if there is one."""
        if failed.holds_hessian or isinstance(failed, MATCHED):
            self._kkt.get(failed.name, self._matching).withdraw()
            candidates = self._candidates
        elif isinstance(failed, StateControlProjector):
            self._failures += 1
            self._pause = 4 ** (self._failures - 1)  # A block may be singular at one point only.
            candidates = self._general
        else:
            return None
        self._failed = failed.name
        return self._cheapest(candidates, failed.jacobian, hints)

    def _in_blocks(self, jacobian: Operator, hints: Hints) -> Operator:
        """A plain sparse Jacobian as state and control, if it has such blocks. The search is made once."""
        if not (isinstance(jacobian, MatrixOperator) and scipy.sparse.issparse(matrix := jacobian.matrix)):
            return jacobian
        if self._may_search and jacobian.shape[0] >= _SEARCH_ROWS and not is_dense(matrix):
            split = find_split(matrix, hints.space)
            if split and augmented_forecast(matrix).factorise > STATE_CONTROL_COST * matrix.nnz:
                blocks = split_up(jacobian, split, None)
                matched = self._matching.cost(blocks, hints) < math.inf
                if matched or is_stable(self.state_control.build(blocks, hints), hints.space):
                    self._found, self._may_search = split, False
                    return blocks
        self._may_search = False
        return jacobian if self._found is None else split_up(jacobian, self._found, self._matching.control_block)
