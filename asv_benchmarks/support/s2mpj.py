"""CUTEst problems from S2MPJ (Gratton and Toint), which the `optiprofiler` package ships.

S2MPJ supplies each problem's data and its element and group functions. They are summed here into
dense arrays, because its own assembly is so slow that timings would measure nothing else. A test
checks the two against each other.
"""

import functools
import importlib
import importlib.util
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .reference import Reference


@functools.cache
def folder() -> Path:
    spec = importlib.util.find_spec("optiprofiler")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("S2MPJ is missing; install the test extra")
    root = Path(spec.origin).parent / "problem_libs" / "s2mpj"
    sys.path.append(str(root / "src"))
    return root


def original(name: str, *parameters: int) -> Any:
    """S2MPJ's own object."""
    folder()
    return getattr(importlib.import_module(f"python_problems.{name}"), name)(*parameters)


def _entry(problem: Any, table: str, index: int, default: Any) -> Any:
    values = getattr(problem, table, ())
    return default if index >= len(values) or values[index] is None else values[index]


class _Group:
    """One term: outer(linear·x + Σ weight·element(x) − constant) / scale."""

    def __init__(self, problem: Any, index: int) -> None:
        self._problem, self._index = problem, index
        self._linear = np.zeros(problem.n)
        if hasattr(problem, "A") and index < problem.A.shape[0]:
            self._linear[: problem.A.shape[1]] = problem.A[[index]].toarray().ravel()
        self._constant = np.asarray(_entry(problem, "gconst", index, 0.0)).item()
        scale = np.asarray(_entry(problem, "gscale", index, 1.0)).item()
        self._scale = scale if abs(scale) > 1e-15 else 1.0
        kind = _entry(problem, "grftype", index, "TRIVIAL")
        self._outer = None if kind == "TRIVIAL" else getattr(problem, kind)
        members = _entry(problem, "grelt", index, ())
        weights = _entry(problem, "grelw", index, np.ones(len(members)))
        self._elements = [
            (getattr(problem, problem.elftype[k]), k, np.array(problem.elvar[k], dtype=int), weights[place])
            for place, k in enumerate(members)
        ]

    def evaluate(self, x: np.ndarray, order: int) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, and the derivatives up to `order`."""
        value, slope = self._linear @ x - self._constant, self._linear.copy()
        curvature = np.zeros((x.size, x.size) if order == 2 else (0, 0))
        for function, k, places, weight in self._elements:
            parts = function(self._problem, order + 1, x[places, None], k)
            value += weight * np.asarray(parts[0] if order else parts).item()
            if order:
                np.add.at(slope, places, weight * np.ravel(parts[1]))
            if order == 2:
                np.add.at(curvature, (places[:, None], places), weight * parts[2])
        if self._outer is not None:
            parts = self._outer(self._problem, 3, np.float64(value), self._index)
            value, first, second = (np.asarray(part).item() for part in parts)
            if order == 2:
                curvature = first * curvature + second * np.outer(slope, slope)
            slope *= first
        return value / self._scale, slope / self._scale, curvature / self._scale


def load(name: str, *parameters: int) -> Reference:
    """The problem without its fixed variables."""
    problem = original(name, *parameters)
    problem.getglobs()
    terms = [_Group(problem, int(k)) for k in getattr(problem, "objgrps", ())]
    rows = [_Group(problem, int(k)) for k in getattr(problem, "congrps", ())]
    quadratic = problem.H.toarray() if hasattr(problem, "H") else np.zeros((problem.n, problem.n))
    lower, upper = (
        np.where(abs(b) >= 1e20, np.copysign(np.inf, b), b).ravel() for b in (problem.xlower, problem.xupper)
    )
    free = lower < upper

    def whole(x: np.ndarray) -> np.ndarray:
        point = lower.copy()
        point[free] = x
        return point

    def total(x: np.ndarray, order: int) -> Any:
        point = whole(x)
        start = (point @ quadratic @ point / 2, quadratic @ point, quadratic)[order]
        return sum((term.evaluate(point, order)[order] for term in terms), start)

    def each(x: np.ndarray, order: int) -> list[Any]:
        point = whole(x)
        return [row.evaluate(point, order)[order] for row in rows]

    def hessian(x: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        point, matrix = whole(x), total(x, 2)
        for weight, row in zip(multipliers, rows, strict=True):
            if weight:
                matrix = matrix - weight * row.evaluate(point, 2)[2]
        return matrix[np.ix_(free, free)]

    limits = (problem.clower.ravel(), problem.cupper.ravel()) if rows else (np.zeros(0), np.zeros(0))
    return Reference(
        name,
        problem.x0.ravel()[free].astype(float),
        lambda x: float(total(x, 0)),
        lambda x: total(x, 1)[free],
        lambda x: np.array(each(x, 0), dtype=float),
        lambda x: np.reshape(each(x, 1), (len(rows), problem.n))[:, free],
        hessian,
        bounds=(lower[free], upper[free]) if np.isfinite([lower[free], upper[free]]).any() else None,
        constraint_bounds=limits if np.any(limits) else None,
    )
