"""The sparse L D Lᵀ beside SuperLU and two wheels, on KKT matrices of the gallery."""

import importlib.util
import timeit
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from sarc_mf._linalg.kkt.factors import KKTSolver
from sarc_mf._linalg.kkt.system import Curvatures
from sarc_mf._linalg.team import Work

from .support import cases, pages

LABELS = ["semilinear2d 224", "semilinear3d 24"]
Factorise = Callable[[], Any]  # Its first call includes the analysis of the pattern.


def _quasi_definite(hessian: Any, jacobian: Any) -> Any:
    """Without pivoting, the corner must be negative definite."""
    corner = -1e-12 * scipy.sparse.eye_array(jacobian.shape[0])
    return scipy.sparse.csc_matrix(scipy.sparse.block_array([[hessian, jacobian.T], [jacobian, corner]]))


def _ours(hessian: Any, jacobian: Any) -> Factorise:
    solver, ones, factors = KKTSolver(Work()), np.ones(hessian.shape[0]), iter(range(1, 10))
    # A barrier stops old factors from being kept.
    return lambda: solver.factorise(next(factors) * hessian, jacobian, Curvatures(ones, 1e-12, 1.0, barrier=ones))


def _superlu(hessian: Any, jacobian: Any) -> Factorise:
    matrix = _quasi_definite(hessian, jacobian)
    return lambda: scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})


def _qdldl(hessian: Any, jacobian: Any) -> Factorise:
    import qdldl

    matrix, made = _quasi_definite(hessian, jacobian), []
    return lambda: made[0].update(matrix) if made else made.append(qdldl.Solver(matrix))


def _feral(hessian: Any, jacobian: Any) -> Factorise:
    import feral

    matrix, solver = feral.from_scipy(_quasi_definite(hessian, jacobian)), feral.Solver()
    return lambda: solver.factor(matrix)


def write() -> None:
    solvers = {"sarc_mf": _ours, "SuperLU, without pivoting": _superlu}
    solvers |= {name: each for name, each in (("qdldl", _qdldl), ("feral", _feral)) if importlib.util.find_spec(name)}
    rows = [[name] for name in solvers]
    for label in LABELS:
        case = cases.build(label)
        jacobian = cases.merged(case.problem.jacobian(case.x0))
        hessian = case.problem.hessian(case.x0, np.zeros(jacobian.shape[0]))
        for row, make in zip(rows, solvers.values(), strict=True):
            times = [timeit.repeat(make(hessian, jacobian), number=1, repeat=2) for _ in range(2)]
            row.append("{:.2f} / {:.2f}".format(*np.min(times, axis=0)))
    pages.publish("performance.md", "factorisations", pages.table(["solver", *(f"`{each}`" for each in LABELS)], rows))
