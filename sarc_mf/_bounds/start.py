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
from .boundary import Boundary
from .lineariser import MARGIN, curvature_scale
from .parameter import BarrierParameter, cold_mu, typical_change
from .standard_form import StandardForm

_WARM_MARGIN = 1e-6  # In place of `MARGIN`.


def interior(box: Box, x: Vector, warm: bool, lengths: Vector | float = 1.0) -> Vector:
    """The nearest point that keeps a margin from each bound."""
    return box.interior(x, _WARM_MARGIN if warm else MARGIN, lengths)


def first_point(
    lineariser: Lineariser,
    form: StandardForm,
    context: Context,
    x: Vector,
    quasi_newton: QuasiNewton | None = None,
    warm: Result | None = None,
) -> Point:
    """`x` is already inside the bounds. The barrier takes the place of the context's NLP."""
    evaluator, tolerance = form.evaluator, context.tolerance
    raw, space, share = evaluator.values(x), evaluator.space, 1.0
    z = form.slacks.join(x, interior(form.row_bounds, raw.c, warm is not None)[form.slacks.rows])
    multipliers = np.zeros(raw.c.size) if warm is None else warm.multipliers.copy()
    if quasi_newton is not None and quasi_newton.is_minimised:  # Its steps need no barrier.
        share = 0.0
    elif warm is not None:  # μ starts as far along as the residuals are.
        start = kkt.summary(form, raw, multipliers, form.gradient(z) - form.jacobian(z).adjoint(multipliers), tolerance)
        largest = max(warm._warm_start.largest_optimality, warm._warm_start.largest_violation, tolerance.optimality)
        share = min(max(max(start.optimality, start.violation) / largest, 1e-5) ** 2, 1.0)
    parameter = BarrierParameter.first(form, cold_mu(form, x), share)
    if form.total_share and share:
        parameter = parameter.relaxed(form, form.slacks.residual(raw.c, z[x.size :]), tolerance.feasibility)
    barrier = Barrier(form, parameter)
    values = barrier.values(z)
    recycler = lineariser.recycler
    if quasi_newton is not None:
        at = Summary(x, raw.f, raw.violation, multipliers, 0.0)
        hessian = quasi_newton.operator(at, typical_change(evaluator, x) / space.typical_length(x) ** 2)
    elif (hessian := form.users_hessian(z, multipliers)).approximation is None and recycler:
        hessian = recycler.following(hessian)
    scale = curvature_scale(barrier, values.x, hessian, evaluator.jacobian(x))
    return lineariser.point(
        replace(context, nlp=barrier), values, multipliers, quasi_newton, Boundary.at(barrier, values.x, scale)
    )
