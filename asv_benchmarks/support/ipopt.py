"""Ipopt with MUMPS, as the `casadi` wheel ships it, driven through Python callbacks."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .reference import Reference

Monitor = Callable[[np.ndarray, np.ndarray], bool]  # (x, lam) -> whether to stop


class _Pattern:
    """A fixed sparsity pattern, column by column, that every later matrix fits into."""

    def __init__(self, sample: Any, upper: bool = False) -> None:
        import casadi

        self._upper = upper
        matrix = self._csc(sample if scipy.sparse.issparse(sample) else np.ones(sample.shape))
        self._indptr, self._indices, self._keys = matrix.indptr, matrix.indices, self._key(matrix)
        self.sparsity = casadi.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())

    def _csc(self, matrix: Any) -> Any:
        matrix = scipy.sparse.csc_array(scipy.sparse.triu(matrix) if self._upper else matrix)
        matrix.sum_duplicates()
        return matrix

    @staticmethod
    def _key(matrix: Any) -> np.ndarray:
        return np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr)) * matrix.shape[0] + matrix.indices

    def values(self, matrix: Any) -> np.ndarray:
        matrix = self._csc(matrix)
        if np.array_equal(matrix.indptr, self._indptr) and np.array_equal(matrix.indices, self._indices):
            return matrix.data
        data = np.zeros(self._keys.size)
        data[np.searchsorted(self._keys, self._key(matrix))] = matrix.data
        return data


def _callback(name: str, inputs: Sequence[Any], outputs: Sequence[Any], parts: Sequence[Callable]) -> Any:
    """A casadi function that works on casadi's own buffers, and computes only the outputs asked for."""
    import casadi

    class Function(casadi.Callback):
        def get_n_in(self) -> int:
            return len(inputs)

        def get_n_out(self) -> int:
            return len(outputs)

        def get_sparsity_in(self, k: int) -> Any:
            return inputs[k]

        def get_sparsity_out(self, k: int) -> Any:
            return outputs[k]

        def has_eval_buffer(self) -> bool:
            return True

        def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
            arrays = [np.zeros(0) if buffer is None else np.frombuffer(buffer) for buffer in arguments]
            for buffer, part in zip(results, parts, strict=True):
                if buffer is not None:
                    np.frombuffer(buffer)[:] = part(*arrays)
            return 0

    function = Function()
    function.construct(name, {})
    return function


class Ipopt:
    """Set up once, then `solve`. Sparsity patterns are taken at a random point."""

    def __init__(self, reference: Reference, options: dict[str, Any], monitor: Monitor | None = None) -> None:
        import casadi

        r = self._reference = reference
        n, m = r.x0.size, r.c(r.x0).size
        rng = np.random.default_rng(0)
        sample, unwatched = r.x0 + 0.1 * rng.random(n), set(r.visited)
        jacobian, hessian = (
            _Pattern(r.jacobian(sample)),
            _Pattern(r.hessian(sample, rng.random(m)), upper=True),
        )
        r.visited.intersection_update(unwatched)
        vector = casadi.Sparsity.dense
        point, one = [vector(n, 1), vector(0, 1)], vector(1, 1)

        def lagrangian(x: np.ndarray, _: np.ndarray, weight: np.ndarray, y: np.ndarray) -> np.ndarray:
            if weight[0]:  # Ipopt's Lagrangian is weight·f + y·c.
                return weight[0] * hessian.values(r.hessian(x, -y / weight[0]))
            return hessian.values(r.hessian(x, -y)) - hessian.values(r.hessian(x, 0 * y))

        f, c = (lambda x, _: r.f(x)), (lambda x, _: r.c(x))
        self._functions = {
            "grad_f": _callback("grad_f", point, [one, vector(n, 1)], [f, lambda x, _: r.g(x)]),
            "jac_g": _callback(
                "jac_g",
                point,
                [vector(m, 1), jacobian.sparsity],
                [c, lambda x, _: jacobian.values(r.jacobian(x))],
            ),
            "hess_lag": _callback("hess_lag", [*point, one, vector(m, 1)], [hessian.sparsity], [lagrangian]),
        }
        if monitor is not None:
            shapes = [vector(n, 1), one, vector(m, 1), vector(n, 1), vector(m, 1), vector(0, 1)]
            stop = [lambda x, _f, _c, _z, y, _p: monitor(x, -y)]
            self._functions["iteration_callback"] = _callback("monitor", shapes, [one], stop)
        self._f, self._c = _callback("f", point, [one], [f]), _callback("c", point, [vector(m, 1)], [c])
        x, none = casadi.MX.sym("x", n), casadi.MX(0, 1)
        quiet = {
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
            "inputs_check": False,
        }
        settings = {**self._functions, **quiet, "ipopt": {"print_level": 0, "sb": "yes", **options}}
        self._solver = casadi.nlpsol("ipopt", "ipopt", {"x": x, "f": self._f(x, none), "g": self._c(x, none)}, settings)

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """The last point and its multipliers, in the sign of f − lam·c."""
        r = self._reference
        lbx, ubx = r.bounds or (-np.inf, np.inf)
        lbg, ubg = r.constraint_bounds or (0, 0)
        answer = self._solver(x0=r.x0, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
        return answer["x"].full().ravel(), -answer["lam_g"].full().ravel()

    @property
    def stats(self) -> dict[str, Any]:
        return self._solver.stats()
