"""A problem in the form that CasADi's `nlpsol` takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

INF = np.inf


@dataclass(frozen=True)
class Programme:
    """min f subject to limits on x and on g. Limits are arrays of two rows."""

    x: Any
    f: Any
    g: Any
    x0: np.ndarray
    bounds: np.ndarray
    limits: np.ndarray

    @property
    def nlp(self) -> dict[str, Any]:
        return {"x": self.x, "f": self.f, "g": self.g}

    @property
    def sides(self) -> dict[str, np.ndarray]:
        return dict(zip(("lbx", "ubx", "lbg", "ubg"), (*self.bounds, *self.limits), strict=True))


def _spread(value: Any, shape: tuple[int, int]) -> np.ndarray:
    """A flat array gives one number for each row."""
    value = np.reshape(value, (-1, 1)) if np.ndim(value) == 1 else value
    return np.broadcast_to(value, shape).astype(float)


class Builder:
    def __init__(self) -> None:
        self._symbols: list[Any] = []
        self._rows: list[Any] = [casadi.SX(0, 1)]
        self._columns: list[np.ndarray] = []
        self._limits: list[np.ndarray] = [np.zeros((2, 0))]

    def variables(
        self,
        shape: int | tuple[int, int],
        start: Any = 0.0,
        lower: Any = -INF,
        upper: Any = INF,
        first: Sequence[float | None] = (),
        last: Sequence[float | None] = (),
    ) -> Any:
        """`first` and `last` fix entries of the first and the last column. None leaves one free."""
        shape = (shape, 1) if isinstance(shape, int) else shape
        start, lower, upper = (_spread(each, shape) for each in (start, lower, upper))
        for column, values in ((0, first), (-1, last)):
            for row, value in enumerate(values):
                if value is not None:
                    lower[row, column] = upper[row, column] = value
        self._symbols.append(casadi.SX.sym(f"v{len(self._symbols)}", *shape))
        self._columns.append(np.array([each.ravel("F") for each in (start, lower, upper)]))
        return self._symbols[-1]

    def require(self, value: Any, lower: Any = 0.0, upper: Any = 0.0) -> None:
        self._rows.append(casadi.vec(value))
        self._limits.append(np.array([_spread(each, value.shape).ravel("F") for each in (lower, upper)]))

    def trapezoid(self, states: Any, rates: Any, step: Any) -> None:
        """Each has a column for each time."""
        self.require(states[:, 1:] - states[:, :-1] - step / 2 * (rates[:, 1:] + rates[:, :-1]))

    def minimise(self, f: Any) -> Programme:
        columns, x = np.hstack(self._columns), casadi.veccat(*self._symbols)
        return Programme(x, f, casadi.vertcat(*self._rows), columns[0], columns[1:], np.hstack(self._limits))


def runge_kutta(rate: Callable[[Any], Any], y: Any, step: Any) -> Any:
    k1 = rate(y)
    k2 = rate(y + step / 2 * k1)
    k3 = rate(y + step / 2 * k2)
    return y + step / 6 * (k1 + 2 * k2 + 2 * k3 + rate(y + step * k3))


def line(first: Any, last: Any, count: int) -> np.ndarray:
    return np.linspace(first, last, count).T
