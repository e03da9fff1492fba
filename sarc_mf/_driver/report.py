"""The iteration table, for standard output and for the log."""

import logging
import warnings

from .._linalg.spaces.team import Team
from .._model.result import Iteration

LOGGER = logging.getLogger("sarc_mf")
LOGGER.addHandler(logging.NullHandler())

_HEADER = (
    f"{'iter':>5} {'objective':>17} {'violation':>10} {'optimality':>10} {'step':>9} "
    f"{'sigma':>9} {'penalty':>9} {'lanczos':>7} {'krylov':>7}"
)


def table_row(row: Iteration) -> str:
    remark = "" if row.accepted else "  rejected"
    return (
        f"{row.nit:5d} {row.fun:17.9e} {row.constr_violation:10.2e} {row.optimality:10.2e} {row.step_norm:9.2e} "
        f"{row.sigma:9.2e} {row.penalty:9.2e} {row.lanczos_steps:7d} {row.krylov_iterations:7d}{remark}"
    )


class Reporter:
    def __init__(self, verbose: bool, team: Team) -> None:
        self._verbose, self.speaks = verbose, team.rank == 0
        self._headed, self._path = False, ""

    def say(self, line: str) -> None:
        if self.speaks:
            LOGGER.info("%s", line)
            if self._verbose:
                print(line, flush=True)

    def warn(self, message: str) -> None:
        if self.speaks:
            LOGGER.warning("%s", message)
            warnings.warn(message, RuntimeWarning, stacklevel=4)

    def row(self, row: Iteration, path: str) -> None:
        """`path` says which linear solver is in use, and why. A row ends with it whenever it has changed."""
        remark, self._path = "" if path == self._path else f"  [{path}]", path
        if not self._headed:
            self._headed = True
            self.say(_HEADER)
        if self._verbose or LOGGER.isEnabledFor(logging.INFO):
            self.say(table_row(row) + remark)
