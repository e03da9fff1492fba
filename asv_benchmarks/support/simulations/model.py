"""What the models share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse

import sarc_mf


@dataclass
class Model:
    """`sweeps` counts forward, tangent and adjoint solves, as the model's own code sees them."""

    problem: sarc_mf.Problem
    x0: np.ndarray
    scale: Any = 1.0  # The factors by which its owner would divide the variables, for a solver that needs it.
    tally: dict[str, float] = field(default_factory=lambda: {"sweeps": 0.0})

    @property
    def sweeps(self) -> int:
        return round(self.tally["sweeps"])


def remembered(function: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], Any]:
    """The latest call is kept, as any simulation code would keep it."""
    latest: list[Any] = []

    def call(x: np.ndarray) -> Any:
        if not (latest and np.array_equal(latest[0], x)):
            latest[:] = x.copy(), function(x)
        return latest[1]

    return call


def bump(size: int, x: float, y: float, width: float) -> np.ndarray:
    t = np.arange(1, size + 1) / (size + 1)
    return np.exp(-np.add.outer((t - x) ** 2, (t - y) ** 2) / width**2)


def five_point(a: np.ndarray) -> np.ndarray:
    """The Laplacian times h², with zeros beyond the edges."""
    out = -4 * a
    out[1:] += a[:-1]
    out[:-1] += a[1:]
    out[:, 1:] += a[:, :-1]
    out[:, :-1] += a[:, 1:]
    return out


def differences(size: int, closed: bool = False) -> Any:
    """Along both axes of a square grid. If `closed`, there are zeros beyond the edges."""
    line = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(size + 1, size)).tocsr()
    line, eye = line if closed else line[1:-1], scipy.sparse.eye_array(size)
    return scipy.sparse.vstack([scipy.sparse.kron(line, eye), scipy.sparse.kron(eye, line)], format="csr")


def noisy(clean: np.ndarray, deviation: float) -> np.ndarray:
    return clean + deviation * np.random.default_rng(0).standard_normal(clean.shape)
