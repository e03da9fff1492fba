"""The paper's four large systems of equations, without their fixed end variables. None has an objective."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .reference import Reference


def _system(name: str, x0: np.ndarray, c: Callable, jacobian: Callable, second: Callable) -> Reference:
    """`second(x, lam)` is the diagonal of the Hessian of lam·c."""

    def hessian(x: np.ndarray, multipliers: np.ndarray) -> Any:
        return scipy.sparse.diags_array(-second(x, multipliers), format="csr")

    return Reference(name, x0, lambda x: 0.0, np.zeros_like, c, jacobian, hessian)


def _tridiagonal(name: str, x0: np.ndarray, bands: list[float], local: Callable) -> Reference:
    """A constant tridiagonal part, plus `local(x)`: a term in each xᵢ alone and its two derivatives."""
    linear = scipy.sparse.diags_array(bands, offsets=[-1, 0, 1], shape=(x0.size, x0.size), format="csr")
    return _system(
        name,
        x0,
        lambda x: linear @ x + local(x)[0],
        lambda x: linear + scipy.sparse.diags_array(local(x)[1], format="csr"),
        lambda x, lam: lam * local(x)[2],
    )


def argtrig(n: int) -> Reference:
    i = np.arange(1.0, n + 1)
    return _system(
        "ARGTRIG",
        np.full(n, 1 / n),
        lambda x: np.cos(x).sum() + i * (np.cos(x) + np.sin(x)) - (n + i),
        lambda x: np.diag(i * (np.cos(x) - np.sin(x))) - np.sin(x),
        lambda x, lam: -lam.sum() * np.cos(x) - lam * i * (np.cos(x) + np.sin(x)),
    )


def artif(n: int) -> Reference:
    k = np.arange(1.0, n + 1) % 100

    def local(x: np.ndarray) -> tuple[np.ndarray, ...]:
        s, ds = np.sin(k * x), k * np.cos(k * x)
        d = 1 + s * s
        return np.arctan(s), ds / d, -s * (k * k * d + 2 * ds * ds) / d**2

    return _tridiagonal("ARTIF", np.ones(n), [-0.05] * 3, local)


def bdvalue(n: int) -> Reference:
    h = 1 / (n + 1)
    t = h * np.arange(1, n + 1)

    def local(x: np.ndarray) -> tuple[np.ndarray, ...]:
        z = x + t + 1
        return h * h * z**3 / 2, 1.5 * h * h * z * z, 3 * h * h * z

    return _tridiagonal("BDVALUE", t * (t - 1), [-1.0, 2.0, -1.0], local)


def broydn3d(n: int) -> Reference:
    return _tridiagonal("BROYDN3D", -np.ones(n), [-1.0, 3.0, -2.0], lambda x: (1 - 2 * x * x, -4 * x, -4.0))


LARGE = {"ARGTRIG": argtrig, "ARTIF": artif, "BDVALUE": bdvalue, "BROYDN3D": broydn3d}
