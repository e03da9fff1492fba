"""A problem from the UFL forms of FEniCSx."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .._api.jacobian import StateControlJacobian
from .._api.problem import LinkedProblem
from .._linalg.spaces.vectors import Vector
from ._dolfinx_layout import BlockMatrix, Field, Layout, assembled_vector
from ._loading import required
from ._petsc.adapter import UsersMatrix
from ._petsc.matrix import Held, PetscMatrix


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
        self.x, self.y, self.u = (
            Layout(each, mesh.comm) for each in (fields, fields[: len(states)], fields[len(states) :])
        )
        if sum(len(field.bcs) for field in self.y.fields) < len(bcs):
            raise ValueError(
                "bcs has a condition on another space; expected each to be on a state's space or a subspace"
            )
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
