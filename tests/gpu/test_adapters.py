"""JAX and PyTorch beside a solver on the GPU. With the stand-in they run on the processor, on its memory."""

import numpy as np
import pytest

import sarc_mf
from sarc_mf import solve
from sarc_mf.interop import from_jax, from_torch

from .models import BETA, CELL, SIDE, M, control, on_controls, target

METRICS = {"metric": CELL, "multiplier_metric": CELL}


def model(desired, pad):
    def objective(x):
        return CELL / 2 * (((x[:M] - desired) ** 2).sum() + BETA * (x[M:] ** 2).sum())

    def constraints(x):
        y, wide = x[:M], pad(x[:M].reshape(SIDE, SIDE))
        neighbours = wide[2:, 1:-1] + wide[:-2, 1:-1] + wide[1:-1, 2:] + wide[1:-1, :-2]
        return 4 * y - neighbours.reshape(-1) + CELL * (y**3 - x[M:])

    return objective, constraints


def assert_solved_on_gpu(result, x, **keywords):
    expected = solve(control(**keywords), np.zeros(2 * M), tol=1e-8)
    assert result.success and "host" not in result.advice and not result.counts.factorisations
    assert result.fun == pytest.approx(expected.fun, rel=1e-8)
    np.testing.assert_allclose(x, expected.x, atol=1e-2)


@pytest.fixture
def jax(is_stand_in, monkeypatch):
    jax = pytest.importorskip("jax")
    if is_stand_in:
        monkeypatch.setattr(jax.dlpack, "from_dlpack", lambda array: jax.numpy.array(array.get()))
    return jax


@pytest.fixture
def torch(is_stand_in, monkeypatch):
    torch = pytest.importorskip("torch")
    if is_stand_in:
        monkeypatch.setattr(torch, "from_dlpack", lambda array: torch.tensor(array.get()))
    return torch


@pytest.fixture
def card(is_stand_in):
    if is_stand_in:
        pytest.skip("JAX and PyTorch have no stand-in for a GPU")


@pytest.mark.parametrize(
    "keywords", [{}, {"state_control": True, "bounds": on_controls(-25, 40)}], ids=["plain", "bounds"]
)
def test_jax_from_a_cupy_start(cupy, jax, keywords):
    problem = from_jax(*model(target(), lambda y: jax.numpy.pad(y, 1)), **METRICS, **keywords)
    result = solve(problem, cupy.zeros(2 * M), tol=1e-8, linear_solver="iterative")
    assert_solved_on_gpu(result, result.x.get(), bounds=keywords.get("bounds"))
    assert not jax.config.jax_enable_x64


def test_torch_from_a_cupy_start(cupy, is_stand_in, torch):
    desired = torch.tensor(target(), device="cpu" if is_stand_in else "cuda")
    problem = from_torch(*model(desired, lambda y: torch.nn.functional.pad(y, (1,) * 4)), **METRICS)
    result = solve(problem, cupy.zeros(2 * M), tol=1e-8)
    assert_solved_on_gpu(result, result.x.get())


def test_a_jax_model_takes_the_solver_with_it(card, jax):
    problem = from_jax(*model(target(), lambda y: jax.numpy.pad(y, 1)), **METRICS)
    for start, kind in ((np.zeros(2 * M), np.ndarray), (jax.numpy.zeros(2 * M), jax.Array)):
        result = solve(problem, start, tol=1e-8)
        assert isinstance(result.x, kind) and result.x.dtype == np.float64 and result.counts.v_cycles
        assert_solved_on_gpu(result, np.asarray(result.x))


def test_a_torch_model_takes_the_solver_with_it(card, torch):
    functions = model(torch.tensor(target(), device="cuda"), lambda y: torch.nn.functional.pad(y, (1,) * 4))
    result = solve(from_torch(*functions, **METRICS), np.zeros(2 * M), tol=1e-8)
    assert_solved_on_gpu(result, result.x)
    result = solve(from_torch(*functions, **METRICS), torch.zeros(2 * M, device="cuda"), tol=1e-8)
    assert result.x.is_cuda
    assert_solved_on_gpu(result, result.x.cpu().numpy())


@pytest.mark.parametrize("size", [10, 5000])
def test_callbacks_get_tensors_from_a_cuda_start(card, torch, size):
    aim = torch.linspace(-1, 1, size, dtype=torch.float64, device="cuda")
    functions = (lambda x: torch.cosh(x - aim).sum()), (lambda x: torch.sinh(x - aim))
    problem = sarc_mf.Problem(*functions, hessian=lambda x, _: torch.diag(torch.cosh(x - aim)), bounds=(0 * aim, None))
    result = solve(problem, torch.ones(size, device="cuda"))
    assert result.success and torch.allclose(result.x, aim.clamp(min=0), atol=2e-3)
