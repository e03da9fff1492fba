"""A design with constraints, round a solver that may fail: the lightest cantilever that is stiff and strong enough.

The variables are the heights of 30 sections, in metres. The mass is in kilograms, and nothing is scaled by hand.
"""

import functools

import numpy as np

import sarc_mf

SECTIONS, LENGTH, WIDTH, LOAD = 30, 5.0, 0.05, 5e4
MODULUS, DENSITY, MOST_DEFLECTION, MOST_STRESS = 2e11, 7800.0, 0.025, 1.8e8
ends = np.linspace(LENGTH, 0, SECTIONS + 1)  # Distances from the tip.
MASSES = np.full(SECTIONS, DENSITY * WIDTH * LENGTH / SECTIONS)


@functools.lru_cache(maxsize=1)
def simulate(design: bytes) -> tuple[np.ndarray, np.ndarray]:
    """The black box: the tip's deflection and a smooth maximum of the stress, with their gradients."""
    heights = np.frombuffer(design)
    bending = 4 * LOAD * -np.diff(ends**3) / (MODULUS * WIDTH * heights**3)
    if bending.sum() > 0.02 * LENGTH:
        raise sarc_mf.EvaluationError("the deflection is too large for the linear theory")
    stresses = 6 * LOAD * ends[:-1] / (WIDTH * heights**2)
    stress = np.linalg.norm(stresses, 20)
    slopes = [-3 * bending / heights, -2 * stress * (stresses / stress) ** 20 / heights]
    return np.array([bending.sum(), stress]), np.array(slopes)


problem = sarc_mf.Problem(
    objective=lambda heights: (MASSES @ heights, MASSES),
    gradient=True,
    constraints=lambda heights: simulate(heights.tobytes())[0],
    jacobian=lambda heights: simulate(heights.tobytes())[1],
    bounds=(0.02, 1.0),
    constraint_bounds=(None, [MOST_DEFLECTION, MOST_STRESS]),
)
result = sarc_mf.solve(problem, np.full(SECTIONS, 0.8), max_evaluations=100)
print(result)
