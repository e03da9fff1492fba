"""The two parts in which the paper's rules and the default ones differ.

Like all parts of the state they never change. A method returns a new part, so each number has one writer: its class.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

from ..._data.records import Values
from ..._data.saved import Positive
from ..._steps.normal import NormalStep
from ..points.point import Point, Step, Verdict
from ..subproblems import Subproblems


@dataclass(frozen=True)
class StepControl(ABC):
    """Owns σ and the radius. Both are None until a step has given them a scale."""

    sigma: Positive | None = None
    radius: Positive | None = None

    @abstractmethod
    def normal_step(self, subproblems: Subproblems) -> NormalStep:
        """(3), (4)."""

    @abstractmethod
    def composite_step(self, subproblems: Subproblems, normal: NormalStep, penalty: float) -> tuple[Step, Self]:
        """(5), (6). The control comes back with the σ that the step took."""

    @abstractmethod
    def adapted(self, point: Point, step: Step, verdict: Verdict) -> Self:
        """(15)."""

    def restarted(self, radius: float | None = None) -> Self:
        """The control for a place where earlier steps say nothing of the scale."""
        return self

    def in_new_norm(self) -> Self:
        """The control after a change of the norm that σ belongs to."""
        return self

    def without_radius(self) -> Self:
        return self


class Trial(NamedTuple):
    """What a kind of step asks of the test of acceptance."""

    measures_contraction: bool  # Even after a very good step. It costs a solve.
    forgives_noise: bool = False  # Whether a step passes if its predicted and actual changes are both below f's error.
    corrections: Callable[[Point, Step, Values], Iterator[Values]] | None = None  # For a step that fails because of f.


@dataclass(frozen=True)
class MeritFunction(ABC):
    """f + π‖c‖. Owns the penalty π, which the paper calls μ, and gives the verdict on a trial point."""

    penalty: float | None = None

    @abstractmethod
    def updated(self, point: Point, step: Step) -> Self:
        """(11), (12)."""

    @abstractmethod
    def judge(self, point: Point, step: Step, how: Trial) -> Verdict:
        """(13). It evaluates the trial point, and `NonFinite` passes through."""

    def after(self, point: Point, step: Step, verdict: Verdict) -> Self:
        """Take note of how well the model predicted f."""
        return self

    def after_restoration(self, violation: float) -> Self:
        """Take note that steps came to a halt at this violation."""
        return self

    @property
    def noise_seen(self) -> float:
        """The largest miss of the model of f over a tiny step."""
        return 0.0
