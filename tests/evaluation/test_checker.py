"""`check_derivatives` passes right derivatives, and names each planted slip."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from asv_benchmarks.support import testsets
from asv_benchmarks.support.reference import products_only
from sarc_mf import Problem, StateControlJacobian, check_derivatives, gallery

from ..helpers import assembled, gallery_case, lu_preconditioner, reformed

CASE = gallery.convection(20)
P = CASE.problem


@pytest.mark.parametrize("name", gallery.CASES)
def test_gallery_passes(name):
    case = gallery_case(name, 100)
    report = check_derivatives(case.problem, case.x0)
    assert report.ok, report


@pytest.mark.sweep
def test_small_problems_pass():
    names = [*testsets.small_table(), "HS62", "HS71", "HS105", "HS112"]
    assert [
        name for name in names if not check_derivatives((r := testsets.load(name).watched()).problem(), r.x0).ok
    ] == []


def blocks(change):
    return {"jacobian": lambda x: StateControlJacobian(*change((j := P.jacobian(x)).state, j.control))}


def untransposed(matrix):
    return LinearOperator(matrix.shape, matrix.dot, matrix.dot, dtype=float)


SLIPS = [
    ({"gradient": lambda x: -P.gradient(x)}, "gradient", "sign is wrong"),
    ({"gradient": lambda x: 2 * P.gradient(x)}, "gradient", "2 times"),
    ({"gradient": lambda x: P.gradient(x) / P.metric}, "gradient", "Riesz"),
    ({"gradient": lambda x: P.gradient(x) * np.repeat([1, 0], 400)}, "gradient", "by the control"),
    ({"gradient": lambda x: np.nan * x}, "gradient", "NaN"),
    (blocks(lambda k, b: (k.T, b)), "jacobian", "transposed"),
    (blocks(lambda k, b: (k, -b)), "jacobian", "control block has the wrong sign"),
    ({"jacobian": lambda x: P.jacobian(0 * x)}, "jacobian", "by the state"),
    (blocks(lambda k, b: (untransposed(k), b)), "jacobian", "rmatvec is not the transpose"),
    (blocks(lambda k, b: (k, b, products_only(k))), "preconditioner", "inverse of the state block"),
    (blocks(lambda k, b: (k, b, untransposed(lu_preconditioner(k)))), "preconditioner", "transpose"),
    ({"hessian": lambda x, lam: P.hessian(x, -lam)}, "hessian", "multiplier's sign"),
    ({"hessian": lambda x, lam: P.hessian(x, 0 * lam)}, "hessian", "curvature is missing"),
    (
        {"hessian": lambda x, lam: P.hessian(x, lam) + 1e-4 * scipy.sparse.eye_array(800, k=1)},
        "hessian",
        "not symmetric",
    ),
    (
        {"metric": scipy.sparse.diags_array([0.7, 1, 0.7], offsets=[-1, 0, 1], shape=(800, 800))},
        "metric",
        "positive definite",
    ),
    (
        {"hessian_preconditioner": lambda x, lam: -scipy.sparse.eye_array(400)},
        "hessian_preconditioner",
        "positive definite",
    ),
]


@pytest.mark.parametrize(("changes", "callback", "slip"), SLIPS, ids=[slip for *_, slip in SLIPS])
def test_slip_is_named(changes, callback, slip):
    report = check_derivatives(dataclasses.replace(P, **changes), CASE.x0)
    assert not report.ok
    assert slip in str(report)
    assert str(report).endswith(f"Look at: {callback}.")


def test_small_term_beside_a_fine_laplacian_is_found_in_few_products(capsys):
    case, products = gallery.semilinear2d(256), []

    def linearised_at_zero(_):
        matrix = assembled(case.problem.jacobian(case.x0))
        return LinearOperator(matrix.shape, lambda v: (products.append(1), matrix @ v)[1], matrix.T.dot, dtype=float)

    assert not check_derivatives(reformed(case.problem, linearised_at_zero), case.x0).ok
    assert len(products) < 10
    assert not capsys.readouterr().out


def test_function_without_values_nearby_does_not_pass():
    x0 = np.ones(3)
    report = check_derivatives(Problem(lambda x: x @ x if np.array_equal(x, x0) else np.nan, lambda x: 5 * x), x0)
    assert not report.ok and "NaN" in str(report)
