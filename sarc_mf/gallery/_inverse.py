"""Inversion and design, in which the control sets a conductivity."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from .._api.problem import StateControlJacobian
from .._linalg.space import SparseMatrix, Vector
from ._case import (
    Case,
    Picture,
    along,
    check_parameters,
    differences,
    inner,
    interior_points,
    problem_of,
    scaled_rows,
    solved,
)

Law = Callable[[Vector], tuple[Vector, ...]]  # The conductivity and its first two derivatives, from q on the faces.

_SOURCE = 20.0
_SMOOTHING = 0.01  # The weight of the gradient in the coefficient's H¹ norm.

# The conductivity without material.
_VOID = 1e-3
# The power that makes a mixture a poor buy.
_PENALTY = 5


class Conduction:
    """The equation jumpᵀ (law(mean·q) · jump·y) = source, with one row of `jump` and `mean` for each face."""

    def __init__(self, jump: SparseMatrix, mean: SparseMatrix, law: Law, source: Vector) -> None:
        self.size, self._law, self._source = source.size, law, source
        self._jump, self._mean, self._jump_t, self._mean_t = jump, mean, jump.T.tocsr(), mean.T.tocsr()

    def _on_faces(self, x: Vector) -> tuple[Vector, ...]:
        return self._jump @ x[: self.size], *self._law(self._mean @ x[self.size :])

    def _stiffness(self, conductivity: Vector) -> SparseMatrix:
        return self._jump_t @ scaled_rows(conductivity, self._jump)

    def state(self, control: Vector) -> Vector:
        return solved(self._stiffness(self._law(self._mean @ control)[0]), self._source)

    def residual(self, x: Vector) -> Vector:
        jumps, value, _, _ = self._on_faces(x)
        return self._jump_t @ (value * jumps) - self._source

    def blocks(self, x: Vector) -> tuple[SparseMatrix, SparseMatrix]:
        jumps, value, slope, _ = self._on_faces(x)
        return self._stiffness(value), self._jump_t @ scaled_rows(slope * jumps, self._mean)

    def hessian(self, x: Vector, multipliers: Vector, misfit: SparseMatrix, regulariser: SparseMatrix) -> SparseMatrix:
        """Of the Lagrangian, for an objective with these two blocks."""
        (jumps, _, slope, bend), weights = self._on_faces(x), -(self._jump @ multipliers)
        mixed = self._jump_t @ scaled_rows(slope * weights, self._mean)
        lower_right = regulariser + self._mean_t @ scaled_rows(bend * weights * jumps, self._mean)
        return scipy.sparse.block_array([[misfit, mixed], [mixed.T.tocsr(), lower_right]], format="csr")


@dataclass(frozen=True, eq=False)
class Fit:
    """min ½ (y − data)ᵀ misfit (y − data) + ½ qᵀ regulariser q."""

    equation: Conduction
    data: Vector
    misfit: SparseMatrix
    regulariser: SparseMatrix

    def objective(self, x: Vector) -> float:
        return inner(self.gradient(x), np.concatenate([x[: self.data.size] - self.data, x[self.data.size :]])) / 2

    def gradient(self, x: Vector) -> Vector:
        return np.concatenate([self.misfit @ (x[: self.data.size] - self.data), self.regulariser @ x[self.data.size :]])

    def constraints(self, x: Vector) -> Vector:
        return self.equation.residual(x)

    def jacobian(self, x: Vector) -> StateControlJacobian:
        return StateControlJacobian(*self.equation.blocks(x))

    def hessian(self, x: Vector, multipliers: Vector) -> SparseMatrix:
        return self.equation.hessian(x, multipliers, self.misfit, self.regulariser)


def inverse_diffusion(size: int = 64, *, beta: float = 1e-4, noise: float = 0.01) -> Case:
    """Recovery of q in −∇·(exp(q) ∇y) = 20 from noisy values of y.

    Finite volumes on size² interior points, with zero boundary values. The data are the state for a
    q with one hill and one hollow, plus seeded Gaussian noise of standard deviation `noise`. The
    objective is ½‖y − data‖² + β/2 ‖q‖², the last in an H¹ norm, which is also q's metric.
    """
    return _recovery(size, beta, noise, _exponential)


def positive_diffusion(size: int = 64, *, beta: float = 1e-4, noise: float = 0.01) -> Case:
    """As `inverse_diffusion`, with the coefficient 1 + q kept at 0.5 or more by a bound.

    The true coefficient falls to 0.37 in its hollow, so the bound is active there. `noise` is that of the data.
    """
    case = _recovery(size, beta, noise, _shifted)
    return replace(case, problem=replace(case.problem, bounds=(np.repeat([-np.inf, -0.5], size * size), np.inf)))


def _exponential(q: Vector) -> tuple[Vector, ...]:
    return (np.exp(q),) * 3


def _shifted(q: Vector) -> tuple[Vector, ...]:
    return 1 + q, np.ones(q.size), np.zeros(q.size)


def _on_faces(line: SparseMatrix) -> SparseMatrix:
    across = scipy.sparse.eye_array(line.shape[1])
    return scipy.sparse.vstack([along(line, axis, 2, across) for axis in range(2)], format="csr")


def _recovery(size: int, beta: float, noise: float, law: Law) -> Case:
    check_parameters(size, beta=beta)
    m, (h, (x1, x2)) = size * size, interior_points(size, 2)
    jump, inside = _on_faces(differences(size)), _on_faces(differences(size)[1:-1])
    mean = scaled_rows(1 / abs(jump).sum(axis=1), abs(jump))  # A boundary face takes its one neighbour.
    mass, source = h * h * scipy.sparse.eye_array(m, format="csr"), np.full(m, h * h * _SOURCE)
    gram = (mass + _SMOOTHING * inside.T @ inside).tocsr()
    truth = np.exp(-30 * ((x1 - 0.3) ** 2 + (x2 - 0.35) ** 2)) - np.exp(-30 * ((x1 - 0.7) ** 2 + (x2 - 0.65) ** 2))
    state = Conduction(jump, mean, _exponential, source).state(truth.ravel())
    data = state + noise * np.random.default_rng(0).standard_normal(m)
    model = Fit(Conduction(jump, mean, law, source), data, mass, beta * gram)
    problem = problem_of(model, scipy.sparse.block_diag([mass, gram], format="csr"), np.full(m, h * h))
    return Case(problem, np.zeros(2 * m), (size, size), (size, size))


def _survey_pictures(truth: Vector, wells: Vector, x: Vector) -> list[Picture]:
    found, first = x[-truth.size :].reshape(truth.shape), x[: (len(truth) - 2) ** 2].reshape(len(truth) - 2, -1)
    return [
        Picture("potential of the first source", np.pad(first, 1), marks=wells),
        Picture("true log-conductivity", truth),
        Picture("recovered", found, marks=wells),
    ]


def resistivity(size: int = 64, *, beta: float = 1e-5, noise: float = 0.01) -> Case:
    """Recovery of q in −∇·(exp(q) ∇yₛ) = fₛ, from readings of four sources at 36 wells.

    Finite volumes on size² cells, with zero boundary values. The readings are those for a q with one hill and one
    hollow, with seeded relative `noise`. The objective is half their mean squared misfit, plus β/2 ‖q‖² in H¹. The
    metric is only a lumped mass. The start is q = 0, with the states that go with it.
    """
    check_parameters(size, beta=beta)
    cell, nodes = 1 / size**2, np.arange((size + 1) ** 2).reshape(size + 1, -1)
    (x1, x2), free = np.indices(nodes.shape) / size, nodes[1:-1, 1:-1].ravel()

    def bump(a: float, b: float, width: float) -> Vector:
        return np.exp(-((x1 - a) ** 2 + (x2 - b) ** 2) / width**2)

    sources = [bump(a, b, 0.07).ravel()[free] for b, a in itertools.product([0.25, 0.75], repeat=2)]
    edges, copies = _on_faces(differences(size + 1)[1:-1]), len(sources)
    jump = scipy.sparse.block_diag(copies * [edges[:, free]], format="csr")
    mean = scipy.sparse.vstack(copies * [abs(edges) / 2], format="csr")
    equation = Conduction(jump, mean, _exponential, np.concatenate([5 * each / each.sum() for each in sources]))
    line = np.clip(np.rint(size * np.linspace(0.15, 0.85, 6)).astype(np.int64), 1, size - 1)
    seen = np.zeros(nodes.shape)
    seen[np.ix_(line, line)] = 1
    truth, read = 1.5 * bump(0.35, 0.6, 0.2) - bump(0.7, 0.35, 0.15), np.tile(seen.ravel()[free], copies)
    data = read * equation.state(truth.ravel())
    data[read > 0] *= 1 + noise * np.random.default_rng(0).standard_normal(np.count_nonzero(read))
    gram = edges.T @ edges + cell * scipy.sparse.eye_array(nodes.size)
    model = Fit(equation, data, scipy.sparse.diags_array(read / read.sum(), format="csr"), (beta * gram).tocsr())
    x0 = np.concatenate([equation.state(np.zeros(nodes.size)), np.zeros(nodes.size)])
    problem = problem_of(model, np.full(x0.size, cell), np.full(read.size, cell))
    pictures = functools.partial(_survey_pictures, truth, np.argwhere(seen) / size)
    return Case(problem, x0, (copies, size - 1, size - 1), nodes.shape, pictures=pictures)


def _simp(a: Vector) -> tuple[Vector, ...]:
    """Half the conductivity, as a leg of a triangle has half of a face."""
    lowest = (1 - _VOID) * a ** (_PENALTY - 2)
    return _VOID / 2 + lowest * a * a / 2, _PENALTY * lowest * a / 2, _PENALTY * (_PENALTY - 1) * lowest / 2


@dataclass(frozen=True, eq=False)
class _HeatSink:
    size: int
    equation: Conduction
    load: Vector
    areas: Vector
    regulariser: SparseMatrix

    def objective(self, x: Vector) -> float:
        state, material = np.split(x, [self.load.size])
        return inner(self.load, state) + inner(material, self.regulariser @ material) / 2

    def gradient(self, x: Vector) -> Vector:
        return np.concatenate([self.load, self.regulariser @ x[self.load.size :]])

    def constraints(self, x: Vector) -> Vector:
        return np.append(self.equation.residual(x), inner(self.areas, x[self.load.size :]))

    def jacobian(self, x: Vector) -> StateControlJacobian:
        volume = np.concatenate([np.zeros(self.load.size), self.areas])
        return StateControlJacobian(*self.equation.blocks(x), further_rows=volume)

    def hessian(self, x: Vector, multipliers: Vector) -> SparseMatrix:
        flat = scipy.sparse.csr_array((self.load.size, self.load.size))
        return self.equation.hessian(x, multipliers[:-1], flat, self.regulariser)

    def pictures(self, x: Vector) -> list[Picture]:
        state, material = np.split(x, [self.load.size])
        temperature = np.pad(state.reshape(self.size, self.size), ((1, 0), (0, 1)))
        return [
            Picture("material", material.reshape(self.size + 1, -1), colours="Greys"),
            Picture("temperature", temperature, colours="inferno"),
        ]


def heat_sink(size: int = 40, *, beta: float = 2e-4, volume: float = 0.4) -> Case:
    """The layout of a conductor that best cools an evenly heated plate, with a limit on its volume.

    min ∫y + β/2 ‖∇a‖² subject to −∇·((0.001 + 0.999 a⁵) ∇y) = 1, 0 ≤ a ≤ 1 and ∫a ≤ `volume`. The left and top sides
    are held at zero, and the others insulated. The data are those of dolfin-adjoint's tutorial, rescaled. Linear
    elements on 2 size² triangles, from an even layout. It has many local minima.
    """
    check_parameters(size, beta=beta, volume=volume)
    nodes = np.arange((size + 1) ** 2).reshape(size + 1, -1)
    first, last = nodes[:-1, :-1].ravel(), nodes[1:, 1:].ravel()
    # Each triangle has a right angle, and one leg along each axis.
    corners = np.concatenate([nodes[1:, :-1].ravel(), nodes[:-1, 1:].ravel()])
    pick = scipy.sparse.eye_array(nodes.size, format="csr")
    corner, start, end = pick[corners], pick[np.tile(first, 2)], pick[np.tile(last, 2)]
    jump, centre = scipy.sparse.vstack([corner - start, end - corner], format="csr"), (corner + start + end) / 3
    areas, free = centre.sum(axis=0) / (2 * size * size), nodes[1:, :-1].ravel()
    equation = Conduction(jump[:, free], scipy.sparse.vstack([centre, centre], format="csr"), _simp, areas[free])
    model = _HeatSink(size, equation, areas[free], areas, (beta / 2 * jump.T @ jump).tocsr())
    problem = replace(
        problem_of(model, np.concatenate([areas[free], areas]), np.append(areas[free], 1.0)),
        bounds=(np.repeat([-np.inf, 0.0], [free.size, nodes.size]), np.repeat([np.inf, 1.0], [free.size, nodes.size])),
        constraint_bounds=(np.append(np.zeros(free.size), -np.inf), np.append(np.zeros(free.size), volume)),
    )
    even = np.full(nodes.size, min(volume, 1.0))
    x0 = np.concatenate([equation.state(even), even])
    return Case(problem, x0, (size, size), nodes.shape, pictures=model.pictures)
