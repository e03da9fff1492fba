"""Tests of a `Stepper`'s tangent and adjoint, one step at a time."""

import math
from collections.abc import Iterator

import numpy as np

from ..._api.stepper import Stepper
from ..._linalg.spaces.vectors import Vector
from .report import Check

# The width of a central difference is the precision to this power.
_WIDTH_ROOT = 1 / 3
# A mismatch counts from the precision to this power ...
_MISMATCH_ROOT = 0.4
# ... plus this multiple of what halving the width changes.
_UNCERTAINTY = 20.0


def _mismatches(run: Stepper, y: np.ndarray, u: Vector, k: int, size: float) -> Iterator[tuple[str, str, float]]:
    """Each callback that is wrong at this step, the argument that it is differentiated by, and its relative error."""
    team, precision = run._team, float(np.finfo(y.dtype).eps)
    rng = np.random.default_rng([k, team.rank])

    def norm(array: np.ndarray) -> float:
        return math.sqrt(team.sum(float(np.vdot(array, array).real)))

    w, rough = (rng.standard_normal(y.shape).astype(y.dtype) for _ in range(2))
    by_state, by_control = run._adjoint(y, u, k, w.copy())
    sizes = np.where(u != 0, abs(u), -team.least(-abs(u).max(initial=0.0)) or 1.0)
    lines = {"y": (size * rough, 0 * u), "u": (0 * y, sizes * rng.standard_normal(u.size))}
    for name, (dy, du) in lines.items():
        width = precision**_WIDTH_ROOT
        ahead, behind, near_ahead, near_behind = (
            run._step(y + share * width * dy, u + share * width * du, k) for share in (1, -1, 0.5, -0.5)
        )
        slope = (near_ahead - near_behind) / width
        doubt = _UNCERTAINTY * (norm(slope - (ahead - behind) / (2 * width)) + precision * norm(ahead) / width)
        # A random pairing is about the norm of what it is paired with.
        mismatch = np.vdot(w, slope) - np.vdot(by_state, dy) - np.sum(np.conj(by_control) * du)
        errors = {"adjoint": abs(team.sum(float(mismatch.real)))}
        if run._has_tangent:
            errors["tangent"] = norm(run._tangent(y, u, k, dy.copy(), du) - slope)
        for callback, error in errors.items():
            if not error <= doubt + precision**_MISMATCH_ROOT * norm(slope):
                yield callback, name, float(error / max(norm(slope), error))


def check_steps(run: Stepper, u: Vector) -> Iterator[Check]:
    """It takes about a dozen sweeps."""
    trajectory = run._run(u)[0]
    largest = max(float(abs(y).max(initial=0.0)) for _, y in trajectory.forwards(to_the_end=False))
    size = -run._team.least(-largest) or 1.0
    faults: dict[str, list[tuple[int, str, float]]] = {"adjoint": [], **({"tangent": []} if run._has_tangent else {})}
    for k, y in trajectory.forwards(to_the_end=False):
        for callback, name, error in _mismatches(run, y, u, k, size):
            faults[callback].append((k, name, error))
    for callback, found in faults.items():
        finding = f"it agrees with differences of step at all {trajectory.steps} steps"
        if found:
            (k, name, error), count = found[0], len({each[0] for each in found})
            finding = f"at step k = {k} its derivative by {name} is wrong, with error {error:.1e}"
            finding += f"; so is one at {count - 1} later steps" * (count > 1)
        yield Check(callback, "test of each step", not found, finding)
