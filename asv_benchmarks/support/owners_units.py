"""Simulations in the units that their owners would use, such as metres beside amperes."""

from typing import Any

import numpy as np
from scipy.linalg import solve_banded

from sarc_mf import Problem

Model = tuple[Problem, np.ndarray]


def coils(count: int, from_zero: bool = False) -> Model:
    """The radii, places and currents of loops that give a rippled field on their axis, for a given total current.

    With `from_zero`, the variables are the changes in radius and place.
    """
    axis, total = np.linspace(-2, 2, 80), 2e7
    wanted = 5 + 1.5 * np.cos(2.5 * axis) + 0.5 * axis
    design = np.array([np.full(count, 0.5), np.linspace(-2.5, 2.5, count), np.full(count, total / count)])
    stiffness = np.array([[3], [3], [0.3 * (count / total) ** 2]]) / count
    origin, row = design * [[from_zero], [from_zero], [0]], np.repeat([[0.0, 0.0, 1.0]], count, axis=1)

    def both(x: np.ndarray) -> tuple[float, np.ndarray]:
        radii, places, currents = loops = x.reshape(3, count) + origin
        distances = axis[:, None] - places
        squares = radii**2 + distances**2
        fields = 2e-7 * np.pi * radii**2 / squares**1.5
        miss, pull = fields @ currents - wanted, stiffness * (loops - design)
        slopes = [currents * (2 / radii - 3 * radii / squares), currents * 3 * distances / squares, 1]
        gradient = np.array([miss @ (fields * each) for each in slopes]) / axis.size + pull
        return (np.mean(miss**2) + np.sum(pull * (loops - design))) / 2, gradient.ravel()

    return Problem(both, True, lambda x: row @ x - total, lambda x: row), (design - origin).ravel()


def fin(tip: float, cells: int = 12) -> Model:
    """The thicknesses that keep a fin's root coolest, with a limit on its mass and a least temperature at its tip."""
    film = 10 / cells * np.concatenate([[0.5], np.ones(cells - 1), [0.5]])

    def temperatures(thickness: np.ndarray) -> np.ndarray:
        links = np.pad(2000 * cells * thickness, 1)
        return solve_banded(
            (1, 1), [-links[:-1], links[:-1] + links[1:] + film, -links[1:]], 500 * np.eye(cells + 1)[0]
        )

    problem = Problem(
        lambda thickness: temperatures(thickness)[0],
        constraints=lambda thickness: [temperatures(thickness)[-1] - tip, 0.5 - 270 * thickness.mean()],
        bounds=(1e-4, 1e-2),
        constraint_bounds=(0, None),
    )
    return problem, np.full(cells, 3e-3)


def plate(side: int = 72, weight: float = 1.0) -> Model:
    """A steel plate's conductivity field, a lamp's power and a loss, from thermal images, in single precision.

    The objective is `weight` times the mean square of the misfit over that of the noise, with a penalty on roughness.
    """
    import jax
    import jax.numpy as jnp

    line = (jnp.arange(side, dtype=jnp.float32) + 0.5) / side

    def blob(x: float, y: float, width: float) -> Any:
        return jnp.exp(-((line[:, None] - x) ** 2 + (line - y) ** 2) / width**2)

    spot = blob(0.3, 0.4, 0.2) + blob(0.7, 0.7, 0.2)

    def images(conductivity: Any, lamp: Any, loss: Any) -> Any:
        def inflow(k: Any, t: Any) -> Any:
            return jnp.diff(jnp.pad((k[1:] + k[:-1]) / 2 * jnp.diff(t, axis=0), ((1, 1), (0, 0))), axis=0)

        def step(t: Any, _: None) -> tuple[Any, Any]:
            conducted = (inflow(conductivity, t) + inflow(conductivity.T, t.T).T) * (side / 0.1) ** 2
            t = t + 0.04 * (conducted + lamp * spot - loss * (t - 293)) / 3.6e6
            return t, t[::2, ::2]

        first = 293 + 80 * jnp.sin(25 * line)[:, None] ** 2 * jnp.sin(19 * line) ** 2
        return jax.lax.scan(step, first, None, 60)[1][9::10]

    data = images(20 + 8 * blob(0.5, 0.5, 0.15), 5e7, 2e5)
    data += 0.05 * jax.random.normal(jax.random.key(0), data.shape, jnp.float32)

    @jax.jit
    @jax.value_and_grad
    def both(x: Any) -> Any:
        conductivity = x[:-2].reshape(side, side)
        roughness = sum(jnp.mean(jnp.diff(conductivity, axis=axis) ** 2) for axis in (0, 1))
        return weight * (jnp.mean((images(conductivity, *x[-2:]) - data) ** 2) / 0.05**2 + 0.1 * roughness)

    counts = [side * side, 2]
    bounds = np.repeat([5.0, 0.0], counts), np.repeat([40.0, np.inf], counts)
    problem = Problem(lambda x: both(jnp.asarray(x, jnp.float32)), True, bounds=bounds)
    return problem, np.append(np.full(side * side, 20.0), [3e7, 1e5])
