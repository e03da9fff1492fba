"""The convergence plot. matplotlib is an extra, imported on use."""

import math
from collections.abc import Sequence
from typing import Any

# For each horizontal axis, the field of a row and the label.
AXES = {"iteration": ("nit", "iteration"), "time": ("time", "seconds"), "evaluations": ("evaluations", "evaluations")}


def new_figure(*, managed: bool = False, **settings: Any) -> Any:
    """A figure; `managed` ones belong to pyplot, so that they can be shown."""
    try:
        if managed:
            from matplotlib.pyplot import figure
        else:
            from matplotlib.figure import Figure as figure  # type: ignore[assignment]
    except ImportError as error:
        raise ImportError("plots need matplotlib: install it, or this package's `plot` extra") from error
    return figure(layout="constrained", **settings)


def plot_history(history: Sequence[Any], axes: Any, against: str) -> None:
    place, title = AXES[against]
    for name, label in (("optimality", "optimality"), ("constr_violation", "constraint violation")):
        values = [getattr(row, name) or math.nan for row in history]  # A log scale has no zero.
        axes.plot([getattr(row, place) for row in history], values, "o-", markersize=4, label=label)
    rejected = [row for row in history if not row.accepted]
    if rejected:
        heights = [max(row.optimality, row.constr_violation) for row in rejected]
        axes.plot([getattr(row, place) for row in rejected], heights, "kx", label="rejected step")
    if any(row.optimality or row.constr_violation for row in history):
        axes.set_yscale("log")
    axes.set(xlabel=title, ylabel="residual")
    axes.xaxis.get_major_locator().set_params(integer=against != "time")
    axes.grid(alpha=0.3)
    axes.legend()
