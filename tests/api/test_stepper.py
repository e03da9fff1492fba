"""`Stepper`, against the dense derivative of a small nonlinear recurrence."""

import functools
import math
import pickle
import re
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sarc_mf
from asv_benchmarks.support.simulations import steppers
from sarc_mf import Problem, Stepper

A, B = np.random.default_rng(0).standard_normal((2, 4, 4)) / 2


def step(y, u, k):
    return np.tanh(A @ y + B @ u * np.cos(k)) + y / 2


def tangent(y, u, k, dy, du):
    return (A @ dy + B @ du * np.cos(k)) / np.cosh(A @ y + B @ u * np.cos(k)) ** 2 + dy / 2


def adjoint(y, u, k, w):
    inner = w / np.cosh(A @ y + B @ u * np.cos(k)) ** 2
    return A.T @ inner + w / 2, B.T @ inner * np.cos(k)


def plain_run(u, initial, steps, observe, times):
    states = [u if initial is None else initial]
    for k in range(steps):
        states.append(step(states[-1], u, k))
    return np.array([observe @ states[time] for time in times])


@given(st.integers(0, 999), st.integers(1, 25), st.integers(0, 30), st.booleans())
def test_sweeps_are_the_derivative_with_any_memory(seed, steps, slots, is_initial):
    rng = np.random.default_rng(seed)
    u, observe, times = rng.standard_normal(4), rng.standard_normal((2, 4)), rng.integers(0, steps + 1, 3)
    settings = {"initial": None if is_initial else np.ones(4), "steps": steps, "observe": observe, "times": times}
    run = Stepper(step, adjoint, tangent, **settings, memory=32 * slots)
    dense = np.transpose([plain_run(u + 1e-30j * unit, **settings).imag.ravel() / 1e-30 for unit in np.eye(4)])
    assert_allclose(run(u), plain_run(u, **settings))
    jacobian = run.jacobian(u)
    run(2 * u)  # An operator outlives later runs.
    assert_allclose(jacobian.T @ np.eye(6), dense.T, atol=1e-10)
    assert_allclose(jacobian @ np.eye(4), dense, atol=1e-10)


@functools.cache
def fewest_steps(steps, slots):
    """To reverse these steps, by dynamic programming. The first state is stored besides."""
    if steps == 1 or not slots:
        return math.comb(steps, 2)
    return min(k + fewest_steps(steps - k, slots - 1) + fewest_steps(k, slots) for k in range(1, steps))


@pytest.mark.parametrize(("steps", "slots"), [(1, 0), (10, 0), (10, 1), (40, 3), (100, 5), (300, 30), (50, 60)])
def test_recomputation_is_optimal(steps, slots):
    calls = []
    run = Stepper(lambda *a: calls.append(1) or step(*a), adjoint, initial=None, steps=steps, memory=32 * slots)
    run.jacobian(np.ones(4)).rmatvec(np.ones(4 * steps))
    assert len(calls) <= fewest_steps(steps + 1, slots)  # The last state is needed too.


def test_memory_limit_holds():
    size = 20_000
    run = Stepper(
        lambda y, u, k: np.sin(y),
        lambda y, u, k, w: (np.cos(y) * w, 0),
        initial=None,
        steps=200,
        times=[200],
        memory=80 * size,
    )
    tracemalloc.start()
    run.jacobian(np.ones(size)).rmatvec(np.ones(size))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (10 + 16) * 8 * size


def test_little_memory_changes_no_iterate():
    whole, tight = (steppers.wave(20, 100, memory) for memory in (2**30, 12 * 6400))
    results = [sarc_mf.solve(model.problem, model.x0, tol=1e-4) for model in (whole, tight)]
    assert results[0].success and np.array_equal(results[0].x, results[1].x)
    assert whole.sweeps < tight.sweeps < 2.2 * whole.sweeps


def fit(run):
    return Problem.least_squares(lambda u: run(u).ravel() - 0.3, run.jacobian, regulariser=0.1)


def test_tangent_is_optional():
    runs = [Stepper(step, adjoint, each, initial=np.ones(4), steps=9) for each in (tangent, None)]
    with_it, without = (sarc_mf.solve(fit(run), np.zeros(4), tol=1e-8) for run in runs)
    assert with_it.success and without.success
    assert_allclose(without.x, with_it.x, atol=1e-6)
    with pytest.raises(NotImplementedError, match="no tangent"):
        runs[1].jacobian(np.ones(4)) @ np.ones(4)


@pytest.mark.parametrize(
    ("callbacks", "words"),
    [
        ((lambda y, u, k, w: adjoint(y, u, k + (k == 5), w), tangent), "adjoint.*k = 5"),
        ((lambda y, u, k, w: (adjoint(y, u, k, w)[0], 0), tangent), "adjoint.*k = 0 .* by u"),
        ((adjoint, lambda y, u, k, dy, du: tangent(y, u, k, dy * (1 + (k > 6)), du)), "tangent.*k = 7 .* by y"),
    ],
)
def test_check_names_the_step_and_the_callback(callbacks, words):
    assert sarc_mf.check_derivatives(fit(Stepper(step, adjoint, tangent, initial=np.ones(4), steps=9)), np.ones(4)).ok
    report = sarc_mf.check_derivatives(fit(Stepper(step, *callbacks, initial=np.ones(4), steps=9)), np.ones(4))
    assert not report.ok
    assert re.search(words, str(report))


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"adjoint": None}, TypeError, "adjoint"),
        ({"steps": 0}, ValueError, "steps"),
        ({"times": [11]}, ValueError, "times"),
        ({"memory": -1}, ValueError, "memory"),
        ({"observe": np.eye(3)}, ValueError, "observe"),
        ({"step": lambda y, u, k: y[:2]}, ValueError, "step at k = 0"),
        ({"adjoint": lambda y, u, k, w: w}, TypeError, "expected a pair"),
        ({"adjoint": lambda y, u, k, w: (w, np.ones(3))}, ValueError, "second result of adjoint"),
    ],
)
def test_bad_input_is_named(changes, error, words):
    with pytest.raises(error, match=words):
        run = Stepper(**{"step": step, "adjoint": adjoint, "initial": np.ones(4), "steps": 3, **changes})
        run.jacobian(np.ones(4)).rmatvec(np.ones(12))


def test_a_stepper_that_has_run_can_be_pickled():
    run = Stepper(step, adjoint, initial=None, steps=3)
    assert_allclose(run(np.ones(4)), pickle.loads(pickle.dumps(run))(np.ones(4)))
