"""A solve with limits: the equality solver on barrier problems whose μ falls to zero."""

import functools
import math
import zlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._linalg.choice.projectors import Projectors
from .._linalg.spaces.vectors import Vector
from .._method.evidence import Origin
from .._method.point import Point
from .._method.run import Run
from .._method.state import State
from .._method.step_control import needs_no_normal_step
from .._model.box import Box
from .._model.differences import typical_length
from .._model.evaluator import Evaluator
from .._model.options import Options
from .._model.result import Result, Status
from .._model.saved import Record, Saved
from .._model.sr1 import SymmetricRankOne
from . import kkt
from .barrier import Barrier
from .boundary import Boundary, Duals
from .lineariser import BarrierLineariser, boundary_of, curvature_scale, dual_estimate
from .parameter import BarrierParameter
from .standard_form import StandardForm

# A start keeps this share of a limit's size, or of the gap between two, from it.
_MARGIN, _WARM_MARGIN = 1e-2, 1e-6
# The first duality gap, as a share of f's change over a typical length.
_FIRST_GAP = 0.03
# A barrier problem is nearly solved once a Newton step would lower it by less than this many duality gaps.
_NEARLY_SOLVED = 10.0


def interior(box: Box, x: Vector, warm: bool) -> Vector:
    """The nearest point that keeps a margin from each limit."""
    width, margin = box.upper - box.lower, _WARM_MARGIN if warm else _MARGIN

    def inset(limits: Vector) -> Vector:
        return np.where(np.isfinite(limits), margin * np.minimum(np.maximum(abs(limits), 1), width), 0.0)

    return np.clip(x, box.lower + inset(box.lower), box.upper - inset(box.upper))


def choose_run(evaluator: Evaluator, options: Options, x: Vector) -> Run:
    """The run for a problem, whose constraints are counted at x. Limits that limit nothing need no barrier."""
    problem, space, rows = evaluator.problem, evaluator.space, evaluator.constraints(x).size
    box, limits = evaluator.box or Box.checked((None, None), "bounds", 1), Box.checked((0, 0), "constraint_bounds", 1)
    if problem.constraint_bounds is not None:
        limits = space.team.together(lambda: Box.checked(problem.constraint_bounds, "constraint_bounds", rows))
    unbounded = space.everywhere(np.isinf([box.lower, box.upper]))
    if unbounded and space.everywhere(np.equal([limits.lower, limits.upper], 0)):
        return Run(evaluator, options)
    if options.rules == "paper":
        raise ValueError("rules is 'paper' for a problem with bounds, which the paper's method cannot take")
    box, limits = (Box.checked((each.lower, each.upper), "", size) for each, size in ((box, x.size), (limits, rows)))
    return BarrierRun(evaluator, options, box, limits)


class BarrierRun(Run):
    """A warm start is not extrapolated, as that would cross limits."""

    def __init__(self, evaluator: Evaluator, options: Options, box: Box, limits: Box) -> None:
        super().__init__(evaluator, options)
        self._box, self._limits = box, limits
        sides = np.concatenate([box.lower, box.upper, limits.lower, limits.upper])
        self.layer_digest = f"{zlib.crc32((sides + 0.0).astype('<f8').tobytes()):08x}"

    def _barrier_lineariser(self, form: StandardForm, parameter: BarrierParameter) -> BarrierLineariser:
        projectors = Projectors(form.multiplier_space, self._evaluator.work)
        return BarrierLineariser(Barrier(form, parameter), self._options, projectors, literal=False)

    def _first_point(self, x: Vector, warm: Result | None) -> tuple[Point, Origin]:
        """`x` is already inside the bounds."""
        evaluator, form = self._evaluator, StandardForm(self._evaluator, self._box, self._limits, x)
        raw, space, share = evaluator.values(x), evaluator.space, 1.0
        z = form.slacks.join(x, interior(form.limits, raw.c, warm is not None)[form.slacks.rows])
        multipliers = np.zeros(raw.c.size) if warm is None else warm.multipliers.copy()
        change = space.dual_norm(evaluator.gradient(x)) * typical_length(space, x) or max(abs(raw.f), 1.0)
        if warm is not None:  # μ starts as far along as the residuals are.
            start = kkt.summary(form, raw, multipliers, form.gradient(z) - form.jacobian(z).adjoint(multipliers))
            largest = max(warm._warm_start.largest_optimality, warm._warm_start.largest_violation, self._options.tol)
            share = min(max(max(start.optimality, start.violation) / largest, 1e-5) ** 2, 1.0)
        parameter = BarrierParameter.first(form, _FIRST_GAP * change / (form.total_share or 1.0), share)
        lineariser = self._barrier_lineariser(form, parameter)
        barrier, values = lineariser.model, lineariser.model.values(z)
        scale = curvature_scale(barrier, values.x, form.users_hessian(z, multipliers), evaluator.jacobian(x))
        point = lineariser.point(values, multipliers, self._sr1, Boundary.at(barrier, values.x, scale))
        return point, Origin(values.f, typical_length(form.space, z), None)

    def _next(self, state: State) -> State:
        state = super()._next(state)
        while state.outcome is None and state.ending is not None and state.ending.status is Status.STALLED:
            point, barrier = state.point, boundary_of(state.point).barrier
            if (parameter := barrier.parameter.after_stall(barrier.form, dual_estimate(point), point.tol)) is None:
                return state
            state = self._guarded(functools.partial(self._after_stall, parameter), replace(state, ending=None))
            state = super()._next(self._guarded(self._assessed, state))
        if state.outcome is not None and state.outcome.accepted:
            state = self._guarded(self._lowered_if_nearly_solved, state)
        return state

    def _after_stall(self, parameter: BarrierParameter, state: State) -> State:
        """No step will bring the multipliers up to date, so they are estimated afresh."""
        state = _on_next_problem(state, parameter, None)
        point = state.point.lineariser.with_estimated_multipliers(state.point)
        return replace(state, point=point, control=state.control.without_radius())

    def _lowered_if_nearly_solved(self, state: State) -> State:
        if not _is_nearly_solved(state):
            return state
        boundary = boundary_of(state.point)
        parameter = boundary.barrier.parameter.lowered(boundary.barrier.form, dual_estimate(state.point))
        return self._guarded(self._assessed, _on_next_problem(state, parameter, boundary.duals))

    def _save_point(self, point: Point, prefix: str) -> Record:
        return {**super()._save_point(point, prefix), f"{prefix}duals": np.concatenate(boundary_of(point).duals)}

    def save(self, state: State) -> Record:
        boundary = boundary_of(state.point)
        own = {"origin_x": boundary.barrier.form.origin, "curvature_scale": boundary.scale}
        return {**super().save(state), **boundary.barrier.parameter.save(), **own}

    def _point_loader(self, saved: Saved, sr1: SymmetricRankOne | None) -> Callable[[str], Point]:
        origin = self._box.clip(saved.array("origin_x", self._box.lower.size))
        form = StandardForm(self._evaluator, self._box, self._limits, origin)
        lineariser = self._barrier_lineariser(form, BarrierParameter.load(saved, form))
        scale = saved.array("curvature_scale", form.space.size, least=math.ulp(0.0))
        (lower, upper), rows = (side.places.size for side in form.sides), form.multiplier_space.size

        def load(prefix: str) -> Point:
            z, multipliers = saved.array(f"{prefix}x", form.space.size), saved.array(f"{prefix}multipliers", rows)
            duals = tuple(np.split(saved.array(f"{prefix}duals", lower + upper, least=math.ulp(0.0)), [lower]))
            values = lineariser.model.values(z)
            return lineariser.point(values, multipliers, sr1, Boundary.at(lineariser.model, values.x, scale, duals))

        return load


def _is_nearly_solved(state: State) -> bool:
    """Whether what is left to gain at this μ is within a few duality gaps. All terms are in f's units."""
    point, boundary = state.point, boundary_of(state.point)
    barrier, space = boundary.barrier, point.model.space
    decrement = space.pair(
        point.residual, point.residual / (boundary.latest_scale * space.diagonal() + boundary.curvature)
    )
    violation = 0.0 if needs_no_normal_step(point) else point.values.violation
    left = decrement + barrier.multiplier_space.norm(point.multipliers) * violation
    return 0 < left <= _NEARLY_SOLVED * barrier.parameter.mu * barrier.form.total_share or violation + left == 0


def _on_next_problem(state: State, parameter: BarrierParameter, duals: Duals | None) -> State:
    """The same z, as a point of the barrier problem with this parameter."""
    old, before = state.point, boundary_of(state.point)
    barrier = Barrier(before.barrier.form, parameter)
    values = barrier.values(old.values.x)
    boundary = Boundary.at(barrier, values.x, before.latest_scale, duals)
    point = replace(old.lineariser, model=barrier).point(values, old.multipliers, old.sr1, boundary)
    return replace(state, point=point, phase=state.phase.on_new_problem(), watchdog=state.watchdog.released())
