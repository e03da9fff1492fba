"""Problems whose PDE is solved inside the objective."""

from ..._api.options import Options
from ..._evaluation.nlp import NLP
from ..._steps.recycling import Recycler

# A reduced problem has at least this many variables ...
_REDUCED_SIZE = 400
# ... and at most this many constraints beside its bounds.
_REDUCED_ROWS = 20


def is_reduced(nlp: NLP) -> bool:
    """Whether any PDE must be inside the objective, so that a gradient or a Hessian product costs a simulation."""
    return nlp.space.dimension >= _REDUCED_SIZE and nlp.multiplier_space.dimension <= _REDUCED_ROWS


def recycler_for(nlp: NLP, options: Options) -> Recycler | None:
    return Recycler(nlp.space, options.lanczos_memory) if is_reduced(nlp) else None
