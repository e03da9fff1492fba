"""The facts about a problem that decide its solver. Each is found only if it is asked for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import scipy.sparse

from ..._caching import cached_property
from ..blocks.block import Block
from ..blocks.methods import SUITED_COST
from ..direct.forecast import Forecast, augmented_forecast, forecast
from ..kkt.multigrid import WIDEST_CONTROL
from ..operators import traits
from ..operators.base import BlockOperator, Operator, StoredOperator, blocks_of, named_blocks
from ..operators.patterns import is_dense, is_full
from ..operators.shared import DistributedMatrix, is_shared
from ..spaces.space import Space
from ..spaces.vectors import SparseMatrix
from .formulations import Formulations, grams
from .history import Hints

# Each control that multigrid leaves out costs GMRES about one step.
_MOST_WIDE_CONTROLS = 5
# A thin control, such as one on the boundary, has at least this many variables ...
_FEWEST_THIN = 100
# ... and acts on at most this share of the rows.
_THIN = 0.2
# An outer iteration takes about this many solves with the state block.
_SOLVES = 20


def _lasting(find: Callable[["Structure"], Any]) -> Any:
    """A fact that is found once for a solve, since patterns hardly change."""

    def fact(self: "Structure") -> Any:
        if find.__name__ not in self.known:
            self.known[find.__name__] = find(self)
        return self.known[find.__name__]

    return property(fact)


@dataclass(frozen=True, eq=False)
class Structure:
    """Under MPI all ranks get the same answers, and must ask in the same order."""

    jacobian: Operator
    hints: Hints
    multiplier_space: Space
    formulations: Formulations
    known: dict[str, Any]  # The lasting facts, for Jacobians in this form.

    @property
    def is_assembled(self) -> bool:
        return self.jacobian.is_assembled

    @property
    def shape(self) -> tuple[int, int]:
        return self.multiplier_space.dimension, (self.hints.metric or self.hints.space).dimension

    @_lasting
    def is_distributed(self) -> bool:
        """Whether another library holds the KKT matrix across ranks, bar any side constraints."""
        parts = [self._blocks.state, self._blocks.control] if self.has_state_block else [self.jacobian]
        if not all(map(is_shared, parts)) or (self.shape[0] and not isinstance(parts[0], DistributedMatrix)):
            return False
        return is_shared(self._curvature) and (self.shape[0] > 0 or isinstance(self._curvature, DistributedMatrix))

    @property
    def has_barrier(self) -> bool:
        return self.hints.bounded is not None

    @property
    def has_bounds(self) -> bool:
        """Beyond those that fix a variable."""
        return self.hints.has_logarithms

    @property
    def has_state_block(self) -> bool:
        return blocks_of(self.jacobian) is not None

    @cached_property
    def _blocks(self) -> BlockOperator:
        blocks = blocks_of(self.jacobian)
        assert blocks is not None
        return blocks

    @property
    def _state(self) -> Block:
        return self.formulations.block_solvers["state block"].examined(self._blocks.state, self._blocks.modes)

    @cached_property
    def _curvature(self) -> StoredOperator | None:
        hessian = self.hints.hessian()
        return hessian if isinstance(hessian, StoredOperator) else None

    @property
    def _hessian(self) -> Any:
        return self._curvature and self._curvature.matrix

    @_lasting
    def hessian_form(self) -> Literal["sparse", "dense"] | None:
        if self._hessian is None:
            return None
        return "sparse" if scipy.sparse.issparse(self._hessian) else "dense"

    @_lasting
    def has_full_jacobian(self) -> bool:
        first = next(iter(named_blocks(self.jacobian).values()))  # It spares assembling the whole.
        return bool(self.shape[0]) and is_full(first.matrix) and is_full(self.jacobian.assembled())

    @property
    def has_assembled_metrics(self) -> bool:
        return all(gram.matrix is not None for gram in grams(self.hints.space, self.multiplier_space))

    @property
    def suits_dense_factors(self) -> bool:
        return not grams(self.hints.space, self.multiplier_space) and is_dense(self.jacobian.assembled())

    @_lasting
    def jacobian_forecast(self) -> Forecast:
        return augmented_forecast(scipy.sparse.csr_array(self.jacobian.assembled()))

    @_lasting
    def kkt_forecast(self) -> Forecast:
        """Symmetric factors of the whole cost about what the state block's LU does, were that not triangular."""
        if not self.has_state_block or self._blocks.state.matrix.size <= self.shape[0]:
            return augmented_forecast(scipy.sparse.csr_array(self.jacobian.assembled()), self._hessian)
        state = self._state
        is_symmetric = state.stages is None and state.is_symmetric
        found = state.pattern.forecast if is_symmetric else forecast(abs(state.matrix) + abs(state.matrix.T))
        return replace(found, factorise=found.factorise * self._coupling(state))

    def _coupling(self, state: Block) -> float:
        """The factor by which coupled controls add to the cost: they widen separators, and join sources' states."""
        control, (m, k) = self._blocks.control, self._blocks.control.shape
        lengths = np.diff(self._hessian.indptr)[self._blocks.split.control]
        width = 1 + k / (2 * m) if k and np.median(lengths) > 1 else 1.0
        is_shared = state.stages is not None and state.stages.depth == 1 and control.matrix.size >= m > k
        return width**3 * (len(state.parts) ** 2 if is_shared else 1)

    @_lasting
    def has_costly_saddle_point(self) -> bool:
        """Whether solves with the state block would cost more than factors of the whole."""
        if self._blocks.preconditioner is not None or not self._blocks.shape[0] or self._state.is_small:
            return False
        saddles = [piece for piece in self._state.pieces if piece.kind == "saddle"]
        by_factors = sum(each.pattern.forecast.factorise + _SOLVES * each.pattern.forecast.solve for each in saddles)
        by_iterations = SUITED_COST["saddle"] * sum(each.matrix.nnz for each in saddles)
        return bool(saddles) and self.kkt_forecast.factorise < min(by_factors, by_iterations)

    @_lasting
    def is_elliptic(self) -> bool:
        """Whether multigrid on the KKT matrix applies."""
        hessian, space = self._curvature, self.hints.space
        assert hessian is not None
        if not self.shape[0]:
            return traits.is_elliptic(hessian, space)
        state = self._blocks.state if self.has_state_block else None
        if not isinstance(state, StoredOperator) or isinstance(state.matrix, np.ndarray):
            return False
        if isinstance(state, DistributedMatrix):
            is_scalar = state.offers("classical") and self._blocks.modes is None and not state.has_vector_nodes
        else:
            is_scalar = self._state.kind != "vector"
        wide = space.team.sum(float(np.sum(np.bincount(self._control.indices) > WIDEST_CONTROL)))
        if wide > _MOST_WIDE_CONTROLS or not is_scalar or not traits.is_elliptic(state, space):
            return False
        own = hessian.part(self._blocks.split.control, self._blocks.split.control)  # A diagonal stands in for it.
        return space.team.all(own.count <= own.shape[0]) or traits.is_mass_like(own, space)

    @property
    def _control(self) -> SparseMatrix:
        assert self._blocks.control.stored is not None
        return scipy.sparse.csr_array(self._blocks.control.stored.own)

    @_lasting
    def has_thin_control(self) -> bool:
        """With a diagonal Hessian. No matching would shorten Lanczos then."""
        control, hessian, team = self._control, self._curvature, self.multiplier_space.team
        rows, columns, entries = team.sums(np.array([*control.shape, control.nnz], np.float64))
        if hessian is None or columns < _FEWEST_THIN or entries > _THIN * rows:
            return False
        return self.is_stationary and team.all(hessian.count <= hessian.shape[0] and np.all(hessian.own.data >= 0))

    @_lasting
    def is_stationary(self) -> bool:
        """Whether the state block is no chain of time steps, which substitution solves at little cost."""
        return self.multiplier_space.team.ranks > 1 or self._state.stages is None or self._state.stages.depth == 1

    @property
    def has_bounded_state(self) -> bool:
        """With entries that another solver could use."""
        blocks, bounded = self._blocks, self.hints.bounded
        if bounded is None or self.hints.space.everywhere(~bounded[blocks.split.state]):
            return False
        return blocks.is_assembled or self.is_distributed

    @property
    def has_bounded_control(self) -> bool:
        bounded = self.hints.bounded
        return bounded is not None and not self.hints.space.everywhere(~bounded[self._blocks.split.control])

    @_lasting
    def states(self) -> int:
        return int(self.multiplier_space.team.sum(self._blocks.shape[0]))

    @cached_property
    def can_match(self) -> bool:
        """Whether each equation has a control of its own, and a diagonal stands for the Hessian."""
        return self.formulations.matcher.can_match(self._blocks, self.hints.hessian, self.hints.space)
