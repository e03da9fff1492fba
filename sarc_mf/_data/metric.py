"""Turning a user's metric into a space."""

from typing import Any

import numpy as np
import scipy.sparse

from .._linalg.blocks.gram_space import GramSpace
from .._linalg.blocks.solver import BlockSolver
from .._linalg.spaces.space import Space, diagonal_space
from .._linalg.spaces.vectors import Vector
from .._linalg.spaces.work import NonFinite, OutOfTime, Work
from .convert import Caller, as_csr, as_operator, is_operator, real_array, unwrapped

LUMPING = (
    "Row sums of a mass matrix of quadratic elements vanish at the vertices: pass the matrix itself, or its diagonal"
)


class BadMetric(ValueError):
    """A metric that is not symmetric positive definite. The message begins with its name."""


def _require_positive(diagonal: Vector, name: str) -> None:
    bad = np.flatnonzero(~((diagonal > 0) & np.isfinite(diagonal)))
    if bad.size:
        hint = f". {LUMPING}" * bool(bad.size > 1 and np.isfinite(diagonal).all() and diagonal.max() > 0)
        raise BadMetric(f"{name} has {diagonal[bad[0]]} at diagonal index {bad[0]}; expected a positive number{hint}")


def checked_metric(value: Any, name: str) -> Any:
    """Check what can be checked without the problem's size. Returns a copy, unless it is an operator."""
    if value is None:
        return None
    if not is_operator(value):
        value = as_csr(value, name) if scipy.sparse.issparse(value) else real_array(value, name)
        if value.ndim < 2:
            _require_positive(np.atleast_1d(value), name)
            return value
    if len(value.shape) != 2 or value.shape[0] != value.shape[1]:
        raise ValueError(f"{name} has shape {value.shape}; expected a square matrix or a 1-D diagonal")
    if is_operator(value):
        return value
    value = scipy.sparse.csr_array(value)
    _require_positive(value.diagonal(), name)
    if value.nnz and not abs(value - value.T).max() <= 1e-10 * value.diagonal().max():
        raise BadMetric(f"{name} is not symmetric; expected a symmetric positive definite matrix")
    return value


def as_space(given: Any, name: str, size: int, call: Caller, work: Work, like: Space | None = None) -> Space:
    """`like` is returned, with its factors, if it has the same Gram matrix."""
    team = call.team
    if isinstance(like, GramSpace) and like.size == size and team.ranks == 1:
        matrix = unwrapped(given, team)
        if scipy.sparse.issparse(matrix) and as_csr(matrix, name, like.gram.matrix) is like.gram.matrix:
            return like

    def checked() -> Any:
        value = checked_metric(unwrapped(given, team), name)
        if value is not None and value.shape not in ((), (size,), (size, size)):
            raise ValueError(f"{name} has shape {value.shape}; expected ({size},) or ({size}, {size})")
        return value

    try:
        value = team.together(checked)
    except ValueError as error:
        if team.all(not isinstance(error, BadMetric)):
            raise
        raise BadMetric(f"{name} {str(error).split(f'{name} ', 1)[-1]}") from None
    if value is None:
        return Space(size, team)
    if len(value.shape) < 2:
        return diagonal_space(np.broadcast_to(value, size), team)
    if not is_operator(value) and team.all(value.count_nonzero() == size):
        return diagonal_space(value.diagonal(), team)
    gram = as_operator(value, name, (size, size), call, lambda: None, symmetric=True)
    # Riesz maps have a tally of their own: a solve's counts describe the constraints.
    solver = BlockSolver(work.aside(team))
    space = GramSpace(gram, solver, team)
    try:
        if space.is_positive_definite():
            return space
    except OutOfTime:  # The first norm will end the solve.
        return space
    except NonFinite:
        pass
    raise BadMetric(f"{name} is not positive definite; expected a symmetric positive definite matrix")
