"""A time stepper as a function of its control, with a Jacobian.

Its states are kept within a limit on memory by binomial checkpointing (Griewank and Walther, 2000). The packages that
have such schedules are GPL or LGPL, and the rule is a few lines.
"""

import contextvars
import numbers
from collections.abc import Callable, Iterator
from math import comb
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._data.convert import EPOCH, Freshness, as_vector, is_operator
from .._linalg.space import Vector
from .._linalg.team import ALONE, Team, team_of

# Each step is a call in Python, so that one sweep of more would take minutes, and its bookkeeping gigabytes.
_MOST_STEPS = 10**7
# While `check_derivatives` runs, each stepper that is called notes its control here.
WATCHED: contextvars.ContextVar[dict["Stepper", Vector] | None] = contextvars.ContextVar("steppers", default=None)


def _stride(steps: int, slots: int) -> int:
    """How far to go before storing a state, when these steps are to be reversed with room for `slots` more states."""
    if slots >= steps - 1:
        return 1
    repeats = 1  # The most times that any step is taken.
    while comb(slots + 1 + repeats, repeats) < steps:
        repeats += 1
    return max(min(comb(slots + repeats, repeats - 1), steps - comb(slots + repeats - 1, repeats - 1)), 1)


class Trajectory:
    """State k is the one before step k. Those that it yields must not be changed."""

    def __init__(
        self,
        first: np.ndarray,
        step: Callable[[np.ndarray, int], np.ndarray],
        steps: int,
        memory: float,
        team: Team = ALONE,
    ) -> None:
        self.first, self.steps, self._step, self._memory = first, steps, step, memory
        self._stored, self._team, self._type = {0: first}, team, first.dtype
        self._bytes = self._largest(first)

    def _largest(self, state: np.ndarray) -> int:
        """The bytes of a state, on the rank that has most."""
        return max(-int(self._team.least(-state.nbytes)), 1)

    @property
    def whole_size(self) -> int:
        """The bytes of all states that a sweep needs."""
        return self._bytes * (self.steps - 1)

    def _onwards(self, start: int, needed: int, last: int) -> Iterator[tuple[int, np.ndarray]]:
        """From the latest stored state to `last`, storing those that will serve best to reverse `needed` steps."""
        y, due = self._stored[start], None
        for k in range(start, last):
            y = self._step(y, k)
            if y.dtype != self._type:  # A real first state may turn complex.
                self._bytes, self._type = max(self._bytes, self._largest(y)), y.dtype
            slots = min(self._memory / self._bytes, self.steps) - (len(self._stored) - 1)
            if due is None and slots >= 1:
                due = k + _stride(needed - k, int(slots))
            if k + 1 == due and due < needed:
                self._stored[due], due = y, None
            yield k + 1, y

    def forwards(self, to_the_end: bool = True) -> Iterator[tuple[int, np.ndarray]]:
        """Each state with its number. It leaves the storage ready for `backwards`."""
        last = self.steps if to_the_end else self.steps - 1
        if len(self._stored) > last:
            yield from ((k, self._stored[k]) for k in range(last + 1))
        else:
            self._stored = {0: self.first}
            yield 0, self.first
            yield from self._onwards(0, self.steps, last)

    def backwards(self) -> Iterator[tuple[int, np.ndarray]]:
        """The state before each step, from the last step to the first."""
        is_whole = self.whole_size <= self._memory
        for k in reversed(range(self.steps)):
            if k in self._stored:
                y = self._stored[k]
            else:
                for _, y in self._onwards(next(reversed(self._stored)), k + 1, k):  # noqa: B007
                    pass
            if k and not is_whole:
                self._stored.pop(k, None)
            yield k, y


def _numbers(value: Any, name: str, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """A copy. Single precision and complex numbers stay as they are."""
    array = np.array(value)
    if array.dtype.kind not in "fciub":
        raise TypeError(f"{name} is of type {type(value).__name__}; expected an array of numbers")
    if shape is not None and array.shape != shape:
        if array.size != np.prod(shape) or 1 not in (array.ndim, len(shape)):
            raise ValueError(f"{name} has shape {array.shape}; expected {shape}")
        array = array.reshape(shape)
    return array if array.dtype.kind in "fc" else array.astype(np.float64)


def _require_sizes(steps: Any, memory: Any) -> None:
    if isinstance(steps, bool) or not isinstance(steps, numbers.Integral) or not 1 <= int(steps) <= _MOST_STEPS:
        raise ValueError(f"steps is {steps!r}; expected a whole number >= 1, and at most {_MOST_STEPS:,}")
    if not isinstance(memory, numbers.Real) or not float(memory) >= 0:
        raise ValueError(f"memory is {memory!r}; expected a number of bytes")


def _checked_times(times: Any, steps: int) -> np.ndarray:
    found = np.arange(1, steps + 1) if times is None else np.atleast_1d(times)
    if found.ndim != 1 or not found.size or found.dtype.kind not in "iu":
        raise ValueError(f"times is {times!r}; expected a list of whole numbers of steps")
    if found.min() < 0 or found.max() > steps:
        raise ValueError(f"times runs from {found.min()} to {found.max()}; expected numbers from 0 to steps = {steps}")
    return found.copy()


def _checked_observer(observe: Any) -> LinearOperator | None:
    if observe is None:
        return None
    if not (is_operator(observe) or scipy.sparse.issparse(observe)):
        observe = np.atleast_2d(_numbers(observe, "observe"))
    if len(observe.shape) != 2:
        raise ValueError(
            f"observe has shape {observe.shape}; expected a matrix with a column for each entry of a state"
        )
    return aslinearoperator(observe)


class Stepper:
    """A time stepper with its adjoint, as a function from a control to observations.

    ``run(u)`` gives the observations, and ``run.jacobian(u)`` their derivative. The sweeps, and the storage of states,
    are done for you. Within a solve each control is run once; any other call runs it anew. The
    callbacks get copies, which they may overwrite.

    Parameters
    ----------
    step : (y, u, k) -> state
        The state after step k = 0 ... steps - 1, from the state y before it. u is the flat control.
    adjoint : (y, u, k, w) -> (state, control)
        The transposed derivatives of that step by y and by u, times w. The second may be 0.
    tangent : (y, u, k, dy, du) -> state, optional
        The derivative of that step along (dy, du). Without it the Jacobian has only ``rmatvec``.
    initial : array or None
        The first state, whose shape all states have. If it is None, the control is the first state.
    steps : int
        At most 10,000,000.
    observe : matrix or LinearOperator, optional
        What is seen of the flattened state. By default all of it.
    times : sequence of int, optional
        The numbers of steps after which it is seen. By default 1 ... steps.
    memory : float
        Bytes for stored states. Those that do not fit are computed again (Griewank and Walther, 2000).
    comm : mpi4py communicator, optional
        Give it if the callbacks communicate. Each rank then has its slice of the state, the control and the
        observations, and all ranks take the same steps. `memory` is for each rank.
    """

    def __init__(
        self,
        step: Callable[..., Any],
        adjoint: Callable[..., Any],
        tangent: Callable[..., Any] | None = None,
        *,
        initial: Any,
        steps: int,
        observe: Any = None,
        times: Any = None,
        memory: float = 2**30,
        comm: Any = None,
    ) -> None:
        for name, function in (("step", step), ("adjoint", adjoint), ("tangent", tangent)):
            if not callable(function) and (name != "tangent" or function is not None):
                raise TypeError(f"{name} is of type {type(function).__name__}; expected a function")
        _require_sizes(steps, memory)
        self._user_step, self._user_adjoint, self._user_tangent = step, adjoint, tangent
        self._given, self._times, self._memory = (initial, observe), _checked_times(times, steps), memory
        self._team, self._freshness = team_of(comm), Freshness()
        self._rows: dict[int, list[int]] = {}  # Those of the observations, by time.
        for row, time in enumerate(self._times.tolist()):
            self._rows.setdefault(time, []).append(row)
        self._read_data()

    def _read_data(self) -> None:
        """As it is now. Earlier runs are dropped, as whatever `step` closes over may have changed too."""
        initial, observe = self._given
        self._initial = None if initial is None else _numbers(initial, "initial")
        self._observe = _checked_observer(observe)
        self._runs: list[tuple[Vector, Trajectory, np.ndarray]] = []  # The latest last.
        if self._initial is not None:
            self._require_observable(self._initial)

    def __getstate__(self) -> dict[str, Any]:
        """A copy starts without the stored states."""
        return {**vars(self), "_runs": []}

    @property
    def _has_tangent(self) -> bool:
        return self._user_tangent is not None

    def _require_observable(self, state: np.ndarray) -> None:
        if self._observe is not None and self._observe.shape[1] != state.size:
            raise ValueError(f"observe has shape {self._observe.shape}; expected {state.size} columns, as a state has")

    def _step(self, y: np.ndarray, u: Vector, k: int) -> np.ndarray:
        return _numbers(self._user_step(y.copy(), u.copy(), k), f"the result of step at k = {k}", y.shape)

    def _tangent(self, y: np.ndarray, u: Vector, k: int, dy: np.ndarray, du: Vector) -> np.ndarray:
        assert self._user_tangent is not None
        change = self._user_tangent(y.copy(), u.copy(), k, dy, du.copy())
        return _numbers(change, f"the result of tangent at k = {k}", y.shape)

    def _adjoint(self, y: np.ndarray, u: Vector, k: int, w: np.ndarray) -> tuple[np.ndarray, Any]:
        pair = self._user_adjoint(y.copy(), u.copy(), k, w)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"adjoint gave one {type(pair).__name__} at k = {k}; expected a pair: by y, and by u")
        by_state = _numbers(pair[0], f"the first result of adjoint at k = {k}", y.shape)
        if pair[1] is None or (np.ndim(pair[1]) == 0 and pair[1] == 0):
            return by_state, 0.0
        return by_state, _numbers(pair[1], f"the second result of adjoint at k = {k}", u.shape)

    def _seen(self, state: np.ndarray) -> np.ndarray:
        return state.flatten() if self._observe is None else np.array(self._observe.matvec(state.flatten()))

    def _in_rows(self, seen: dict[int, np.ndarray]) -> np.ndarray:
        return np.array([seen[time] for time in self._times.tolist()])

    def _run(self, u: Vector) -> tuple[Trajectory, np.ndarray]:
        """The latest is kept, and the one before it if there is room: a solver returns there after a failed trial."""
        for known, trajectory, observations in self._runs:
            if self._team.all(np.array_equal(known, u)):
                self._runs.sort(key=lambda run: run[1] is trajectory)
                return trajectory, observations
        first = u if self._initial is None else self._initial
        self._require_observable(first)
        last = int(self._times.max())
        trajectory = Trajectory(first, lambda y, k: self._step(y, u, k), last, self._memory, self._team)
        self._runs = [run for run in self._runs[-1:] if 2 * run[1].whole_size <= self._memory]
        observations = self._in_rows({k: self._seen(y) for k, y in trajectory.forwards() if k in self._rows})
        self._runs.append((u, trajectory, observations))
        return trajectory, observations

    def _control(self, u: Any) -> Vector:
        control = as_vector(np.ravel(u), "u")
        if (watched := WATCHED.get()) is not None:
            watched.setdefault(self, control)
        return control

    def __call__(self, u: Any) -> np.ndarray:
        """The observations, with a row for each of the `times`."""
        if self._freshness.has_lapsed():
            self._read_data()
        return self._run(self._control(u))[1].copy()

    def jacobian(self, u: Any) -> LinearOperator:
        """The derivative of the flattened observations by the control. Each product is one sweep.

        It uses the states of the latest call with this control, unless another solve has begun since.
        """
        if EPOCH.get() is not None and self._freshness.has_lapsed():
            self._read_data()
        u = self._control(u)
        observations = self._run(u)[1]
        return LinearOperator(
            (observations.size, u.size),
            lambda du: self._tangent_sweep(u, np.ravel(du)),
            lambda weights: self._adjoint_sweep(u, np.reshape(weights, observations.shape)),
            dtype=np.result_type(observations, np.float64),
        )

    def _tangent_sweep(self, u: Vector, du: Vector) -> np.ndarray:
        if not self._has_tangent:
            raise NotImplementedError("this Jacobian has no matvec, as the Stepper was given no tangent")
        trajectory = self._run(u)[0]
        dy = du.astype(np.float64) if self._initial is None else np.zeros_like(self._initial)
        seen = {0: self._seen(dy)}
        for k, y in trajectory.forwards(to_the_end=False):
            dy = self._tangent(y, u, k, dy, du)
            if k + 1 in self._rows:
                seen[k + 1] = self._seen(dy)
        return self._in_rows(seen).ravel()

    def _adjoint_sweep(self, u: Vector, weights: np.ndarray) -> np.ndarray:
        trajectory, gradient = self._run(u)[0], np.zeros(u.size)

        def with_source(w: np.ndarray, time: int) -> np.ndarray:
            if time not in self._rows:
                return w
            source = weights[self._rows[time]].sum(axis=0)
            return w + np.reshape(source if self._observe is None else self._observe.rmatvec(source), w.shape)

        w = with_source(np.zeros_like(trajectory.first), trajectory.steps)
        for k, y in trajectory.backwards():
            w, by_control = self._adjoint(y, u, k, w)
            w, gradient = with_source(w, k), gradient + by_control
        return gradient + w if self._initial is None else gradient
