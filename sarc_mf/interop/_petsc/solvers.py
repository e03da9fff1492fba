"""PETSc's multigrid and factors, with settings that PETSC_OPTIONS can override."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..._linalg.team import SolveFailure
from .assembly import petsc

# Ruge and Stüben's method, as in one process. On four scalar problems it took the least time for each digit, bar
# aggressive coarsening, whose residual is too rough for a fixed number of cycles.
HYPRE = {
    "pc_hypre_type": "boomeramg",
    "pc_hypre_boomeramg_coarsen_type": "Falgout",
    "pc_hypre_boomeramg_interp_type": "classical",
    "pc_hypre_boomeramg_truncfactor": 0.3,
    "pc_hypre_boomeramg_no_CF": False,
    "pc_hypre_boomeramg_relax_type_down": "SOR/Jacobi",
    "pc_hypre_boomeramg_relax_type_up": "backward-SOR/Jacobi",
}
# One symmetric Gauss-Seidel sweep needs no estimate of an eigenvalue.
_GAMG = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor", "mg_levels_ksp_max_it": 1}
# Large aggregates suit vector fields, and are too weak for a scalar one.
_SCALAR_GAMG = {**_GAMG, "pc_gamg_threshold": 0.01, "pc_gamg_aggressive_coarsening": 0, "mg_levels_ksp_max_it": 2}
# MUMPS's numbers for two orderings, as its own choice may draw random numbers.
_METIS = 5
_AMF = 2
# With fewer rows METIS costs more than it saves.
_DISSECTED = 30_000
# The room that MUMPS leaves for delayed pivots, in percent. The next is tried if one is too little.
_ROOM = 100, 1000


def has(package: str) -> bool:
    return bool(petsc().Sys.hasExternalPackage(package))


def has_options_for(kind: str) -> bool:
    prefix = f"sarc_mf_{kind}_"
    return any(name.startswith(prefix) for name in petsc().Options().getAll())


@contextlib.contextmanager
def options(settings: Mapping[str, Any], prefix: str = "") -> Iterator[None]:
    """Those that the user has not set hold for a while."""
    known = petsc().Options(prefix or None)
    missing = [name for name in settings if not known.hasName(name)]
    try:
        for name in missing:
            known[name] = settings[name]
        yield
    finally:
        for name in missing:
            known.delValue(name)


@contextlib.contextmanager
def configured(matrix: Any, kind: str, settings: Mapping[str, Any]) -> Iterator[Any]:
    """A PC to be completed. It is set up on leaving."""
    library, prefix = petsc(), f"sarc_mf_{kind}_"
    library.garbage_cleanup(matrix.getComm())
    inverse = library.PC().create(matrix.getComm())
    inverse.setOptionsPrefix(prefix)
    inverse.setOperators(matrix)
    inverse.setType(kind)
    try:
        with options(settings, prefix):
            yield inverse
            inverse.setFromOptions()
            inverse.setUp()
            inverse.setUpOnBlocks()
    except library.Error as error:
        raise SolveFailure(f"PETSc could not set up {kind}") from error


def made(matrix: Any, kind: str, settings: Mapping[str, Any]) -> Any:
    with configured(matrix, kind, settings) as inverse:
        return inverse


def aggregation(matrix: Any, modes: np.ndarray | None) -> Any:
    vectors: list[Any] = []
    for mode in () if modes is None else modes.T:
        vector = matrix.createVecRight()
        vector.setArray(mode)
        for other in vectors:
            vector.axpy(-vector.dot(other), other)
        vector.normalize()
        vectors.append(vector)
    if vectors:
        matrix.setNearNullSpace(petsc().NullSpace().create(vectors=vectors, comm=matrix.getComm()))
    return made(matrix, "gamg", _GAMG if vectors or matrix.getBlockSize() > 1 else _SCALAR_GAMG)


def _mumps(matrix: Any, kind: str, settings: Mapping[str, Any]) -> Any:
    ordering = _METIS if has("metis") and matrix.getSize()[0] > _DISSECTED else _AMF
    for room in _ROOM:
        own = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": ordering, "mat_mumps_icntl_14": room}
        inverse = made(matrix, kind, {**own, **settings})
        if inverse.getFactorMatrix().getMumpsInfog(1) >= 0:
            return inverse
    raise SolveFailure("MUMPS has failed")


def factors(matrix: Any) -> Any:
    if has("mumps") and not has_options_for("lu"):
        return _mumps(matrix, "lu", {})
    known = [name for name in ("mumps", "superlu_dist") if has(name)]
    return made(matrix, "lu", {"pc_factor_mat_solver_type": known[0]} if known else {})


def symmetric_factors(matrix: Any) -> tuple[Any, int, int]:
    """With the numbers of negative pivots, and of those that vanish."""
    if not has("mumps"):
        raise SolveFailure("PETSc has no MUMPS")
    matrix.setOption(petsc().Mat.Option.SYMMETRIC, True)
    # The first keeps ScaLAPACK, which does not count signs, from the last front. The second looks for null pivots.
    inverse = _mumps(matrix, "cholesky", {"mat_mumps_icntl_13": 1, "mat_mumps_icntl_24": 1})
    found = inverse.getFactorMatrix()
    return inverse, found.getMumpsInfog(12), found.getMumpsInfog(28)
