"""Published sparse benchmarks. Each function gives a problem with assembled derivatives, and its published start.

The control problems are those of Maurer and Mittelmann (2000, 2001) and Mittelmann (2001). The trajectories, the cam
and the torsion problem are from COPS 3.0 (Dolan, Moré and Munson, 2004), and the last is from Lukšan and Vlček (1999).
"""

import ast
import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse

from sarc_mf import Problem, StateControlJacobian, gallery

from .elements import Element, problem_of

Benchmark = tuple[Problem, np.ndarray]
Loss = Callable[[np.ndarray], tuple[np.ndarray, ...]]  # A function's values, and its first two derivatives.


def _laplacian(size: int, dimension: int = 2) -> scipy.sparse.csr_array:
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    return scipy.sparse.csr_array(functools.reduce(scipy.sparse.kronsum, [line] * dimension))


def _matrix(shape: tuple[int, int], *entries: tuple) -> scipy.sparse.csr_array:
    """From triples of rows, columns and values, each of which is broadcast."""
    rows, columns, values = map(np.concatenate, zip(*(np.broadcast_arrays(*each) for each in entries), strict=True))
    return scipy.sparse.csr_array((values.astype(float), (rows, columns)), shape=shape)


def torsion(size: int) -> Benchmark:
    """The elastic-plastic torsion of a square bar: an obstacle problem, with no constraint but bounds."""
    h, stiffness = 1 / (size + 1), _laplacian(size)
    line = h * np.minimum(np.arange(1, size + 1), np.arange(size, 0, -1))
    distance = np.minimum.outer(line, line).ravel()
    problem = Problem(
        lambda v: np.sum(v * (stiffness @ v)) / 2 - 5 * h * h * v.sum(),
        lambda v: stiffness @ v - 5 * h * h,
        hessian=lambda v, lam: stiffness,
        bounds=(-distance, distance),
        metric=h * h,
    )
    return problem, distance


def _square(t: np.ndarray) -> tuple[np.ndarray, ...]:
    return t * t / 2, t, np.ones(t.size)


def _well(t: np.ndarray) -> tuple[np.ndarray, ...]:
    """A loss that is not convex (Schenk, Wächter and Hagemann, 2007): a polynomial to |t| = ½, and then nearly flat."""
    inner = np.polynomial.Polynomial([0, 0, 1.4775, 0, -5.86, 0, 7.8])
    outer = 0.12 + abs(t) / 100, np.sign(t) / 100, 0.0
    return tuple(np.where(abs(t) <= 0.5, inner.deriv(k)(t), outer[k]) for k in range(3))


def dirichlet_control(size: int, alpha: float = 0.01, dimension: int = 2, loss: Loss = _square) -> Benchmark:
    """−Δy = 20 with y = u on the boundary, y ≤ 3.5 and 0 ≤ u ≤ 10. With α = 0 the control is bang-bang."""
    h, m = 1 / (size + 1), size**dimension
    nodes, cell, line = np.arange(m).reshape((size,) * dimension), h**dimension, h * np.arange(1, size + 1)
    beside = np.concatenate([nodes.take(end, axis) for axis in range(dimension) for end in (0, -1)], axis=None)
    counts, bump, price = [m, beside.size], line * (line - 1), alpha * cell / h
    state = cell / h**2 * _laplacian(size, dimension)
    control = _matrix((m, beside.size), (beside, np.arange(beside.size), -cell / h**2))
    desired = np.repeat(3 + 5 * np.outer(bump, bump).ravel(), size ** (dimension - 2))
    problem = Problem(
        lambda x: cell * loss(x[:m] - desired)[0].sum() + price * np.sum(x[m:] ** 2) / 2,
        lambda x: np.r_[cell * loss(x[:m] - desired)[1], price * x[m:]],
        lambda x: state @ x[:m] + control @ x[m:] - 20 * cell,
        lambda x: StateControlJacobian(state, control),
        lambda x, lam: scipy.sparse.diags_array(np.r_[cell * loss(x[:m] - desired)[2], np.full(beside.size, price)]),
        bounds=(np.repeat([-np.inf, 0], counts), np.repeat([3.5, 10], counts)),
        metric=np.repeat([cell, cell / h], counts),
        multiplier_metric=cell,
    )
    return problem, np.r_[desired, np.full(beside.size, 5.0)]


def nonconvex_control(size: int) -> Benchmark:
    """`dirichlet_control` on the cube, with a loss that gives it many local minima and saddles."""
    return dirichlet_control(size, dimension=3, loss=_well)


def maurer_mittelmann(size: int, beta: float = 1e-3) -> Benchmark:
    """The gallery's, from the target and the middle of the control's range."""
    case, line = gallery.maurer_mittelmann(size, beta=beta), np.arange(1, size + 1) / (size + 1)
    bump = line * (line - 1)
    return case.problem, np.r_[1 + 2 * np.add.outer(bump, bump).ravel(), np.full(size * size, 3.0)]


def heated_rod(size: int) -> Benchmark:
    """yₜ = yₓₓ from 0, with yₓ(0) = 0 and yₓ(1) + y(1)² = u, towards (1 − x²)/2 at t = 1.58; 0 ≤ y ≤ 0.675, |u| ≤ 1.

    Crank-Nicolson on size² cells, with three-point derivatives at the ends. It is example 5.2-III of Mittelmann.
    """
    dx, dt, nodes, m = 1 / size, 1.58 / size, size + 1, size * (size + 1)
    inner, k, ends = np.arange(1, size), np.arange(3), np.arange(size, m, nodes)
    mass = _matrix((nodes, nodes), (inner, inner, dx))
    half = dt / dx / 2
    diffusion = _matrix((nodes, nodes), (inner, inner - 1, -half), (inner, inner, 2 * half), (inner, inner + 1, -half))
    fluxes = _matrix((nodes, nodes), *((end, abs(end - k), half * np.array([3, -4, 1])) for end in (0, size)))
    now, before = (scipy.sparse.eye_array(size, k=lag) for lag in (0, -1))
    linear = (scipy.sparse.kron(now, mass + diffusion + fluxes) + scipy.sparse.kron(before, diffusion - mass)).tocsr()
    control = _matrix((m, size), (ends, np.arange(size), -dt))
    weights = np.r_[np.zeros(m - nodes), dx / 2, np.full(size - 1, dx), dx / 2, np.full(size - 1, dt / 1e3), dt / 2e3]
    desired = np.r_[np.zeros(m - nodes), (1 - (dx * np.arange(nodes)) ** 2) / 2, np.zeros(size)]
    problem = Problem(
        lambda x: np.sum(weights * (x - desired) ** 2) / 2,
        lambda x: weights * (x - desired),
        lambda x: linear @ x[:m] + control @ (x[m:] - x[ends] ** 2),
        lambda x: StateControlJacobian(linear + _matrix((m, m), (ends, ends, 2 * dt * x[ends])), control),
        lambda x, lam: scipy.sparse.diags_array(weights - np.bincount(ends, 2 * dt * lam[ends], m + size)),
        bounds=(np.repeat([0, -1], [m, size]), np.repeat([0.675, 1], [m, size])),
        metric=np.repeat([dx * dt, dt], [m, size]),
        multiplier_metric=np.tile(np.r_[dt, np.full(size - 1, dx * dt), dt], size),
    )
    return problem, np.zeros(m + size)


def catalyst_mixing(steps: int) -> Benchmark:
    """min a(1) + b(1) − 1 with a′ = u (10 b − a), b′ = u (a − 9 b) − b, and 0 ≤ u ≤ 1. It has a singular arc.

    The trapezoidal rule, with the first values of a and b fixed at 1 and 0 by their bounds.
    """
    nodes, k, h = steps + 1, np.arange(steps), 1 / steps
    a, b, u = np.arange(3 * nodes).reshape(3, nodes)
    ends, mean = (_matrix((steps, nodes), (k, k, first), (k, k + 1, last)) for first, last in ((-1, 1), (h / 2, h / 2)))
    goal, diagonal = np.isin(np.arange(3 * nodes), [a[-1], b[-1]]).astype(float), scipy.sparse.diags_array

    def constraints(x: np.ndarray) -> np.ndarray:
        rates = x[u] * (10 * x[b] - x[a]), x[u] * (x[a] - 9 * x[b]) - x[b]
        return np.r_[ends @ x[a] - mean @ rates[0], ends @ x[b] - mean @ rates[1]]

    def jacobian(x: np.ndarray) -> scipy.sparse.csr_array:
        slopes = [[-x[u], 10 * x[u], 10 * x[b] - x[a]], [x[u], -9 * x[u] - 1, x[a] - 9 * x[b]]]
        blocks = [
            [(i == j) * ends - mean @ diagonal(slope) for j, slope in enumerate(row)] for i, row in enumerate(slopes)
        ]
        return scipy.sparse.block_array(blocks, format="csr")

    def hessian(x: np.ndarray, multipliers: np.ndarray) -> scipy.sparse.csr_array:
        p, q = (mean.T @ part for part in np.split(multipliers, 2))
        lower = _matrix((3 * nodes, 3 * nodes), (u, a, q - p), (u, b, 10 * p - 9 * q))
        return lower + lower.T

    x0, lower, upper = (np.repeat(each, nodes) for each in ([1.0, 0, 0], [-np.inf, -np.inf, 0], [np.inf, np.inf, 1]))
    lower[[a[0], b[0]]] = upper[[a[0], b[0]]] = 1, 0
    functions = lambda x: x[a[-1]] + x[b[-1]] - 1, lambda x: goal, constraints, jacobian, hessian
    return Problem(*functions, bounds=(lower, upper), metric=h, multiplier_metric=h), x0


def cam_shape(size: int) -> Benchmark:
    """The largest convex cam with radii from 1 to 2 and a limited slope. Its first linearisations are infeasible."""
    angle, i, j = 2 * np.pi / (5 * (size + 1)), np.arange(size + 2), np.arange(size + 1)
    shape, twice = (size + 2, size + 4), 2 * np.cos(angle)
    # The radii, padded with two of the least before, and with the greatest and the last after.
    pad = _matrix((size + 4, size), (np.r_[2 : size + 2, size + 3], np.r_[:size, size - 1], 1))
    fixed, slope = np.r_[1, 1, np.zeros(size), 2, 0], _matrix((size + 1, size + 4), (j, j + 1, -1), (j, j + 2, 1))

    def constraints(r: np.ndarray) -> np.ndarray:
        z = pad @ r + fixed
        return np.r_[twice * z[:-2] * z[2:] - z[1:-1] * (z[:-2] + z[2:]), slope @ z]

    def jacobian(r: np.ndarray) -> scipy.sparse.csr_array:
        z = pad @ r + fixed
        slopes = twice * z[2:] - z[1:-1], -z[:-2] - z[2:], twice * z[:-2] - z[1:-1]
        return scipy.sparse.vstack([_matrix(shape, *((i, i + k, each) for k, each in enumerate(slopes))), slope]) @ pad

    def hessian(r: np.ndarray, multipliers: np.ndarray) -> scipy.sparse.csr_array:
        w = multipliers[: size + 2]
        upper = _matrix((size + 4, size + 4), (i, i + 1, w), (i + 1, i + 2, w), (i, i + 2, -twice * w))
        return pad.T @ (upper + upper.T) @ pad

    limits = np.repeat([[-np.inf, -1.5 * angle], [0, 1.5 * angle]], [size + 2, size + 1], axis=1)
    functions = lambda r: -np.pi * r.mean(), lambda r: np.full(size, -np.pi / size), constraints, jacobian, hessian
    return Problem(*functions, bounds=(1, 2), constraint_bounds=tuple(limits)), np.full(size, 1.5)


def rocket(steps: int) -> Benchmark:
    """Goddard's rocket: the greatest height h at a free final time T, with speed v, mass m and thrust u.

    The trapezoidal rule, with the first values and the last mass fixed by their bounds.
    """
    nodes, t = steps + 1, np.linspace(0, 1, steps + 1)
    places = dict(zip("hvmu", np.arange(4 * nodes).reshape(4, nodes), strict=True))
    both = {name + str(end): each[end : steps + end] for name, each in places.items() for end in (0, 1)}
    rates = {"h": "v#", "v": "(u# - 310 * v#**2 * exp(500 * (1 - h#))) / m# - 1 / h#**2", "m": "-2 * u#"}
    rows = []
    for name, rate in rates.items():
        total = " + ".join(f"({rate.replace('#', end)})" for end in "01")
        rows.append(Element(f"{name}1 - {name}0 - T / {2 * steps} * ({total})", T=4 * nodes, **both))
    counts = [nodes] * 4 + [1]
    lower, upper = np.repeat([1, 0, 0.6, 0, 0], counts), np.repeat([np.inf, np.inf, 1, 3.5, np.inf], counts)
    fixed = [0, nodes, 2 * nodes, 3 * nodes - 1]
    lower[fixed] = upper[fixed] = 1, 0, 1, 0.6
    problem = problem_of(
        4 * nodes + 1, Element("-h", h=steps), rows, bounds=(lower, upper), multiplier_metric=1 / steps
    )
    x0 = np.r_[np.ones(nodes), t * (1 - t), 1 - 0.4 * t, np.full(nodes, 1.75), 1]
    return dataclasses.replace(problem, metric=np.repeat([1 / steps, 1], [4 * nodes, 1])), x0


def chained_rosenbrock(size: int) -> Benchmark:
    """With a trigonometric-exponential equality on every three neighbours, and no limits."""
    k = np.arange(size)
    objective = Element("100 * (p**2 - q)**2 + (p - 1)**2", p=k[:-1], q=k[1:])
    formula = "3 * q**3 + 2 * r - 5 + sin(q - r) * sin(q + r) + 4 * q - p * exp(p - q) - 3"
    return problem_of(size, objective, [Element(formula, p=k[:-2], q=k[1:-1], r=k[2:])]), np.where(k % 2, 1, -1.2)


def build(label: str) -> Benchmark:
    """From a label such as "dirichlet_control 28 dimension=3"."""
    name, size, *words = label.split()
    settings = {key: ast.literal_eval(value) for key, value in (word.split("=") for word in words)}
    return globals()[name](int(size), **settings)


LABELS = [
    "dirichlet_control 99",
    "dirichlet_control 99 alpha=0",
    "maurer_mittelmann 99",
    "nonconvex_control 20",
    "heated_rod 100",
    "catalyst_mixing 3200",
    "rocket 3200",
    "cam_shape 800",
    "torsion 200",
    "chained_rosenbrock 100000",
    "maurer_mittelmann 299",
    "dirichlet_control 28 dimension=3",
]
