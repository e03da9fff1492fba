"""Models whose units are changed behind the solver's back. Each has one minimum within reach of its start."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.special
from scipy.sparse import diags_array, eye_array

import sarc_mf
from sarc_mf import Problem

from .planted import band
from .reference import products_only

SIZES = (40, 400, 4000)
FORMS = ("gradient", "matrices", "operators")
LAYOUTS = {
    "stretch": lambda n: np.arange(n) >= n // 2,
    "interleaved": lambda n: np.arange(n) % 2 == 1,
    "parameter": lambda n: np.arange(n) == n - 1,
}
# A success is false if the scaled block, or the rest of x, is off by more than this share.
FALSE = 1e-3

Model = tuple[Problem, np.ndarray]


def _line(n: int) -> Any:
    """Second differences, with zeros beyond the ends."""
    return diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def _wave(n: int) -> np.ndarray:
    return np.sin(7 * np.arange(1, n + 1) / n) + 0.3


def _convex(matrix: Any, load: np.ndarray, quartic: float = 0.0, **keywords: Any) -> Problem:
    return Problem(
        lambda x: x @ (matrix @ x) / 2 - load @ x + quartic * np.sum(x**4) / 4,
        lambda x: matrix @ x - load + quartic * x**3,
        hessian=lambda x, _: matrix + diags_array(3 * quartic * x**2),
        **keywords,
    )


def springs(n: int) -> Model:
    rng = np.random.default_rng(0)
    return _convex(_line(n) + diags_array(rng.uniform(1, 10, n)), 4 * rng.standard_normal(n), 0.5), np.zeros(n)


def obstacle(n: int) -> Model:
    return _convex(5 * _line(n) + eye_array(n), _wave(n), bounds=(-0.4, np.inf)), np.zeros(n)


def valleys(n: int) -> Model:
    """Rosenbrock's function in pairs, each with its own steepness."""
    steep, a, b = np.linspace(5, 20, n // 2), slice(0, n, 2), slice(1, n, 2)

    def gradient(x: np.ndarray) -> np.ndarray:
        miss = steep * (x[b] - x[a] ** 2)
        return np.column_stack([x[a] - 1 - 2 * x[a] * miss, miss]).ravel()

    def hessian(x: np.ndarray, _: np.ndarray) -> Any:
        own = np.column_stack([1 + steep * (6 * x[a] ** 2 - 2 * x[b]), steep]).ravel()
        cross = np.column_stack([-2 * steep * x[a], 0 * steep]).ravel()[:-1]
        return diags_array([cross, own, cross], offsets=[-1, 0, 1], format="csr")

    problem = Problem(
        lambda x: np.sum(steep * (x[b] - x[a] ** 2) ** 2 + (x[a] - 1) ** 2) / 2, gradient, hessian=hessian
    )
    return problem, np.tile([-0.5, 1.0], n // 2)


def classifier(n: int) -> Model:
    """Logistic regression."""
    rng = np.random.default_rng(0)
    data = diags_array(rng.choice([-1.0, 1.0], 3 * n)) @ band(3 * n, n, rng)

    def hessian(x: np.ndarray, _: np.ndarray) -> Any:
        share = scipy.special.expit(data @ x)
        return data.T @ diags_array(share * (1 - share)) @ data + 0.2 * eye_array(n)

    problem = Problem(
        lambda x: np.logaddexp(0, data @ x).sum() + 0.1 * x @ x,
        lambda x: data.T @ scipy.special.expit(data @ x) + 0.2 * x,
        hessian=hessian,
    )
    return problem, np.zeros(n)


def calibration(n: int) -> Model:
    """A field that is seen through an unknown gain, which is the last variable."""
    k = n - 1
    data, prior = 2 + 1.5 * _wave(k), 0.5 * _line(k) + 0.1 * eye_array(k)

    def objective(x: np.ndarray) -> float:
        miss, rough = x[-1] * x[:k] - data, x[:k] - 1
        return (miss @ miss + rough @ (prior @ rough)) / (2 * k)

    def gradient(x: np.ndarray) -> np.ndarray:
        miss = x[-1] * x[:k] - data
        return np.append(x[-1] * miss + prior @ (x[:k] - 1), x[:k] @ miss) / k

    def hessian(x: np.ndarray, _: np.ndarray) -> Any:
        cross = (2 * x[-1] * x[:k] - data)[:, None]
        parts = [[prior + x[-1] ** 2 * eye_array(k), cross], [cross.T, [[x[:k] @ x[:k]]]]]
        return scipy.sparse.block_array(parts, format="csr") / k

    return Problem(objective, gradient, hessian=hessian), np.append(np.ones(k), 2.0)


def sphere(n: int) -> Model:
    plain = _convex(_line(n) + eye_array(n), 3 * _wave(n))
    problem = dataclasses.replace(
        plain,
        constraints=lambda x: np.array([x @ x / n - 1]),
        jacobian=lambda x: scipy.sparse.csr_array(2 * x[None] / n),
        hessian=lambda x, lam: plain.hessian(x, lam) - 2 * lam[0] / n * eye_array(n),
    )
    return problem, np.full(n, 0.5)


def entropy(n: int) -> Model:
    """With a given sum and first moment."""
    rows = scipy.sparse.csr_array(np.array([np.ones(n), np.linspace(0, 1, n)]) / n)
    problem = Problem(
        lambda x: x @ (np.log(x) + _wave(n)),
        lambda x: np.log(x) + 1 + _wave(n),
        lambda x: rows @ x - [1.0, 0.4],
        lambda x: rows,
        lambda x, _: diags_array(1 / x, format="csr"),
        bounds=(0, np.inf),
    )
    return problem, np.ones(n)


def heating(n: int) -> Model:
    """Control of −y″ + y³ = u, with the state first."""
    m = n // 2
    stiffness, weights = _line(m) * (m + 1) ** 2 / 10, np.repeat([1.0, 1e-2], m) / m
    target = np.append(_wave(m), np.zeros(m))
    problem = Problem(
        lambda x: weights @ (x - target) ** 2 / 2,
        lambda x: weights * (x - target),
        lambda x: (stiffness @ x[:m] + x[:m] ** 3 - x[m:]) / m,
        lambda x: scipy.sparse.hstack([stiffness + diags_array(3 * x[:m] ** 2), -eye_array(m)], "csr") / m,
        lambda x, lam: diags_array(weights - np.append(6 * lam * x[:m], np.zeros(m)) / m, format="csr"),
    )
    return problem, np.zeros(n)


def tank(n: int) -> Model:
    """Implicit steps of y′ = u − y − y³/3 from y = 1, with a bounded u. States and controls alternate."""
    m, y, u = n // 2, slice(0, n, 2), slice(1, n, 2)
    dt, target, weights = 4 / m, np.column_stack([_wave(m), np.zeros(m)]).ravel(), np.tile([1.0, 0.1], m) * 4 / m
    of_y, of_u = (eye_array(n, format="csr")[each] for each in (y, u))
    steps = eye_array(m) - eye_array(m, k=-1)
    problem = Problem(
        lambda x: weights @ (x - target) ** 2 / 2,
        lambda x: weights * (x - target),
        lambda x: np.diff(x[y], prepend=1.0) + dt * (x[y] + x[y] ** 3 / 3 - x[u]),
        lambda x: (steps + dt * diags_array(1 + x[y] ** 2)) @ of_y - dt * of_u,
        lambda x, lam: diags_array(weights - of_y.T @ (2 * dt * lam * x[y]), format="csr"),
        bounds=(np.tile([-np.inf, -1.0], m), np.tile([np.inf, 1.5], m)),
    )
    return problem, np.tile([1.0, 0.0], m)


def network(n: int) -> Model:
    """A quartic cost, with sparse equalities and inequalities."""
    rng, m = np.random.default_rng(0), n // 4
    rows, demand = band(m, n, rng), 2 * rng.standard_normal(m)
    problem = _convex(
        diags_array(rng.uniform(1, 4, n), format="csr"),
        2 * rng.standard_normal(n),
        0.3,
        constraints=lambda x: rows @ x - demand,
        jacobian=lambda x: rows,
        constraint_bounds=(np.zeros(m), np.where(np.arange(m) % 2, np.inf, 0.0)),
    )
    return problem, np.zeros(n)


MODELS: dict[str, Callable[[int], Model]] = {
    each.__name__: each
    for each in (springs, obstacle, valleys, classifier, calibration, sphere, entropy, heating, tank, network)
}


def in_units(problem: Problem, x: np.ndarray, f: float, c: float) -> Problem:
    """The problem in variables that are `x` times as large, with f and c multiplied."""
    shrink = diags_array(1 / x)
    changes: dict[str, Any] = {
        "objective": lambda z: f * problem.objective(z / x),
        "gradient": lambda z: f * problem.gradient(z / x) / x,
        "hessian": lambda z, lam: f * (shrink @ problem.hessian(z / x, lam * c / f) @ shrink),
    }
    if problem.constraints is not None:
        changes["constraints"] = lambda z: c * problem.constraints(z / x)
        changes["jacobian"] = lambda z: c * (problem.jacobian(z / x) @ shrink)
    for name, factor in (("bounds", x), ("constraint_bounds", c)):
        if (sides := getattr(problem, name)) is not None:
            changes[name] = tuple(factor * side for side in sides)
    return dataclasses.replace(problem, **changes)


def in_form(problem: Problem, form: str) -> Problem:
    if form == "gradient":
        return dataclasses.replace(problem, hessian=None)
    if form == "matrices":
        return problem
    return dataclasses.replace(
        problem,
        jacobian=problem.jacobian and (lambda x: products_only(problem.jacobian(x))),
        hessian=lambda x, lam: products_only(problem.hessian(x, lam)),
    )


class Change(NamedTuple):
    """The last three are powers of ten."""

    model: str
    size: int
    form: str
    layout: str = "stretch"
    x: int = 0
    f: int = 0
    c: int = 0

    def __str__(self) -> str:
        return f"{self.model} {self.size} {self.form} {self.layout} x {self.x} f {self.f} c {self.c}"


def changes() -> list[Change]:
    """For each model, size and form: each layout alone, then f and c alone, and then all at once."""
    rng, found = np.random.default_rng(0), []
    for cell in ((model, size, form) for model in MODELS for size in SIZES for form in FORMS):
        powers = (rng.integers(1, 9, 8) * rng.choice([-1, 1], 8)).tolist()
        found += [Change(*cell, layout, power) for layout, power in zip(LAYOUTS, powers, strict=False)]
        found += [Change(*cell, "stretch", 0, *powers[3:5]), Change(*cell, str(rng.choice([*LAYOUTS])), *powers[5:])]
    return found


class Run(NamedTuple):
    status: str
    error: float  # In the model's own units: the larger of the block's relative error and that of the rest.
    cost: int  # Values or gradients, whichever are more, and the products with a Hessian that is an operator.

    @property
    def is_solved(self) -> bool:
        return self.status == "converged" and self.error <= FALSE

    @property
    def is_false(self) -> bool:
        return self.status == "converged" and self.error > FALSE


@functools.cache
def _solution(model: str, size: int) -> np.ndarray:
    result = sarc_mf.solve(*MODELS[model](size), tol=1e-10)
    assert result.success, result
    return result.x


@functools.cache
def run(change: Change, **options: Any) -> Run:
    problem, x0 = MODELS[change.model](change.size)
    block, expected = LAYOUTS[change.layout](change.size), _solution(change.model, change.size)
    units = np.where(block, 10.0**change.x, 1.0)
    problem = in_form(in_units(problem, units, 10.0**change.f, 10.0**change.c), change.form)
    result = sarc_mf.solve(problem, x0 * units, **options)
    sizes = np.maximum(abs(expected), 0.1 * np.sqrt(np.mean(expected**2)))
    miss, counts = result.x / units - expected, result.counts
    error = max(np.linalg.norm(miss[part]) / np.linalg.norm(sizes[part]) for part in (block, ~block))
    cost = max(counts.objective, counts.gradient) + counts.hessian_products * (change.form == "operators")
    return Run(result.status.value, float(error), cost)


def cost_ratio(change: Change, **options: Any) -> float:
    """Beside the same model in its own units."""
    return run(change, **options).cost / run(Change(*change[:3]), **options).cost
