"""Recovery of a diffusion coefficient."""

import functools
import itertools
from dataclasses import replace

import numpy as np
import scipy.sparse

from .._linalg.spaces.vectors import SparseMatrix, Vector
from ._case import Case, Picture, check_parameters, problem_of
from ._conduction import Conduction, Fit, Law
from ._grid import along, differences, interior_points, scaled_rows

_SOURCE = 20.0
_SMOOTHING = 0.01  # The weight of the gradient in the coefficient's H¹ norm.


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
    line, seen = (
        np.clip(np.rint(size * np.linspace(0.15, 0.85, 6)).astype(np.int64), 1, size - 1),
        np.zeros(nodes.shape),
    )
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
