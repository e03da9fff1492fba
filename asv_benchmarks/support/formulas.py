"""Problems stated as formulas, differentiated by SymPy."""

from collections.abc import Sequence

import numpy as np

from .reference import Reference


def from_formulas(name: str, objective: str, constraints: Sequence[str], x0: Sequence[float]) -> Reference:
    """The variables are x1, x2, ..., and each constraint is "= 0"."""
    import sympy

    x = sympy.symbols(f"x1:{len(x0) + 1}")
    multipliers = sympy.symbols(f"lam:{len(constraints)}")
    f, c = sympy.sympify(objective), [sympy.sympify(formula) for formula in constraints]
    lagrangian = f - sum(weight * row for weight, row in zip(multipliers, c, strict=True))
    slopes = [lagrangian.diff(variable) for variable in x]

    def compiled(expression: object, shape: tuple[int, ...], *extra: object) -> object:
        function = sympy.lambdify([x, *extra], expression, "numpy", cse=True)
        return lambda *arguments: np.array(function(*arguments), dtype=float).reshape(shape)[()]

    n, m = len(x), len(c)
    return Reference(
        name,
        np.array(x0, dtype=float),
        compiled(f, ()),
        compiled([f.diff(variable) for variable in x], (n,)),
        compiled(c, (m,)),
        compiled([[row.diff(variable) for variable in x] for row in c], (m, n)),
        compiled([[slope.diff(variable) for variable in x] for slope in slopes], (n, n), multipliers),
    )
