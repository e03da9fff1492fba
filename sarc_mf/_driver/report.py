"""The iteration table, for standard output and for the log."""

import logging
import textwrap
import warnings

from .._api.result import Iteration
from .._linalg.spaces.team import Team

LOGGER = logging.getLogger("sarc_mf")
LOGGER.addHandler(logging.NullHandler())

_WIDTH = 120
# Each column's heading, field, width and format.
_COLUMNS = (
    ("iter", "nit", 5, "d"),
    ("objective", "fun", 16, ".9e"),
    ("violation", "constr_violation", 9, ".2e"),
    ("optimality", "optimality", 10, ".2e"),
    ("step", "step_norm", 8, ".1e"),
    ("sigma", "sigma", 8, ".1e"),
    ("penalty", "penalty", 8, ".1e"),
    ("mu", "mu", 8, ".1e"),
    ("lanczos", "lanczos_steps", 7, "d"),
    ("krylov", "krylov_iterations", 6, "d"),
    ("evals", "evaluations", 6, "d"),
    ("time", "time", 8, ".3g"),
)


class Reporter:
    def __init__(self, verbose: bool, team: Team) -> None:
        self._verbose, self.speaks = verbose, team.rank == 0
        self._columns: list[tuple[str, str, int, str]] = []
        self._solvers: list[str] = []

    def say(self, line: str) -> None:
        if self.speaks:
            LOGGER.info("%s", line)
            if self._verbose:
                print(line, flush=True)

    def warn(self, message: str) -> None:
        if self.speaks:
            LOGGER.warning("%s", message)
            warnings.warn(message, RuntimeWarning, stacklevel=4)

    def row(self, row: Iteration, solvers: list[str]) -> None:
        """Each line about the `solvers` follows the row at which it first holds. μ has a column if there is one."""
        if not (self._verbose or LOGGER.isEnabledFor(logging.INFO)):
            return
        if not self._columns:
            self._columns = [each for each in _COLUMNS if each[1] != "mu" or row.mu]
            self.say(" ".join(f"{heading:>{width}}" for heading, _, width, _ in self._columns))
        cells = [f"{getattr(row, name):{width}{style}}" for _, name, width, style in self._columns]
        self.say(" ".join(cells) + ("" if row.accepted else " rejected"))
        for news in (each for each in solvers if each not in self._solvers):
            for line in textwrap.wrap(news, _WIDTH, initial_indent=" " * 6, subsequent_indent=" " * 8):
                self.say(line)
        self._solvers = solvers
