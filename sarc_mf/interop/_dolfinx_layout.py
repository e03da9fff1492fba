"""FEniCSx functions as one vector, and their forms as its vectors and matrices."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._caching import cached_property
from .._linalg.spaces.vectors import Vector
from ._petsc import assembly
from ._petsc.adapter import UsersMatrix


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
        width = self.space.dofmap.index_map_bs
        nodes = is_held.array[: self.owned].reshape(-1, width)
        is_split = self.space.mesh.comm.allreduce(bool((nodes != nodes[:, :1]).any()))
        self.block_size = 1 if is_split else width  # Of the free dofs.

    def rigid_body_modes(self) -> np.ndarray | None:
        """Translations and rotations, if it has a component for each direction in space at each node."""
        dimension = self.space.mesh.geometry.dim
        if not 1 < dimension == self.space.dofmap.index_map_bs:
            return None
        points = self.space.tabulate_dof_coordinates()[: self.owned // dimension]
        planes = list(itertools.combinations(range(dimension), 2))
        modes = np.zeros((len(points), dimension, dimension + len(planes)))
        modes[:, :, :dimension] = np.eye(dimension)
        for k, (i, j) in enumerate(planes, dimension):
            modes[:, i, k], modes[:, j, k] = -points[:, j], points[:, i]
        return modes.reshape(self.owned, modes.shape[2])[self.free]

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

    def parts(self, x: Vector) -> list[tuple[Field, Vector]]:
        return [(field, x[a:b]) for field, a, b in zip(self.fields, self.starts, self.starts[1:], strict=False)]

    def numbers(self, k: int) -> np.ndarray:
        """The place on this rank of each dof of field k; −1 for one that a condition holds."""
        field = self.fields[k]
        places = np.full(field.owned, -1, np.int64)
        places[field.free] = self.starts[k] + np.arange(field.free.size)
        return places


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

    def update(self) -> bool:
        """False if its mesh, coefficients and constants have not changed, as with a mass matrix."""
        from dolfinx.fem.petsc import assemble_matrix

        form = self._form._cpp_object
        inputs = [form.mesh.geometry.x, *(f.x.array for f in form.coefficients), *(c.value for c in form.constants)]
        if not self._comm.allreduce(self._inputs is None or not all(map(np.array_equal, inputs, self._inputs))):
            return False
        self.matrix.zeroEntries()
        assemble_matrix(self.matrix, self._form)
        self.matrix.assemble()
        if self._inputs is None and self._comm.size == 1:
            self._share_arrays()
        self._inputs = [np.array(each) for each in inputs]
        return True

    def _share_arrays(self) -> None:
        """Reading them is slow, so PETSc is given these to assemble into from now on."""
        old = self.matrix
        self.starts, self.columns, self.entries = arrays = old.getValuesCSR()
        self.matrix = type(old)().createAIJWithArrays(old.getSizes(), arrays, comm=self._comm)
        self.matrix.setBlockSizes(*old.getBlockSizes())
        self.matrix.setLGMap(*old.getLGMap())


class BlockMatrix:
    """Compiled forms by row and column, with None for zero. It is SciPy's in one process, and else PETSc's."""

    def __init__(self, forms: Sequence[Sequence[Any]], rows: Layout, columns: Layout) -> None:
        self._rows, self._columns = rows, columns
        self._blocks = {
            (i, j): _Block(form, rows.comm)
            for i, line in enumerate(forms)
            for j, form in enumerate(line)
            if form is not None
        }
        self._parts: dict[tuple[int, int], Any] = {}  # Across ranks, the blocks' free rows and columns ...
        self._whole: UsersMatrix | None = None  # ... and all of them together.

    @cached_property
    def _pattern(self) -> Any:
        """Its entries are their places among those of all the blocks, counted from 1."""
        parts, count, index = [np.zeros((3, 0), np.intp)], 1, np.dtype(np.int32)
        for (i, j), block in self._blocks.items():
            rows, dofs = np.repeat(self._rows.numbers(i), np.diff(block.starts)), block.columns
            part = np.array([count + np.arange(dofs.size), rows, self._columns.numbers(j)[dofs]])
            parts.append(part[:, (part[1] >= 0) & (part[2] >= 0)])
            count, index = count + dofs.size, dofs.dtype
        places, *where = np.concatenate(parts, axis=1)
        pattern = scipy.sparse.csr_array((places, tuple(where)), shape=(self._rows.size, self._columns.size))
        return pattern.data, pattern.indices.astype(index), pattern.indptr.astype(index)

    def _in_one_process(self) -> Any:
        values = np.concatenate([np.zeros(1), *(block.entries for block in self._blocks.values())])
        places, columns, starts = self._pattern
        return scipy.sparse.csr_array((values.take(places), columns, starts), (self._rows.size, self._columns.size))

    def _part(self, i: int, j: int) -> Any:
        rows, columns = self._rows.fields[i], self._columns.fields[j]
        if (i, j) not in self._blocks:
            return assembly.from_own(scipy.sparse.csr_array((rows.free.size, columns.free.size)), self._rows.comm)
        size = rows.block_size if rows is columns else 1
        return assembly.part(self._blocks[i, j].matrix, rows.free, columns.free, size)

    def _across_ranks(self, changed: list[tuple[int, int]]) -> UsersMatrix:
        if changed or self._whole is None:
            rows, columns = range(len(self._rows.fields)), range(len(self._columns.fields))
            for place in changed if self._parts else itertools.product(rows, columns):
                self._parts[place] = self._part(*place)
            parts = [[self._parts[i, j] for j in columns] for i in rows]
            whole = parts[0][0] if len(self._parts) == 1 else assembly.joined(parts, self._rows.comm)
            self._whole = UsersMatrix(whole, is_constant=True)
        return self._whole

    def __call__(self) -> Any:
        changed = [place for place, block in self._blocks.items() if block.update()]
        return self._in_one_process() if self._rows.comm.size == 1 else self._across_ranks(changed)
