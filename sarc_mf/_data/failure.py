"""How a simulation says that it has failed."""


class EvaluationError(Exception):
    """Raise it in a callback that has no value at this point, as when a solver has diverged.

    It counts as NaN there: the step is shortened, and the solve goes on. Any other exception reaches the caller.
    """
