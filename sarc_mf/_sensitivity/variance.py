"""Pointwise posterior variance, as the prior's less a low-rank update (Isaac, Petra, Stadler and Ghattas, 2015).

The reduced Hessian is R + A, where R is the prior's precision and the data inform few directions of A. With
A V = R V Λ and VᵀR V = I for those, its inverse is R⁻¹ − V Λ (I + Λ)⁻¹ Vᵀ.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from .._data.convert import as_matrix, is_operator, unwrapped
from .._linalg.direct.general import symmetric_factors
from .._linalg.kernels.loading import compiled
from .._linalg.operators.base import blocks_of, is_diagonal, split_at
from .._linalg.projectors.base import NullSpace
from .._linalg.projectors.state_control import control_coordinates
from .._linalg.space import Map, SparseMatrix, Vector
from .._linalg.team import SolveFailure, Work
from .linearisation import SINGULAR, Linearisation, require_right_curvature

# The directions are sampled this many at a time ...
_BLOCK = 16
# ... with solves of this accuracy.
_RTOL = 1e-9
# An eigenvalue's error is about this share of the largest.
_ROUNDING = 1e-14
# A variance below this share of the prior's is left by cancellation, and gets a solve of its own.
_CANCELLED = 1e-6
# A proper prior's precision stays definite when this share of its diagonal is taken off.
_PROPER = 1e-14


def _null_space(linear: Linearisation) -> NullSpace:
    """With the control as its coordinate."""
    evaluator, active = linear.evaluator, linear.active
    jacobian, space = evaluator.recovered(linear.x, evaluator.jacobian(linear.x)), evaluator.space
    m, n = blocks.shape if (blocks := blocks_of(jacobian)) else jacobian.shape
    if space.team.distributed or active.rows[m:].any() or not active.rows[:m].all() or active.variables[:m].any():
        raise ValueError(
            "variance needs one process, and no active constraint but the state's equations and the control's bounds; "
            "apply covariance to unit vectors instead"
        )
    if not m:
        return NullSpace(space, n)
    return control_coordinates(blocks or split_at(jacobian, m), evaluator.work)


def _precision(linear: Linearisation, prior: Any, size: int) -> SparseMatrix:
    evaluator, scaling, controls = linear.evaluator, linear.evaluator.scaling, slice(linear.x.size - size, None)
    if prior is None and (regulariser := evaluator.regulariser()) is not None:
        whole = scipy.sparse.diags_array(regulariser) if regulariser.ndim == 1 else regulariser
        return scipy.sparse.csr_array(whole)[controls][:, controls]
    if prior is None:
        hessian = evaluator.hessian(linear.x, np.zeros(linear.multipliers.size)).matrix
        if hessian is None or size == linear.x.size:
            raise ValueError(
                "prior is missing, and no block of an assembled Hessian can stand for it; expected a matrix"
            )
        return scipy.sparse.csr_array(hessian)[controls][:, controls]
    if is_operator(prior := unwrapped(prior, evaluator.work.team)):
        raise TypeError("prior is an operator; expected a matrix, as the diagonal of its inverse is needed")
    scale = scipy.sparse.diags_array(np.broadcast_to(scaling.variables, linear.x.size)[controls])
    precision = scipy.sparse.csr_array(as_matrix(prior, "prior", (size, size)))
    return scipy.sparse.csr_array(scale @ precision @ scale) / scaling.objective


def _inverse(precision: SparseMatrix) -> tuple[Map, Vector]:
    """Solves with it, and the diagonal of its inverse."""
    refusal = "prior is not positive definite; expected the precision of a proper prior, such as one with a mass term"
    if not (precision.diagonal() > 0).all():
        raise ValueError(refusal)
    if is_diagonal(precision):
        return lambda block: block / precision.data[:, None], 1 / precision.data
    trial, position = symmetric_factors(precision - scipy.sparse.diags_array(_PROPER * precision.diagonal()), Work())
    if trial.negative or trial.dependent.size:
        raise ValueError(refusal)
    # The selected inverse needs L as one matrix. SuperLU is safe here: the matrix is definite, and its fill is known.
    order = np.argsort(position)
    ordered = precision[order][:, order].tocsc()
    factors = scipy.sparse.linalg.splu(ordered, "NATURAL", 0.0, options={"SymmetricMode": True})
    lower = scipy.sparse.tril(factors.L, -1, "csc")
    diagonal = compiled("triangular").inverse_diagonal(lower.indptr, lower.indices, lower.data, factors.U.diagonal())
    return lambda block: factors.solve(block[order])[position], diagonal[factors.perm_c][position]


def pointwise_variance(linear: Linearisation, prior: Any, accuracy: float, max_rank: int) -> tuple[Vector, float]:
    """In the user's units. Also the largest eigenvalue among the last directions, which bounds the relative error."""
    null, scaling = _null_space(linear), linear.evaluator.scaling
    size = null.coordinates.size
    free = np.flatnonzero(~linear.active.variables[linear.x.size - size :])
    precision, variance = _precision(linear, prior, size)[free][:, free], np.zeros(size)
    if not free.size:
        return variance, 0.0
    solve, variance[free] = _inverse(precision)

    def data_part(block: Vector) -> Vector:
        whole = np.zeros((block.shape[1], size))
        whole[:, free] = block.T
        try:
            images = [null.reduce(linear.hessian.apply(null.lift(each, _RTOL)), _RTOL)[free] for each in whole]
        except SolveFailure:
            raise np.linalg.LinAlgError(
                "the state block is singular, so the control does not determine the state"
            ) from None
        return np.transpose(images) - precision @ block

    basis, images, left, rng = np.zeros((free.size, 0)), np.zeros((free.size, 0)), np.inf, np.random.default_rng(0)
    while left > accuracy and (count := min(_BLOCK, min(max_rank, free.size) - basis.shape[1])):
        block = _orthonormal(solve(data_part(rng.standard_normal((free.size, count)))), basis, precision, rng)
        basis, images = np.hstack([basis, block]), np.hstack([images, data_part(block)])
        left = 0.0 if basis.shape[1] == free.size else float(np.linalg.norm(block.T @ images[:, -count:], 2))
    values, vectors = scipy.linalg.eigh(basis.T @ images)
    stiffest = np.zeros(size)
    stiffest[free] = basis @ vectors[:, -1]
    require_right_curvature(linear, null.lift(stiffest, _RTOL))
    is_lost = np.ones(free.size, bool)  # Rounding in the largest eigenvalue may swamp the small ones.
    if _ROUNDING * abs(values).max() <= accuracy:
        if not 1 + values[0] > 1e-10:
            raise np.linalg.LinAlgError(SINGULAR)
        of_prior = variance[free]
        variance[free] -= (basis @ vectors) ** 2 @ (values / (1 + values))
        is_lost = variance[free] < _CANCELLED * of_prior
    if np.count_nonzero(is_lost) > max_rank:
        raise np.linalg.LinAlgError("rounding swamps the variance, as the prior is weak; raise max_rank, or the prior")
    for place in (linear.x.size - size + free[is_lost]).tolist():
        unit = np.eye(1, linear.x.size, place)[0]
        variance[place - linear.x.size] = -linear.solve(unit, 0 * linear.multipliers, accuracy / 100).step[place]
    left = 0.0 if is_lost.all() else left
    return variance * np.broadcast_to(scaling.variables, linear.x.size)[-size:] ** 2 / scaling.objective, left


def _orthonormal(block: Vector, basis: Vector, precision: SparseMatrix, rng: np.random.Generator) -> Vector:
    """In R's inner product, and to the basis. A trace of noise fills in where the data's directions have run out."""
    block = block + 1e-13 * (abs(block).max() or 1.0) * rng.standard_normal(block.shape)
    for _ in range(3):
        block = np.linalg.qr(block - basis @ (basis.T @ (precision @ block)))[0]
    return scipy.linalg.solve_triangular(np.linalg.cholesky(block.T @ (precision @ block)), block.T, lower=True).T
