"""The settings of a solve."""

import math
import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, TypedDict

from .._caching import cached_property
from .._data.records import DEFAULT_TOL, Tolerance
from .problem import DerivedHessian, Problem
from .result import Result

# A quasi-Newton model that the solver has chosen gets at most this many gradients. Newton's method gets all of the
# default max_iter after those.
MOST_PATIENCE = 500
# The error in f is quadratic in the residuals, so no precision of f calls for less than this of them.
_LEAST_FTOL = 1e-8


class Keywords(TypedDict, total=False):
    """The keywords of `solve`, for type checkers. `Options` has their defaults."""

    tol: float | None
    rtol: float | None
    rules: Literal["default", "paper"]
    max_iter: int
    max_evaluations: int | None
    time_limit: float | None
    callback: Callable[[Result], object] | None
    verbose: bool
    linear_solver: Literal["auto", "direct", "iterative"]
    inner_tol: float | None
    lanczos_memory: float
    recover_sparsity: bool
    recovery_memory: float
    check_curvature: bool | None
    check_derivatives: bool
    hessian_approximation: Literal["differences", "lbfgs", "sr1"] | None
    checkpoint: str | os.PathLike[str] | None
    resume: bool


@dataclass(frozen=True, kw_only=True)
class Options:
    tol: float | None = None
    rtol: float | None = None
    rules: Literal["default", "paper"] = "default"
    max_iter: int = 1000
    max_evaluations: int | None = None
    time_limit: float | None = None
    callback: Callable[[Result], object] | None = None
    verbose: bool = False
    linear_solver: Literal["auto", "direct", "iterative"] = "auto"
    inner_tol: float | None = None
    lanczos_memory: float = 2**30
    recover_sparsity: bool = True
    recovery_memory: float = 2**32
    check_curvature: bool | None = None
    check_derivatives: bool = True
    hessian_approximation: Literal["differences", "lbfgs", "sr1"] | None = None
    checkpoint: str | os.PathLike[str] | None = None
    resume: bool = False
    _ftol: float | None = None  # SciPy's: the precision of f, and of c, that is wanted beyond the usual.

    @classmethod
    def for_problem(cls, problem: Problem, keywords: Keywords) -> "Options":
        names = [field.name for field in fields(cls)]
        for name in keywords:
            if name not in names:
                raise TypeError(f"unknown option {name!r}; expected one of {', '.join(Keywords.__annotations__)}")
        if keywords.get("hessian_approximation") is not None and not isinstance(problem.hessian, DerivedHessian | None):
            raise ValueError("hessian_approximation is given for a problem with a hessian; expected only one of them")
        may_start_on_secants = problem.hessian is None and keywords.get("hessian_approximation") is None
        is_extended = may_start_on_secants and keywords.get("rules") != "paper" and "max_iter" not in keywords
        options = cls(**keywords)
        return replace(options, max_iter=options.max_iter + MOST_PATIENCE) if is_extended else options

    def __post_init__(self) -> None:
        if self.tol is not None:
            self._number("tol", lambda value: 0 < value < math.inf, "a positive number")
        self._number("max_iter", lambda value: 0 <= value < math.inf and value == int(value), "a whole number >= 0")
        if self.max_evaluations is not None:
            self._number("max_evaluations", lambda n: 1 <= n < math.inf and n % 1 == 0, "a whole number >= 1")
        for name in ("lanczos_memory", "recovery_memory"):
            self._number(name, lambda value: 0 <= value < math.inf, "a number of bytes")
        if self.time_limit is not None:
            self._number("time_limit", lambda value: value >= 0, "a number of seconds")
        for name in ("rtol", "inner_tol"):
            if getattr(self, name) is not None:
                self._number(name, lambda value: 0 < value < 1, "a number between 0 and 1")
        if self._ftol is not None:
            self._number("_ftol", lambda value: value > 0, "a positive number")
        self._choice("rules", ("default", "paper"))
        self._choice("linear_solver", ("auto", "direct", "iterative"))
        self._choice("recover_sparsity", (False, True))
        self._choice("verbose", (False, True))
        self._choice("check_curvature", (None, False, True))
        self._choice("check_derivatives", (False, True))
        self._choice("hessian_approximation", (None, "differences", "lbfgs", "sr1"))
        self._choice("resume", (False, True))
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise TypeError(f"checkpoint is {self.checkpoint!r}; expected a path")
        if self.resume and self.checkpoint is None:
            raise ValueError("resume is True without a checkpoint; expected checkpoint=path as well")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback is {self.callback!r}; expected a function")

    @cached_property
    def names_quasi_newton(self) -> bool:
        return self.hessian_approximation in ("lbfgs", "sr1")

    @cached_property
    def follows_paper(self) -> bool:
        """Whether J and λ are taken as the paper takes them, and nothing is added to its algorithm."""
        return self.rules == "paper"

    @cached_property
    def fixed_tol(self) -> float | None:
        """The tolerance, unless the solver is to find one. The paper's rules know of no other."""
        return DEFAULT_TOL if self.tol is None and self.follows_paper else self.tol

    @cached_property
    def default_tol(self) -> float:
        """What is pursued in the user's units when there is no `tol`."""
        return min(max(self._ftol or DEFAULT_TOL, _LEAST_FTOL), DEFAULT_TOL)

    @cached_property
    def first_tolerance(self) -> Tolerance:
        return Tolerance.of(self.fixed_tol or DEFAULT_TOL)

    def _number(self, name: str, valid: Callable[[Any], bool], expected: str) -> None:
        value = getattr(self, name)
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name} is {value!r}; expected {expected}")
        if not valid(value):
            raise ValueError(f"{name} is {value!r}; expected {expected}")

    def _choice(self, name: str, choices: tuple[object, ...]) -> None:
        value = getattr(self, name)
        if value not in choices:
            raise ValueError(f"{name} is {value!r}; expected one of {', '.join(map(repr, choices))}")
