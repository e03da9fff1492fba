"""Operators with their rows and columns scaled."""

from typing import Any

import numpy as np

from .._data.scaling import Factors, is_one
from .._linalg.operators.base import BlockOperator, BorderedOperator, Operator, StoredOperator


def _part(factors: Factors, index: Any) -> Factors:
    return factors[index] if isinstance(factors, np.ndarray) else factors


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
            return BorderedOperator(
                blocks, self(f"{name} further", operator.side_rows, side_rows, right), operator.rows
            )
        if isinstance(operator, BlockOperator):
            y, u = (_part(right, each) for each in (operator.split.state, operator.split.control))
            state, control = self("state", operator.state, left, y), self("control", operator.control, left, u)
            inverse = operator.preconditioner and self("inverse", operator.preconditioner, 1 / y, 1 / left)
            return BlockOperator(state, control, operator.split, inverse, operator.modes)  # The state has one unit.
        if not isinstance(operator, StoredOperator):
            return _scaled_products(operator, left, right)
        if (latest := self._matrices.get(name)) is None or not operator.has_entries_of(latest[0]):
            self._matrices[name] = latest = operator, operator.scaled(left, right)
        return latest[1].counted_by(operator.tally)


def _scaled_products(operator: Operator, left: Factors, right: Factors) -> Operator:
    return Operator(
        operator.shape, lambda v: left * operator.apply(right * v), lambda w: right * operator.adjoint(left * w)
    )
