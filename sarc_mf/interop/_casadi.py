"""A problem from the dictionary that CasADi's `nlpsol` takes."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from .._api.problem import Problem
from .._data.convert import as_vector
from .._linalg.spaces.vectors import Vector
from ._loading import required


def _evaluator(casadi: Any, inputs: list[Any], output: Any, parameters: Vector, is_matrix: bool) -> Callable[..., Any]:
    """CasADi works on NumPy's memory here, as converting to and from its `DM` takes longer than most evaluations."""
    output = output if is_matrix else casadi.densify(output)
    function, pattern = casadi.Function("sarc_mf", inputs, [output]), output.sparsity()
    rows, starts = (np.array(each, np.int32) for each in (pattern.row(), pattern.colind()))

    def evaluate(*arguments: Vector) -> Any:
        (buffer, run), values = function.buffer(), np.empty(pattern.nnz())
        given = zip((parameters, *arguments), ("p", "x", "lam"), inputs, strict=False)
        held = [as_vector(array, name, symbols.numel()) for array, name, symbols in given]
        for place, array in enumerate(held):
            buffer.set_arg(place, array.data)
        buffer.set_res(0, values.data)
        run()
        return scipy.sparse.csc_array((values, rows, starts), shape=pattern.shape).tocsr() if is_matrix else values

    return evaluate


def from_casadi(
    nlp: Mapping[str, Any],
    *,
    p: Any = None,
    lbx: Any = None,
    ubx: Any = None,
    lbg: Any = None,
    ubg: Any = None,
    **keywords: Any,
) -> Problem:
    """A `Problem` with CasADi's sparse derivatives. Its multipliers are minus `nlpsol`'s ``lam_g`` and ``lam_x``.

    Parameters
    ----------
    nlp : dict
        ``{"x": ..., "f": ..., "g": ..., "p": ...}`` of SX or MX. All but x may be left out.
    p, lbx, ubx, lbg, ubg : optional
        As in a call of the solver that `nlpsol` makes, except that g = 0 if it is given no limit at all.
    **keywords
        Passed to `Problem`, such as `metric`.
    """
    casadi = required("casadi", "from_casadi")
    if not isinstance(nlp, Mapping) or "x" not in nlp or nlp.keys() - set("xfgp"):
        raise ValueError("nlp is not such a dict; expected the key 'x', and any of 'f', 'g' and 'p'")
    kind = type(x := nlp["x"])
    f, g, symbols = kind(nlp.get("f", 0)), casadi.vec(kind(nlp.get("g", kind(0, 1)))), nlp.get("p", kind.sym("p", 0))
    if p is None and symbols.numel():
        raise ValueError(f"p is missing; expected the values of nlp's {symbols.numel()} parameters")

    def flat(value: Any) -> Any:
        return None if value is None else np.ravel(value.full() if hasattr(value, "full") else value, "F")

    parameters = as_vector(np.zeros(0) if p is None else flat(p), "p", symbols.numel())
    multipliers = kind.sym("lam", g.numel())

    def of_x(output: Any, *more: Any, is_matrix: bool = False) -> Callable[..., Any]:
        return _evaluator(casadi, [symbols, x, *more], output, parameters, is_matrix)

    if lbx is not None or ubx is not None:
        keywords = {"bounds": (flat(lbx), flat(ubx)), **keywords}
    if g.numel():
        keywords |= {"constraints": of_x(g), "jacobian": of_x(casadi.jacobian(g, x), is_matrix=True)}
        if lbg is not None or ubg is not None:
            keywords = {"constraint_bounds": (flat(lbg), flat(ubg)), **keywords}
    hessian = of_x(casadi.hessian(f - casadi.dot(multipliers, g), x)[0], multipliers, is_matrix=True)
    return Problem(of_x(f), of_x(casadi.gradient(f, x)), hessian=hessian, **keywords)
