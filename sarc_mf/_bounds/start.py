"""The first point of a barrier problem, and its μ."""

import numpy as np

from .._api.result import Result
from .._data.box import Box
from .._data.frozen import replace
from .._data.values import Summary
from .._linalg.spaces.vectors import Vector
from .._method.hessians.quasi_newton import QuasiNewton
from .._method.points.lineariser import Lineariser
from .._method.points.point import Context, Point
from . import kkt
from .barrier import Barrier
from .boundary import Boundary, Duals
from .lineariser import MARGIN, curvature_scale
from .parameter import BarrierParameter, cold_mu, typical_change
from .standard_form import StandardForm

_WARM_MARGIN = 1e-6  # In place of `MARGIN`.
# A warm start's μ is the cold one times the square of this multiple of its residuals' share of their first values. That
# share counts as at least the second figure.
_WARM_REACH, _LEAST_SHARE = 0.5, 1e-5


def interior(box: Box, x: Vector, warm: bool, lengths: Vector | float = 1.0) -> Vector:
    """The nearest point that keeps a margin from each bound."""
    return box.interior(x, _WARM_MARGIN if warm else MARGIN, lengths)


def _on_barrier(
    lineariser: Lineariser,
    form: StandardForm,
    context: Context,
    z: Vector,
    multipliers: Vector,
    share: float,
    quasi_newton: QuasiNewton | None,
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


def first_point(
    lineariser: Lineariser,
    form: StandardForm,
    context: Context,
    x: Vector,
    quasi_newton: QuasiNewton | None = None,
    warm: Result | None = None,
) -> Point:
    """`x` is already inside the bounds. The barrier takes the place of the context's NLP."""
    c, slacks, tolerance = form.evaluator.constraints(x), form.slacks, context.tolerance
    z = slacks.join(x, interior(form.row_bounds, c, warm is not None)[slacks.rows])
    multipliers = np.zeros(c.size) if warm is None else warm.multipliers.copy()
    if quasi_newton is not None and quasi_newton.is_minimised:  # Its steps need no barrier.
        return _on_barrier(lineariser, form, context, z, multipliers, 0.0, quasi_newton)
    if warm is None:
        return _on_barrier(lineariser, form, context, z, multipliers, 1.0, quasi_newton)
    raw, space, earlier = form.evaluator.values(x), form.evaluator.space, warm._warm_start
    start = kkt.summary(form, raw, multipliers, form.gradient(z) - form.jacobian(z).adjoint(multipliers), tolerance)
    largest = max(earlier.largest_optimality, space.dual_norm(form.evaluator.gradient(x)), tolerance.optimality)
    reach = max(start.optimality / largest, start.violation / max(largest, earlier.largest_violation), _LEAST_SHARE)
    if reach >= 1:  # Its margins would jam the first steps.
        z = slacks.join(interior(form.box, x, False), interior(form.row_bounds, c, False)[slacks.rows])
        return _on_barrier(lineariser, form, context, z, multipliers, 1.0, quasi_newton)
    share, signed = (_WARM_REACH * reach) ** 2, slacks.join(warm.bound_multipliers, multipliers[slacks.rows])
    mu = share * cold_mu(form, x)
    duals = tuple(
        np.maximum(side.sign * signed[side.places], mu * form.shares[side.places] / side.distances(z))
        for side in form.sides
    )
    return _on_barrier(lineariser, form, context, z, multipliers, share, quasi_newton, duals)
