"""Which solve is calling. The user's data may change between solves, so nothing that is made from it outlasts one."""

import contextvars

# An object of the solve's own while it calls the user's code, and otherwise None.
EPOCH: contextvars.ContextVar[object | None] = contextvars.ContextVar("epoch", default=None)


class Freshness:
    """Tells an owner of caches when to drop them."""

    def __init__(self) -> None:
        self._epoch: object | None = None

    def has_lapsed(self) -> bool:
        """True at the first call in each solve, and at every call outside one."""
        before, self._epoch = self._epoch, EPOCH.get()
        return before is None or before is not self._epoch
