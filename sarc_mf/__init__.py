"""Matrix-free SQP with adaptive cubic regularisation: min f(x) subject to c(x) = 0."""

from ._api.jacobian import StateControlJacobian
from ._api.problem import Problem
from ._api.result import Result, Status
from ._api.stepper import Stepper
from ._data.failure import EvaluationError
from ._driver.solve import solve
from ._driver.solver import Solver
from ._evaluation.checks.check import check_derivatives
from ._sensitivity.sensitivity import sensitivity
from .interop._scipy import sarc

__all__ = [
    "EvaluationError",
    "Problem",
    "Result",
    "Solver",
    "StateControlJacobian",
    "Status",
    "Stepper",
    "check_derivatives",
    "sarc",
    "sensitivity",
    "solve",
]
__version__ = "0.1.0"
