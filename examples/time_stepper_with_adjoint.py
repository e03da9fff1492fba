"""A time stepper and its adjoint: recover the first state of a reacting rod from its last.

The rod follows y_t = νy_xx + y − y³, with implicit diffusion and explicit reaction.
"""

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import factorized

import sarc_mf

POINTS, STEPS, VISCOSITY, BETA = 60, 40, 0.01, 1e-8
h, dt = 1 / (POINTS + 1), 1 / STEPS
coupling = dt * VISCOSITY / h**2
diffuse = factorized(
    diags_array([-coupling, 1 + 2 * coupling, -coupling], offsets=[-1, 0, 1], shape=(POINTS, POINTS), format="csc")
)


def step(y: np.ndarray, u: np.ndarray, k: int) -> np.ndarray:
    return diffuse(y + dt * (y - y**3))


def adjoint(y: np.ndarray, u: np.ndarray, k: int, w: np.ndarray) -> tuple[np.ndarray, float]:
    return (1 + dt * (1 - 3 * y**2)) * diffuse(w), 0  # The step itself does not depend on the control.


grid = h * np.arange(1, POINTS + 1)
truth = 0.4 * np.sin(np.pi * grid) + 0.3 * np.sin(3 * np.pi * grid)

run = sarc_mf.Stepper(step, adjoint, initial=None, steps=STEPS, times=[STEPS])
data = run(truth).ravel()
problem = sarc_mf.Problem.least_squares(lambda u: run(u).ravel() - data, run.jacobian, regulariser=BETA)

report = sarc_mf.check_derivatives(problem, np.zeros(POINTS))
result = sarc_mf.solve(problem, np.zeros(POINTS), tol=1e-9)
error = abs(result.x - truth).max()
print(f"{report}\n\n{result}\nThe first state is recovered to {error:.1e}.")
