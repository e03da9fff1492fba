import os

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sarc_mf
from asv_benchmarks import bench_assimilation
from sarc_mf.interop import from_jax, jax_solution

from ..api.test_interface import run_python

jax = pytest.importorskip("jax")
jnp = jax.numpy


@pytest.mark.parametrize("state_control", [False, True])
def test_products_are_right_and_in_double_precision(state_control):
    """The nearest point of the parabola x₁ = x₂² to (0, 3) is (1, 1), with multiplier 2."""
    traces = []

    def objective(x):
        traces.append(1)
        return x[0] ** 2 + (x[1] - 3) ** 2

    problem = from_jax(objective, lambda x: x[0] - x[1] ** 2, state_control=state_control)
    assert isinstance(problem.jacobian(np.ones(2)), sarc_mf.StateControlJacobian) == state_control
    assert sarc_mf.check_derivatives(problem, [0.3, 2]).ok
    result = sarc_mf.solve(problem, [5, 5], tol=1e-13)
    assert_allclose([*result.x, *result.multipliers], [1, 1, 2], rtol=1e-13)
    assert len(traces) <= 8  # Once for each kind of call, and not for each call.
    assert jnp.ones(1).dtype == np.float32  # JAX's own setting is as it was.


def test_single_precision_data_are_refused():
    data = jnp.ones(2) / 3
    with pytest.raises(TypeError, match="objective uses float32"):
        sarc_mf.solve(from_jax(lambda x: jnp.sum((x - data) ** 2), jnp.sum), [1, 2])


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
@pytest.mark.parametrize("shape", [(), (2,)])
def test_single_precision_constants_inside_jit_are_refused(dtype, shape):
    data = jnp.full(shape, 1 / 3, dtype)
    objective = jax.jit(lambda x: jax.lax.fori_loop(0, 2, lambda k, total: total + jnp.sum((x - data) ** 2), 0 * x[0]))
    with pytest.raises(TypeError, match=f"objective uses {np.dtype(dtype)}"):
        sarc_mf.solve(from_jax(objective, jnp.sum), [1, 2], tol=1e-12)


def test_double_precision_constants_inside_jit_are_taken():
    data = np.array([1 / 3, 1 / 7])
    objective = jax.jit(lambda x: jnp.sum(jnp.where(x > 9, 0.5, (x - data) ** 2) + jax.nn.relu(x - 9)) / 3)
    assert_allclose(sarc_mf.solve(from_jax(objective, jnp.sum), [1, 2], tol=1e-13).x, data - data.mean(), atol=1e-12)


def exponential(on_host):
    """With a reverse rule alone. On the host it fails beyond 3."""

    def simulate(x):
        if x.max() > 3:
            raise sarc_mf.EvaluationError("it diverged")
        return np.exp(x)

    @jax.custom_vjp
    def exp(x):
        return jax.pure_callback(simulate, jax.ShapeDtypeStruct(x.shape, x.dtype), x) if on_host else jnp.exp(x)

    def backward(y, w):
        return (jax.pure_callback(np.multiply, jax.ShapeDtypeStruct(y.shape, y.dtype), y, w) if on_host else y * w,)

    exp.defvjp(lambda x: (y := exp(x), y), backward)
    return exp


@pytest.mark.parametrize("on_host", [False, True])
@pytest.mark.parametrize("rows", [1, 30])
def test_custom_vjp(on_host, rows):
    """Each y = exp u is nearest to (0, 1) at (1, 0)."""
    exp = exponential(on_host)
    problem = from_jax(lambda x: jnp.sum(x[:rows] ** 2 + (x[rows:] - 1) ** 2), lambda x: x[:rows] - exp(x[rows:]))
    result = sarc_mf.solve(problem, np.ones(2 * rows))
    assert result.success and not result.counts.hessian
    assert_allclose(result.x, np.repeat([1, 0], rows), atol=1e-4)


def test_failure_on_the_host_shortens_the_step():
    exp = exponential(on_host=True)
    result = sarc_mf.solve(from_jax(lambda x: 0.0, lambda x: exp(x) - 15), [-3.0])
    assert result.x == pytest.approx(np.log(15)) and not all(row.accepted for row in result.history)


def test_odeint():
    from jax.experimental.ode import odeint

    def misfit(x):
        times = jnp.linspace(0.0, 1.0, 4)
        return jnp.sum(
            (odeint(lambda y, t, k: -k * y, x[0], times, x[1], rtol=1e-11, atol=1e-11) - 2 * jnp.exp(-times)) ** 2
        )

    result = sarc_mf.solve(from_jax(misfit), [1, 2])
    assert result.success and result.x == pytest.approx([2, 1], abs=1e-4)


def test_single_precision_that_is_complex_or_comes_by_keyword():
    wave, data = np.ones(2, np.complex64) / 3, np.ones(2, np.float32) / 3
    by_keyword = jax.jit(lambda x, *, target: jnp.sum((x - target) ** 2))
    for objective in (lambda x: jnp.sum(abs(x - wave) ** 2), lambda x: by_keyword(x, target=data)):
        with pytest.raises(TypeError, match=r"objective uses (complex64|float32)"):
            sarc_mf.solve(from_jax(objective), [1, 2], tol=1e-12)


def test_hessian_need_not_be_used():
    result = sarc_mf.solve(from_jax(lambda x: jnp.cosh(x - 1).sum()), [0, 3], hessian_approximation="lbfgs")
    assert result.x == pytest.approx(1, abs=1e-5) and not result.counts.hessian


def nearest(**keywords):
    """The nearest point to p["target"] on a circle of radius p["radius"], which is r t / ‖t‖."""
    return jax_solution(
        lambda x, p: jnp.sum((x - p["target"]) ** p["power"]), lambda x, p: x @ x - p["radius"] ** 2, [1, 1], **keywords
    )


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("double", [False, True])
def test_gradient_of_a_solution(transform, double):
    solution = nearest(tol=1e-12)
    with jax.enable_x64(double):
        p = {"target": jnp.array([3.0, 4.0]), "radius": 2.0}
        found = transform(jax.value_and_grad(lambda p: solution({**p, "power": 2})[0]))(p)
        expected = jax.value_and_grad(lambda p: p["radius"] * p["target"][0] / jnp.linalg.norm(p["target"]))(p)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert a.dtype == b.dtype
        assert_allclose(a, b, rtol=1e-9 if double else 1e-5)


def test_jacobian_of_a_solution_with_bounds_and_no_constraints():
    solution = jax_solution(lambda x, p: jnp.sum((x - p) ** 2), None, np.zeros(3), bounds=(-1, 1))
    assert_allclose(jax.jacrev(solution)(jnp.array([-2, 0.3, 2])), np.diag([0, 1, 0]), atol=1e-6)


def test_failed_solve_has_no_solution():
    with pytest.raises(RuntimeError, match="iteration limit"):
        nearest(max_iter=0)({"target": np.array([3.0, 4.0]), "radius": 2.0, "power": 2})


@pytest.mark.sweep
def test_weak_constraint_4d_var():
    """Its first columns pass for a state block, but run the chaotic model backwards. The objective is Ipopt's."""
    weights, targets, x0 = bench_assimilation.experiment()
    result = sarc_mf.solve(bench_assimilation.jax_problem(weights, targets), x0, max_iter=60)
    assert result.success and result.fun == pytest.approx(634.5532105, rel=1e-7)
    assert result.counts.jacobian_products < 3000


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_data_that_a_model_closes_over_is_read_at_each_solve(wrap):
    target = np.ones(3)
    problem = from_jax(wrap(lambda x: jnp.sum((x - target) ** 2)))
    assert_allclose(sarc_mf.solve(problem, np.zeros(3)).x, 1)
    target[:] = 2
    assert_allclose(sarc_mf.solve(problem, np.zeros(3)).x, 2)


def test_model_that_draws_its_data_is_solved_for_its_owners_numbers():
    def draw():
        return jax.random.normal(jax.random.key(0), (30, 3)), jax.random.normal(jax.random.key(1), (30,))

    result = sarc_mf.solve(from_jax(lambda x: jnp.sum((draw()[0] @ x - draw()[1]) ** 2)), np.zeros(3))
    assert result.success
    assert_allclose(result.x, np.linalg.lstsq(*map(np.array, draw()), rcond=None)[0], atol=1e-4)


@pytest.mark.parametrize("form", ["plain", "jit", "scan"])
def test_users_own_calls_work_before_and_after_ours(form):
    matrix, data = np.vander(np.linspace(0, 1, 6), 3), np.arange(6.0) ** 2 / 7

    def step(total, _):
        return (total[0], total[1] + jnp.sum((matrix @ total[0] - data) ** 2)), None

    def loss(x):
        start = x, 0 * x[0]
        return (jax.lax.scan(step, start, None, 2) if form == "scan" else step(start, None))[0][1]

    f = jax.jit(loss) if form == "jit" else loss
    before = f(np.ones(3))
    result = sarc_mf.solve(problem := from_jax(f), np.zeros(3), tol=1e-11)
    assert_allclose(result.x, np.linalg.lstsq(matrix, data, rcond=None)[0], atol=1e-10)
    assert f(np.ones(3)) == before and abs(jax.grad(f)(result.x)).max() < 1e-4
    assert sarc_mf.solve(problem, np.ones(3)).success


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_solution_among_several_minima_depends_on_p_alone(transform):
    """The minima are at x = 2πk/p − 1, so dx/dp = −(x + 1)/p."""
    solution, p = jax_solution(lambda x, p: -jnp.cos(p * (x[0] + 1)), None, [0.0]), 12.6 + jnp.arange(7.0)

    def each(p):
        return jnp.stack([solution(value)[0] for value in p])

    x = each(p)
    assert_allclose(each(p[::-1])[::-1], x, atol=1e-6)
    assert_allclose(transform(jax.grad(lambda p: each(p).sum()))(p), -(x + 1) / p, rtol=1e-4)


@pytest.mark.sweep
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="the cores cannot be chosen")
def test_large_solution_under_jit_on_one_core():
    run_python("""
import os, signal
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
signal.alarm(200)
import jax, jax.numpy as jnp, numpy as np
from sarc_mf.interop import jax_solution
solution = jax_solution(lambda x, p: jnp.sum((x - p) ** 2 + x**2), None, np.zeros(300_000))
gradient = jax.jit(jax.grad(lambda p: jnp.sum(solution(jnp.sin(p)))))
for p in (1.0, 2.0, 3.0):
    assert np.allclose(gradient(p * jnp.ones(300_000)), np.cos(p) / 2, atol=1e-4)
""")
