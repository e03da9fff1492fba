"""The history of the linear solvers, as a checkpoint holds it."""

from ..._data.saved import Record, Saved
from ..._linalg.plan.history import History

_PREFIX = "solver_"


def save(history: History) -> Record:
    values = vars(history).items()
    return {_PREFIX + name: sorted(value) if isinstance(value, frozenset) else value for name, value in values}


def load(saved: Saved) -> History:
    own = saved.within(_PREFIX)
    if "failed" not in own:  # The format has none.
        return History()
    return History(
        failed=own.names("failed"),
        slow=own.names("slow"),
        recovered=own.names("recovered"),
        dropped_block_methods=own.names("dropped_block_methods"),
        is_indefinite=own.choice("is_indefinite", (False, True)),
        state_failures=min(own.count("state_failures"), 30),  # The pause grows as a power of it.
        pause=own.count("pause"),
        points_ignoring_state=own.count("points_ignoring_state"),
        trusted_steps=own.count("trusted_steps"),
        cause=own.text("cause") or "",
    )
