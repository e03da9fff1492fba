"""Operators with their rows and columns scaled."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from .._data.scaling import Factors
from .._linalg.operators.base import BlockOperator, BorderedOperator, Inverses, MatrixOperator, Operator
from .._linalg.operators.patterns import rows_of
from .._linalg.spaces.vectors import Index, Vector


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
            own, side_rows = (_part(left, each) for each in (operator.rows.state, operator.rows.control))
            blocks = self(f"{name} blocks", operator.blocks, own, right)
            assert isinstance(blocks, BlockOperator)
            return BorderedOperator(
                blocks, self(f"{name} further", operator.side_rows, side_rows, right), operator.rows
            )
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
