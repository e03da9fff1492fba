"""What PyTorch allows, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sarc_mf
from sarc_mf.interop import from_torch

torch = pytest.importorskip("torch")


def cosine(kind):
    """Its backward pass leaves the graph, wholly or in part, or else stays in it."""

    def backward(context, weights):
        (x,) = context.saved_tensors
        if kind == "numpy":
            return torch.from_numpy(-np.sin(x.detach().numpy()) * weights.detach().numpy())
        return -torch.sin(x.detach() if kind == "detached" else x) * weights

    def forward(context, x):
        context.save_for_backward(x)
        return torch.from_numpy(np.cos(x.detach().numpy()))

    backward = torch.autograd.function.once_differentiable(backward) if kind == "once" else backward
    methods = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
    return type("Cosine", (torch.autograd.Function,), methods).apply


kinds = pytest.mark.parametrize("kind", ["numpy", "detached", "once", "twice"])


@kinds
def test_custom_function_gives_no_maximum_and_the_right_sensitivity(kind):
    """cos x + x²/4 has a maximum at the start, and its minima where sin x = x/2."""
    cos = cosine(kind)
    problem = from_torch(lambda x: torch.sum(cos(x) + x**2 / 4))
    result = sarc_mf.solve(problem, np.zeros(2))
    assert result.success and bool(result.counts.hessian) == (kind == "twice")
    assert_allclose(abs(result.x), 1.8954943, atol=1e-4)
    assert_allclose(sarc_mf.sensitivity(problem, result).forward(np.ones(2))[0], 1 / (np.cos(result.x) - 0.5), 1e-4)


@kinds
@pytest.mark.parametrize("rows", [1, 30])
def test_custom_function_in_constraints(kind, rows):
    """Each y = cos u is nearest to (1.5, 1) where a tangent is at right angles."""
    cos = cosine(kind)
    problem = from_torch(
        lambda x: torch.sum((x[:rows] - 1.5) ** 2 + (x[rows:] - 1) ** 2), lambda x: x[:rows] - cos(x[rows:])
    )
    result = sarc_mf.solve(problem, np.ones(2 * rows))
    y, u = result.x.reshape(2, rows)
    assert result.success
    assert_allclose([y - np.cos(u), (y - 1.5) * np.sin(u) - (u - 1)], 0, atol=1e-5)


def test_curvature_that_is_hidden_at_the_start():
    """The layer's second derivative vanishes there, so only a later test can miss it."""
    cos = cosine("detached")
    problem = from_torch(lambda x: torch.sum(cos(x) + (x - 1) ** 2))
    assert problem.hessian.exists(np.full(1, np.pi / 2))
    assert problem.hessian(np.zeros(1), np.zeros(0)) @ np.ones(1) == pytest.approx(1, abs=1e-6)


def test_abs_and_distances():
    assert sarc_mf.solve(from_torch(lambda x: x.abs().sum(), bounds=(1, 2)), [2, 2]).x == pytest.approx(1, abs=1e-5)
    corners = torch.tensor([[0, 0], [2, 0], [1, 3**0.5]], dtype=torch.float64)
    fermat = sarc_mf.solve(from_torch(lambda x: torch.cdist(x[None], corners).sum()), [0.5, 0.2])
    assert fermat.x == pytest.approx([1, 3**-0.5], abs=1e-4)
    triangle = from_torch(lambda x: x @ x, lambda x: torch.pdist(x.reshape(3, 2)) - 1)
    result = sarc_mf.solve(triangle, [0, 0, 1, 0.2, 0.3, 1])
    assert result.success and result.fun == pytest.approx(1, abs=1e-6)


def test_call_under_inference_mode():
    with torch.inference_mode():
        weights = torch.tensor([1, 2], dtype=torch.float64)
        result = sarc_mf.solve(from_torch(lambda x: torch.sum((weights * x - 1) ** 2)), [0, 0])
    assert result.x == pytest.approx([1, 0.5])


def test_single_precision_that_is_complex_or_comes_by_keyword():
    wave, data = torch.ones(2, dtype=torch.complex64) / 3, torch.ones(2) / 3
    for objective in (lambda x: torch.sum(abs(x - wave) ** 2), lambda x: torch.sum(torch.sub(x, other=data) ** 2)):
        with pytest.raises(TypeError, match=r"objective uses torch\.(complex64|float32)"):
            sarc_mf.solve(from_torch(objective), [1, 2], tol=1e-12)


def test_failed_factorisation_shortens_the_step():
    problem = from_torch(lambda x: x.sum() - 2 * torch.log(torch.linalg.cholesky(torch.diag(x)).diag()).sum())
    result = sarc_mf.solve(problem, [30, 40])
    assert result.x == pytest.approx(1, abs=1e-4) and not all(row.accepted for row in result.history)


def test_hessian_need_not_be_used():
    result = sarc_mf.solve(from_torch(lambda x: torch.cosh(x - 1).sum()), [0, 3], hessian_approximation="lbfgs")
    assert result.x == pytest.approx(1, abs=1e-5) and not result.counts.hessian


@pytest.mark.parametrize("mixes", [False, True])
def test_model_that_draws_its_data_is_solved_for_its_owners_numbers(mixes):
    def draw():
        generator = torch.Generator().manual_seed(0)
        return torch.randn(30, 3, generator=generator), torch.randn(30, generator=generator)

    def loss(x):
        matrix, data = draw()
        return (((matrix * x).sum(dim=1) if mixes else matrix @ x) - data).square().sum()

    result = sarc_mf.solve(from_torch(loss), np.zeros(3))
    assert result.success and torch.get_default_dtype() == torch.float32
    assert_allclose(result.x, np.linalg.lstsq(*(each.numpy() for each in draw()), rcond=None)[0], atol=1e-4)
