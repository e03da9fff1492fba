"""4D-Var: find the state of Lorenz's model of 1996 from noisy readings of every other variable.

Only 10 of the 100 states are kept in memory. The analysis comes with error bars.
"""

import numpy as np

import sarc_mf

SIZE, STEPS, DT, FORCING = 40, 100, 0.005, 8.0
READING_ERROR, BACKGROUND_ERROR = 0.1, 1.0
rng = np.random.default_rng(0)


def gap(y: np.ndarray) -> np.ndarray:
    return np.roll(y, -1) - np.roll(y, 2)


def step(y: np.ndarray, u: object = None, k: int = 0) -> np.ndarray:
    return y + DT * (gap(y) * np.roll(y, 1) - y + FORCING)


def tangent(y: np.ndarray, u: np.ndarray, k: int, dy: np.ndarray, du: np.ndarray) -> np.ndarray:
    return dy + DT * (gap(dy) * np.roll(y, 1) + gap(y) * np.roll(dy, 1) - dy)


def adjoint(y: np.ndarray, u: np.ndarray, k: int, w: np.ndarray) -> tuple[np.ndarray, float]:
    carried = w * np.roll(y, 1)
    return w + DT * (np.roll(carried, 1) - np.roll(carried, -2) + np.roll(w * gap(y), -1) - w), 0


truth = FORCING + rng.standard_normal(SIZE)
for _ in range(2000):  # Onto the attractor.
    truth = step(truth)

run = sarc_mf.Stepper(
    step,
    adjoint,
    tangent,
    initial=None,
    steps=STEPS,
    observe=np.eye(SIZE)[::2] / READING_ERROR,  # So that the readings have unit variance.
    times=range(0, STEPS + 1, 10),
    memory=10 * truth.nbytes,
)
readings = run(truth).ravel()
readings += rng.standard_normal(readings.size)
background = truth + BACKGROUND_ERROR * rng.standard_normal(SIZE)

problem = sarc_mf.Problem.least_squares(
    lambda u: run(u).ravel() - readings, run.jacobian, regulariser=BACKGROUND_ERROR**-2, reference=background
)
result = sarc_mf.solve(problem, background, rtol=1e-6)
deviations = np.sqrt(sarc_mf.sensitivity(problem, result).variance())
scores = (result.x - truth) / deviations

print(result)
print(f"The error falls from {np.std(background - truth):.2f} to {np.std(result.x - truth):.2f}.")
print(f"It is {np.std(scores):.2f} of what the error bars predict.")
