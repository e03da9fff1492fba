"""The open box of least surface that holds a given volume, as an object for cyipopt."""

import numpy as np

import sarc_mf
from sarc_mf.interop import from_ipopt


class OpenBox:
    """x is length, width and height. The constraints are the volume, and the length plus the girth."""

    def objective(self, x: np.ndarray) -> float:
        return x[0] * x[1] + 2 * x[2] * (x[0] + x[1])

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return np.array([x[1] + 2 * x[2], x[0] + 2 * x[2], 2 * (x[0] + x[1])])

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return np.array([x.prod(), x[0] + 2 * x[1] + 2 * x[2]])

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([x.prod() / x, [1, 2, 2]])

    def hessianstructure(self) -> tuple[list[int], list[int]]:
        return [1, 2, 2], [0, 0, 1]

    def hessian(self, x: np.ndarray, lagrange: np.ndarray, obj_factor: float) -> np.ndarray:
        return obj_factor * np.array([1, 2, 2]) + lagrange[0] * x[::-1]


limits = {"lb": [0.1, 0.1, 1.2], "ub": [2e19] * 3, "cl": [4, -2e19], "cu": [2e19, 7.8]}
result = sarc_mf.solve(from_ipopt(OpenBox(), **limits), [1, 1, 2], tol=1e-9)

mult_g = -result.multipliers  # In Ipopt's signs.
mult_x_L, mult_x_U = np.maximum(result.bound_multipliers, 0), np.maximum(-result.bound_multipliers, 0)
print(result)
