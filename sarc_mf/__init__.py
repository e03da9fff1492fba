"""Matrix-free SQP with adaptive cubic regularisation: min f(x) subject to c(x) = 0."""

from ._method.solver import solve
from ._model.jacobian import StateControlJacobian
from ._model.problem import Problem
from ._model.result import Result, Status

__all__ = ["Problem", "Result", "StateControlJacobian", "Status", "solve"]
__version__ = "0.1.0"
