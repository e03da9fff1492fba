"""Short tasks that between them use every kernel, with every type that it gets."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from .._driver.solver import solve
from .._linalg.multigrid.cycle import Multigrid
from .._linalg.operators.base import narrow_indices, plus_diagonal
from .._linalg.team import Work
from .._sensitivity.sensitivity import sensitivity
from ._case import Case
from ._continua import elasticity3d
from ._control import bounded_control, bounded_state, convection, heat, semilinear2d
from ._inverse import inverse_diffusion


def _solved(*cases: Case, **options: Any) -> None:
    for case in cases:
        solve(case.problem, case.x0, max_iter=8, **options)


def _multigrid() -> None:
    _solved(semilinear2d(360), bounded_control(70), bounded_state(100))
    sizes = scipy.sparse.diags_array(np.geomspace(1, 1e6, 500))  # Their squares are beyond single precision.
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(500, 500))
    Multigrid(narrow_indices(scipy.sparse.csr_array(sizes @ line @ sizes)), Work()).apply(np.ones(500))


def _factorisations() -> None:
    _solved(convection(70), heat(18), bounded_state(30))
    _solved(elasticity3d(8), linear_solver="direct")
    hollow = narrow_indices(scipy.sparse.csr_array([[0.0, 1.0], [1.0, 0.0]]))  # None of those adds to a pattern.
    plus_diagonal(hollow, np.ones(2), compiled_size=0)


def _copies() -> None:
    case = semilinear2d(40)
    given: Any = case.problem.jacobian
    problem = dataclasses.replace(case.problem, jacobian=lambda x: 1 * aslinearoperator(given(x)))
    _solved(dataclasses.replace(case, problem=problem))


def _variances() -> None:
    case = inverse_diffusion(12)
    sensitivity(case.problem, solve(case.problem, case.x0, tol=1e-9)).variance()


TASKS: dict[str, Callable[[], None]] = {
    "multigrid": _multigrid,
    "sparse factorisations": _factorisations,
    "sparse copies of operators": _copies,
    "variances": _variances,
}
