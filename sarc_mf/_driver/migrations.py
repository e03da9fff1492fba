"""The state in a checkpoint of an earlier format, as the present one holds it."""

import math
from collections.abc import Collection
from typing import Any

from .._data.box import Infinity
from .._data.saved import Record, record_of
from .._linalg.plan.history import History

# Versions 2 and 3 took any limit of 1e19 or beyond for none, and version 1 none that was finite.
EARLIER_INFINITIES = Infinity(ratio=0.0), Infinity(least=math.inf)
# Each array that had another name in version 1, under its present one.
VERSION_1_ARRAYS = {"curvature_scale": "stiffness"}


def migrated(state: dict[str, Any], version: int, arrays: Collection[str] = ()) -> Record:
    if not state:  # The index of a solve under MPI.
        return {}
    for step in (_from_version_1, _from_version_2)[version - 1 :]:
        state = step(state)
    return {**state} if version > 3 else _from_version_3(state, arrays)


def _from_version_3(state: dict[str, Any], arrays: Collection[str]) -> Record:
    """Its entries for an attempt in other units go unread. Those that it gained over time may be missing."""
    migrated: Record = {
        "rescaling_count": state.get("rescalings", 0),
        "rescaling_largest": state.get("largest_at_rescaling", 0.0),
        "restoration_restarts": 0,
        "solve_number": 0,
    }
    for prefix in ("", "elastic_"):
        run = {
            "multiplier_growth": 0.0,
            "degenerate_f": None,
            "has_returned": False,
            "futile_steps": 0,
            "condition": None,
            "gauss_newton": "off",
            "has_stand_in": f"{prefix}sr1_steps" in arrays,
            "width": state.get(f"{prefix}funnel_width"),
            **record_of(History(), "solver_"),
        }
        migrated |= {prefix + name: value for name, value in run.items()}
    return migrated | state


def _from_version_2(state: dict[str, Any]) -> Record:
    """It has no funnel, which the next step then sets. Its entries for parts that the method now lacks go unread."""
    return {**state, "funnel_width": None}


def _from_version_1(state: dict[str, Any]) -> Record:
    """Zero and infinity stood for "not yet set", any of the `controls` could be missing, and rules had no name."""
    controls, best, barrier = state["controls"], state["best"], state.get("barrier", {})

    def unless(unset: object, name: str) -> Any:
        value = controls.get(name, unset)
        return None if value == unset else value

    return {
        "rules": None,
        "f": state["f"],
        "phase": "restoration" if controls.get("restoring_from") else "optimality",
        "poor_normal_steps": controls.get("poor_normal_steps", 0),
        "idle_steps": controls.get("idle_steps", 0),
        "least_error": unless(math.inf, "least_error"),
        "restoring_from": controls.get("restoring_from"),
        "sigma": unless(0, "sigma"),
        "radius": unless(0, "radius"),
        "nonconvex_radius": unless(0, "bent_radius"),
        "constraint_curvature": unless(0, "constraint_curvature"),
        "norm_ratio": unless(0, "norm_ratio"),
        "penalty": unless(0, "penalty"),
        "seen_noise": controls.get("jitter", 0.0),
        "largest_optimality": controls.get("largest_optimality", 0.0),
        "largest_violation": controls.get("largest_violation", 0.0),
        "lanczos_steps": controls.get("lanczos_steps", 0),
        "least_curvature": unless(math.inf, "min_curvature"),
        "suspect_steps": controls.get("doubts", 0),
        "non_finite": unless("", "non_finite"),
        "first_f": controls.get("first_f", 0.0),
        "first_length": controls.get("first_length", 1.0),
        "best_f": best["f"],
        "best_violation": best["violation"],
        "best_optimality": best["optimality"],
        "mu": barrier.get("mu"),
        "cold_mu": barrier.get("first_mu"),
        "barrier_stalls": barrier.get("stalls"),
    }
