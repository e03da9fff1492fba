"""PyTorch, CasADi and Ipopt-style objects, against closed forms and Ipopt itself."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sarc_mf
from sarc_mf import interop

from ..test_examples import example


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def casadi():
    return pytest.importorskip("casadi")


def test_adapter_names_the_package_that_it_lacks(monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(ImportError, match="from_casadi needs the package casadi"):
        interop.from_casadi({})


def test_torch_example(torch):
    assert example("derivatives_by_torch")["result"].fun == pytest.approx(0.6334584753, rel=1e-9)


@pytest.mark.parametrize("state_control", [False, True])
def test_torch_products_are_right_and_in_double_precision(torch, state_control):
    """The nearest point of the parabola x₁ = x₂² to (0, 3) is (1, 1), with multiplier 2."""
    problem = interop.from_torch(
        lambda x: torch.sum((x - torch.tensor([0, 3.0])) ** 2), lambda x: x[0] - x[1] ** 2, state_control=state_control
    )
    assert sarc_mf.check_derivatives(problem, [0.3, 2]).ok
    with torch.no_grad():
        result = sarc_mf.solve(problem, [5, 5], tol=1e-13)
    assert_allclose([*result.x, *result.multipliers], [1, 1, 2], rtol=1e-13)
    assert torch.get_default_dtype() == torch.float32


def test_torch_with_linear_functions_and_with_no_constraints(torch):
    linear = interop.from_torch(lambda x: x[0] + 2 * x[1], lambda x: x.sum() - 1, bounds=(0, None))
    assert_allclose(sarc_mf.solve(linear, [1, 1]).x, [1, 0], atol=1e-5)
    assert_allclose(sarc_mf.solve(interop.from_torch(lambda x: torch.cosh(x - 1).sum()), [0, 3]).x, 1, atol=1e-5)


def test_torch_refuses_what_it_cannot_follow(torch):
    data = torch.ones(2) / 3
    with pytest.raises(TypeError, match=r"objective uses torch\.float32"):
        sarc_mf.solve(interop.from_torch(lambda x: torch.sum((x - data) ** 2)), [1, 2])
    with pytest.raises(TypeError, match="expected a tensor"):
        sarc_mf.solve(interop.from_torch(lambda x: x.sum().item()), [1, 2])


def test_casadi_example_agrees_with_ipopt(casadi):
    names = example("casadi_trajectory")
    peer = {name: value.full().ravel() for name, value in names["peer"].items()}
    assert names["result"].success
    assert_allclose(names["result"].x, peer["x"], atol=1e-5)
    for name in ("lam_g", "lam_x"):
        assert abs(peer[name]).max() > 1e-3
        assert_allclose(names[name], peer[name], atol=1e-5)


@pytest.mark.parametrize("kind", ["SX", "MX"])
def test_casadi_with_parts_left_out(casadi, kind):
    x, p = getattr(casadi, kind).sym("x", 2), getattr(casadi, kind).sym("p")
    for nlp, limits, expected in [
        ({"f": casadi.sumsqr(x - 1)}, {"ubx": 0.5}, [0.5, 0.5]),
        ({"g": x**3 - 8}, {}, [2, 2]),
        ({"f": x[0] ** 2 + x[1] ** 2, "g": x[0] - p, "p": p}, {"p": 3, "lbg": casadi.DM(0)}, [3, 0]),
    ]:
        assert_allclose(sarc_mf.solve(interop.from_casadi({"x": x, **nlp}, **limits), [1, 1]).x, expected, atol=1e-5)
    with pytest.raises(ValueError, match="p is missing"):
        interop.from_casadi({"x": x, "f": p * x[0], "p": p})
    with pytest.raises(ValueError, match=r"x has shape \(3,\)"):
        sarc_mf.solve(interop.from_casadi({"x": x, "f": x[0]}), np.zeros(3))


def test_ipopt_style_example_agrees_with_ipopt(casadi):
    names, x = example("ipopt_style_object"), casadi.SX.sym("x", 3)
    nlp = {
        "x": x,
        "f": names["OpenBox"]().objective(x),
        "g": casadi.vertcat(x[0] * x[1] * x[2], x[0] + 2 * x[1] + 2 * x[2]),
    }
    settings = {"ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-12, "bound_relax_factor": 0}, "print_time": False}
    limits = dict(zip(("lbx", "ubx", "lbg", "ubg"), names["limits"].values(), strict=True))
    peer = casadi.nlpsol("peer", "ipopt", nlp, settings)(x0=[1, 1, 2], **limits)
    found = np.r_[names["result"].x, names["mult_g"], names["mult_x_U"] - names["mult_x_L"]]
    assert_allclose(found, np.vstack([peer[name].full() for name in ("x", "lam_g", "lam_x")]).ravel(), atol=1e-6)
    assert names["mult_g"][0] < -0.1 and names["mult_x_L"][2] > 0.1


class Chain:
    """Σ xᵢ⁴ with xᵢ xᵢ₊₁ = 1. Its Hessian lists the upper triangle, and each diagonal entry in two halves."""

    def objective(self, x):
        return np.sum(x**4)

    def gradient(self, x):
        return 4 * x**3

    def constraints(self, x):
        return x[:-1] * x[1:]

    def jacobianstructure(self):
        return [0, 1, 0, 1], [0, 1, 1, 2]

    def jacobian(self, x):
        return np.r_[x[1:], x[:-1]]

    def hessianstructure(self):
        return [0, 1, 2, 0, 1, 2, 0, 1], [0, 1, 2, 0, 1, 2, 1, 2]

    def hessian(self, x, lagrange, obj_factor):
        return np.r_[np.tile(6 * obj_factor * x**2, 2), lagrange]


def test_ipopt_style_structures_and_missing_methods():
    expected = 2.0 ** (np.array([-1, 1, -1]) / 8)
    assert sarc_mf.check_derivatives(interop.from_ipopt(Chain(), cl=1, cu=1), [1, 2, 3]).ok
    for names in (list(vars(Chain)), ["objective", "gradient", "constraints"]):
        model = type("Model", (), {name: vars(Chain)[name] for name in names if name[0] != "_"})()
        assert_allclose(sarc_mf.solve(interop.from_ipopt(model, cl=1, cu=1), [1, 2, 3]).x, expected, atol=1e-5)
    short = type("Short", (Chain,), {"jacobian": lambda self, x: x})()
    with pytest.raises(ValueError, match=r"Short.jacobian has shape \(3,\); expected shape \(4,\)"):
        sarc_mf.solve(interop.from_ipopt(short), [1, 2, 3])


class CyIpoptEvaluationError(ArithmeticError):
    """As cyipopt has it."""


def test_ipopt_style_failures_shapes_and_none():
    class Logarithms:
        hessian = hessianstructure = jacobianstructure = None

        def objective(self, x):
            return x @ x

        def gradient(self, x):
            return 2 * x.reshape(2, 2)

        def constraints(self, x):
            if x.min() <= 0:
                raise CyIpoptEvaluationError
            return np.log(x).reshape(2, 2)

        def jacobian(self, x):
            return np.diag(1 / x)

    result = sarc_mf.solve(interop.from_ipopt(Logarithms(), cl=np.full((2, 2), -3), cu=-3), np.full(4, 5.0))
    assert result.x == pytest.approx(np.exp(-3), rel=1e-5) and not all(row.accepted for row in result.history)


def test_ipopt_style_hessian_with_both_triangles_is_named():
    full = type("Full", (Chain,), {"hessianstructure": lambda self: np.nonzero(np.ones((3, 3)))})()
    with pytest.raises(ValueError, match=r"has both \(1, 0\) and \(0, 1\)"):
        interop.from_ipopt(full)
