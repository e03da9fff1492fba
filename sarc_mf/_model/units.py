"""The units in which the method sees x, c and f. They are powers of two, so a change of units rounds nothing."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse

from .._linalg.operators.base import BlockOperator, BorderedOperator, Inverses, MatrixOperator, Operator
from .._linalg.operators.patterns import rows_of
from .._linalg.spaces.vectors import Index, Vector
from .box import Box
from .model import Summary
from .saved import Record, Saved

Factors = Vector | float  # One for each entry, or one for all.


@dataclass(frozen=True, eq=False)
class Units:
    variables: Factors = 1.0
    rows: Factors = 1.0
    lengths: Factors = 1.0  # The size that each variable has, even where it is zero, in the user's units.
    objective: float = 1.0

    @property
    def gradient(self) -> Factors:
        return self.objective / self.variables

    @property
    def multipliers(self) -> Factors:
        return self.objective / self.rows

    def is_like(self, other: "Units") -> bool:
        return all(np.all(vars(self)[name] == vars(other)[name]) for name in ("variables", "rows", "objective"))

    @property
    def is_plain(self) -> bool:
        return type(self.variables) is type(self.rows) is float and self.variables == self.rows == self.objective == 1

    def reported(self, summary: Summary) -> Summary:
        """In the user's units."""
        if summary.reported is not None:
            summary = replace(summary, violation=summary.reported[0], optimality=summary.reported[1], reported=None)
        if self.is_plain:
            return summary
        x, multipliers, z = (
            summary.x * self.variables,
            summary.multipliers * self.multipliers,
            summary.bound_multipliers,
        )
        z = z if z is None else z * self.gradient
        return replace(summary, x=x, f=summary.f * self.objective, multipliers=multipliers, bound_multipliers=z)

    def save(self) -> Record:
        return {f"unit_{name}": value for name, value in vars(self).items() if np.ndim(value) or value != 1}

    @classmethod
    def load(cls, saved: Saved, variables: int, rows: int | range) -> Self:
        def factors(name: str, size: int | range) -> Any:
            if saved.has_array(name):
                return saved.array(name, size, least=1e-300)
            return saved.number(name, least=1e-300) if name in saved else 1.0

        sizes = {"variables": variables, "rows": rows, "lengths": variables}
        objective = saved.number("unit_objective", least=1e-300) if "unit_objective" in saved else 1.0
        return cls(**{name: factors(f"unit_{name}", size) for name, size in sizes.items()}, objective=objective)


PLAIN = Units()


def scaled_box(box: Box, factors: Factors) -> Box:
    return Box(box.lower / factors, box.upper / factors)


def _part(factors: Factors, index: Any) -> Factors:
    return factors[index] if isinstance(factors, np.ndarray) else factors


class Scaler:
    """Scales the rows and columns of operators. What was one object before is one object afterwards."""

    def __init__(self) -> None:
        self._operators: dict[str, tuple[Operator, Operator]] = {}
        self._matrices: dict[str, tuple[Any, Any]] = {}

    def __call__(self, name: str, operator: Operator, left: Factors, right: Factors) -> Operator:
        if (latest := self._operators.get(name)) is None or latest[0] is not operator:
            self._operators[name] = latest = operator, self._scaled(name, operator, left, right)
        return latest[1]

    def _scaled(self, name: str, operator: Operator, left: Factors, right: Factors) -> Operator:
        if isinstance(operator, BorderedOperator):
            own, further = (_part(left, each) for each in (operator.rows.state, operator.rows.control))
            blocks = self(f"{name} blocks", operator.blocks, own, right)
            assert isinstance(blocks, BlockOperator)
            return BorderedOperator(blocks, self(f"{name} further", operator.further, further, right), operator.rows)
        if isinstance(operator, BlockOperator):
            y, u = (_part(right, each) for each in (operator.split.state, operator.split.control))
            state, control = self("state", operator.state, left, y), self("control", operator.control, left, u)
            inverse = operator.preconditioner and self("inverse", operator.preconditioner, 1 / y, 1 / left)
            return BlockOperator(state, control, operator.split, inverse, operator.modes)
        if not isinstance(operator, MatrixOperator):
            scaled = _scaled_products(operator, left, right)
            if operator.own is None:
                return scaled
            inverses = operator.inverses and _ScaledInverses(operator.inverses, float(left * right))
            return scaled.with_own(_scaled_matrix(operator.own, left, right), inverses)
        if (latest := self._matrices.get(name)) is None or latest[0] is not operator.matrix:
            self._matrices[name] = latest = operator.matrix, _scaled_matrix(operator.matrix, left, right)
        return MatrixOperator(latest[1], operator.tally)


def _scaled_products(operator: Operator, left: Factors, right: Factors) -> Operator:
    return Operator(
        operator.shape, lambda v: left * operator.apply(right * v), lambda w: right * operator.adjoint(left * w)
    )


@dataclass(frozen=True)
class _ScaledInverses:
    """Under MPI all entries share their units."""

    inverses: Inverses
    factor: float

    def shifted(self, diagonal: Vector) -> "_ScaledInverses":
        return _ScaledInverses(self.inverses.shifted(diagonal / self.factor), self.factor)

    def restricted(self, index: Index) -> "_ScaledInverses":
        return _ScaledInverses(self.inverses.restricted(index), self.factor)

    def multigrid(self, modes: np.ndarray | None) -> Operator:
        return _scaled_products(self.inverses.multigrid(modes), 1 / self.factor, 1.0)

    def factors(self) -> Operator:
        return _scaled_products(self.inverses.factors(), 1 / self.factor, 1.0)


def _scaled_matrix(matrix: Any, left: Factors, right: Factors) -> Any:
    if not scipy.sparse.issparse(matrix):
        return np.reshape(left, (-1, 1)) * matrix * right
    data = matrix.data * (_part(left, rows_of(matrix)) * _part(right, matrix.indices))
    return scipy.sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
