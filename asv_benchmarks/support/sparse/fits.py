"""Parameters of differential equations, fitted by collocation at Gauss points to simulated, noisy observations."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi
import numpy as np
import scipy.integrate
from casadi import sumsqr, vertcat

from .model import Builder, Programme

Rate = Callable[[Any, Any], list[Any]]  # Of the states and the parameters, which are indexed by entry.


def _collocate(b: Builder, rate: Callable[[Any], Any], start: np.ndarray, step: float, first: Sequence[Any]) -> Any:
    """The states at the ends of the intervals, by the two-stage Gauss method."""
    ends = b.variables(start.shape, start, first=first)
    stages = [b.variables(start[:, 1:].shape, start[:, :-1]) for _ in range(2)]
    slopes, offset = [rate(stage) for stage in stages], np.sqrt(3) / 6
    for stage, weights in zip(stages, [(0.25, 0.25 - offset), (0.25 + offset, 0.25)], strict=True):
        b.require((stage - ends[:, :-1]) / step - weights[0] * slopes[0] - weights[1] * slopes[1])
    b.require(ends[:, 1:] - ends[:, :-1] - step / 2 * (slopes[0] + slopes[1]))
    return ends


def _fit(rate: Rate, y0: list[float], true: Any, guess: Any, time: float, steps: int, seen: Any = None) -> Programme:
    """There are twenty observations after the start. States that are not `seen` start at their first value."""
    b, times, every = Builder(), np.linspace(0, time, steps + 1), steps // 20
    exact = scipy.integrate.solve_ivp(lambda _, y: rate(y, true), (0, time), y0, t_eval=times, rtol=1e-10).y
    data = exact[:, ::every] * (1 + 0.03 * np.random.default_rng(0).standard_normal(exact[:, ::every].shape))
    seen = list(range(len(y0))) if seen is None else seen
    start = np.tile(np.array(y0, float)[:, None], steps + 1)
    start[seen] = data[seen][:, np.arange(steps + 1) // every]
    parameters = b.variables(len(true), guess, 0)
    ends = _collocate(b, lambda y: vertcat(*rate(casadi.vertsplit(y), parameters)), start, time / steps, y0)
    return b.minimise(sumsqr(ends[seen, ::every] - data[seen]))


def gas_oil(steps: int) -> Programme:
    """COPS. Catalytic cracking."""

    def rate(y: Any, p: Any) -> list[Any]:
        return [-(p[0] + p[2]) * y[0] ** 2, p[0] * y[0] ** 2 - p[1] * y[1]]

    return _fit(rate, [1, 0], [11.8, 8.3, 1.0], 0.0, 0.95, steps)


def methanol(steps: int) -> Programme:
    """COPS. Methanol to hydrocarbons."""

    def rate(y: Any, p: Any) -> list[Any]:
        share = p[0] * y[0] / ((p[1] + p[4]) * y[0] + y[1])
        loss = (2 * p[1] + p[2] + p[3]) * y[0] - share * y[1]
        return [-loss, share * (p[1] * y[0] - y[1]) + p[2] * y[0], share * (y[1] + p[4] * y[0]) + p[3] * y[0]]

    return _fit(rate, [1, 0, 0], [1.78, 2.17, 1.86, 1.8, 0.0], 1.0, 1.122, steps)


def pinene(steps: int) -> Programme:
    """COPS. Isomerisation of α-pinene, whose rates are near 10⁻⁵."""

    def rate(y: Any, p: Any) -> list[Any]:
        dimer = p[3] * y[2] - p[4] * y[4]
        return [-(p[0] + p[1]) * y[0], p[0] * y[0], p[1] * y[0] - p[2] * y[2] - dimer, p[2] * y[2], dimer]

    return _fit(rate, [100, 0, 0, 0, 0], [5.9e-5, 3e-5, 2e-5, 2.7e-4, 4e-5], 0.0, 36420, steps)


def marine(steps: int) -> Programme:
    """COPS. Growth and mortality in eight stages of a population."""

    def rate(y: Any, p: Any) -> list[Any]:
        growth = [0, *(p[8 + k] * y[k] for k in range(7)), 0]
        return [growth[k] - growth[k + 1] - p[k] * y[k] for k in range(8)]

    true = [0.28, 0.1, 0.25, 0.12, 0, 0, 0.32, 0.43, 0.7, 0.8, 0.47, 0.48, 0.49, 0.65, 0.54]
    return _fit(rate, [20000, 17000, 10000, 15000, 12000, 9000, 7000, 3000], true, 0.0, 10, steps)


def predators(steps: int) -> Programme:
    """Lotka and Volterra's model over three periods, with only the prey observed."""

    def rate(y: Any, p: Any) -> list[Any]:
        return [y[0] * (p[0] - p[1] * y[1]), y[1] * (p[2] * y[0] - p[3])]

    return _fit(rate, [1, 1], [1.5, 1, 1, 3], 0.5, 10, steps, seen=[0])


def lorenz(steps: int) -> Programme:
    """Lorenz's chaotic system."""

    def rate(y: Any, p: Any) -> list[Any]:
        return [p[0] * (y[1] - y[0]), y[0] * (p[1] - y[2]) - y[1], y[0] * y[1] - p[2] * y[2]]

    return _fit(rate, [-8, 7, 27], [10, 28, 8 / 3], [5, 15, 1], 2, steps)


def channel(steps: int) -> Programme:
    """COPS. Flow in a channel at a Reynolds number of 10: equations alone, with a constant objective."""
    b, t = Builder(), np.linspace(0, 1, steps + 1)
    start = np.array([t * t * (3 - 2 * t), 6 * t * (1 - t), 6 - 12 * t, -12 + 0 * t])

    def rate(u: Any) -> Any:
        return vertcat(u[1:, :], 10 * (u[1, :] * u[2, :] - u[0, :] * u[3, :]))

    ends = _collocate(b, rate, start, 1 / steps, [0, 0])
    b.require(ends[:2, -1], [1, 0], [1, 0])
    return b.minimise(casadi.SX(1))


def epidemic(nodes: int) -> Programme:
    """A rate of infection that varies with time is fitted to noisy counts of the infected, in the SIR model."""
    b, step, rng = Builder(), 100 / (nodes - 1), np.random.default_rng(0)
    states = [np.array([0.999, 0.001])]
    for rate in 0.25 + 0.1 * np.cos(np.linspace(0, 9, nodes - 1)):
        infections = rate * states[-1].prod()
        states.append(states[-1] + step * np.array([-infections, infections - 0.1 * states[-1][1]]))
    counts = np.array(states)[:, 1] * (1 + 0.05 * rng.standard_normal(nodes))
    y = b.variables((2, nodes), [0.9, 0.05], 0, 1, first=[0.999, None])
    contact, recovery = b.variables((1, nodes), 0.2, 0, 2), b.variables(1, 0.2, 0.02, 1)
    infections = contact * y[0, :] * y[1, :]
    b.trapezoid(y, casadi.vertcat(-infections, infections - recovery * y[1, :]), step)
    misfit = casadi.sumsqr((y[1, :].T - counts) / (counts + 0.01))
    return b.minimise(step * misfit + 30 * casadi.sumsqr(casadi.diff(contact, 1, 1)) / step)
