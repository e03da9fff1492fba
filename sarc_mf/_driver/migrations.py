"""The state in a checkpoint of an earlier format, as the present one holds it."""

import itertools
import math
from typing import Any

from .._data.box import Infinity
from .._data.records import DEFAULT_TOL, Scaling, Tolerance
from .._data.saved import Record, record_of
from .._linalg.formulations import History

# Versions 2 and 3 took any limit of 1e19 or beyond for none, and version 1 none that was finite.
EARLIER_INFINITIES = Infinity(ratio=0.0), Infinity(least=math.inf)
# What versions 1 to 3 called an entry, under its present name.
_OLD_NAMES = {
    "width": "funnel_width",
    "rescaling_count": "rescalings",
    "rescaling_largest": "largest_at_rescaling",
    "best_reported_0": "best_reported_violation",
    "best_reported_1": "best_reported_optimality",
    "scale_violation": "first_violation_scale",
    "scale_length": "first_reach_scale",
    "barrier_mu": "mu",
    "barrier_cold_mu": "cold_mu",
    "barrier_relaxation_mu": "relaxed_mu",
    "barrier_relaxation_tol": "relaxed_tol",
    "barrier_relaxation_offset": "relaxation",
    "barrier_weights_0": "lower_weights",
    "barrier_weights_1": "upper_weights",
    "first_x": "start_x",
    "curvature_scale": "stiffness",
    "best_x": "x",  # The best point's arrays were left out where they were the iterate's.
    "best_multipliers": "multipliers",
}
# What an entry that those versions could lack stands at.
_DEFAULTS = {
    **dict.fromkeys(["rescaling_count", "restoration_restarts", "solve_number", "futile_steps"], 0),
    **dict.fromkeys(["rescaling_largest", "multiplier_growth", "best_error_bar"], 0.0),
    **dict.fromkeys(["has_returned", "has_digits", "has_settled", "had_tol"], False),
    **dict.fromkeys(["width", "degenerate_f", "condition", "steps_left", "first_slope"]),
    **dict.fromkeys(["first_x", "best_bound_multipliers"]),
    **record_of(Tolerance.of(DEFAULT_TOL), "wanted"),
    **record_of(History(), "solver"),
    **record_of(Scaling(), "unit"),
    "fallback_distance": DEFAULT_TOL,
    "barrier_relaxation_size": 1.0,
    "gauss_newton": "off",
}
# The parts that were left out where there was none, each with an entry that shows it.
_OPTIONAL = {
    "fallback": "fallback_optimality",
    "best_reported": "best_reported_violation",
    "barrier_relaxation": "relaxed_mu",
}


def migrated(state: dict[str, Any], arrays: Any, version: int) -> tuple[Record, dict[str, str]]:
    """Its values, and for each array the member of the file that holds it."""
    if version > 3:
        return {**state}, {**arrays}
    if not state:  # The index of a solve under MPI.
        return {}, {}
    if version == 1:
        state = _from_version_1(state)
    values, members = {**state}, {name: name for name in arrays}
    for prefix in ("", "elastic_"):
        for entries, (new, old) in itertools.product((values, members), _OLD_NAMES.items()):
            if prefix + old in entries:
                entries.setdefault(prefix + new, entries[prefix + old])
        absent = [name for name, witness in _OPTIONAL.items() if prefix + witness not in state]
        implied = {"has_stand_in": f"{prefix}sr1_steps" in arrays, "is_provisional": "wanted_optimality" not in state}
        for name, value in (_DEFAULTS | dict.fromkeys(absent) | implied).items():
            values.setdefault(prefix + name, value)
    return values, members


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
