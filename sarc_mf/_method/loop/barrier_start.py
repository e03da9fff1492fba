"""The first point of a barrier problem, and its μ."""

import contextlib

import numpy as np

from ..._api.result import Result
from ..._data.box import MARGIN, WARM_MARGIN, Box
from ..._data.frozen import replace
from ..._data.values import Summary
from ..._linalg.operators.base import blocks_of
from ..._linalg.plan.history import Switch
from ..._linalg.spaces.vectors import Vector
from ..._linalg.spaces.work import NonFinite, OutOfTime, SolveFailure
from ..barrier import kkt
from ..barrier.barrier import Barrier
from ..barrier.boundary import Boundary, Duals
from ..barrier.lineariser import boundary_of, curvature_scale
from ..barrier.parameter import BarrierParameter, cold_mu, typical_change
from ..barrier.standard_form import StandardForm
from ..hessians.quasi_newton import Approximation
from ..methods.choice import with_estimated_multipliers
from ..points.lineariser import Lineariser
from ..points.point import Context, Point

# A warm start has μ = μ_cold (_WARM_REACH · r)², where r = max(KKT error / first KKT error, _LEAST_SHARE).
_WARM_REACH = 0.5
_LEAST_SHARE = 1e-5
# A start may be interpolated if this share of its bounded variables are on bounds, and as many are not.
_MIXED = 0.01
# It is taken to be if the controls would move by at most this share ...
_NEAR = 0.2
# ... and then gets this share of the cold μ.
_INTERPOLATED = 1e-4


def interior(box: Box, x: Vector, warm: bool, lengths: Vector | float = 1.0) -> Vector:
    """The nearest point that keeps a margin from each bound."""
    return box.interior(x, WARM_MARGIN if warm else MARGIN, lengths)


def _on_barrier(
    lineariser: Lineariser,
    form: StandardForm,
    context: Context,
    z: Vector,
    multipliers: Vector,
    share: float,
    quasi_newton: Approximation | None,
    duals: Duals | None = None,
) -> Point:
    """`share` is that of the cold μ."""
    evaluator, x, recycler = form.evaluator, form.slacks.x(z), lineariser.recycler
    raw, parameter = evaluator.values(x), BarrierParameter.first(form, cold_mu(form, x), share)
    if form.total_share and share:
        parameter = parameter.relaxed(form, form.slacks.residual(raw.c, z[x.size :]), context.tolerance.feasibility)
    barrier = Barrier(form, parameter)
    values = barrier.values(z)
    if quasi_newton is not None:
        at = Summary(x, raw.f, raw.violation, multipliers, 0.0)
        hessian = quasi_newton.operator(at, typical_change(evaluator, x) / evaluator.space.typical_length(x) ** 2)
    elif (hessian := form.users_hessian(z, multipliers)).approximation is None and recycler:
        hessian = recycler.following(hessian)
    boundary = Boundary.at(barrier, values.x, curvature_scale(barrier, values.x, hessian, evaluator.jacobian(x)), duals)
    return lineariser.point(replace(context, nlp=barrier), values, multipliers, quasi_newton, boundary)


def _slacked(form: StandardForm, x: Vector, is_warm: bool) -> Vector:
    return form.slacks.join(x, interior(form.row_bounds, form.evaluator.constraints(x), is_warm)[form.slacks.rows])


def first_point(
    lineariser: Lineariser,
    form: StandardForm,
    context: Context,
    x: Vector,
    quasi_newton: Approximation | None = None,
    warm: Result | None = None,
    nearer: Vector | None = None,
) -> Point:
    """`x` is inside the bounds, and `nearer` has less of a margin. The barrier takes the place of the context's NLP."""
    multipliers = np.zeros(form.multiplier_space.size) if warm is None else warm.multipliers.copy()
    if quasi_newton is not None and quasi_newton.is_minimised:  # Its steps need no barrier.
        return _on_barrier(
            lineariser, form, context, _slacked(form, x, warm is not None), multipliers, 0.0, quasi_newton
        )
    if warm is not None and (point := _warm_point(lineariser, form, context, x, quasi_newton, warm)):
        return point
    if nearer is not None and quasi_newton is None:
        with contextlib.suppress(NonFinite, OutOfTime, SolveFailure, Switch):
            if point := _interpolated_point(lineariser, form, context, nearer):
                return point
    x = x if warm is None else interior(form.box, x, False)
    return _on_barrier(lineariser, form, context, _slacked(form, x, False), multipliers, 1.0, quasi_newton)


def _warm_point(
    lineariser: Lineariser,
    form: StandardForm,
    context: Context,
    x: Vector,
    quasi_newton: Approximation | None,
    warm: Result,
) -> Point | None:
    """None if the residuals are as large as a cold start's, for then its thin margins would jam the first steps."""
    z, multipliers, slacks, tolerance = _slacked(form, x, True), warm.multipliers.copy(), form.slacks, context.tolerance
    raw, space, earlier = form.evaluator.values(x), form.evaluator.space, warm._warm_start
    start = kkt.summary(form, raw, multipliers, form.gradient(z) - form.jacobian(z).adjoint(multipliers), tolerance)
    largest = max(earlier.largest_optimality, space.dual_norm(form.evaluator.gradient(x)), tolerance.optimality)
    reach = max(start.optimality / largest, start.violation / max(largest, earlier.largest_violation), _LEAST_SHARE)
    if reach >= 1:
        return None
    share, signed = (_WARM_REACH * reach) ** 2, slacks.join(warm.bound_multipliers, multipliers[slacks.rows])
    mu = share * cold_mu(form, x)
    duals = tuple(
        np.maximum(side.sign * signed[side.places], mu * form.shares[side.places] / side.distances(z))
        for side in form.sides
    )
    return _on_barrier(lineariser, form, context, z, multipliers, share, quasi_newton, duals)


def _interpolated_point(lineariser: Lineariser, form: StandardForm, context: Context, x: Vector) -> Point | None:
    """For an x that looks like a coarser mesh's solution, if a separable model of the controls bears that out.

    Some of its bounded variables must be on their bounds, and some not.
    """
    evaluator, slacks = form.evaluator, form.slacks
    is_moved = form.bounded[: x.size] & (interior(form.box, x, False) != x)
    moved, bounded = (evaluator.space.team.sum(float(np.count_nonzero(each))) for each in (is_moved, form.bounded))
    if not _MIXED * bounded < moved < (1 - _MIXED) * bounded:
        return None
    blocks = blocks_of(evaluator.jacobian(form.origin))
    if blocks is None or not form.space.everywhere(~form.bounded[: blocks.shape[0]]):
        return None
    z = _slacked(form, x, True)
    point = _on_barrier(lineariser, form, context, z, np.zeros(form.multiplier_space.size), _INTERPOLATED, None)
    if not point.projector.solves_for_state:
        return None
    point = with_estimated_multipliers(lineariser, point)
    aim = z - point.slope / (boundary_of(point).scale * form.space.diagonal())
    step = (slacks.box.clip(aim) - z) * form.bounded
    return point if form.space.norm(step) <= _NEAR * form.space.norm(z * form.bounded) else None
