"""A problem from the dictionary that CasADi's `nlpsol` takes."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from .._api.problem import DerivedHessian, Problem
from .._data.convert import EvaluationError, as_vector
from .._linalg.spaces.vectors import Vector
from ._loading import required


def _evaluator(casadi: Any, inputs: list[Any], output: Any, parameters: Vector, is_matrix: bool) -> Callable[..., Any]:
    """CasADi works on NumPy's memory here, as converting to and from its `DM` takes longer than most evaluations."""
    output = output if is_matrix else casadi.densify(output)
    function, pattern = casadi.Function("sarc_mf", inputs, [output]), output.sparsity()
    rows, starts = (np.array(each, np.int32) for each in (pattern.row(), pattern.colind()))

    def evaluate(*arguments: Vector) -> Any:
        (buffer, run), values = function.buffer(), np.full(pattern.nnz(), np.nan)
        given = zip((parameters, *arguments), ("p", "x", "lam"), inputs, strict=False)
        held = [as_vector(array, name, symbols.nnz()) for array, name, symbols in given]
        for place, array in enumerate(held):
            buffer.set_arg(place, array.data)
        buffer.set_res(0, values.data)
        try:
            run()
        except RuntimeError as error:  # As under nlpsol, any error means that this point has failed.
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from error
            raise EvaluationError(str(error).strip().rpartition("\n")[2]) from error
        if buffer.ret():
            raise EvaluationError("CasADi's evaluation has failed")
        return scipy.sparse.csc_array((values, rows, starts), shape=pattern.shape).tocsr() if is_matrix else values

    return evaluate


def _plain(value: Any) -> Any:
    """A structure of `casadi.tools` as its vector."""
    return getattr(value, "cat", value)


def _expressions(casadi: Any, nlp: Any) -> tuple[Any, Any, Any, Any]:
    """x, p, f and g."""
    if isinstance(nlp, casadi.Function) and (nlp.n_in(), nlp.n_out()) == (2, 2):
        inputs = nlp.sx_in() if nlp.is_a("SXFunction") else nlp.mx_in()
        nlp = dict(zip("xpfg", [*inputs, *nlp.call(inputs)], strict=True))
    if not isinstance(nlp, Mapping) or "x" not in nlp or nlp.keys() - set("xfgp"):
        raise ValueError("nlp is not such a dict; expected the key 'x', and any of 'f', 'g' and 'p'")
    if not isinstance(x := _plain(nlp["x"]), casadi.SX | casadi.MX):
        raise TypeError(f"nlp's x is of type {type(x).__name__}; expected SX or MX")
    p, f, g = (type(x)(_plain(nlp.get(key, []))) for key in "pfg")
    return x, p if p.numel() else type(x).sym("p", 0), f if f.numel() else type(x)(0), casadi.vec(g)


def _numbers(value: Any) -> Any:
    """By columns. None if there are none."""
    value = _plain(value)
    flat = None if value is None else np.ravel(value.full() if hasattr(value, "full") else value, "F")
    return flat if flat is not None and flat.size else None


def _parameters(symbols: Any, given: Any) -> Vector:
    """The values of their nonzeros."""
    if (values := _numbers(given)) is None and symbols.nnz():
        raise ValueError(f"p is missing; expected the values of nlp's {symbols.nnz()} parameters")
    values = as_vector([] if values is None else values, "p")
    if values.size == symbols.numel():
        return values[symbols.sparsity().find()]
    return np.full(symbols.nnz(), values[0]) if values.size == 1 else as_vector(values, "p", symbols.nnz())


def _first_possible(*attempts: Callable[[], Any]) -> Any:
    """A `Callback` may have any of its derivatives, or none."""
    for attempt in attempts:
        with contextlib.suppress(RuntimeError):
            return attempt()
    return None


def from_casadi(
    nlp: Any,
    *,
    p: Any = None,
    lbx: Any = None,
    ubx: Any = None,
    lbg: Any = None,
    ubg: Any = None,
    **keywords: Any,
) -> Problem:
    """A `Problem` with CasADi's sparse derivatives. Its multipliers are minus `nlpsol`'s ``lam_g`` and ``lam_x``.

    Only the derivatives that the model has are taken. An evaluation that fails shortens the step.

    Parameters
    ----------
    nlp : dict or Function
        ``{"x": ..., "f": ..., "g": ..., "p": ...}`` of SX or MX, in which all but x may be left out;
        or a function from x and p to f and g.
    p, lbx, ubx, lbg, ubg : optional
        As in a call of the solver that `nlpsol` makes, except that g = 0 if it is given no limit at all.
    **keywords
        Passed to `Problem`, such as `metric`.
    """
    casadi = required("casadi", "from_casadi")
    x, symbols, f, g = _expressions(casadi, nlp)
    parameters, multipliers = _parameters(symbols, p), type(x).sym("lam", g.numel())

    def of_x(output: Any, *more: Any, is_matrix: bool = False) -> Callable[..., Any]:
        return _evaluator(casadi, [symbols, x, *more], output, parameters, is_matrix)

    @functools.cache
    def second() -> Any:
        lagrangian = f - casadi.dot(multipliers, g) if g.numel() else f
        return _first_possible(lambda: of_x(casadi.hessian(lagrangian, x)[0], multipliers, is_matrix=True))

    if lbx is not None or ubx is not None:
        keywords = {"bounds": (_numbers(lbx), _numbers(ubx)), **keywords}
    if g.numel():
        jacobian = _first_possible(lambda: of_x(casadi.jacobian(g, x), is_matrix=True))
        keywords |= {"constraints": of_x(g), "jacobian": jacobian}
        if lbg is not None or ubg is not None:
            keywords = {"constraint_bounds": (_numbers(lbg), _numbers(ubg)), **keywords}
    gradient = _first_possible(lambda: of_x(casadi.gradient(f, x)), lambda: of_x(casadi.jacobian(f, x)))
    hessian = DerivedHessian(lambda x, multipliers: second()(x, multipliers), lambda x: second() is not None)
    return Problem(of_x(f), gradient, hessian=hessian, **keywords)
