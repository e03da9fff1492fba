"""Seeded problems whose answer is known, with switches for what makes their linear algebra singular.

Each is a convex programme built round a point that meets its optimality conditions. A nonlinear one is such a programme
after a smooth change of each variable: it is no longer convex, but it has no other stationary point.
"""

import dataclasses
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse

import sarc_mf
from sarc_mf import Problem, Status

from .reference import products_only

# These claim something of the problem. Any other ending but success only says that the solve has not finished.
VERDICTS = (Status.INFEASIBLE, Status.UNBOUNDED, Status.NON_FINITE, Status.BAD_DERIVATIVES)


def band(m: int, n: int, rng: np.random.Generator) -> scipy.sparse.csr_array:
    """Four random entries in row i, from column i·n/m on. The first is between 2 and 3."""
    columns = (np.arange(m)[:, None] * n // m + np.c_[np.zeros(m, int), rng.integers(1, 8, (m, 3))]) % n
    values = np.c_[rng.uniform(2, 3, m), rng.uniform(-0.6, 0.6, (m, 3))]
    return scipy.sparse.csr_array((values.ravel(), (np.repeat(np.arange(m), 4), columns.ravel())), shape=(m, n))


@dataclasses.dataclass(frozen=True)
class Recipe:
    seed: int
    size: int
    kind: Literal["quadratic", "linear", "nonlinear"] = "quadratic"
    limits: bool = True  # Bounds and inequalities, a fifth of them active.
    redundant_rows: bool = False  # Multiples of rows, and sums of two.
    no_interior: bool = False  # Rows that hold two variables on their bounds.
    fixed_variables: bool = False
    scaled_rows: bool = False  # By 10^±2.
    scaled_columns: bool = False  # Likewise.
    zero_hessian: bool = False  # The objective is a variable, which a constraint keeps above the function.
    operators: bool = False
    ending: Status = Status.CONVERGED
    saddles: bool = False  # Further variables, each at the top of a double well at the start.
    flat_directions: bool = False  # Further variables, with 10⁻⁸ of the others' curvature.
    block: bool = False  # A stretch, or every third variable, is multiplied by 10^±3 to 10^±7.
    derivatives: int = 2  # The highest that is given.

    @classmethod
    def drawn(cls, seed: int, largest: int = 5000) -> "Recipe":
        rng = np.random.default_rng([seed, 0])
        size = round(np.exp(rng.uniform(np.log(50), np.log(largest))))
        kind: Any = ["quadratic", "linear", "nonlinear"][rng.integers(3)]
        ending = [Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED][rng.choice(3, p=[0.8, 0.1, 0.1])]
        switches = rng.random(8) < [0.75, 0.35, 0.25, 0.25, 0.25, 0.25, 0.15, 0.25]
        return cls(seed, size, kind, *map(bool, switches), ending)

    @classmethod
    def hard(cls, seed: int, largest: int = 5000) -> "Recipe":
        """With what may lead to a wrong success as well. Without derivatives it is far smaller."""
        plain, rng = cls.drawn(seed, largest), np.random.default_rng([seed, 2])
        saddles, flat, block = map(bool, rng.random(3) < 0.2)
        derivatives = int(rng.choice(3, p=[0.15, 0.15, 0.7]))
        size = (40 + plain.size % 15, 40 + plain.size % 160, plain.size)[derivatives]
        changes = {"saddles": saddles, "flat_directions": flat, "block": block, "derivatives": derivatives}
        return dataclasses.replace(plain, size=size, operators=plain.operators and derivatives == 2, **changes)

    @property
    def form(self) -> str:
        return ("no derivatives", "first derivatives", "operators" if self.operators else "matrices")[self.derivatives]

    def __str__(self) -> str:
        switches = [name for name, value in vars(self).items() if value is True and name != "operators"]
        return " ".join([str(self.seed), self.kind, str(self.size), *switches, self.form, self.ending.value])


class Planted(NamedTuple):
    problem: Problem
    x0: np.ndarray
    objective: float  # The least, if there is one.
    solution: np.ndarray | None  # If it is unique.
    scales: np.ndarray  # Of the variables.
    further: int = 0  # How many are at the end for saddles and flat directions. Each is ±1 times its scale.


@dataclasses.dataclass
class _Programme:
    """min ½ yᵀH y + gᵀy, with limits on y and on A y. The point `y` solves it."""

    hessian: Any
    slope: np.ndarray
    rows: Any
    y: np.ndarray
    bounds: np.ndarray  # The lower ones, and the upper ones.
    limits: np.ndarray

    def add_rows(self, rows: Any, offset: float = 0.0) -> None:
        """Equalities that miss y by `offset`."""
        self.rows = scipy.sparse.vstack([self.rows, rows], "csr")
        self.limits = np.c_[self.limits, np.tile(rows @ self.y + offset, (2, 1))]

    def add_variable(self, slope: float, lower: float) -> None:
        """One that no row holds."""
        self.hessian = scipy.sparse.block_diag([self.hessian, scipy.sparse.csr_array((1, 1))], "csr")
        self.rows = scipy.sparse.hstack([self.rows, scipy.sparse.csr_array((self.rows.shape[0], 1))], "csr")
        self.slope, self.y = np.append(self.slope, slope), np.append(self.y, 0.0)
        self.bounds = np.c_[self.bounds, [lower, np.inf]]


def _limits_round(values: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper limits, and multipliers for those that are active."""
    signs = rng.choice([1, -1, 0], values.size, p=[0.1, 0.1, 0.8])
    gaps = np.where(rng.random((2, values.size)) < 0.7, rng.uniform(0.2, 2, (2, values.size)), np.inf)
    gaps[0, signs > 0] = gaps[1, signs < 0] = 0.0
    return values + [[-1], [1]] * gaps, signs * rng.uniform(0.2, 2, values.size)


def _programme(recipe: Recipe, rng: np.random.Generator) -> _Programme:
    n, m = recipe.size, round(recipe.size * rng.uniform(0.1, 0.6))
    rows, y, root = band(m, n, rng), rng.standard_normal(n), band(n, n, rng) / 2
    hessian = scipy.sparse.csr_array((n, n) if recipe.kind == "linear" else root.T @ root)
    bounds, pulls = np.repeat([[-np.inf], [np.inf]], n, axis=1), np.zeros(n)
    limits, multipliers = np.tile(rows @ y, (2, 1)), rng.standard_normal(m)
    if recipe.limits:
        (bounds, pulls), loose = _limits_round(y, rng), np.arange(m) % 4 == 3
        limits[:, loose], multipliers[loose] = _limits_round((rows @ y)[loose], rng)
    chosen = rng.permutation(n)[: 3 * (n // 30)].reshape(3, -1)
    if recipe.fixed_variables:
        bounds[:, chosen[0]] = y[chosen[0]]
    if recipe.no_interior:
        bounds[0, chosen[1:]], bounds[1, chosen[1:]], pulls[chosen[1:]] = y[chosen[1:]], np.inf, 1.0
    programme = _Programme(hessian, rows.T @ multipliers + pulls - hessian @ y, rows, y, bounds, limits)
    if recipe.no_interior:
        units = scipy.sparse.eye_array(n, format="csr")
        programme.add_rows(units[chosen[1]] + units[chosen[2]])
    if recipe.redundant_rows:
        picked = 4 * rng.integers(m // 4, size=max(m // 20, 1))  # These and the next are equalities.
        programme.add_rows(scipy.sparse.vstack([3 * rows[picked], rows[picked] + rows[picked + 1]]))
    if recipe.ending is Status.INFEASIBLE:
        programme.add_rows(rows[[0]] - rows[[1]], offset=1.0)
    if recipe.ending is Status.UNBOUNDED:
        programme.add_variable(-1.0, 0.0 if recipe.limits else -np.inf)
    return programme


def _bent(z: np.ndarray, bend: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """y as an increasing function of z, and its two derivatives."""
    root = np.sqrt(1 + z * z)
    return z + bend * root, 1 + bend * z / root, bend / root**3


def _unbent(y: np.ndarray, bend: float) -> np.ndarray:
    finite = np.where(np.isfinite(y), y, 0.0)
    z = (finite - bend * np.sqrt(finite * finite + 1 - bend * bend)) / (1 - bend * bend)
    return np.where(np.isfinite(y), z, y)


def _as_problem(p: _Programme, bend: float, columns: np.ndarray, factors: np.ndarray) -> Problem:
    """In the variables x = `columns`·z, with the rows times `factors`."""
    diagonal = scipy.sparse.diags_array
    rows = diagonal(factors) @ p.rows

    def point(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        y, first, second = _bent(x / columns, bend)
        return y, first / columns, second / columns**2

    def objective(x: np.ndarray) -> float:
        y = point(x)[0]
        return y @ (p.hessian @ y) / 2 + p.slope @ y

    def gradient(x: np.ndarray) -> np.ndarray:
        y, first, _ = point(x)
        return first * (p.hessian @ y + p.slope)

    def hessian(x: np.ndarray, multipliers: np.ndarray) -> Any:
        y, first, second = point(x)
        residual = p.hessian @ y + p.slope - rows.T @ multipliers
        return diagonal(first) @ p.hessian @ diagonal(first) + diagonal(second * residual)

    functions = objective, gradient, lambda x: rows @ point(x)[0], lambda x: rows @ diagonal(point(x)[1]), hessian
    return Problem(
        *functions, bounds=tuple(columns * _unbent(p.bounds, bend)), constraint_bounds=tuple(factors * p.limits)
    )


def _epigraph(p: Problem) -> Problem:
    """min t subject to f(x) ≤ t."""

    def jacobian(x: np.ndarray) -> Any:
        return scipy.sparse.block_array(
            [[p.jacobian(x[:-1]), None], [p.gradient(x[:-1])[None], [[-1.0]]]], format="csr"
        )

    def hessian(x: np.ndarray, multipliers: np.ndarray) -> Any:
        own = p.hessian(x[:-1], multipliers[:-1]) - (1 + multipliers[-1]) * p.hessian(x[:-1], 0 * multipliers[:-1])
        return scipy.sparse.block_diag([own, scipy.sparse.csr_array((1, 1))], "csr")

    return Problem(
        lambda x: x[-1],
        lambda x: np.eye(1, x.size, x.size - 1)[0],
        lambda x: np.append(p.constraints(x[:-1]), p.objective(x[:-1]) - x[-1]),
        jacobian,
        hessian,
        bounds=tuple(np.c_[p.bounds, [-np.inf, np.inf]]),
        constraint_bounds=tuple(np.c_[p.constraint_bounds, [-np.inf, 0.0]]),
    )


def _with_further(p: Problem, wells: np.ndarray, springs: np.ndarray) -> Problem:
    """Plus w (z² − 1)²/4 + s (z − 1)²/2 for further variables z, which no constraint holds."""
    k = wells.size

    def hessian(x: np.ndarray, multipliers: np.ndarray) -> Any:
        own = scipy.sparse.diags_array(wells * (3 * x[-k:] ** 2 - 1) + springs)
        return scipy.sparse.block_diag([p.hessian(x[:-k], multipliers), own], "csr")

    def jacobian(x: np.ndarray) -> Any:
        own = p.jacobian(x[:-k])
        return scipy.sparse.hstack([own, scipy.sparse.csr_array((own.shape[0], k))], "csr")

    return Problem(
        lambda x: p.objective(x[:-k]) + wells @ (x[-k:] ** 2 - 1) ** 2 / 4 + springs @ (x[-k:] - 1) ** 2 / 2,
        lambda x: np.append(p.gradient(x[:-k]), wells * (x[-k:] ** 3 - x[-k:]) + springs * (x[-k:] - 1)),
        lambda x: p.constraints(x[:-k]),
        jacobian,
        hessian,
        bounds=tuple(np.c_[p.bounds, np.repeat([[-np.inf], [np.inf]], k, axis=1)]),
        constraint_bounds=p.constraint_bounds,
    )


def _block_units(recipe: Recipe, size: int) -> np.ndarray:
    rng, places = np.random.default_rng([recipe.seed, 3]), np.arange(size)
    is_own = places % 3 == 1 if rng.random() < 0.5 else places >= rng.uniform(0.3, 0.7) * size
    return np.where(is_own, 10.0 ** (recipe.block * rng.integers(3, 8) * rng.choice([-1, 1])), 1.0)


def build(recipe: Recipe) -> Planted:
    rng = np.random.default_rng([recipe.seed, 1])
    p, bend = _programme(recipe, rng), 0.4 * (recipe.kind == "nonlinear")
    columns = 10 ** (recipe.scaled_columns * rng.uniform(-2, 2, p.y.size))
    columns *= _block_units(recipe, p.y.size)
    problem = _as_problem(p, bend, columns, 10 ** (recipe.scaled_rows * rng.uniform(-2, 2, p.rows.shape[0])))
    solution = columns * _unbent(p.y, bend)
    objective, x0 = problem.objective(solution), np.zeros(p.y.size)
    if recipe.zero_hessian:
        problem, x0 = _epigraph(problem), np.append(x0, 0.0)
        solution, columns = np.append(solution, objective), np.append(columns, max(abs(objective), 1.0))
    # Differences of f could not show the slope along a flat direction.
    wells = np.array(2 * [1.0] * recipe.saddles + 3 * [0.0] * (recipe.flat_directions and recipe.derivatives > 0))
    if wells.size:
        problem, x0 = _with_further(problem, wells, 1e-8 * (1 - wells)), np.append(x0, 0 * wells)
    if recipe.derivatives < 2:
        problem = dataclasses.replace(
            problem, **dict.fromkeys(["gradient", "jacobian", "hessian"][2 * recipe.derivatives :])
        )
    if recipe.operators:
        given = problem
        problem = dataclasses.replace(
            given,
            jacobian=lambda x: products_only(given.jacobian(x)),
            hessian=lambda x, multipliers: products_only(given.hessian(x, multipliers)),
        )
    return Planted(problem, x0, objective, None if recipe.kind == "linear" else solution, columns, wells.size)


class Run(NamedTuple):
    recipe: Recipe
    result: sarc_mf.Result
    fault: str  # Empty, unless the status is wrong.

    @property
    def is_solved(self) -> bool:
        return self.result.status is self.recipe.ending and not self.fault


def _fault(recipe: Recipe, planted: Planted, result: sarc_mf.Result) -> str:
    if result.status is not recipe.ending and (result.success or result.status in VERDICTS):
        return f"the status is {result.status.value}"
    if not result.success:
        return ""
    c = planted.problem.constraints(result.x)
    if (violation := np.linalg.norm(c - np.clip(c, *planted.problem.constraint_bounds))) > 1e-6:
        return f"the violation is {violation:.0e}"
    if (excess := abs(result.fun - planted.objective)) > 1e-5 * (abs(planted.objective) + recipe.size):
        return f"the objective is {excess:.0e} off"
    x, further = np.split(result.x, [result.x.size - planted.further])
    if (miss := abs(abs(further) - 1).max(initial=0.0)) > (0.1 if "flat" in result.message else 1e-3):
        return f"a further variable is {miss:.0e} off"
    if planted.solution is None or "flat" in result.message:
        return ""
    error, size = (np.linalg.norm(each / planted.scales) for each in (x - planted.solution, planted.solution))
    return f"x is {error / size:.0e} off" if error > 3e-4 * size else ""


def run(recipe: Recipe, **options: Any) -> Run:
    planted = build(recipe)
    result = sarc_mf.solve(planted.problem, planted.x0, **options)
    return Run(recipe, result, _fault(recipe, planted, result))
