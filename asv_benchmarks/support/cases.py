"""The benchmarked PDE problems, in the form that each solver takes."""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from sarc_mf import Problem, gallery

from .reference import Reference, products_only


def build(label: str) -> gallery.Case:
    """From a label such as "semilinear2d 256 beta=1e-8". The word "sparse" merges the Jacobian's blocks, and
    "operators" leaves only products with that and with the Hessian.
    """
    name, size, *words = label.split()
    settings = {key: float(value) for key, value in (word.split("=") for word in words if "=" in word)}
    case = gallery.CASES[name](int(size), **settings)
    if "operators" in words:
        return dataclasses.replace(case, problem=as_operators(case.problem))
    if "sparse" not in words:
        return case
    blocks = case.problem.jacobian
    return dataclasses.replace(case, problem=dataclasses.replace(case.problem, jacobian=lambda x: merged(blocks(x))))


def as_operators(problem: Problem) -> Problem:
    def whole(jacobian: Any) -> Any:
        is_assembled = scipy.sparse.issparse(getattr(jacobian, "state", jacobian))
        return products_only(merged(jacobian) if is_assembled else jacobian)

    return dataclasses.replace(
        problem,
        jacobian=lambda x: whole(problem.jacobian(x)),
        hessian=lambda x, lam: products_only(problem.hessian(x, lam)),
    )


def with_target_moved(problem: Problem, x0: np.ndarray, share: float) -> Problem:
    """For an objective that tracks a target, which is then 1 + `share` times itself, up to a constant in f."""
    pull = share * problem.gradient(np.zeros(x0.size))
    return dataclasses.replace(
        problem,
        objective=lambda x: problem.objective(x) + np.sum(pull * x),
        gradient=lambda x: problem.gradient(x) + pull,
    )


def with_repeated_rows(problem: Problem, x0: np.ndarray, share: float) -> Problem:
    """With one sparse Jacobian, of which this share of the rows is given once more."""
    m = problem.constraints(x0).size
    rows = np.concatenate([np.arange(m), np.random.default_rng(0).permutation(m)[: round(share * m)]])

    def picked(each: Any) -> Any:
        return each[rows] if np.ndim(each) else each

    return dataclasses.replace(
        problem,
        constraints=lambda x: problem.constraints(x)[rows],
        jacobian=lambda x: scipy.sparse.csr_array(merged(problem.jacobian(x)))[rows],
        hessian=lambda x, lam: problem.hessian(x, np.bincount(rows, lam, m)),
        constraint_bounds=problem.constraint_bounds and tuple(map(picked, problem.constraint_bounds)),
        multiplier_metric=picked(problem.multiplier_metric),
    )


def merged(jacobian: Any) -> Any:
    if scipy.sparse.issparse(jacobian):
        return jacobian
    blocks = scipy.sparse.hstack([jacobian.state, jacobian.control], format="csr")
    if jacobian.further_rows is None:
        return blocks
    return scipy.sparse.vstack([blocks, scipy.sparse.csr_array(jacobian.further_rows)], format="csr")


def _assembled_burgers(case: gallery.Case) -> Problem:
    """The matrices that the gallery's Burgers problem never forms, for the peers that need them."""
    problem, size = case.problem, case.state_shape[0]
    m, operators = size * size, problem.jacobian(case.x0)
    stencil = operators.state @ np.eye(1, m, 1).ravel()  # At y = 0 the coefficients are constant.
    line = scipy.sparse.diags_array([stencil[0], stencil[1], stencil[0]], offsets=[-1, 0, 1], shape=(size, size))
    identity = scipy.sparse.eye_array(size)
    linear = scipy.sparse.kron(identity, line, "csr") + stencil[size + 1] * scipy.sparse.eye_array(m, k=-size)
    central = scipy.sparse.diags_array([-0.5 / size, 0.5 / size], offsets=[-1, 1], shape=(size, size))
    derivative = scipy.sparse.kron(identity, central, "csr")
    control = scipy.sparse.diags_array(operators.control @ np.ones(m), format="csr")
    return dataclasses.replace(
        problem,
        jacobian=lambda x: scipy.sparse.hstack(
            [linear + derivative @ scipy.sparse.diags_array(x[:m]), control], format="csr"
        ),
        hessian=lambda x, lam: scipy.sparse.diags_array(problem.hessian(x, lam) @ np.ones(2 * m), format="csr"),
    )


def _dual_norm(dual: np.ndarray, metric: Any) -> float:
    primal = dual / metric if metric.ndim == 1 else scipy.sparse.linalg.spsolve(metric.tocsc(), dual)
    return float(np.sqrt(np.sum(dual * primal)))


def kkt_error(problem: Problem, x: np.ndarray, multipliers: np.ndarray, tol: float = np.inf) -> float:
    """The larger residual of the stopping test, by SciPy alone. The second is skipped if the first fails `tol`."""
    c, (lower, upper) = problem.constraints(x), problem.constraint_bounds or (0, 0)
    inside = np.clip(c, lower, upper)
    violation = _dual_norm(c - inside, problem.multiplier_metric)
    if violation > tol:
        return violation
    slackness = 0.0
    if problem.constraint_bounds is not None:  # A constraint that is further from its limit loses its multiplier.
        distances = np.where(multipliers > 0, inside - lower, upper - inside)
        active = distances <= abs(problem.multiplier_metric * multipliers)
        multipliers, slackness = (
            active * multipliers,
            _dual_norm(np.where(active, distances, 0), problem.multiplier_metric),
        )
    gradient = problem.gradient(x) - problem.jacobian(x).T @ multipliers
    if problem.bounds is not None:  # The projected gradient.
        cells = problem.metric if problem.metric.ndim == 1 else problem.metric @ np.ones(x.size)
        gradient = np.clip(gradient, cells * (x - problem.bounds[1]), cells * (x - problem.bounds[0]))
    return max(violation, float(np.hypot(_dual_norm(gradient, problem.metric), slackness)))


def assembled(case: gallery.Case) -> Problem:
    sample = case.problem.jacobian(case.x0)
    operators = not scipy.sparse.issparse(getattr(sample, "state", sample))
    return _assembled_burgers(case) if operators else case.problem


def scaled_case(case: gallery.Case) -> "Scaled":
    return Scaled(assembled(case), case.x0)


class Scaled:
    """A problem with explicit matrices in mass-scaled variables, where Euclidean norms are the metric's."""

    def __init__(self, p: Problem, x0: np.ndarray) -> None:
        self._columns = s = 1 / np.sqrt(p.metric if p.metric.ndim == 1 else p.metric.diagonal())
        self._rows = r = 1 / np.sqrt(p.multiplier_metric)

        def scaled(left: np.ndarray, matrix: Any) -> Any:
            matrix = matrix.tocsr()
            data = matrix.data * np.repeat(left, np.diff(matrix.indptr)) * s[matrix.indices]
            return scipy.sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)

        self.reference = Reference(
            "scaled",
            x0 / s,
            lambda z: p.objective(s * z),
            lambda z: s * p.gradient(s * z),
            lambda z: r * p.constraints(s * z),
            lambda z: scaled(r, merged(p.jacobian(s * z))),
            lambda z, lam: scaled(s, p.hessian(s * z, r * lam)),
            p.bounds and (p.bounds[0] / s, p.bounds[1] / s),
            p.constraint_bounds and (p.constraint_bounds[0] * r, p.constraint_bounds[1] * r),
        )

    def original(self, z: np.ndarray, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._columns * z, self._rows * multipliers
