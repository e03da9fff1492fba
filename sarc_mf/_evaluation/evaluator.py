"""The user's problem as the method sees it: in the method's units, with a Hessian and with error bars."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from .._caching import cached_property
from .._data.box import INFINITY, Box, Infinity
from .._data.records import UNSCALED, Factors, Scaling, Summary, Tolerance, Values, is_one, over, scaled_box, times
from .._linalg.device import is_array
from .._linalg.operators.base import (
    BlockOperator,
    BorderedOperator,
    MatrixOperator,
    Operator,
    StoredOperator,
    blocks_of,
    named_blocks,
    scaled_difference,
)
from .._linalg.recovery import Recoverer
from .._linalg.space import Space, SparseMatrix, Vector, zeros_like
from .._linalg.team import NonFinite, Work
from .blocks import Blocks
from .differences import FEW_VARIABLES, difference_operator, second_differences
from .functions import Functions
from .uncertainty import Uncertainty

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


def _part(factors: Factors, index: Any) -> Factors:
    return factors[index] if is_array(factors) else factors


class Scaler:
    """Scales the rows and columns of operators. What was one object before is one object afterwards."""

    def __init__(self) -> None:
        self._operators: dict[str, tuple[Operator, Operator]] = {}
        self._matrices: dict[str, tuple[StoredOperator, StoredOperator]] = {}

    def __call__(self, name: str, operator: Operator, left: Factors, right: Factors) -> Operator:
        if is_one(left) and is_one(right):
            return operator
        if (latest := self._operators.get(name)) is None or latest[0] is not operator:
            self._operators[name] = latest = operator, self._scaled(name, operator, left, right)
        return latest[1]

    def _scaled(self, name: str, operator: Operator, left: Factors, right: Factors) -> Operator:
        if isinstance(operator, BorderedOperator):
            own, side_rows = (_part(left, each) for each in (operator.rows.state, operator.rows.control))
            blocks = self(f"{name} blocks", operator.blocks, own, right)
            assert isinstance(blocks, BlockOperator)
            further = self(f"{name} further", operator.side_rows, side_rows, right)
            return BorderedOperator(blocks, further, operator.rows)
        if isinstance(operator, BlockOperator):
            y, u = (_part(right, each) for each in (operator.split.state, operator.split.control))
            state, control = self("state", operator.state, left, y), self("control", operator.control, left, u)
            given = operator.preconditioner
            inverse = None if given is None else self("inverse", given, 1 / y, 1 / left)
            return BlockOperator(state, control, operator.split, inverse, operator.modes)  # The state has one unit.
        if not isinstance(operator, StoredOperator):
            return operator.scaled(left, right)
        if (latest := self._matrices.get(name)) is None or not operator.has_entries_of(latest[0]):
            self._matrices[name] = latest = operator, operator.scaled(left, right)
        return latest[1].counted_by(operator.tally)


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
        may_recover = self._most_entries and min(given.shape) and (is_large or pattern is not None)
        if given.has_entries or not may_recover:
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


class Evaluator:
    """It is an `NLP`."""

    def __init__(
        self,
        functions: Functions,
        recovery_memory: float = 0.0,
        scaling: Scaling = UNSCALED,
        uncertainty: Uncertainty | None = None,
        infinity: Infinity = INFINITY,
    ) -> None:
        """`recovery_memory` is the bytes that sparse matrices of operators may take."""
        self.functions, self.scaling, self.uncertainty = functions, scaling, uncertainty or Uncertainty(functions)
        self.problem, self.work, self.space = functions.problem, functions.work, functions.space
        self.has_hessian = self.problem.hessian is not None
        self.has_hessian_preconditioner = self.problem.hessian_preconditioner is not None
        box, units = functions.box, scaling.variables
        self.box = None if box is None else scaled_box(box.opened(infinity, units), units)
        self.recovery_memory = 0.0 if self.work.team.distributed else recovery_memory
        self._infinity, self._is_unscaled, self._scaler = infinity, scaling.is_identity, Scaler()

    # These three are known once the constraints have been evaluated.

    @cached_property
    def multiplier_space(self) -> Space:
        return self.functions.multiplier_space

    @cached_property
    def recovery(self) -> Recovery:
        return Recovery(self.work, self.recovery_memory, *self.functions.patterns)

    @cached_property
    def row_bounds(self) -> Box:
        return scaled_box(self.functions.row_bounds.opened(self._infinity, self.scaling.rows), self.scaling.rows)

    @cached_property
    def blocks(self) -> Blocks:
        """The variables that have the same length."""
        exponents = self.space.zeros(np.intp) + np.frexp(self.scaling.lengths)[1]
        return Blocks.of(exponents - int(self.space.least(exponents)), self.space.team)

    def scaled_by(self, scaling: Scaling, infinity: Infinity = INFINITY) -> "Evaluator":
        """The same functions, with all that has been learned of them."""
        self.uncertainty.use_lengths(scaling.lengths)
        return Evaluator(self.functions, self.recovery_memory, scaling, self.uncertainty, infinity)

    def users_x(self, x: Vector) -> Vector:
        return times(x, self.scaling.variables)

    def users_multipliers(self, multipliers: Vector) -> Vector:
        return times(multipliers, self.scaling.multipliers)

    def _scaled(self, name: str, operator: Operator, left: Factors, right: Factors) -> Operator:
        return self._scaler(name, operator, left, right)

    def objective(self, x: Vector) -> float:
        return self.functions.objective(self.users_x(x)) / self.scaling.objective

    def constraints(self, x: Vector) -> Vector:
        return over(self.functions.constraints(self.users_x(x)), self.scaling.rows)

    def values(self, x: Vector) -> Values:
        if not self.space.is_finite(x):
            raise NonFinite("the step")
        f, c = self.objective(x), self.constraints(x)
        noise = self.uncertainty.of_objective(f * self.scaling.objective) / self.scaling.objective
        return Values(x, f, c, self.multiplier_space.dual_norm(c), noise)

    def gradient(self, x: Vector) -> Vector:
        gradient = self.functions.gradient(self.users_x(x))
        self.uncertainty.notice(gradient)
        return over(gradient, self.scaling.gradient)

    def jacobian(self, x: Vector) -> Operator:
        jacobian = self.functions.jacobian(self.users_x(x))
        return self._scaled("jacobian", jacobian, 1 / self.scaling.rows, self.scaling.variables)

    def recovered(self, x: Vector, jacobian: Operator) -> Operator:
        return self.recovery.jacobian(jacobian)

    @property
    def has_cheap_differences(self) -> bool:
        """Whether a Hessian by differences of values costs no more than a few gradients."""
        return bool(self.uncertainty.parts) and self.space.size <= FEW_VARIABLES

    @property
    def has_hessian_matrix(self) -> bool:
        """Whether the latest Hessian that the user has given was assembled."""
        return self.functions.has_hessian_matrix

    def given_hessian(self, x: Vector, multipliers: Vector) -> Operator:
        hessian = self.functions.hessian(self.users_x(x), self.users_multipliers(multipliers))
        return self._scaled("hessian", hessian, 1 / self.scaling.gradient, self.scaling.variables)

    def _differenced_hessian(self, x: Vector, multipliers: Vector, with_objective: bool) -> Operator:
        """Of f − λᵀc, or of −λᵀc. Each term is differenced from the highest derivative that the user gives."""
        functions, scaling, tally = self.functions, self.scaling, self.functions.tally("hessian_products")
        own, weights, terms = self.users_x(x), self.users_multipliers(multipliers), []
        for rows, part in self.uncertainty.parts:
            if with_objective if rows is None else weights[rows].any():
                term = second_differences(part, own, np.ones(1) if rows is None else -weights[rows])
                terms.append(self._scaled("differenced", term, 1 / scaling.gradient, scaling.variables))
        if functions.gives("jacobian") or (with_objective and functions.gives("gradient")):

            def slope(z: Vector, is_nearby: bool = True) -> Vector:
                return functions.given_slope(self.users_x(z), weights, with_objective, is_nearby) / scaling.gradient

            noise = self.uncertainty.relative_noise
            terms.append(difference_operator(slope, x, slope(x, False), self.space, self.box, noise))
        return _summed(terms, x.size, tally)

    def hessian(self, x: Vector, multipliers: Vector) -> Operator:
        if self.has_hessian:
            return self.recovery.hessian(self.given_hessian(x, multipliers))
        return self._differenced_hessian(x, multipliers, True)

    def residual_form(self, x: Vector) -> str | None:
        """That of a sum of squares' Jacobian; None for any other objective."""
        residuals = self.functions.residuals
        return None if residuals is None else residuals.form(self.users_x(x))

    def gauss_newton(self, x: Vector, multipliers: Vector) -> Operator:
        """JᴴJ + R for a sum of squares, with any curvature of the constraints by differences."""
        assert self.functions.residuals is not None
        own = self.functions.residuals.gauss_newton(self.users_x(x))
        own = self._scaled("gauss_newton", own, 1 / self.scaling.gradient, self.scaling.variables)
        if not self.multiplier_space.plain_norm(multipliers):
            return own
        curvature = self._differenced_hessian(x, multipliers, False)
        if own.is_assembled and not curvature.apply(self.space.random(0)).any():
            return own
        return _summed([own, curvature], x.size, lambda: None)

    def regulariser(self) -> Any:
        """That of a sum of squares, as a diagonal or a sparse matrix, if it has one."""
        residuals = self.functions.residuals
        given = None if residuals is None else residuals.regulariser(self.space.size)
        if given is None or self.space.everywhere((given if given.ndim == 1 else given.diagonal()) == 0):
            return None
        factors = self.scaling.variables / self.scaling.gradient
        if given.ndim == 1 or self.space.team.distributed:
            return factors * (given if given.ndim == 1 else given.diagonal())
        return MatrixOperator(given).scaled(1 / self.scaling.gradient, self.scaling.variables).matrix

    def constraint_hessian(self, x: Vector, weights: Vector, amplification: float) -> Operator:
        if not self.has_hessian:
            return self._differenced_hessian(x, -weights, False)
        without = self.hessian(x, np.zeros_like(weights))
        return scaled_difference(self.hessian(x, -amplification * weights), without, 1 / amplification)

    def constraint_noise(self) -> float:
        """The violation that measured noise would cause."""
        noise = self.uncertainty.of_constraints()
        return 0.0 if noise is None else self.multiplier_space.dual_norm(noise / self.scaling.rows)

    def slope_noise(self, x: Vector) -> float:
        """The optimality that noise in the given derivatives would cause."""
        noise = self.uncertainty.of_given_slope(lambda: self.functions.gradient(self.users_x(x)))
        return 0.0 if noise is None else self.space.dual_norm(noise / self.scaling.gradient)

    def error_bars(self, x: Vector, multipliers: Vector) -> Vector | None:
        """The errors that differences leave in each entry of g − Jᵀλ."""
        bars = self.uncertainty.error_bars(self.users_x(x), self.users_multipliers(multipliers))
        return bars if bars is None or self._is_unscaled else bars / self.scaling.gradient

    def summarise(
        self, values: Values, multipliers: Vector, residual: Vector, tolerance: Tolerance
    ) -> tuple[float, Summary]:
        norm, bars, reported = self.space.dual_norm, self.error_bars(values.x, multipliers), None
        bar = 0.0 if bars is None else norm(bars)
        if not self._is_unscaled:
            own = norm(residual * self.scaling.gradient) + (0.0 if bars is None else norm(bars * self.scaling.gradient))
            reported = self.multiplier_space.dual_norm(values.c * self.scaling.rows), own
        optimality = norm(residual) + bar
        return optimality, Summary(values.x, values.f, values.violation, multipliers, optimality, None, bar, reported)

    def slope(self, x: Vector, residual: Vector) -> Vector:
        return residual

    def underlying(self, values: Values) -> Values:
        return values

    @property
    def evaluator(self) -> "Evaluator":
        return self

    def jacobian_preconditioner(self, x: Vector) -> Operator | None:
        inverse, factors = self.functions.jacobian_preconditioner(self.users_x(x)), self.scaling.rows
        return None if inverse is None else self._scaled("jacobian_preconditioner", inverse, factors, factors)

    def hessian_preconditioner(self, x: Vector, multipliers: Vector) -> Operator | None:
        """Only its shape matters, which one unit for all variables leaves alone."""
        inverse = self.functions.hessian_preconditioner(self.users_x(x), self.users_multipliers(multipliers))
        if inverse is None or not is_array(units := self.scaling.variables):
            return inverse
        factors = 1 / units[units.size - inverse.shape[0] :]
        return self._scaled("hessian_preconditioner", inverse, factors, factors)


def _summed(terms: list[Operator], size: int, tally: Callable[[], None]) -> Operator:
    if size <= FEW_VARIABLES and all(term.matrix is not None for term in terms) and terms:
        return MatrixOperator(sum(term.matrix for term in terms), tally)

    def product(vector: Vector) -> Vector:
        tally()
        return sum((term.apply(vector) for term in terms), zeros_like(vector))

    return Operator((size, size), product, product)


class NLP(Protocol):
    """The `Evaluator` itself, or a layer's reformulation of it. A NaN or infinity raises `NonFinite`."""

    space: Space
    box: Box | None  # The bounds that x stays inside.

    @property
    def multiplier_space(self) -> Space: ...

    @property
    def evaluator(self) -> Evaluator:
        """The user's own problem."""

    def values(self, x: Vector) -> Values: ...

    def constraints(self, x: Vector) -> Vector:
        """At x itself, which `values` may move."""

    def gradient(self, x: Vector) -> Vector: ...

    def jacobian(self, x: Vector) -> Operator:
        """By the user's own products."""

    def recovered(self, x: Vector, jacobian: Operator) -> Operator:
        """The Jacobian at x, with recovered matrices in place of the operators that have them."""

    def hessian(self, x: Vector, multipliers: Vector) -> Operator:
        """The Hessian of the Lagrangian."""

    def constraint_hessian(self, x: Vector, weights: Vector, amplification: float) -> Operator:
        """The Hessian of weights·c. Multiplying the weights by `amplification` makes f's part small beside it."""

    def summarise(
        self, values: Values, multipliers: Vector, residual: Vector, tolerance: Tolerance
    ) -> tuple[float, Summary]:
        """The optimality that the stopping test takes, and the point in the user's terms. `residual` is g − Jᵀλ."""

    def slope(self, x: Vector, residual: Vector) -> Vector:
        """That residual without the terms that a layer has added."""

    def underlying(self, values: Values) -> Values:
        """The evaluator's values at this point."""
