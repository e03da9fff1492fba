"""FEniCSx functions as one vector, and their forms as its vectors and matrices."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._linalg.spaces.vectors import Vector
from ._petsc import from_petsc


class Field:
    """A private copy of a function. Its variables are the dofs that this rank owns and no Dirichlet condition holds."""

    def __init__(self, function: Any, bcs: Sequence[Any] = ()) -> None:
        from dolfinx import fem

        self.space, self.function = function.function_space, fem.Function(function.function_space)
        spaces = (getattr(bc.function_space, "_cpp_object", bc.function_space) for bc in bcs)
        self.bcs = [bc for bc, space in zip(bcs, spaces, strict=True) if self.space._cpp_object.contains(space)]
        self.owned = self.space.dofmap.index_map.size_local * self.space.dofmap.index_map_bs
        is_held = fem.Function(self.space).x
        for bc in self.bcs:
            is_held.array[bc.dof_indices()[0]] = 1
        self.free = np.flatnonzero(is_held.array[: self.owned] == 0)

    def assign(self, values: Vector, function: Any = None, with_conditions: bool = True) -> None:
        """To `function`, or else to the copy."""
        vector = (self.function if function is None else function).x
        vector.array[self.free if self.free.size < self.owned else slice(self.owned)] = values
        for bc in self.bcs if with_conditions else ():
            bc.set(vector.array)
        vector.scatter_forward()

    def values(self, given: Any, name: str, default: float = np.nan) -> Vector:
        """From a function of this space, a number, a constant, or a function of the coordinates."""
        from dolfinx import fem

        if given is None or np.isscalar(value := getattr(given, "value", given)) or isinstance(value, np.ndarray):
            if given is not None and np.size(value) != 1:
                raise ValueError(f"{name} is an array; expected a number or a Function")
            return np.full(self.free.size, default if given is None else np.asarray(value, float).item())
        if getattr(given, "function_space", None) != self.space:
            given, source = fem.Function(self.space), given
            given.interpolate(source)
        return given.x.array[self.free]


class Layout:
    """Fields one after another on each rank."""

    def __init__(self, fields: Sequence[Field], comm: Any) -> None:
        self.fields, self.comm = fields, comm
        self.starts = np.cumsum([0, *(field.free.size for field in fields)])
        self.size = int(self.starts[-1])
        self.first, self.dimension = comm.exscan(self.size) or 0, comm.allreduce(self.size)

    def parts(self, x: Vector) -> list[tuple[Field, Vector]]:
        return [(field, x[a:b]) for field, a, b in zip(self.fields, self.starts, self.starts[1:], strict=False)]

    def numbers(self, k: int, dofs: np.ndarray) -> np.ndarray:
        """The global place of each of these global dofs of field k; −1 for one that a condition holds."""
        from petsc4py import PETSc

        field = self.fields[k]
        own = np.full(field.owned, -1.0)
        own[field.free] = self.first + self.starts[k] + np.arange(field.free.size)
        if self.comm.size == 1:
            return own.astype(PETSc.IntType)[dofs]
        wanted, places = np.unique(dofs, return_inverse=True)
        source, found = (
            PETSc.Vec().createWithArray(own, comm=self.comm),
            PETSc.Vec().createSeq(wanted.size, comm=PETSc.COMM_SELF),
        )
        PETSc.Scatter().create(source, PETSc.IS().createGeneral(wanted, comm=PETSc.COMM_SELF), found, None).scatter(
            source, found
        )
        return found.array.astype(PETSc.IntType)[places]


def assembled_vector(forms: Sequence[Any], layout: Layout) -> Vector:
    """One compiled form for each field, or None for zero."""
    from dolfinx import fem, la

    whole = np.zeros(layout.size)
    for form, (field, part) in zip(forms, layout.parts(whole), strict=True):
        if form is not None:
            vector = fem.assemble_vector(form)
            vector.scatter_reverse(la.InsertMode.add)
            part[:] = vector.array[field.free]
    return whole


class _Block:
    """One compiled bilinear form. PETSc assembles it, as that takes any block sizes."""

    def __init__(self, form: Any, comm: Any) -> None:
        from dolfinx.fem.petsc import create_matrix

        self._form, self._comm, self.matrix = form, comm, create_matrix(form)
        self._inputs: list[np.ndarray] | None = None  # What the entries were last assembled from.
        self.starts, self.columns, self.entries = np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0)

    def update(self) -> None:
        """A block whose mesh, coefficients and constants have not changed, as with a mass matrix, is kept."""
        from dolfinx.fem.petsc import assemble_matrix

        form = self._form._cpp_object
        inputs = [form.mesh.geometry.x, *(f.x.array for f in form.coefficients), *(c.value for c in form.constants)]
        if self._comm.allreduce(self._inputs is None or not all(map(np.array_equal, inputs, self._inputs))):
            self.matrix.zeroEntries()
            assemble_matrix(self.matrix, self._form)
            self.matrix.assemble()
            if self._inputs is None or self._comm.size > 1:
                self._read()
            self._inputs = [np.array(each) for each in inputs]

    def _read(self) -> None:
        """That is slow, so in one process PETSc is given these arrays to assemble into from now on."""
        old = self.matrix
        self.starts, self.columns, self.entries = arrays = old.getValuesCSR()
        if self._comm.size == 1:
            self.matrix = type(old)().createAIJWithArrays(old.getSizes(), arrays, comm=self._comm)
            self.matrix.setBlockSizes(*old.getBlockSizes())
            self.matrix.setLGMap(*old.getLGMap())


class BlockMatrix:
    """Compiled forms by row and column, with None for zero."""

    def __init__(self, forms: Sequence[Sequence[Any]], rows: Layout, columns: Layout) -> None:
        self._rows, self._columns = rows, columns
        self._blocks = {
            (i, j): _Block(form, rows.comm)
            for i, line in enumerate(forms)
            for j, form in enumerate(line)
            if form is not None
        }

    @functools.cached_property
    def _pattern(self) -> Any:
        """Its entries are their places among those of all the blocks, counted from 1."""
        parts, count, index = [np.zeros((3, 0), np.intp)], 1, np.dtype(np.int32)
        for (i, j), block in self._blocks.items():
            starts, dofs, field = block.starts, block.columns, self._rows.fields[i]
            rows = np.full(field.owned, -1)
            rows[field.free] = self._rows.starts[i] + np.arange(field.free.size)
            part = np.array(
                [count + np.arange(dofs.size), np.repeat(rows, np.diff(starts)), self._columns.numbers(j, dofs)]
            )
            parts.append(part[:, (part[1] >= 0) & (part[2] >= 0)])
            count, index = count + dofs.size, dofs.dtype
        places, *where = np.concatenate(parts, axis=1)
        pattern = scipy.sparse.csr_array((places, tuple(where)), shape=(self._rows.size, self._columns.dimension))
        return pattern.data, pattern.indices.astype(index), pattern.indptr.astype(index)

    def rows(self) -> Any:
        """This rank's, with global columns."""
        for block in self._blocks.values():
            block.update()
        values = np.concatenate([np.zeros(1), *(block.entries for block in self._blocks.values())])
        places, columns, starts = self._pattern
        return scipy.sparse.csr_array(
            (values.take(places), columns, starts), shape=(self._rows.size, self._columns.dimension)
        )

    def __call__(self) -> Any:
        return shared(self.rows(), self._rows, self._columns)


def shared(matrix: Any, rows: Layout, columns: Layout) -> Any:
    """Each rank's rows as one matrix, in the form that a `Problem` takes."""
    from petsc4py import PETSc

    if rows.comm.size == 1:
        return matrix
    sizes = (rows.size, rows.dimension), (columns.size, columns.dimension)
    arrays = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    return from_petsc(PETSc.Mat().createAIJ(sizes, csr=arrays, comm=rows.comm))
