"""The picture of a solved gallery problem."""

from typing import Any

import numpy as np

from .._model.plotting import new_figure
from .._model.result import Result
from ._case import Case


def plot_solution(case: Case, result: Result, title: str) -> Any:
    """A figure of the state, the control and the convergence."""
    figure = new_figure(figsize=(12, 3.7))
    *panels, last = figure.subplots(1, 3)
    for axes, field, name in zip(panels, case.fields(result.x), ("state", "control"), strict=True):
        if field.ndim == 1:
            axes.plot(np.linspace(0, 4, field.size, endpoint=False), field)
            axes.set(title=name, xlabel="distance along the boundary")
            continue
        if field.ndim == 3:
            layer = field.shape[2] // 4
            name, field = f"{name} at x₃ = {(layer + 1) / (field.shape[2] + 1):.2f}", field[:, :, layer]
        top = abs(field).max()
        signed = field.min() < -0.05 * top and field.max() > 0.05 * top
        colours = {"cmap": "RdBu_r", "vmin": -top, "vmax": top} if signed else {}
        figure.colorbar(axes.imshow(field.T, origin="lower", extent=(0, 1, 0, 1), **colours))
        axes.set(title=name, xlabel=case.axes[0], ylabel=case.axes[1])
    result.plot(last).set_title("convergence")
    figure.suptitle(f"{title}: {result.x.size:,} variables, {result.status.value}, objective {result.fun:.10g}")
    return figure
