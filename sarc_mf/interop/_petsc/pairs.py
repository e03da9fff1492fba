"""The multigrid of `_linalg/multigrid/pairs.py` from PETSc's parts: hypre's prolongations, PCMG, and MUMPS."""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from ..._linalg.multigrid.coarsening import COARSEST
from ..._linalg.multigrid.pairs import is_coarse_enough
from ..._linalg.space import Map
from ..._linalg.team import SolveFailure
from . import assembly, solvers
from .assembly import Products, petsc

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


class _Prolongation:
    def __init__(self, matrix: Any, comm: Any) -> None:
        """The matrix is on a communicator of hypre's, which does not last."""
        self._comm, self._rows = comm, assembly.rows_of(matrix)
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
        return assembly.from_rows(pairs, 2 * coarse_kept.size, self._comm, 2), coarse_kept


def _smoothed(matrix: Any, kept: np.ndarray) -> Any:
    """In blocks, so that Gauss-Seidel takes a node's state and multiplier together."""
    blocks, diagonal = matrix.convert("baij", petsc().Mat()), matrix.createVecLeft()
    diagonal.setArray(_HELD * np.repeat(kept, 2))
    blocks.setDiagonal(diagonal, addv=True)
    return blocks


def prolongations(state: Any) -> list[_Prolongation]:
    """From the finest."""
    if not solvers.has("hypre"):
        raise SolveFailure("PETSc has no hypre")
    hierarchy = solvers.made(state, "hmg", _HMG)
    found = [hierarchy.getMGInterpolation(level) for level in range(hierarchy.getMGLevels() - 1, 0, -1)]
    if not (found := [each for each in found if each.getSize()[0] > COARSEST]):
        raise SolveFailure("the state block does not coarsen")
    return [_Prolongation(each, state.getComm()) for each in found]


def cycle(transfers: list[_Prolongation], blocks: list[list[Any]], kept: np.ndarray) -> Map | None:
    """For a state and its multipliers, one after the other. None if the coarsest level is not convex."""
    library, comm, first = petsc(), blocks[0][0].getComm(), blocks[0][0].getOwnershipRange()[0]
    sets = [library.IS().createStride(kept.size, 2 * first + k, 2, comm=comm) for k in range(2)]
    finest = matrix = assembly.joined(blocks, comm, sets)
    matrix.setBlockSize(2)
    levels: list[tuple[Any, Any, Any]] = []
    for transfer in transfers:
        if levels and is_coarse_enough(matrix.getSize()[0] // 2, comm.tompi4py().allreduce(np.count_nonzero(kept))):
            break
        prolongation, coarse_kept = transfer.keeping(kept)
        levels.append((matrix, _smoothed(matrix, kept), prolongation))
        matrix, kept = matrix.ptap(prolongation), coarse_kept
    coarsest, negative, zero = solvers.symmetric_factors(matrix)
    if zero or 2 * negative != matrix.getSize()[0]:
        return None
    settings = {f"mg_levels_{name}": value for name, value in _SMOOTHER.items()}
    with solvers.configured(finest, "mg", settings) as whole:
        whole.setUseAmat(True)
        whole.setMGLevels(len(levels) + 1)
        whole.getMGCoarseSolve().setPC(coarsest)
        for level, (matrix, smoothed, prolongation) in enumerate(reversed(levels), 1):
            whole.setMGInterpolation(level, prolongation)
            whole.getMGSmoother(level).setOperators(matrix, smoothed)
    product = functools.partial(Products(finest).forward, whole.apply)
    return lambda rhs: product(rhs.reshape(2, -1).T.ravel()).reshape(-1, 2).T.ravel()
