"""Learn a regularisation weight by differentiating a control problem's solution with JAX."""

import jax
import jax.numpy as jnp
import numpy as np

from sarc_mf.interop import jax_solution

jax.config.update("jax_enable_x64", True)
N = 100
h, t = 1 / (N + 1), np.arange(1, N + 1) / (N + 1)
truth = np.sin(np.pi * t)
data = truth + 0.05 * np.random.default_rng(0).standard_normal(N)


def misfit(x: jax.Array, log_weight: jax.Array) -> jax.Array:
    return h / 2 * jnp.sum((x[:N] - data) ** 2 + jnp.exp(log_weight) * x[N:] ** 2)


def residual(x: jax.Array, log_weight: jax.Array) -> jax.Array:
    return -jnp.diff(jnp.pad(x[:N], 1), 2) / h + h * (x[:N] ** 3 - x[N:])


solution = jax_solution(misfit, residual, np.zeros(2 * N), metric=h, multiplier_metric=h, tol=1e-10)


def loss(log_weight: float) -> jax.Array:
    return jnp.log(jnp.sum((solution(log_weight)[:N] - truth) ** 2))


log_weight = -6.0
for _ in range(12):
    value, slope = jax.value_and_grad(loss)(log_weight)
    print(f"weight {np.exp(log_weight):.2e}  loss {value:.4f}  slope {slope:+.4f}")
    log_weight -= 0.25 * float(slope)
