"""Problems whose PDE is solved inside the objective."""

from .._model.model import Model
from .._model.options import Options
from .._steps.recycling import Recycler

# A reduced problem has at least this many variables, and at most this many constraints beside its bounds.
_REDUCED_SIZE, _REDUCED_ROWS = 400, 20


def is_reduced(model: Model) -> bool:
    """Whether any PDE must be inside the objective, so that a gradient or a Hessian product is taken to be dear."""
    return model.space.dimension >= _REDUCED_SIZE and model.multiplier_space.dimension <= _REDUCED_ROWS


def recycler_for(model: Model, options: Options) -> Recycler | None:
    return Recycler(model.space, options.lanczos_memory) if is_reduced(model) else None
