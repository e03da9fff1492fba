"""A time stepper and its adjoint as the preconditioner: recover the first state of a reacting rod.

The rod follows y_t = νy_xx + y − y³, by implicit Euler, and only its last state is observed. The
state is y at every time step and the control is y at time zero. No Hessian is given.
"""

import numpy as np
from scipy.linalg import solve_banded
from scipy.sparse import diags_array, eye_array
from scipy.sparse.linalg import LinearOperator

import sarc_mf

POINTS, STEPS, VISCOSITY, BETA = 60, 40, 0.01, 1e-8
h, dt, m = 1 / (POINTS + 1), 1 / STEPS, STEPS * POINTS
coupling = dt * VISCOSITY / h**2
diffusion = diags_array([-coupling, 1 + 2 * coupling, -coupling], offsets=[-1, 0, 1], shape=(POINTS, POINTS))


def constraints(x: np.ndarray) -> np.ndarray:
    y = x[:m].reshape(STEPS, POINTS)
    return h * (y @ diffusion - dt * (y - y**3) - np.vstack([x[m:], y[:-1]])).ravel()


def jacobian(x: np.ndarray) -> sarc_mf.StateControlJacobian:
    reaction = -dt * (1 - 3 * x[:m].reshape(STEPS, POINTS) ** 2)

    def product(v: np.ndarray, order: slice) -> np.ndarray:
        v = v.reshape(STEPS, POINTS)
        out = v @ diffusion + reaction * v
        out[order][1:] -= v[order][:-1]
        return h * out.ravel()

    def march(rhs: np.ndarray, order: slice) -> np.ndarray:
        rhs, out, last = rhs.reshape(STEPS, POINTS) / h, np.empty((STEPS, POINTS)), np.zeros(POINTS)
        for k in range(STEPS)[order]:
            bands = np.array([np.full(POINTS, -coupling), 1 + 2 * coupling + reaction[k], np.full(POINTS, -coupling)])
            last = out[k] = solve_banded((1, 1), bands, rhs[k] + last)
        return out.ravel()

    forwards, backwards = slice(None), slice(None, None, -1)  # The adjoint runs backwards in time.
    return sarc_mf.StateControlJacobian(
        LinearOperator((m, m), lambda v: product(v, forwards), lambda v: product(v, backwards), dtype=float),
        -h * eye_array(m, POINTS),
        LinearOperator((m, m), lambda r: march(r, forwards), lambda r: march(r, backwards), dtype=float),
    )


def simulate(first: np.ndarray) -> np.ndarray:
    """Newton's method on all time steps at once."""
    x = np.concatenate([np.tile(first, STEPS), first])
    for _ in range(8):
        x[:m] -= jacobian(x).preconditioner @ constraints(x)
    return x


grid = h * np.arange(1, POINTS + 1)
truth = 0.4 * np.sin(np.pi * grid) + 0.3 * np.sin(3 * np.pi * grid)
weights = h * np.concatenate([np.zeros(m - POINTS), np.ones(POINTS), np.full(POINTS, BETA)])
desired = np.concatenate([simulate(truth)[:m], np.zeros(POINTS)])

problem = sarc_mf.Problem(
    objective=lambda x: weights @ (x - desired) ** 2 / 2,
    gradient=lambda x: weights * (x - desired),
    constraints=constraints,
    jacobian=jacobian,
    metric=np.concatenate([np.full(m, h * dt), np.full(POINTS, h)]),
    multiplier_metric=h * dt,
)
x0 = np.zeros(m + POINTS)
report = sarc_mf.check_derivatives(problem, x0)
result = sarc_mf.solve(problem, x0, tol=1e-10)
error = abs(result.x[m:] - truth).max()
print(f"{report}\n\n{result}\nThe first state is recovered to {error:.1e}.")
