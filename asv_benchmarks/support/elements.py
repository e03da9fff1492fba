"""Large problems whose functions repeat one formula over many small sets of variables. SymPy differentiates them."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from sarc_mf import Problem


class Element:
    """A formula whose symbols each stand for an array of places in x. It has one value for each entry of those."""

    def __init__(self, formula: str, **places: Any) -> None:
        import sympy

        symbols = sympy.symbols(list(places))
        expression = sympy.sympify(formula, dict(zip(places, symbols, strict=True)))
        self.places = np.array(np.broadcast_arrays(*map(np.atleast_1d, places.values())))
        self.count = self.places.shape[1]
        self._functions, self._terms = [], []
        for order in range(3):
            terms = list(itertools.product(range(len(symbols)), repeat=order))
            parts = [sympy.diff(expression, *(symbols[k] for k in term)) if term else expression for term in terms]
            self._terms.append(np.array([term for term, part in zip(terms, parts, strict=True) if part != 0], int))
            self._functions.append(sympy.lambdify(symbols, [part for part in parts if part != 0], cse=True))

    def derivatives(self, x: np.ndarray, order: int) -> np.ndarray:
        """Those that are not always zero, one to a row."""
        out = np.empty((len(self._terms[order]), self.count))
        for row, values in zip(out, self._functions[order](*x[self.places]), strict=True):
            row[:] = values
        return out

    def variables(self, order: int, which: int) -> np.ndarray:
        """The first or second variable that each of `derivatives` is taken by."""
        return self.places[self._terms[order].reshape(-1, order)[:, which]].ravel()


class _Assembly:
    """Adds up entries that always come in the same places."""

    def __init__(self, rows: Sequence[np.ndarray], columns: Sequence[np.ndarray], shape: tuple[int, int]) -> None:
        keys, self._slots = np.unique(np.concatenate(rows) * shape[1] + np.concatenate(columns), return_inverse=True)
        self._pattern = scipy.sparse.csr_array((np.ones(keys.size), divmod(keys, shape[1])), shape=shape)

    def __call__(self, parts: Sequence[np.ndarray]) -> scipy.sparse.csr_array:
        data, pattern = np.bincount(self._slots, np.concatenate(parts, axis=None)), self._pattern
        return scipy.sparse.csr_array((data, pattern.indices, pattern.indptr), shape=pattern.shape)


def problem_of(size: int, objective: Element, rows: Sequence[Element], **settings: Any) -> Problem:
    """The objective is the sum of its values. Each value of the others is a constraint."""
    ends, every = np.cumsum([each.count for each in rows]), [objective, *rows]
    columns = [each.variables(1, 0) for each in rows]
    numbers = [
        np.resize(np.arange(end - each.count, end), own.size)
        for each, end, own in zip(rows, ends, columns, strict=True)
    ]
    jacobian = _Assembly(numbers, columns, (ends[-1], size))
    hessian = _Assembly(*([each.variables(2, which) for each in every] for which in (0, 1)), (size, size))

    def lagrangian(x: np.ndarray, multipliers: np.ndarray) -> scipy.sparse.csr_array:
        weights = [1.0, *np.split(-multipliers, ends[:-1])]
        return hessian([weight * each.derivatives(x, 2) for weight, each in zip(weights, every, strict=True)])

    return Problem(
        lambda x: objective.derivatives(x, 0).sum(),
        lambda x: np.bincount(objective.variables(1, 0), objective.derivatives(x, 1).ravel(), size),
        lambda x: np.concatenate([each.derivatives(x, 0)[0] for each in rows]),
        lambda x: jacobian([each.derivatives(x, 1) for each in rows]),
        lagrangian,
        **settings,
    )
