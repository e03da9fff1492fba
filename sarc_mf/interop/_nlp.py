"""Problems that were written for Ipopt: in CasADi, or as cyipopt takes them."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from .._api.problem import DerivedHessian, Problem
from .._data.convert import EvaluationError, as_vector
from .._linalg.space import Vector
from ._products import required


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


def _method(model: Any, name: str) -> Callable[..., Any] | None:
    """With its result flat. cyipopt need not be installed, so its exception is known by name."""
    if (method := getattr(model, name, None)) is None:
        return None

    def call(*arguments: Any) -> Any:
        try:
            return np.ravel(method(*arguments))
        except Exception as error:
            if any(kind.__name__ == "CyIpoptEvaluationError" for kind in type(error).__mro__):
                raise EvaluationError(str(error)) from error
            raise

    return call


def _structure(model: Any, name: str) -> tuple[np.ndarray, ...] | None:
    if (method := getattr(model, name, None)) is None:
        return None
    places = tuple(np.asarray(each, np.intp).ravel() for each in method())
    if len(places) != 2 or places[0].size != places[1].size:
        raise ValueError(f"{type(model).__name__}.{name} is no such pair; expected the rows and the columns of entries")
    return places


def _require_triangle(model: Any, rows: np.ndarray, columns: np.ndarray) -> None:
    size = max(rows.max(initial=0), columns.max(initial=0)) + 1
    if (both := np.intersect1d((rows * size + columns)[rows > columns], (columns * size + rows)[rows < columns])).size:
        i, j = divmod(int(both[0]), int(size))
        raise ValueError(
            f"{type(model).__name__}.hessianstructure has both ({i}, {j}) and ({j}, {i}); expected one triangle"
        )


def _flat(limit: Any) -> Any:
    return None if limit is None else np.ravel(limit)


def _entries(model: Any, name: str, values: Any, shape: tuple[int, int], places: tuple[Any, ...]) -> Any:
    """Entries that share a place are summed, as in Ipopt."""
    rows, columns = (each.ravel() for each in places)
    values = as_vector(values, f"{type(model).__name__}.{name}", rows.size)
    return scipy.sparse.csr_array((values, (rows, columns)), shape=shape)


def from_ipopt(
    model: Any, *, lb: Any = None, ub: Any = None, cl: Any = None, cu: Any = None, **keywords: Any
) -> Problem:
    """A `Problem` from a cyipopt-style object. Its multipliers are minus ``mult_g``, and ``mult_x_L - mult_x_U``.

    Parameters
    ----------
    model : object
        With `objective`, and any of `gradient`, `constraints`, `jacobian`, `jacobianstructure`,
        ``hessian(x, lagrange, obj_factor)`` and `hessianstructure`. The Hessian is one triangle.
        A method that is None is missing, and a ``CyIpoptEvaluationError`` shortens the step.
        Without a structure, a matrix is dense and comes row by row.
    lb, ub, cl, cu : optional
        The limits on x and on the constraints, which equal zero if they are given no limit at all.
    **keywords
        Passed to `Problem`, such as `metric`.
    """
    if not callable(getattr(model, "objective", None)):
        raise TypeError(f"model is of type {type(model).__name__}; expected an object with the method objective")
    names = "objective", "gradient", "constraints", "jacobian", "hessian"
    given: dict[str, Any] = {name: _method(model, name) for name in names}
    places = {name: _structure(model, f"{name}structure") for name in names[3:] if given[name]}
    if second := places.get("hessian"):
        _require_triangle(model, *second)
    counted: list[int] = []  # The constraints.

    def constraints(x: Vector) -> Vector:
        c = as_vector(given["constraints"](x), "constraints")
        counted[:] = [c.size]
        return c

    def jacobian(x: Vector) -> Any:
        shape = counted[0] if counted else constraints(x.copy()).size, x.size
        return _entries(model, "jacobian", given["jacobian"](x), shape, places["jacobian"] or tuple(np.indices(shape)))

    def hessian(x: Vector, multipliers: Vector) -> Any:
        values = given["hessian"](x, -multipliers, 1.0)
        triangle = _entries(model, "hessian", values, (x.size, x.size), second or np.tril_indices(x.size))
        return triangle + triangle.T - scipy.sparse.diags_array(triangle.diagonal())

    if lb is not None or ub is not None:
        keywords = {"bounds": (_flat(lb), _flat(ub)), **keywords}
    if given["constraints"] and not any(limit is not None and np.size(limit) == 0 for limit in (cl, cu)):
        keywords |= {"constraints": constraints, "jacobian": given["jacobian"] and jacobian}
        if cl is not None or cu is not None:
            keywords = {"constraint_bounds": (_flat(cl), _flat(cu)), **keywords}
    derived = given["hessian"] and DerivedHessian(hessian, lambda x: True)
    return Problem(given["objective"], given["gradient"], hessian=derived, **keywords)
