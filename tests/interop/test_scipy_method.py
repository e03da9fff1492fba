"""`minimize(method=sarc)` against SciPy's own methods on the same script."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import (
    BFGS,
    SR1,
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
    minimize,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)

import sarc_mf
from asv_benchmarks.support.reference import products_only
from sarc_mf import gallery

X0 = np.array([0.5, 0.4, 0.3, 0.2])
ROW = np.array([[1.0, 2, 0, -1]])


def sphere(**keywords):
    exact = {"jac": lambda x: 2 * x, "hess": lambda x, v: 2 * v[0] * np.eye(4)}
    return NonlinearConstraint(lambda x: x @ x, 2, 2, **{**exact, **keywords})


def plane(matrix=ROW):
    return LinearConstraint(matrix, 2, 2)


def ours(fun=rosen, x0=X0, **keywords):
    keywords = {"jac": rosen_der, "constraints": [sphere(), plane()], **keywords}
    return minimize(fun, x0, method=sarc_mf.sarc, **keywords)


@pytest.fixture(scope="module")
def peer():
    return minimize(
        rosen, X0, jac=rosen_der, hess=rosen_hess, constraints=[sphere(), plane()], method="trust-constr", tol=1e-12
    )


def test_fields_and_signs_are_trust_constrs(peer):
    result = ours(hess=rosen_hess, tol=1e-10)
    assert isinstance(result, OptimizeResult)
    assert (result.success, result.status) == (True, 0)
    for name in ("x", "fun", "grad", "lagrangian_grad", "v", "constr", "optimality", "constr_violation"):
        assert_allclose(result[name], peer[name], atol=1e-7, err_msg=name)
    assert min(result.nit, result.nfev, result.njev, result.nhev) > 0


DICTS = [
    {"type": "ineq", "fun": lambda x, top: top - x[0], "args": (0.7,)},
    {"type": "eq", "fun": lambda x: x @ x - 2, "jac": lambda x: 2 * x},
    {"type": "ineq", "fun": lambda x: x[2:] + 5},
]


def test_fields_and_signs_are_slsqps():
    result, peer = (
        ours(constraints=DICTS, tol=1e-8),
        minimize(rosen, X0, jac=rosen_der, constraints=DICTS, method="SLSQP", tol=1e-14),
    )
    assert_allclose([*result.x, *result.jac], [*peer.x, *peer.jac], atol=1e-4)
    assert result.multipliers[1] > 0.1
    if "multipliers" in peer:  # Since SciPy 1.16.
        assert_allclose(result.multipliers, peer.multipliers, atol=1e-3)


@pytest.mark.parametrize(
    "keywords",
    [
        {
            "fun": lambda x, k: k * rosen(x),
            "jac": lambda x, k: k * rosen_der(x),
            "hess": lambda x, k: k * rosen_hess(x),
            "args": (2,),
        },
        {"fun": lambda x: (rosen(x), rosen_der(x)), "jac": True},
        {"hessp": rosen_hess_prod},
        {"hess": lambda x: scipy.sparse.csr_array(rosen_hess(x))},
        {"hess": lambda x: products_only(rosen_hess(x))},
        *[{"jac": scheme} for scheme in (None, "2-point", "3-point", "cs")],
        *[{"hess": scheme} for scheme in ("2-point", "3-point", "cs", SR1(), BFGS())],
        *[{"constraints": [sphere(jac=scheme, hess=None), plane()]} for scheme in ("2-point", "3-point", "cs")],
        *[{"constraints": [sphere(hess=scheme), plane()], "hess": rosen_hess} for scheme in (None, "2-point", SR1())],
        {"constraints": (sphere(jac=lambda x: products_only(2 * x[None])), plane(scipy.sparse.csr_array(ROW)))},
        {"constraints": NonlinearConstraint(lambda x: [x @ x, ROW[0] @ x], [2, 2], [2, 2], finite_diff_rel_step=1e-5)},
        {"constraints": {"type": "eq", "fun": lambda x: [x @ x - 2, ROW[0] @ x - 2]}, "jac": None},
        {"options": {"ftol": 1e-12, "maxiter": 200, "eps": 1e-6}, "jac": None},
        {
            "options": {"gtol": 1e-9, "hessian_approximation": "sr1", "metric": 2.0},
            "constraints": [sphere(hess=None), plane()],
        },
    ],
)
def test_every_way_to_give_derivatives(keywords, peer):
    result = ours(**keywords)
    assert result.success, result.message
    assert_allclose(result.x, peer.x, atol=1e-5)


def test_update_strategy_is_really_used():
    strategy = SR1()
    result = ours(hess=strategy, tol=1e-8)
    tangent = np.linalg.svd(np.vstack([ROW, result.x]))[2][2:]
    assert_allclose(
        tangent @ strategy.get_matrix() @ tangent.T, tangent @ rosen_hess(result.x) @ tangent.T, rtol=0.2, atol=20
    )


@pytest.mark.parametrize(
    "bounds", [Bounds([-np.inf, 0, 0, 0], [0.7, np.inf, 5, 5]), [(None, 0.7), (0, None), (0, 5), (0, 5)]]
)
@pytest.mark.parametrize("jac", [rosen_der, None])
def test_bounds_and_two_sided_constraints(bounds, jac):
    def guarded(x):
        assert x[0] <= 0.7
        assert min(x[1:]) >= 0
        return rosen(x)

    keywords = {
        "constraints": [LinearConstraint(ROW, 1.9, 3), NonlinearConstraint(lambda x: x @ x, 0.5, 9)],
        "bounds": bounds,
    }
    result = ours(guarded, X0 + 1, jac=jac, **keywords)
    peer = minimize(rosen, X0, jac=rosen_der, method="SLSQP", tol=1e-14, **keywords)
    assert_allclose(result.x, peer.x, atol=1e-5)
    assert result.v[0] < 0 < result.v[2][0]  # A lower limit's multiplier is negative, as in trust-constr.
    assert_allclose(result.grad + result.v[0] * ROW[0] + 2 * result.v[1] * result.x + result.v[2], 0, atol=1e-5)


def test_matrix_free_pde():
    case = gallery.semilinear2d(64)
    p = case.problem
    result = minimize(
        p.objective,
        case.x0,
        jac=p.gradient,
        constraints=NonlinearConstraint(p.constraints, 0, 0, jac=p.jacobian),
        method=sarc_mf.sarc,
        tol=1e-8,
        options={"metric": p.metric, "multiplier_metric": p.multiplier_metric},
    )
    assert result.fun == pytest.approx(0.6334584753, rel=1e-9)


def test_callback_styles():
    points, results, pairs = [], [], []
    nit = ours(callback=points.append).nit
    ours(callback=lambda intermediate_result: results.append(intermediate_result))
    ours(callback=lambda xk, state: pairs.append((xk, state.nit)))
    assert_allclose(points, [result.x for result in results])
    assert_allclose(points, [x for x, _ in pairs])
    assert [count for _, count in pairs] == list(range(1, nit + 1))


def stop(intermediate_result):
    raise StopIteration


@pytest.mark.parametrize("callback", [stop, lambda xk, state: True])
def test_callback_can_stop(callback):
    result = ours(callback=callback)
    assert (result.success, result.status, result.nit) == (False, 99, 1)


def test_maxiter_and_disp(capsys):
    assert ours(options={"maxiter": 2}).nit == 2
    assert not capsys.readouterr().out
    ours(options={"disp": True})
    summary = capsys.readouterr().out
    ours(options={"verbose": 2})
    assert "converged" in summary
    assert "lanczos" not in summary
    assert "lanczos" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("keywords", "name"),
    [
        ({"options": {"initial_tr_radius": 2}}, "initial_tr_radius"),
        ({"hess": rosen_hess, "hessp": rosen_hess_prod}, "hessp"),
        ({"constraints": {"type": "eq", "fun": np.sum, "hess": None}}, "'hess'"),
        ({"constraints": sphere(finite_diff_jac_sparsity=np.ones((1, 4)))}, "sparsity"),
        ({"constraints": LinearConstraint(ROW, 99, 109, keep_feasible=True)}, "keep_feasible"),
    ],
)
def test_nothing_is_silently_ignored(keywords, name):
    with pytest.warns(OptimizeWarning, match=name):
        ours(**keywords)


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        ({"constraints": {"type": "equal", "fun": np.sum}}, "has type 'equal'"),
        ({"constraints": [np.sum]}, r"constraints\[0\] is of type"),
        ({"constraints": sphere(jac="5-point")}, "jac is '5-point'"),
        ({"constraints": sphere(jac=lambda x: x[:3])}, r"jac has shape \(3,\)"),
        ({"bounds": [(0, 1), (0, 1), (2, 1), (0, 1)]}, "index 2"),
        (
            {"constraints": sphere(jac="2-point", finite_diff_jac_sparsity=np.ones((2, 4)))},
            r"sparsity has shape \(2, 4\)",
        ),
    ],
)
def test_wrong_input(keywords, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        ours(**keywords)


def test_callback_with_an_optional_state_and_a_zero_gtol():
    counts, log = [], []
    for callback in (lambda x, state=None: counts.append(state.nit), lambda x, own=log: own.append(x)):
        result = minimize(rosen, [0.0, 0.0], jac=rosen_der, method=sarc_mf.sarc, callback=callback, options={"gtol": 0})
        assert result.success and result.x == pytest.approx(1, abs=1e-5)
    assert counts == list(range(1, len(log) + 1))
