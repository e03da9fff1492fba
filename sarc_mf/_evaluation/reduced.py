"""A problem with `solve_state`, as one in its control alone. The state's equations then hold at every iterate."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._api.options import Options
from .._api.problem import Problem
from .._data.box import Box
from .._data.convert import Memo, as_vector
from .._data.records import DEFAULT_TOL, Summary
from .._data.saved import Record, Saved
from .._linalg.blocks.solver import BlockSolver
from .._linalg.operators.base import BlockOperator, BorderedOperator, Operator, blocks_of, split_at
from .._linalg.space import Vector
from .._linalg.team import NonFinite, Shares, SolveFailure, T
from .functions import Functions

_RTOL = 1e-10  # Of solves with the state block.
# A state that leaves more than this share of tol is mended ...
_ALLOWED = 0.03
# ... by at most this many Newton steps.
_MOST_NEWTON_STEPS = 4


@dataclass(frozen=True, eq=False)
class _Linearised:
    x: Vector
    blocks: BlockOperator
    adjoints: Vector  # In rows: the objective's, and then each side constraint's.
    gradients: Vector  # By the control, in the same order.


def count_states(full: Functions, x: Vector) -> int:
    """A Jacobian without blocks has no side constraints."""
    states = full.constraints(x).size
    try:
        if full.problem.jacobian is not None and (blocks := blocks_of(full.jacobian(x))):
            states = blocks.shape[0]
    except NonFinite:  # The state is only a guess. Any inequalities are side constraints.
        states = int(np.count_nonzero(full.row_bounds.lower == full.row_bounds.upper))
    lower, upper = full.row_bounds.lower[:states], full.row_bounds.upper[:states]
    if not full.space.team.all(states <= x.size and np.array_equal(lower, upper)):
        raise ValueError(
            "solve_state is given, but the constraints are not one equation for each state; "
            "expected any others as the further_rows of a StateControlJacobian"
        )
    return states


def solved_state(full: Functions, guess: Vector, u: Vector) -> Vector:
    full.work.require_evaluation()
    full.work.counts.solve_state += 1
    function = full.problem.solve_state
    assert function is not None
    call = functools.partial(full.call, "solve_state", function, guess.copy(), u.copy())
    y = full.space.team.together(lambda: as_vector(call(), "solve_state", guess.size))
    if not full.space.is_finite(y):
        raise NonFinite("solve_state")
    return y


def has_bounded_state(full: Functions, states: int) -> bool:
    box = (full.box or Box.unlimited(full.space.plain(states))).opened()
    return not full.space.everywhere(np.isinf([box.lower[:states], box.upper[:states]]))


class Reduced(Functions):
    """The user's functions count and time themselves."""

    def __init__(self, full: Functions, x: Vector, states: int, options: Options) -> None:
        given, rows, team = full.problem, full.multiplier_space, full.space.team
        self._full, self._states, self._guess = full, states, x[:states]
        self._sides, self._tol = Shares.of(rows.size - states, team), options.fixed_tol or DEFAULT_TOL
        has_slopes, has_sides = given.gradient is not None and given.jacobian is not None, self._sides.total > 0
        problem = Problem(
            lambda u: full.objective(self._whole(u)),
            (lambda u: self._linearised(u).gradients[0]) if has_slopes else None,
            (lambda u: full.constraints(self._whole(u))[states:]) if has_sides else None,
            self._side_jacobian if has_slopes and has_sides else None,
            self._reduced_hessian if has_slopes and given.hessian is not None else None,
            metric=None if given.metric is None else 1.0,  # It only shows that there is one.
            multiplier_metric=1.0 if has_sides and given.multiplier_metric is not None else None,
            hessian_preconditioner=None if given.hessian_preconditioner is None else self._preconditioner,
        )
        own, sides = slice(states, None), slice(states, None)
        super().__init__(problem, x.size - states, full.work, space=full.space.restrict(own, x.size - states))
        self.call, self.box = full.call, None if full.box is None else Box(full.box.lower[own], full.box.upper[own])
        self.multiplier_space, self._rows = rows.restrict(sides, rows.size - states), rows.size - states
        self.row_bounds = Box(full.row_bounds.lower[sides], full.row_bounds.upper[sides])
        self.patterns = None, None
        self._solver = BlockSolver(full.work, factorise=options.linear_solver != "iterative")
        self._wholes, self._linearisations = Memo[Vector](full.space, 2), Memo[_Linearised](full.space, 2, 2)
        self._verified = Memo[Summary](full.space, 1, 1)

    def _evaluate(self, name: str, convert: Callable[[Any], T], *arguments: Vector) -> T:
        return convert(getattr(self.problem, name)(*arguments))

    def _vector(self, name: str, size: int | None, x: Vector) -> Vector:
        return as_vector(getattr(self.problem, name)(x), name, size)

    def _operator(self, value: Any, name: str, shape: tuple[int, int], count: str, symmetric: bool = False) -> Operator:
        if isinstance(value, LinearOperator):
            return Operator(shape, value.matvec, value.rmatvec)
        return super()._operator(value, name, shape, count, symmetric)

    def _blocks(self, x: Vector) -> BlockOperator:
        jacobian = self._full.jacobian(x)
        return blocks_of(jacobian) or split_at(jacobian, self._states)

    def _solve(self, blocks: BlockOperator, rhs: Vector, transpose: bool = False) -> Vector:
        if not self.space.plain_norm(rhs):
            return np.zeros(rhs.size)
        self._solver.use(blocks.state, blocks.preconditioner, modes=blocks.modes)
        try:
            return self._solver.solve(rhs, _RTOL, transpose)
        except SolveFailure:  # The control does not determine the state here, so the point is refused.
            raise NonFinite("a solve with the state block") from None

    def _residual(self, x: Vector) -> tuple[Vector, float]:
        """Of the state's equations, with its norm."""
        full = self._full
        excess = full.constraints(x) - full.row_bounds.lower
        excess[self._states :] = 0.0
        return excess[: self._states], full.multiplier_space.dual_norm(excess)

    def _solved(self, u: Vector) -> Vector:
        """A solver that keeps a good guess hides the state's response to a small step, so that is always mended."""
        x = np.concatenate([solved_state(self._full, self._guess, u), u])
        (residual, size), is_kept = self._residual(x), self.space.everywhere(x[: self._states] == self._guess)
        for count in range(_MOST_NEWTON_STEPS if self._full.problem.jacobian else 0):
            if size <= (0.0 if is_kept and not count else _ALLOWED * self._tol):
                break
            better = np.concatenate([x[: self._states] - self._solve(self._blocks(x), residual), u])
            residual, left = self._residual(better)
            if not left < size / 2:
                break
            x, size = better, left
        return x

    def _whole(self, u: Vector) -> Vector:
        return self._wholes.get(u, lambda: self._solved(u))

    def _by_control(self, blocks: BlockOperator, dual: Vector) -> tuple[Vector, Vector]:
        """A function's adjoint state, and its gradient along the state's equations."""
        adjoint = self._solve(blocks, dual[: self._states], transpose=True)
        return adjoint, dual[self._states :] - blocks.control.adjoint(adjoint)

    def _side_slope(self, x: Vector, weights: Vector) -> Vector:
        jacobian = self._full.jacobian(x)
        return jacobian.side_rows.adjoint(weights) if isinstance(jacobian, BorderedOperator) else np.zeros(x.size)

    def _linearise(self, u: Vector) -> _Linearised:
        x = self._whole(u)
        duals = [self._full.gradient(x), *(self._side_slope(x, unit) for unit in self._sides.units())]
        blocks = self._blocks(x)
        adjoints, gradients = map(np.array, zip(*(self._by_control(blocks, dual) for dual in duals), strict=True))
        self._guess = x[: self._states]
        return _Linearised(x, blocks, adjoints, gradients)

    def _linearised(self, u: Vector) -> _Linearised:
        return self._linearisations.get(u, lambda: self._linearise(u))

    def _side_jacobian(self, u: Vector) -> Any:
        rows, sides, team = self._linearised(u).gradients[1:], self._sides, self.space.team
        if not team.distributed:
            return rows
        shape = self.multiplier_space.size, u.size
        products = lambda v: team.sums(rows @ v)[sides.own], lambda w: sides.gathered(w) @ rows
        return LinearOperator(shape, *products, dtype=float)

    def given_slope(self, x: Vector, multipliers: Vector, with_objective: bool, is_nearby: bool) -> Vector:
        """At a point that is no iterate, one adjoint solve serves all the functions."""
        if not (is_nearby and self.gives("gradient")):
            return super().given_slope(x, multipliers, with_objective, is_nearby)
        whole = self._whole(x)
        self._full.objective(whole)  # So that it counts as the simulation that it is.
        dual = self._full.gradient(whole) if with_objective else np.zeros(whole.size)
        return self._by_control(self._blocks(whole), dual - self._side_slope(whole, multipliers))[1]

    def _all_multipliers(self, at: _Linearised, multipliers: Vector) -> Vector:
        return np.concatenate([at.adjoints[0] - self._sides.gathered(multipliers) @ at.adjoints[1:], multipliers])

    def _reduced_hessian(self, u: Vector, multipliers: Vector) -> LinearOperator:
        at = self._linearised(u)
        hessian = self._full.hessian(at.x, self._all_multipliers(at, multipliers))

        def product(vector: Vector) -> Vector:
            step = np.concatenate([-self._solve(at.blocks, at.blocks.control.apply(vector)), vector])
            return self._by_control(at.blocks, hessian.apply(step))[1]

        return LinearOperator((u.size, u.size), product, product, dtype=float)

    def _preconditioner(self, u: Vector, multipliers: Vector) -> LinearOperator:
        at = self._linearised(u)
        inverse = self._full.hessian_preconditioner(at.x, self._all_multipliers(at, multipliers))
        assert inverse is not None
        padding = inverse.shape[0] - u.size  # It acts on all of x if the Jacobian has no blocks.

        def product(dual: Vector) -> Vector:
            return inverse.apply(np.pad(dual, (padding, 0)))[padding:]

        return LinearOperator((u.size, u.size), product, product, dtype=float)

    def whole_point(self, point: Summary) -> Summary:
        """Without derivatives, or where they have failed, the state's multipliers are not known."""
        x, own = np.concatenate([self._guess, point.x]), np.full(self._states, np.nan)
        multipliers, bounds = np.append(own, point.multipliers), point.bound_multipliers
        with contextlib.suppress(NonFinite), self.work.unlimited():
            if self.gives("gradient"):
                x, multipliers = (at := self._linearised(point.x)).x, self._all_multipliers(at, point.multipliers)
            else:
                x = self._whole(point.x)
        bounds = None if bounds is None else np.append(np.zeros(self._states), bounds)
        return replace(point, x=x, multipliers=multipliers, bound_multipliers=bounds)

    def with_true_residuals(self, point: Summary) -> Summary:
        return self._verified.get(point.x, lambda: self._verify(point), point.multipliers)

    def _verify(self, point: Summary) -> Summary:
        whole, full, optimality = self.whole_point(point), self._full, 0.0
        if self.gives("gradient"):
            residual = full.gradient(whole.x) - full.jacobian(whole.x).adjoint(whole.multipliers)
            residual[self._states :] = 0.0
            optimality = full.space.dual_norm(residual)
        violation = math.hypot(point.violation, self._residual(whole.x)[1])
        return replace(point, violation=violation, optimality=math.hypot(point.optimality, optimality))

    def save(self) -> Record:
        return {"state_guess": self._guess}

    def load(self, saved: Saved, x: Vector) -> None:
        if saved.has_array("state_guess"):
            self._guess = saved.array("state_guess", self._states)
