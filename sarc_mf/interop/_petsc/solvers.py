"""PETSc's factors and multigrid, for a block and for the KKT matrix, with settings that PETSC_OPTIONS can override."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from ..._linalg.multigrid.coarsening import COARSEST
from ..._linalg.multigrid.pairs import is_coarse_enough
from ..._linalg.space import Map
from ..._linalg.team import SolveFailure
from .assembly import Products, from_rows, joined, petsc, rows_of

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
# Each point's Galerkin products are made anew, so the prolongations are kept sparser than for a block.
_COARSENING = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4}
# PCHMG is the only way to them from Python. Its own smoothers are not wanted.
_HMG = {
    "hmg_inner_pc_type": "hypre",
    **{f"hmg_inner_pc_hypre_boomeramg_{name}": value for name, value in _COARSENING.items()},
    **{f"mg_{level}_ksp_type": "preonly" for level in ("levels", "coarse")},
    **{f"mg_{level}_pc_type": "none" for level in ("levels", "coarse")},
}
# With a step of exactly 1, Richardson would take its residual from the smoother's matrix.
_SMOOTHER = {"ksp_type": "richardson", "ksp_max_it": 1, "ksp_richardson_scale": 1 - 1e-12, "pc_type": "sor"}
# On the diagonal of the smoother's matrix, this holds a kept node still.
_HELD = 1e100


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


class _Prolongation:
    def __init__(self, matrix: Any, comm: Any) -> None:
        """The matrix is on a communicator of hypre's, which does not last."""
        self._comm, self._rows = comm, rows_of(matrix)
        rows, ranges = self._rows, matrix.getOwnershipRangesColumn()
        self._first, stop = matrix.getOwnershipRangeColumn()
        self._owners = np.searchsorted(ranges, rows.indices, side="right") - 1
        single = np.flatnonzero(np.diff(rows.indptr) == 1)
        columns, weights = rows.indices[rows.indptr[single]], rows.data[rows.indptr[single]]
        is_copy = (weights == 1) & (self._first <= columns) & (columns < stop)
        self._coarse = np.full(stop - self._first, -1, np.int64)  # For each coarse node, the fine one that copies it.
        self._coarse[columns[is_copy] - self._first] = single[is_copy]
        if self._comm.tompi4py().allreduce(np.count_nonzero(self._coarse < 0)):
            raise SolveFailure("the coarse nodes are not among the fine ones")

    def keeping(self, kept: np.ndarray) -> tuple[Any, np.ndarray]:
        """For pairs, with a coarse node of its own for each kept node; and which coarse nodes are kept."""
        rows, size, is_added = self._rows, self._coarse.size, kept.copy()
        is_added[self._coarse] = False
        added = np.flatnonzero(is_added)
        offsets = np.cumsum([0, *self._comm.tompi4py().allgather(added.size)])
        fine = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
        stays = ~is_added[fine]
        new = self._first + offsets[self._comm.rank] + size + np.arange(added.size)
        places = np.r_[fine[stays], added], np.r_[(rows.indices + offsets[self._owners])[stays], new]
        weights = np.r_[rows.data[stays], np.ones(added.size)]
        doubled = tuple(np.r_[2 * each, 2 * each + 1] for each in places)
        shape = 2 * kept.size, 2 * (rows.shape[1] + offsets[-1])
        pairs = scipy.sparse.csr_array((np.tile(weights, 2), doubled), shape)
        coarse_kept = np.r_[kept[self._coarse], np.ones(added.size, bool)]
        return from_rows(pairs, 2 * coarse_kept.size, self._comm, 2), coarse_kept


def _smoothed(matrix: Any, kept: np.ndarray) -> Any:
    """In blocks, so that Gauss-Seidel takes a node's state and multiplier together."""
    blocks, diagonal = matrix.convert("baij", petsc().Mat()), matrix.createVecLeft()
    diagonal.setArray(_HELD * np.repeat(kept, 2))
    blocks.setDiagonal(diagonal, addv=True)
    return blocks


def prolongations(state: Any) -> list[_Prolongation]:
    """From the finest."""
    if not has("hypre"):
        raise SolveFailure("PETSc has no hypre")
    hierarchy = made(state, "hmg", _HMG)
    found = [hierarchy.getMGInterpolation(level) for level in range(hierarchy.getMGLevels() - 1, 0, -1)]
    if not (found := [each for each in found if each.getSize()[0] > COARSEST]):
        raise SolveFailure("the state block does not coarsen")
    return [_Prolongation(each, state.getComm()) for each in found]


def cycle(transfers: list[_Prolongation], blocks: list[list[Any]], kept: np.ndarray) -> Map | None:
    """For a state and its multipliers, one after the other. None if the coarsest level is not convex."""
    library, comm, first = petsc(), blocks[0][0].getComm(), blocks[0][0].getOwnershipRange()[0]
    sets = [library.IS().createStride(kept.size, 2 * first + k, 2, comm=comm) for k in range(2)]
    finest = matrix = joined(blocks, comm, sets)
    matrix.setBlockSize(2)
    levels: list[tuple[Any, Any, Any]] = []
    for transfer in transfers:
        if levels and is_coarse_enough(matrix.getSize()[0] // 2, comm.tompi4py().allreduce(np.count_nonzero(kept))):
            break
        prolongation, coarse_kept = transfer.keeping(kept)
        levels.append((matrix, _smoothed(matrix, kept), prolongation))
        matrix, kept = matrix.ptap(prolongation), coarse_kept
    coarsest, negative, zero = symmetric_factors(matrix)
    if zero or 2 * negative != matrix.getSize()[0]:
        return None
    settings = {f"mg_levels_{name}": value for name, value in _SMOOTHER.items()}
    with configured(finest, "mg", settings) as whole:
        whole.setUseAmat(True)
        whole.setMGLevels(len(levels) + 1)
        whole.getMGCoarseSolve().setPC(coarsest)
        for level, (matrix, smoothed, prolongation) in enumerate(reversed(levels), 1):
            whole.setMGInterpolation(level, prolongation)
            whole.getMGSmoother(level).setOperators(matrix, smoothed)
    product = functools.partial(Products(finest).forward, whole.apply)
    return lambda rhs: product(rhs.reshape(2, -1).T.ravel()).reshape(-1, 2).T.ravel()
