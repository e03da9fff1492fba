"""The message of a result. It names only functions that the user has given."""

from .._api.result import DETAILS, MESSAGES, Status
from .._data.metric import LUMPING
from .._evaluation.evaluator import Evaluator
from .._evaluation.functions import Functions
from .._method.states.state import Ending

# A metric is nearly singular if its diagonal spans this ratio.
_SINGULAR = 1e-12
_UNSUMMED = "The objective differs between MPI ranks. Each must return the sum over all ranks, as from allreduce."


def culprit(functions: Functions, name: str) -> str:
    """The user's functions behind one that was not finite. A derivative that is missing comes from those."""
    problem = functions.problem
    first = "gradient" if functions.gives("gradient") else "objective"
    rows = "jacobian" if functions.gives("jacobian") else "constraints"
    if name == "hessian" and (problem.hessian is None or functions.differenced_gradient):
        return first if problem.constraints is None else f"{first} or {rows}"
    return {"gradient": first, "jacobian": rows}.get(name, name)


def metric_faults(evaluator: Evaluator) -> list[str]:
    """Likely causes of any failure. This is collective, which a result must not be."""
    found = []
    for name, space in (("metric", evaluator.space), ("multiplier_metric", evaluator.multiplier_space)):
        if getattr(evaluator.problem, name) is not None:
            diagonal = space.diagonal()
            if (ratio := space.least(diagonal) / -space.least(-diagonal)) < _SINGULAR:
                found.append(
                    f"The {name} is nearly singular: its least diagonal entry is {ratio:.0e} of its largest. {LUMPING}."
                )
    return found


def message(evaluator: Evaluator, ending: Ending, causes: list[str]) -> str:
    detail = ending.detail or DETAILS.get(ending.status, "")
    if ending.status is Status.NON_FINITE:
        detail = culprit(evaluator.functions, detail)
    text = MESSAGES[ending.status].format(detail=detail)
    if ending.status is Status.NON_FINITE and (failure := evaluator.functions.call.failure) is not None:
        text += f" The latest EvaluationError said: {failure}"
    if not (evaluator.functions.gives("gradient") or evaluator.functions.gives("jacobian")):
        text = text.replace("check the derivatives", "check that the functions are smooth")
    if ending.status in (Status.CONVERGED, Status.RUNNING, Status.STOPPED_BY_USER):
        return text
    return " ".join([text, *causes, *[_UNSUMMED] * evaluator.functions.ranks_disagree])
