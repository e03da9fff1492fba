"""The processes that share a vector. Every sum across them goes through one of these."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")


class Team:
    """One process alone. `Ranks` is the team of an MPI communicator."""

    rank, ranks = 0, 1
    distributed = False
    reductions = 0

    def sums(self, parts: np.ndarray) -> np.ndarray:
        """Entry by entry, in one reduction."""
        return parts

    def sum(self, part: float) -> float:
        return part

    def all(self, flag: Any) -> bool:
        return not self.sum(float(not flag))

    def least(self, value: float) -> float:
        return value

    def first(self, value: T) -> T:
        """Rank 0's value."""
        return value

    def together(self, action: Callable[[], T]) -> T:
        """Do something that may raise on one member only, so that it raises on all."""
        return action()

    def afterwards(self, action: Callable[[], None]) -> None:
        """Do something collective. Within `together`, it waits until no member has raised."""
        action()

    def eventually(self, action: Callable[[], np.ndarray], size: int) -> np.ndarray:
        """As `together`, but an error may wait for the next reduction, and zeros stand in until then."""
        return action()

    def restart(self, deadline: float) -> None:
        """For another solve."""
        self.reductions = 0

    def is_past(self, deadline: float) -> bool:
        return time.perf_counter() > deadline


ALONE = Team()


class Shares(NamedTuple):
    """A few entries, of which each member of a team owns some."""

    team: Team
    total: int
    own: slice

    @classmethod
    def of(cls, count: int, team: Team) -> "Shares":
        """`count` is this member's."""
        ends = np.cumsum(team.sums(count * np.eye(1, team.ranks, team.rank).ravel())).astype(np.int64)
        return cls(team, int(ends[-1]), slice(ends[team.rank] - count, ends[team.rank]))

    def units(self) -> np.ndarray:
        """This member's part of each unit vector."""
        return np.eye(self.total)[:, self.own]

    def gathered(self, values: np.ndarray) -> np.ndarray:
        whole = np.zeros(self.total)
        whole[self.own] = values
        return self.team.sums(whole)
