"""An inverse of the KKT matrix with side constraints, from one without them."""

import numpy as np

from ..operators.base import BorderedOperator
from ..spaces.team import Shares, Team
from ..spaces.vectors import Map, Vector


class SideRowElimination:
    """By their Schur complement, which takes one solve for each."""

    def __init__(self, inverse: Map, jacobian: BorderedOperator, team: Team) -> None:
        (m, n), side_rows = jacobian.blocks.shape, jacobian.side_rows
        self._inner, self._jacobian, self._shares = inverse, jacobian, Shares.of(side_rows.shape[0], team)
        answers = [inverse(np.append(side_rows.adjoint(unit), np.zeros(m))) for unit in self._shares.units()]
        self._answers = np.reshape(answers, (self._shares.total, n + m))
        columns = [self._shares.gathered(side_rows.apply(answer[:n])) for answer in answers]
        self.schur = np.reshape(columns, (self._shares.total,) * 2).T
        self._inverse = np.linalg.pinv(self.schur)

    def apply(self, rhs: Vector) -> Vector:
        n, rows = self._jacobian.shape[1], self._jacobian.rows
        solution = self._inner(np.append(rhs[:n], rhs[n:][rows.state]))
        missed = self._jacobian.side_rows.apply(solution[:n]) - rhs[n:][rows.control]
        multipliers = self._inverse @ self._shares.gathered(missed)
        solution -= np.einsum("i,ij", multipliers, self._answers)
        return np.append(solution[:n], rows.join(solution[n:], multipliers[self._shares.own]))
