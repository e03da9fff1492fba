"""A problem from a reduced functional of pyadjoint."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from .._api.problem import DerivedHessian, LinkedProblem
from .._caching import cached_property
from .._data.convert import EvaluationError
from .._linalg.space import Vector
from ._dolfinx import BlockMatrix, Field, Layout
from ._products import required, symmetric_operator

# PETSc's codes for a zero pivot, a floating-point error, and solvers that have not converged.
_DIVERGED = {71, 72, 81, 82, 91}


def _is_divergence(error: Exception) -> bool:
    """Firedrake has a class for it, PETSc a code, and legacy FEniCS only words."""
    return getattr(error, "ierr", None) in _DIVERGED or "converge" in f"{type(error).__name__} {error}".lower()


class _Tape:
    """The controls as one vector. A tape holds one point, so it is replayed whenever another is asked for."""

    def __init__(self, functional: Any) -> None:
        self._functional, self.controls = functional, list(functional.controls)
        self.ends = np.cumsum([self._flat(control, control.tape_value()).size for control in self.controls])
        self._x: Vector | None = None
        self._gradient: Vector | None = None

    def _flat(self, control: Any, value: Any) -> Vector:
        return np.array(control.fetch_numpy(value), np.float64).ravel()

    def vector(self, values: Any) -> Vector:
        values = values if isinstance(values, list | tuple) else [values]
        return np.concatenate([self._flat(*pair) for pair in zip(self.controls, values, strict=True)])

    def objects(self, x: Vector, into: list[Any] | None = None) -> list[Any]:
        into = into or [control.copy_data() for control in self.controls]
        starts = [0, *self.ends.tolist()]
        return [c.assign_numpy(each, x, k)[0] for c, each, k in zip(self.controls, into, starts, strict=False)]

    @contextlib.contextmanager
    def _solving(self) -> Iterator[None]:
        """A solve that diverges is an `EvaluationError`. Its output is the next one's guess, and so is put back."""
        blocks = self._functional.tape.get_blocks() if hasattr(self._functional, "tape") else []
        solves = [block for block in blocks if hasattr(block, "get_reference_problem")]  # Those of dolfinx-adjoint.
        guesses = [(output, output.checkpoint) for block in solves for output in block.get_outputs()]
        try:
            yield
            if any(block.get_reference_problem().solver.getConvergedReason() < 0 for block in solves):
                raise RuntimeError("a solve on the tape has not converged")
        except Exception as error:
            for output, guess in guesses:
                output.checkpoint = guess
            if _is_divergence(error):
                raise EvaluationError(str(error).strip().rpartition("\n")[2]) from error
            raise

    def objective(self, x: Vector) -> float:
        self._x = self._gradient = None
        with self._solving():
            value = float(self._functional(self._functional.controls.delist(self.objects(x))))
        self._x = x.copy()
        return value

    def gradient(self, x: Vector) -> Vector:
        if self._x is None or not (np.array_equal(x, self._x) and np.array_equal(x, self.read())):
            self.objective(x)
        if self._gradient is None:
            with self._solving():
                self._gradient = self.vector(self._functional.derivative())
        return self._gradient

    def product(self, x: Vector, direction: Vector) -> Vector:
        self.gradient(x)  # The second-order adjoint needs the first.
        return self.vector(self._functional.hessian(self._functional.controls.delist(self.objects(direction))))

    def has_hessian(self, x: Vector) -> bool:
        try:
            self.product(x, np.ones(x.size))
        except NotImplementedError:
            return False
        return True

    @cached_property
    def _duals(self) -> list[Any]:
        """Objects of the type that a derivative has."""
        found = self._functional.derivative()
        as_control = required("pyadjoint", "from_pyadjoint").Control
        return [as_control(each).copy_data() for each in (found if isinstance(found, list | tuple) else [found])]

    def riesz(self, dual: Vector) -> Vector:
        """A control maps only its own adjoint value, so the dual stands in for that."""
        primals = []
        for control, each in zip(self.controls, self.objects(dual, self._duals), strict=True):
            own, control.adj_value = control.adj_value, getattr(each, "x", each)  # dolfinx-adjoint keeps a vector.
            try:
                primals.append(control.get_derivative(apply_riesz=True))
            finally:
                control.adj_value = own
        return self.vector(primals)

    def read(self) -> Vector:
        return self.vector([control.tape_value() for control in self.controls])

    def write(self, x: Vector) -> None:
        self.objective(x)
        self.objects(x, [control.control for control in self.controls])


def _gram_matrix(control: Any, size: int) -> Any:
    """The matrix whose inverse is the control's Riesz map, where it can be assembled."""
    given = control.riesz_map
    kind = given.get("riesz_representation", "l2") if isinstance(given, dict) else given
    if kind in (None, "l2") and (kind or not hasattr(control.control, "riesz_representation")):
        return scipy.sparse.eye_array(size)
    space: Any = getattr(control.control, "function_space", None)
    if kind not in ("L2", "H1") or not type(space).__module__.startswith("dolfinx") or space.mesh.comm.size > 1:
        return None
    import ufl
    from dolfinx import fem

    u, v, layout = ufl.TrialFunction(space), ufl.TestFunction(space), Layout([Field(control.control)], space.mesh.comm)
    product = ufl.inner(u, v) + ufl.inner(ufl.grad(u), ufl.grad(v)) if kind == "H1" else ufl.inner(u, v)
    return BlockMatrix([[fem.form(product * ufl.dx)]], layout, layout)()


def from_pyadjoint(functional: Any, *, hessian: bool = True, **keywords: Any) -> LinkedProblem:
    """A `Problem` from a `ReducedFunctional`. Solve it from its `x0`, and the result is in the controls.

    A solve on the tape that does not converge shortens the step.

    Parameters
    ----------
    functional : pyadjoint.ReducedFunctional
        The `riesz_map` of each `Control` gives the metric.
    hessian : bool
        Whether to take Hessian products from the tape, if it has them.
    **keywords
        Passed to `Problem`, such as `bounds`.
    """
    pyadjoint = required("pyadjoint", "from_pyadjoint")
    if not hasattr(functional, "derivative") or not hasattr(functional, "controls"):
        raise TypeError(f"functional is of type {type(functional).__name__}; expected a pyadjoint ReducedFunctional")
    with pyadjoint.stop_annotating():
        tape = _Tape(functional)
        size, quiet = int(tape.ends[-1]), pyadjoint.no_annotations
        sizes = np.diff(tape.ends, prepend=0).tolist()
        grams = [_gram_matrix(*each) for each in zip(tape.controls, sizes, strict=True)]
        if all(gram is not None for gram in grams):
            keywords = {"metric": scipy.sparse.block_diag(grams, "csr"), **keywords}
        elif "metric" not in keywords:
            # Only the metric's inverse is to be had. It preconditions, and its action on constants scales the norm.
            inverse = symmetric_operator(size, quiet(tape.riesz))
            keywords.setdefault("metric", size / tape.riesz(np.ones(size)).sum())
            keywords.setdefault("hessian_preconditioner", lambda *_: inverse)
    if hessian:
        keywords["hessian"] = DerivedHessian(
            lambda x, _: symmetric_operator(size, quiet(lambda v: tape.product(x, v))), quiet(tape.has_hessian)
        )
    links = {"_read": quiet(tape.read), "_write": quiet(tape.write)}
    return LinkedProblem(quiet(tape.objective), quiet(tape.gradient), **links, **keywords)
