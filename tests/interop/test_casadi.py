"""What `nlpsol` allows. The reference is Ipopt through it, or a closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sarc_mf
from sarc_mf.interop import from_casadi

ca = pytest.importorskip("casadi")
QUIET = {
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.tol": 1e-11,
    "print_time": False,
    "show_eval_warnings": False,
}


def agrees(nlp, x0, settings=None, **arguments):
    peer = ca.nlpsol("peer", "ipopt", nlp, QUIET | (settings or {}))
    expected = peer(x0=x0, **arguments)["x"].full().ravel()
    result = sarc_mf.solve(from_casadi(nlp, **arguments), x0)
    assert peer.stats()["success"] and result.success, result
    assert_allclose(result.x, expected, atol=1e-4)
    return result


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("p", [ca.diag([2, 3]), np.diag([2.0, 3]), 2])
def test_sparse_parameter(kind, p):
    x, symbols = kind.sym("x", 2), kind.sym("p", ca.Sparsity.diag(2))
    agrees({"x": x, "p": symbols, "f": ca.sumsqr(symbols @ x - 1)}, [0, 0], p=p)


def test_failed_evaluation_is_no_value():
    x = ca.MX.sym("x")
    problem = from_casadi({"x": x, "f": ca.solve(ca.blockcat(x, 1, 1, 1), ca.DM([1, 2]), "qr")[0]})
    assert problem.objective(np.array([2.0])) == pytest.approx(-1)
    with pytest.raises(sarc_mf.EvaluationError):
        problem.objective(np.ones(1))


def test_integrator_that_fails_shortens_the_step():
    """y' = p y² from y = 1 reaches 1 / (1 − p), and blows up from p = 1."""
    y, p, x = ca.SX.sym("y"), ca.SX.sym("p"), ca.MX.sym("x")
    settings = {"reltol": 1e-11, "abstol": 1e-11, "disable_internal_warnings": True, "show_eval_warnings": False}
    flow = ca.integrator("flow", "cvodes", {"x": y, "p": p, "ode": p * y**2}, 0, 1, settings)
    result = sarc_mf.solve(from_casadi({"x": x, "g": flow(x0=1, p=x)["xf"] - 4}), [0.0])
    assert result.success and result.x == pytest.approx(0.75, abs=1e-6)
    assert not all(row.accepted for row in result.history)


class BlackBox(ca.Callback):
    """A NumPy function, perhaps with a Jacobian that is one more."""

    def __init__(self, function, shapes, jacobian=None):
        super().__init__()
        self.function, self.shapes, self.derivative = function, shapes, jacobian
        self.construct("black_box", {})

    def get_n_in(self):
        return len(self.shapes) - 1

    def get_sparsity_in(self, place):
        return ca.Sparsity.dense(*self.shapes[place])

    def get_sparsity_out(self, place):
        return ca.Sparsity.dense(*self.shapes[-1])

    def eval(self, arguments):
        return [self.function(arguments[0].full().ravel())]

    def has_jacobian(self):
        return self.derivative is not None

    def get_jacobian(self, name, inputs, outputs, settings):
        x, y = ca.MX.sym("x", 2), ca.MX.sym("y", 2)
        return ca.Function(name, [x, y], [self.derivative(x)], inputs, outputs)


@pytest.mark.parametrize("has_jacobian", [True, False])
def test_callback_without_second_derivatives(has_jacobian):
    slope = BlackBox(lambda x: np.diag(np.exp(x)), [(2, 1), (2, 2)])
    box, x = BlackBox(np.exp, [(2, 1), (2, 1)], slope if has_jacobian else None), ca.MX.sym("x", 2)
    result = sarc_mf.solve(from_casadi({"x": x, "f": ca.sumsqr(box(x) - 3), "g": ca.sum1(box(x)) - 4}), [0, 1])
    assert result.success and result.x == pytest.approx(np.log(2), abs=1e-5) and not result.counts.hessian


def test_structures():
    tools = pytest.importorskip("casadi.tools")
    x, p = tools.struct_symSX(["a", "b"]), tools.struct_symSX(["c"])
    upper = x(np.inf)
    upper["b"] = 0.5
    nlp = {"x": x, "p": p, "f": (x["a"] - p["c"]) ** 2 + (x["b"] - 1) ** 2}
    agrees(nlp, x(0), p=p(2), ubx=upper)


def test_empty_parts_scalars_and_functions():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 2)
    agrees({"x": x, "f": ca.sumsqr(x - 1), "g": [], "p": []}, [0, 0], lbx=[], lbg=[], ubg=[], p=[])
    agrees({"x": x, "f": ca.sumsqr(x - p), "p": p}, [0, 0], p=3, ubx=ca.DM(2))
    agrees(
        ca.Function("nlp", [x, p], [ca.sumsqr(x - p), ca.sum1(x)], ["x", "p"], ["f", "g"]),
        [0, 0],
        p=[1, 2],
        lbg=0,
        ubg=0,
    )


def test_hessian_need_not_be_used():
    x = ca.SX.sym("x", 2)
    result = sarc_mf.solve(from_casadi({"x": x, "f": ca.sum1(ca.cosh(x - 1))}), [0, 3], hessian_approximation="lbfgs")
    assert result.x == pytest.approx(1, abs=1e-5) and not result.counts.hessian
