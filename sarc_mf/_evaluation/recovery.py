"""Which of the user's operators get sparse copies, and when."""

import math

from .._linalg.operators.base import BlockOperator, BorderedOperator, Operator, blocks_of, named_blocks
from .._linalg.recovery.recoverer import Recoverer
from .._linalg.spaces.vectors import SparseMatrix
from .._linalg.spaces.work import Work

# What an entry of a copy is taken to need, with its colouring and while it is searched for or refreshed.
BYTES_PER_ENTRY = 64
# With fewer variables, a search would cost as much as reading the operator whole.
_FEWEST_VARIABLES = 100
# So it would with at most this many rows.
_FEW_ROWS = 40
_HESSIAN = "hessian"
_WHOLE_JACOBIAN = ""
# These are copied after so many products, though no single run was long.
_MANY_PRODUCTS = {_HESSIAN: 100, _WHOLE_JACOBIAN: 600}


def _block_pattern(pattern: SparseMatrix, name: str, states: int) -> SparseMatrix:
    own, rest, every = slice(states), slice(states, None), slice(None)
    places = {"state block": (own, own), "control block": (own, rest), "further rows": (rest, every)}
    return pattern if pattern is None or name not in places else pattern[places[name]]


class Recovery:
    """Nothing is copied until an iteration has proved slow, unless its pattern is given."""

    def __init__(self, work: Work, memory: float, jacobian: SparseMatrix = None, hessian: SparseMatrix = None) -> None:
        """`memory` is in bytes, for all copies together. The other two are the user's patterns."""
        self._work, self._most_entries = work, memory / BYTES_PER_ENTRY
        self._jacobian_pattern, self._hessian_pattern = jacobian, hessian
        self._recoverers: dict[str, Recoverer] = {}
        self._latest: dict[str, tuple[Operator, Operator]] = {}  # An operator, and what stands for it.
        self._is_wanted, self._resumed = False, frozenset[str]()

    @property
    def active(self) -> frozenset[str]:
        """The names of the operators that have a copy."""
        return frozenset(name for name, recoverer in self._recoverers.items() if recoverer.is_active)

    def resume(self, names: frozenset[str]) -> None:
        """These had copies when a checkpoint was written, and get them again at once."""
        self._resumed = names

    def request(self) -> frozenset[str]:
        """An iteration is slow. Copy what can be copied at the latest point, and return `active`."""
        self._is_wanted = True
        for name, (given, stand_in) in self._latest.items():
            if stand_in is given:
                self._copy(name, given)
        return self.active

    def _copy(self, name: str, given: Operator) -> Operator:
        recoverer, counts, stand_in = self._recoverers[name], self._work.counts, given
        spent = counts.hessian_products if name == _HESSIAN else counts.jacobian_products
        is_wanted = self._is_wanted or name in self._resumed or spent >= _MANY_PRODUCTS.get(name, math.inf)
        if recoverer.is_active or (is_wanted and recoverer.is_due(given, spent)):
            others = sum(each.entries for each in self._recoverers.values() if each is not recoverer)
            stand_in = recoverer.copy(given, self._most_entries - others)
        self._latest[name] = given, stand_in
        return stand_in

    def _stand_in(self, name: str, given: Operator, is_large: bool, pattern: SparseMatrix, states: int = 0) -> Operator:
        if given.matrix is not None or not (
            self._most_entries and min(given.shape) and (is_large or pattern is not None)
        ):
            return given
        if name not in self._recoverers:
            self._recoverers[name] = Recoverer(self._work, name == _HESSIAN, _block_pattern(pattern, name, states))
        latest = self._latest.get(name)
        return latest[1] if latest and latest[0] is given else self._copy(name, given)

    def hessian(self, given: Operator) -> Operator:
        return self._stand_in(_HESSIAN, given, given.shape[0] >= _FEWEST_VARIABLES, self._hessian_pattern)

    def jacobian(self, given: Operator) -> Operator:
        """Block by block, if it has blocks."""
        (m, n), blocks, parts = given.shape, blocks_of(given), named_blocks(given)
        arguments = n >= _FEWEST_VARIABLES and m > _FEW_ROWS, self._jacobian_pattern, blocks.shape[0] if blocks else 0
        stand_ins = [self._stand_in(name, part, *arguments) for name, part in parts.items()]
        if blocks is None:
            return stand_ins[0]
        if stand_ins == list(parts.values()):
            return given
        blocks = BlockOperator(stand_ins[0], stand_ins[1], blocks.split, blocks.preconditioner, blocks.modes)
        return BorderedOperator(blocks, stand_ins[2], given.rows) if isinstance(given, BorderedOperator) else blocks
