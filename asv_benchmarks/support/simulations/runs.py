"""The simulations that each solver needs on each model."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import scipy.optimize

import sarc_mf
from sarc_mf import gallery

from . import fields, steppers
from .model import Model
from .plate import Plate

# The shares of the gap between the first objective and the least that may be left.
GAPS = (1e-3, 1e-6)


def _seismic() -> Model:
    case = gallery.seismic(24)
    return Model(case.problem, case.x0, scale=25.0)


MODELS: dict[str, Callable[[], Model]] = {
    "plume": lambda: steppers.plume(30, 60),
    "wave": lambda: steppers.wave(40, 140),
    "seismic": _seismic,
    "Lorenz 96": steppers.lorenz,
    "Burgers": lambda: steppers.burgers(120, 90),
    "heating": lambda: steppers.heating(20, 120),
    "kinetics": lambda: steppers.kinetics(100),
    "Helmholtz": lambda: fields.helmholtz(30),
    "resistivity": fields.resistivity,
    "stiff resistivity": lambda: fields.resistivity(24, 3.0),
    "friction": fields.friction,
    "deblurring": fields.deblurring,
    "edges": fields.edges,
    "obstacle": fields.obstacle,
    "graded control": fields.graded_control,
}


@functools.cache
def _l_bfgs_b(name: str, pairs: int) -> list[float]:
    """The objective at each simulation, in variables that are scaled by hand."""
    model, values = MODELS[name](), []
    problem, scale = model.problem, model.scale

    def both(z: np.ndarray) -> tuple[float, np.ndarray]:
        values.append(problem.objective(z * scale))
        return values[-1], problem.gradient(z * scale) * scale

    lower, upper = problem.bounds or (None, None)
    sides = (
        np.broadcast_to(far if side is None else side, model.x0.size)
        for side, far in ((lower, -np.inf), (upper, np.inf))
    )
    bounds = scipy.optimize.Bounds(*(side / scale for side in sides))
    options = {"ftol": 0, "gtol": 0, "maxcor": pairs, "maxfun": 600}
    scipy.optimize.minimize(both, model.x0 / scale, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return values


def _aims(name: str) -> list[float]:
    first, least = _l_bfgs_b(name, 10)[0], min(_l_bfgs_b(name, 60))
    return [least + gap * (first - least) for gap in GAPS]


def of_l_bfgs_b(name: str) -> list[int]:
    """For each of the `GAPS`. A simulation is a value with its gradient."""
    return [next(count for count, f in enumerate(_l_bfgs_b(name, 10), 1) if f <= aim) for aim in _aims(name)]


def ours(name: str, as_squares: bool) -> list[int]:
    """Likewise, with default options. A Hessian or Gauss-Newton product is a simulation too."""
    model, aims, seen = MODELS[name](), _aims(name), []
    given = model.problem
    problem = given if as_squares else dataclasses.replace(given, objective=lambda x: given.objective(x))

    def note(result: sarc_mf.Result) -> bool:
        seen.append((result.counts.objective + result.counts.hessian_products, result.fun))
        return result.fun <= aims[-1]

    sarc_mf.solve(problem, model.x0, callback=note)
    return [next(count for count, f in seen if f <= aim) for aim in aims]


def plate_solves(route: str, side: int, spots: int) -> int:
    """To the end, with all checks. SLSQP gets the best of several scalings of the objective."""
    if route == "SLSQP":
        plates = {
            scale: Plate(side=side, spots=spots) for scale in side * side * np.array([1.0, 3.0, 10.0, 30.0, 100.0])
        }
        values = {scale: plate.slsqp(scale) for scale, plate in plates.items()}
        return min(plate.solves for scale, plate in plates.items() if values[scale] < min(values.values()) + 1e-6)
    plate = Plate(side=side, spots=spots)
    result = sarc_mf.solve(*getattr(plate, route)(), tol=1e-5 / side)  # That is 1e-5 in the mean square.
    if not result.success:
        raise RuntimeError(result.message)
    return plate.solves
