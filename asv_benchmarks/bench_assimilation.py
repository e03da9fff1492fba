"""Weak-constraint 4D-Var on Lorenz 96 through `from_jax`, beside Ipopt with CasADi's matrices.

The unknowns are the 40 variables at each of 51 times, and the model's error in each of 50 RK4 steps.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

import sarc_mf
from sarc_mf.interop import from_jax

from .support import pages

SIZE, STEPS, DT = 40, 50, 0.05
STATES = SIZE * (STEPS + 1)
NOISE, BACKGROUND, MODEL_ERROR = 0.5, 1.0, 0.1  # Standard deviations.


def _stepped(y: Any, rolled: Callable[[Any, int], Any]) -> Any:
    def rate(z: Any) -> Any:
        return (rolled(z, -1) - rolled(z, 2)) * rolled(z, 1) - z + 8

    a = rate(y)
    b = rate(y + DT / 2 * a)
    c = rate(y + DT / 2 * b)
    return y + DT / 6 * (a + 2 * b + 2 * c + rate(y + DT * c))


def experiment(seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights and the targets of the objective, and the background's forecast as a start."""
    rng, truth = np.random.default_rng(seed), [8 + np.random.default_rng(seed).standard_normal(SIZE)]
    for _ in range(200 + STEPS):
        truth.append(_stepped(truth[-1], np.roll))
    truth = truth[200:]
    weights, targets = np.zeros((STEPS + 1, SIZE)), truth + NOISE * rng.standard_normal((STEPS + 1, SIZE))
    weights[2::2, ::2] = NOISE**-2
    weights[0], targets[0] = BACKGROUND**-2, truth[0] + BACKGROUND * rng.standard_normal(SIZE)
    forecast = [targets[0]]
    for _ in range(STEPS):
        forecast.append(_stepped(forecast[-1], np.roll))
    errors = np.zeros(SIZE * STEPS)
    return np.append(weights, errors + MODEL_ERROR**-2), np.append(targets, errors), np.append(forecast, errors)


def jax_problem(weights: np.ndarray, targets: np.ndarray) -> sarc_mf.Problem:
    import jax.numpy as jnp

    def constraints(x: Any) -> Any:
        y, errors = x[:STATES].reshape(-1, SIZE), x[STATES:].reshape(-1, SIZE)
        return y[1:] - _stepped(y[:-1], lambda z, k: jnp.roll(z, k, axis=1)) - errors

    return from_jax(lambda x: jnp.sum(weights * (x - targets) ** 2) / 2, constraints)


def by_ipopt(weights: np.ndarray, targets: np.ndarray, x0: np.ndarray) -> tuple[float, int, float]:
    """Its seconds, iterations and objective."""
    import casadi

    x = casadi.SX.sym("x", x0.size)
    y, errors = casadi.reshape(x[:STATES], SIZE, -1), casadi.reshape(x[STATES:], SIZE, -1)
    gaps = y[:, 1:] - _stepped(y[:, :-1], lambda z, k: z[np.roll(np.arange(SIZE), k).tolist(), :]) - errors
    nlp = {"x": x, "f": casadi.dot(weights, (x - targets) ** 2) / 2, "g": casadi.vec(gaps)}
    settings = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False, "record_time": True}
    solver = casadi.nlpsol("peer", "ipopt", nlp, settings)
    objective = float(solver(x0=x0, lbg=0, ubg=0)["f"])
    return solver.stats()["t_wall_total"], solver.stats()["iter_count"], objective


def beside_ipopt(seed: int = 0) -> tuple[sarc_mf.Result, tuple[float, int, float]]:
    weights, targets, x0 = experiment(seed)
    problem = jax_problem(weights, targets)
    result = [sarc_mf.solve(problem, x0) for _ in range(2)][1]  # The first compiles.
    if not result.success:
        raise RuntimeError(result.message)
    return result, by_ipopt(weights, targets, x0)


def write() -> None:
    result, (seconds, iterations, objective) = beside_ipopt()
    rows = [
        ["`from_jax(f, c)`", f"{result.time:.2f}", result.nit, f"{result.fun:.6g}"],
        ["Ipopt", f"{seconds:.2f}", iterations, f"{objective:.6g}"],
    ]
    pages.publish("performance.md", "assimilation", pages.table(["solver", "seconds", "iterations", "objective"], rows))


def track_time_over_ipopts() -> float:
    result, (seconds, *_) = beside_ipopt()
    return result.time / seconds
