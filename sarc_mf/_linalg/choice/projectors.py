"""The choice among projectors at each point."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import scipy.sparse

from ..kkt.system import Curvatures
from ..operators.base import BlockOperator, BorderedOperator, Operator, RepeatedOperator, blocks_of
from ..operators.repeats import Repeats
from ..projectors.base import LongRun, Projector
from ..projectors.kkt import KKTProjector
from ..projectors.state_control import StateControlProjector
from ..spaces.space import Space
from ..spaces.work import SolveFailure, Work
from .candidate import Candidate, Hints, LinearSolver
from .kkt import DenseKKTFactorisation, KKTFactorisation, KKTMultigrid
from .orthogonal import Factors, Iterative
from .review import SUSPECT_RUN, Review
from .state_block import FEWEST_WITH_FURTHER, Layout, is_stable, split_up, without_repeats, worthwhile_layout
from .state_control import MATCHED, Matching, StateControl

# Factors that would fill cost at least as much as this many Krylov iterations.
_PATIENCE = 3000


def _ignores_state(jacobian: Operator, hints: Hints) -> bool:
    """Constraints can then hold such an objective back only where the state block is singular, as at a fold."""
    if hints.gradient is None or not isinstance(jacobian, BlockOperator) or not jacobian.is_assembled:
        return False
    return not hints.gradient[jacobian.split.state].any() and bool(hints.gradient.any())


class Projectors:
    """Builds the cheapest projector that has not failed lately."""

    def __init__(self, rows: Space, work: Work, choice: LinearSolver, *, guess: bool = True) -> None:
        """`rows` is the multipliers' space. `guess` allows structure to be used that the user has not declared."""
        common, self._choice = (rows, work, choice), choice
        self._work = work
        self.state_control = plain = StateControl(*common, guess)
        self._matching = Matching(*common, plain, allowed=guess)
        dense = DenseKKTFactorisation(*common, allowed=guess and choice != "iterative")
        factors = KKTFactorisation(*common, plain, allowed=guess and choice != "iterative")
        whole = [dense, factors, KKTMultigrid(*common, plain, allowed=guess)]
        self._kkt = {each.name: each for each in whole}
        candidates: list[Candidate] = [self._matching, plain, *whole, Factors(*common)]
        candidates.sort(key=lambda each: each.least_cost)
        allowed = [each for each in candidates if choice == "auto" or each.is_direct == (choice == "direct")]
        self._candidates = [*allowed, Iterative(*common)]  # The last always applies.
        self._general = [each for each in self._candidates if each.is_direct] + self._candidates[-1:]
        self._may_search = guess and choice != "direct"
        self._found: Layout | None = None
        self._repeats: Repeats | None = None
        self._distinct: tuple[object, Operator] | None = None  # The latest matrix, and its distinct rows.
        self._split: tuple[object, Operator] | None = None  # The latest plain matrix, and its blocks.
        self._copies: tuple[str, ...] = ()  # Those that the forecasts were made with.
        self._failures = 0
        self._blind_points = 0  # In a row, at which the gradient has had no entry for the state.
        self._pause = 0  # Jacobians to go before the state block is tried again.
        self.review = Review(plain, self._matching, factors if factors in allowed else None, dense)
        self._guess, self._is_reconsidered = guess, False
        self._cause: str | None = None  # Of the latest change of mind.
        self.explanation = ""  # Of the latest choice.

    def _best(self, candidates: list[Candidate], jacobian: Operator, hints: Hints) -> Candidate:
        best, least = candidates[-1], math.inf
        for candidate in candidates:
            if candidate.least_cost < least and (cost := candidate.cost(jacobian, hints)) < least:
                best, least = candidate, cost
        return best

    def _cheapest(self, candidates: list[Candidate], jacobian: Operator, hints: Hints) -> Projector:
        best = self._best(candidates, jacobian, hints)
        try:
            projector = best.build(jacobian, replace(hints, slow=functools.partial(self._note_slow, hints)))
        except SolveFailure:
            if best is candidates[-1]:
                raise
            return self._cheapest([each for each in candidates if each is not best], jacobian, hints)
        path = "direct" if best.is_direct else "iterative"
        reason = f"linear_solver is {path!r}" if path == self._choice else best.reason
        self.explanation = f"{projector.name} ({path}), as {self._cause or reason}"
        if hints.copies:
            self.explanation += "; operators have been copied into sparse matrices"
        return projector

    def build(self, jacobian: Operator, hints: Hints) -> Projector:
        if self._choice == "direct" and not jacobian.is_assembled:
            raise ValueError("linear_solver is 'direct' for a jacobian given by products; expected a matrix")
        if hints.copies != self._copies:
            self._copies = hints.copies
            self.state_control.forget()
            for each in self._kkt.values():
                each.forget()
        if self._pause == 1:
            self._cause = None
        self._pause = max(self._pause - 1, 0)
        if self._pause:
            return self._cheapest(self._general, jacobian, hints)
        jacobian = self._in_blocks(jacobian, hints)
        self._blind_points = self._blind_points + 1 if _ignores_state(jacobian, hints) else 0
        if self._blind_points > 1 and self._choice != "iterative":
            self._cause = "the objective does not depend on the state"
            return self._cheapest(self._general, jacobian, hints)
        self.review.begin()
        return self._cheapest(self._candidates, jacobian, hints)

    def completed(self, projector: Projector, hessian: Operator, hints: Hints, scales: Curvatures) -> KKTProjector:
        """A projector that holds the Hessian, now that it is known."""
        return self._kkt[projector.name].completed(projector, hessian, hints, scales)

    def tuned(self, projector: Projector, hessian: Operator, hints: Hints) -> Projector:
        """The projector again, or one whose norm follows this Hessian."""
        if isinstance(projector.core, MATCHED):
            return self._matching.tuned(projector, hessian, hints)
        if isinstance(projector.core, StateControlProjector):
            return self.state_control.tuned(projector, hessian, hints)
        return projector

    def reconsider(self, projector: Projector, hints: Hints, run: LongRun) -> None:
        """Raise `SolveFailure` if the run had better be given up. `demote` then makes the choice anew."""
        if self._guess and (cause := self.review.objection(projector, hints, run)):
            self._cause, self._is_reconsidered = cause, True
            raise SolveFailure(cause)
        if run.steps >= SUSPECT_RUN:
            self._note_slow(hints)

    def _note_slow(self, hints: Hints) -> None:
        """A Krylov iteration is slow. That calls for any factors that have been waiting, or else for sparse copies."""
        is_due = self._work.counts.krylov_iterations > _PATIENCE
        if is_due and any(each.is_waiting for each in self._candidates):
            for each in self._candidates:
                each.may_wait = each.is_waiting = False
            self._kkt[KKTFactorisation.name].forget()
            self._cause, self._is_reconsidered = "iterations without factors were slow", True
            raise SolveFailure(self._cause)
        hints.slow()

    def demote(self, failed: Projector, hints: Hints) -> Projector | None:
        """A sturdier projector for the same Jacobian, if there is one."""
        if self._is_reconsidered:
            self._is_reconsidered = False
            return self._cheapest(self._candidates, failed.jacobian, hints)
        if failed.holds_hessian or isinstance(failed.core, MATCHED):
            self._kkt.get(failed.name, self._matching).withdraw()
            candidates = self._candidates
        elif isinstance(failed.core, StateControlProjector):
            self._failures += 1
            self._pause = 4 ** (self._failures - 1)  # A block may be singular at one point only.
            candidates = self._general
        else:
            return None
        self._cause = f"the {failed.name} path has failed"
        return self._cheapest(candidates, failed.jacobian, hints)

    def _in_blocks(self, jacobian: Operator, hints: Hints) -> Operator:
        """A Jacobian as state and control, if it has such blocks once its repeated rows are set aside."""
        has_rows = scipy.sparse.issparse(jacobian.matrix) or isinstance(jacobian, BorderedOperator)
        if not (has_rows and jacobian.is_assembled and jacobian.shape[0] >= FEWEST_WITH_FURTHER):
            return self._split_up(jacobian, hints, lambda distinct: distinct)
        if self._repeats is not None and not self._repeats.hold_for(jacobian.apply, jacobian.shape[1]):
            self._repeats, self._found, self._may_search = None, None, True
        elif self._may_search:
            self._repeats = Repeats.of(jacobian.apply, jacobian.shape[1])
        if (repeats := self._repeats) is None:
            self._may_search &= jacobian.matrix is not None
            return self._split_up(jacobian, hints, lambda distinct: distinct)
        if self._distinct is None or jacobian.matrix is None or self._distinct[0] is not jacobian.matrix:
            self._distinct = jacobian.matrix, without_repeats(jacobian, repeats)
        split = self._split_up(self._distinct[1], hints, lambda part: RepeatedOperator(jacobian, part, repeats))
        self._may_search = False
        if blocks_of(split) is None:  # Factors need no help with them.
            self._repeats = self._distinct = None
            return jacobian
        return split

    def _split_up(self, jacobian: Operator, hints: Hints, whole: Callable[[Operator], Operator]) -> Operator:
        """A plain sparse Jacobian is searched for blocks once. `whole` puts back any repeated rows."""
        if not scipy.sparse.issparse(matrix := jacobian.near):
            return whole(jacobian)
        if self._may_search and (layout := worthwhile_layout(matrix, hints.space)):
            split = split_up(jacobian, layout, None)
            best, blocks = self._best(self._candidates, whole(split), hints), blocks_of(split)
            assert blocks is not None
            is_trivial = blocks.state.near.nnz == blocks.shape[0]  # Such as rows that only restate bounds.
            if best is self._matching or (
                not (best.is_direct or is_trivial) and is_stable(self.state_control.plain(blocks, hints), hints.space)
            ):
                self._found, self._split = layout, (matrix, split)
            else:
                for each in self._kkt.values():
                    each.forget()
        self._may_search = False
        if self._found is None:
            return whole(jacobian)
        if self._split is None or self._split[0] is not matrix or jacobian.matrix is None:
            self._split = matrix, split_up(jacobian, self._found, self._matching.control_block)
        return whole(self._split[1])
