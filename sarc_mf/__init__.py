"""Matrix-free SQP with adaptive cubic regularisation: min f(x) subject to c(x) = 0.

State a `Problem`, pass it to `solve`, and read the `Result`:

>>> problem = Problem(lambda x: x @ x, lambda x: 2 * x, constraints=lambda x: x.sum() - 2)
>>> solve(problem, [3, 0]).x.round(4)
array([1., 1.])

`check_derivatives` tests new callbacks, and `sensitivity` differentiates a solution. `Stepper` wraps a time stepper,
and `StateControlJacobian` declares a PDE's blocks. `sarc` is a method for SciPy's ``minimize``. The module `interop`
has adapters for other tools, and `gallery` has ready problems.
"""

from ._api.problem import Problem, StateControlJacobian
from ._api.result import Result, Status
from ._api.stepper import Stepper
from ._data.convert import EvaluationError
from ._driver.solver import Solver, solve
from ._evaluation.check_derivatives import check_derivatives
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
