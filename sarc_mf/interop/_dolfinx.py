"""A problem from the UFL forms of FEniCSx."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .._api.problem import LinkedProblem, StateControlJacobian
from .._caching import cached_property
from .._linalg.space import Vector
from ._petsc import assembly
from ._petsc.matrix import Held, PetscMatrix, UsersMatrix
from ._products import required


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


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


def _require_form(form: Any, name: str, arguments: int) -> None:
    if not hasattr(form, "integrals") or len(form.arguments()) != arguments:
        expected = ("no test or trial function", "a test function and no trial function", "a test and a trial function")
        raise TypeError(f"{name} is not such a form; expected a UFL form, not yet compiled, with {expected[arguments]}")


class _Forms:
    """The functions of a `Problem`. They work on private copies, so the user's functions change only with a result."""

    def __init__(
        self,
        objective: Any,
        residuals: list[Any],
        states: list[Any],
        controls: list[Any],
        bcs: Any,
        sides: list[Any],
        options: dict[str, Any],
    ) -> None:
        import ufl
        from dolfinx import fem

        self.users, self._options, mesh = [*states, *controls], options, states[0].function_space.mesh
        fields, self.comm = [*(Field(each, bcs) for each in states), *map(Field, controls)], mesh.comm
        self.x = Layout(fields, mesh.comm)
        self.y, self.u = Layout(fields[: len(states)], mesh.comm), Layout(fields[len(states) :], mesh.comm)
        if sum(len(field.bcs) for field in self.y.fields) < len(bcs):
            raise ValueError("bcs has a condition on another space; expected each on a state's space or a subspace")
        recovery = {user: field.function for user, field in zip(self.users, fields, strict=True)}
        objective, *rest = (ufl.replace(form, recovery) for form in (objective, *residuals, *sides))
        residuals, sides = rest[: len(states)], rest[len(states) :]
        self._adjoints = [fem.Function(field.space) for field in self.y.fields]
        self._prices = [fem.Constant(mesh, 0.0) for _ in sides]
        lagrangian = objective
        for form, adjoint in zip(residuals, self._adjoints, strict=True):
            lagrangian -= ufl.replace(form, {form.arguments()[0]: adjoint})
        for form, violation_weight in zip(sides, self._prices, strict=True):
            lagrangian -= violation_weight * form
        self._scalars = [self.compiled(form) for form in (objective, *sides)]
        self._slopes = [self._compiled(self._derived(form, self.x)) for form in (objective, *sides)]
        self._residuals = self._compiled(residuals)
        self._state, self._control = (self._matrix(residuals, self.y, each) for each in (self.y, self.u))
        self._hessian = self._matrix(self._derived(lagrangian, self.x), self.x, self.x)
        self._modes = self.y.fields[0].rigid_body_modes() if len(states) == 1 else None

    def compiled(self, form: Any) -> Any:
        from dolfinx import fem

        return fem.form(form, **self._options)

    def _compiled(self, forms: list[Any]) -> list[Any]:
        return [None if form is None else self.compiled(form) for form in forms]

    def _derived(self, form: Any, layout: Layout) -> list[Any]:
        """By each field; None where that is zero."""
        import ufl

        def slope(field: Field) -> Any:
            if form is None or field.function not in form.coefficients():
                return None
            argument = ufl.Argument(field.space, len(form.arguments()))
            found = ufl.algorithms.expand_derivatives(ufl.derivative(form, field.function, argument))
            return None if found.empty() else found

        return [slope(field) for field in layout.fields]

    def _matrix(self, forms: list[Any], rows: Layout, columns: Layout) -> BlockMatrix:
        return BlockMatrix([self._compiled(self._derived(form, columns)) for form in forms], rows, columns)

    def _move_to(self, x: Vector) -> None:
        for field, part in self.x.parts(x):
            field.assign(part)

    def _scalar(self, form: Any) -> float:
        from dolfinx import fem

        return self.comm.allreduce(fem.assemble_scalar(form))

    def objective(self, x: Vector) -> float:
        self._move_to(x)
        return self._scalar(self._scalars[0])

    def gradient(self, x: Vector) -> Vector:
        self._move_to(x)
        return assembled_vector(self._slopes[0], self.x)

    def on_first_rank(self, values: Any) -> Any:
        """It owns the side constraints."""
        return values if self.comm.rank == 0 else []

    def constraints(self, x: Vector) -> Vector:
        self._move_to(x)
        sides = self.on_first_rank([self._scalar(form) for form in self._scalars[1:]])
        return np.concatenate([assembled_vector(self._residuals, self.y), sides])

    def jacobian(self, x: Vector) -> StateControlJacobian:
        self._move_to(x)
        comm, rows = self.comm, np.array([assembled_vector(forms, self.x) for forms in self._slopes[1:]])
        side_rows = rows if len(rows) else None
        if len(rows) and comm.size > 1:
            side_rows = LinearOperator(
                (len(self.on_first_rank(rows)), x.size),
                lambda v: np.array(self.on_first_rank(comm.allreduce(rows @ v.ravel()))),
                lambda w: comm.bcast(w.ravel()) @ rows,
                dtype=np.float64,
            )
        return StateControlJacobian(self._state(), self._control(), further_rows=side_rows, near_null_space=self._modes)

    def hessian(self, x: Vector, multipliers: Vector) -> Any:
        self._move_to(x)
        for (field, part), adjoint in zip(self.y.parts(multipliers), self._adjoints, strict=True):
            field.assign(part, adjoint, with_conditions=False)
        for violation_weight, value in zip(self._prices, self.comm.bcast(multipliers[self.y.size :]), strict=True):
            violation_weight.value = value
        return self._hessian()

    def read(self) -> Vector:
        return np.concatenate([user.x.array[field.free] for user, field in zip(self.users, self.x.fields, strict=True)])

    def write(self, x: Vector) -> None:
        for user, (field, part) in zip(self.users, self.x.parts(x), strict=True):
            field.assign(part, user)

    def masses(self, field: Field) -> Vector:
        """The diagonal of the mass matrix, scaled to its total. Unlike row sums, that suits any element."""
        import ufl
        from dolfinx.fem.petsc import assemble_matrix

        u, v = ufl.TrialFunction(field.space), ufl.TestFunction(field.space)
        matrix = assemble_matrix(self.compiled(ufl.inner(u, v) * ufl.dx(domain=field.space.mesh)))
        matrix.assemble()
        diagonal = matrix.getDiagonal()
        return diagonal.array[field.free] * max(matrix.getRowSum().sum() / diagonal.sum(), 1.0)


def _by_function(given: Any, name: str, users: list[Any], controls: list[Any]) -> list[Any]:
    """One entry for each of the user's functions. What is not a dict is meant for all controls."""
    pairs = list(given.items()) if isinstance(given, Mapping) else [(control, given) for control in controls]
    if not all(any(key is user for user in users) for key, _ in pairs):
        raise ValueError(f"{name} has a key that is neither the state nor a control; expected one of those Functions")
    return [next((value for key, value in pairs if key is user), None) for user in users]


def _metric(forms: _Forms, masses: list[Vector], given: list[Any]) -> Any:
    if all(form is None for form in given):
        return np.concatenate(masses)
    for form in given:
        if form is not None:
            _require_form(form, "metric", 2)
    layout, places = forms.x, range(len(given))
    blocks = [
        [forms.compiled(form) if i == j and form is not None else None for j in places] for i, form in enumerate(given)
    ]
    lumped = np.concatenate([mass * (form is None) for mass, form in zip(masses, given, strict=True)])
    matrix = BlockMatrix(blocks, layout, layout)()
    if forms.comm.size == 1:
        return scipy.sparse.csr_array(matrix + scipy.sparse.diags_array(lumped))
    return UsersMatrix(PetscMatrix.of(Held(matrix._matrix)).shifted(lumped).held.matrix, is_constant=True)


def from_dolfinx(
    objective: Any,
    residual: Any,
    state: Any,
    control: Any,
    bcs: Any = (),
    *,
    bounds: Any = None,
    side_constraints: Sequence[tuple[Any, float | None, float | None]] = (),
    metric: Any = None,
    **form_options: Any,
) -> LinkedProblem:
    """A `Problem` with all derivatives and metrics. Solve it from its `x0`, and the result is in your functions.

    Parameters
    ----------
    objective : UFL form of the state and the controls
    residual : UFL form with a test function of the state's space, or a list with one for each state
    state, control : dolfinx Functions, or lists of them
    bcs : the state's Dirichlet conditions
    bounds : (lower, upper) for all controls, or a dict of such pairs by Function
        A side is None, a number, a Function, or a function of the coordinates.
    side_constraints : list of (form, lower, upper)
        A few scalar forms, such as a volume, with their limits.
    metric : bilinear form for the control, or a dict of them by Function
        The inner product, in place of L².
    **form_options
        Passed to ``dolfinx.fem.form``, such as `jit_options` or `entity_maps`.
    """
    fem = required("dolfinx", "from_dolfinx").fem
    states, controls, residuals, sides = _listed(state), _listed(control), _listed(residual), list(side_constraints)
    for name, function in (*(("state", each) for each in states), *(("control", each) for each in controls)):
        if not isinstance(function, fem.Function) or function.x.array.dtype != np.float64:
            raise TypeError(f"{name} is of type {type(function).__name__}; expected a dolfinx Function in float64")
    if len(residuals) != len(states) or not all(isinstance(each, tuple | list) and len(each) == 3 for each in sides):
        raise ValueError("expected one residual for each state, and each side constraint as (form, lower, upper)")
    for form in (objective, *(each[0] for each in sides)):
        _require_form(form, "objective" if form is objective else "a side constraint", 0)
    for form, function in zip(residuals, states, strict=True):
        _require_form(form, "residual", 1)
        if form.arguments()[0].ufl_function_space() != function.function_space:
            raise ValueError("residual has a test function of another space; expected one of the state's")
    users = [*states, *controls]
    for function in users:
        if not any(function in form.coefficients() for form in (objective, *residuals)):
            raise ValueError(f"no form has the Function {function.name!r}; expected the state and each control in one")
    forms = _Forms(objective, residuals, states, controls, _listed(bcs), [each[0] for each in sides], form_options)
    masses, keywords = [forms.masses(field) for field in forms.x.fields], dict[str, Any]()
    if bounds is not None:
        pairs = [pair or (None, None) for pair in _by_function(bounds, "bounds", users, controls)]
        keywords["bounds"] = tuple(
            np.concatenate(
                [field.values(pair[k], "a bound", far) for field, pair in zip(forms.x.fields, pairs, strict=True)]
            )
            for k, far in enumerate((-np.inf, np.inf))
        )
    if sides:
        keywords["constraint_bounds"] = tuple(
            np.r_[np.zeros(forms.y.size), forms.on_first_rank([far if each[k] is None else each[k] for each in sides])]
            for k, far in ((1, -np.inf), (2, np.inf))
        )
    return LinkedProblem(
        forms.objective,
        forms.gradient,
        forms.constraints,
        forms.jacobian,
        forms.hessian,
        metric=_metric(forms, masses, _by_function(metric, "metric", users, controls)),
        multiplier_metric=np.concatenate([*masses[: len(states)], forms.on_first_rank([1.0] * len(sides))]),
        comm=forms.comm if forms.comm.size > 1 else None,
        _read=forms.read,
        _write=forms.write,
        **keywords,
    )
