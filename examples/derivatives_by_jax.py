"""The gallery's semilinear2d from f and c alone: JAX supplies the products, and the solver finds their sparsity."""

import jax.numpy as jnp
import numpy as np

import sarc_mf
from sarc_mf.interop import from_jax

N, BETA = 64, 1e-4
h = 1 / (N + 1)
line = h * np.arange(1, N + 1)
target = np.outer(np.exp(2 * line) * np.sin(2 * np.pi * line), np.sin(2 * np.pi * line))


def objective(x: jnp.ndarray) -> jnp.ndarray:
    y, u = x.reshape(2, N, N)
    return h * h / 2 * (jnp.sum((y - target) ** 2) + BETA * jnp.sum(u**2))


def constraints(x: jnp.ndarray) -> jnp.ndarray:
    y, u = x.reshape(2, N, N)
    p = jnp.pad(y, 1)
    return 4 * y - p[2:, 1:-1] - p[:-2, 1:-1] - p[1:-1, 2:] - p[1:-1, :-2] + h * h * (y**3 - u)


problem = from_jax(objective, constraints, metric=h * h, multiplier_metric=h * h)
result = sarc_mf.solve(problem, np.zeros(2 * N * N), tol=1e-8)
print(result)
