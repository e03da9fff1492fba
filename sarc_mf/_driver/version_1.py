"""The migration of a checkpoint of format version 1, where zero and infinity stood for "not yet set"."""

import math
from typing import Any

from .._model.saved import Record

# Each array that has another name now, under its new one.
OLD_ARRAY_NAMES = {
    "reference_x": "anchor_x",
    "reference_multipliers": "anchor_multipliers",
    "reference_duals": "anchor_duals",
    "curvature_scale": "stiffness",
}


def migrated(state: dict[str, Any]) -> Record:
    """The values of version 2. Version 1 allowed any of the `controls` to be missing, and did not name the rules."""
    if not state:  # The index of a solve under MPI.
        return {}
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
        "restoration_radius": controls.get("restoration_radius"),
        "sigma": unless(0, "sigma"),
        "radius": unless(0, "radius"),
        "nonconvex_radius": unless(0, "bent_radius"),
        "constraint_curvature": unless(0, "constraint_curvature"),
        "norm_ratio": unless(0, "norm_ratio"),
        "penalty": unless(0, "penalty"),
        "error_at_penalty_decrease": unless(math.inf, "error_at_last_fall"),
        "penalty_resets": controls.get("free_falls", 0),
        "seen_noise": controls.get("jitter", 0.0),
        "allowed_noise": unless(0, "f_noise"),
        "may_relax": controls.get("credit", True),
        "watched_steps": controls.get("debts", 0),
        "return_radius": unless(0, "anchor_radius"),
        "largest_optimality": controls.get("largest_optimality", 0.0),
        "largest_violation": controls.get("largest_violation", 0.0),
        "lanczos_steps": controls.get("lanczos_steps", 0),
        "least_curvature": unless(math.inf, "min_curvature"),
        "suspect_steps": controls.get("doubts", 0),
        "non_finite": unless("", "non_finite"),
        "window_steps": controls.get("crawl_steps", 0),
        "window_violation": unless(math.inf, "crawl_violation"),
        "first_f": controls.get("first_f", 0.0),
        "first_length": controls.get("first_length", 1.0),
        "best_f": best["f"],
        "best_violation": best["violation"],
        "best_optimality": best["optimality"],
        "mu": barrier.get("mu"),
        "cold_mu": barrier.get("first_mu"),
        "barrier_stalls": barrier.get("stalls"),
    }
