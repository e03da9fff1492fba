"""The picture of a solved gallery problem."""

from typing import Any

import numpy as np

from .._api.result import Result, new_figure
from .._linalg.spaces.vectors import Vector
from ._case import Case, Picture


def _default_pictures(case: Case, x: Vector) -> list[Picture]:
    pictures = []
    for field, name in zip(case.fields(x), ("state", "control"), strict=True):
        if field.ndim == 3:
            layer = field.shape[2] // 4
            name, field = f"{name} at x₃ = {(layer + 1) / (field.shape[2] + 1):.2f}", field[:, :, layer]
        pictures.append(Picture(name, field, case.axes))
    return pictures


def _draw(figure: Any, axes: Any, picture: Picture) -> None:
    field = picture.field
    if field.ndim == 1:
        axes.plot(np.linspace(0, 4, field.size, endpoint=False), field)
        axes.set(title=picture.title, xlabel="distance along the boundary")
        return
    top, colours = abs(field).max(), dict[str, Any](cmap=picture.colours)
    if field.min() < -0.05 * top and field.max() > 0.05 * top:
        colours = {"cmap": "RdBu_r", "vmin": -top, "vmax": top}
    if picture.span is not None:
        colours |= {"vmin": picture.span[0], "vmax": picture.span[1]}
    if picture.mesh is None:
        image = axes.imshow(field.T, origin="lower", extent=picture.extent, **colours)
    else:
        image = axes.pcolormesh(*picture.mesh.T.swapaxes(1, 2), field, shading="gouraud", **colours)
        axes.set_aspect("equal")
    figure.colorbar(image, location="right" if np.diff(axes.get_xlim()) < 2 else "bottom")
    if picture.flow is not None:
        centres = (np.arange(len(field)) + 0.5) / len(field)
        axes.streamplot(centres, centres, *(each.T for each in picture.flow), color="k", linewidth=0.5, arrowsize=0.7)
    if picture.marks is not None:
        axes.plot(*picture.marks.T, "k.", markersize=3)
    axes.set(title=picture.title, xlabel=picture.axes[0], ylabel=picture.axes[1])


def plot_solution(case: Case, result: Result, title: str) -> Any:
    """A figure of the solution and the convergence."""
    pictures = case.pictures(result.x) if case.pictures else _default_pictures(case, result.x)
    figure = new_figure(figsize=(4 * (len(pictures) + 1), 3.7))
    *panels, last = figure.subplots(1, len(pictures) + 1)
    for axes, picture in zip(panels, pictures, strict=True):
        _draw(figure, axes, picture)
    result.plot(last).set_title("convergence")
    figure.suptitle(f"{title}: {result.x.size:,} variables, {result.status.value}, objective {result.fun:.10g}")
    return figure
