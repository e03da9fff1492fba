"""The problems that are timed on a GPU, and on all cores of the same machine."""

import time
from typing import Any

import numpy as np

import sarc_mf
from sarc_mf import gallery, interop

GALLERY = [
    "semilinear2d 1024",
    "semilinear3d 171",
    "semilinear3d 256",
    "bounded_control 1024",
    "convection 1024",
    "boundary_control 1024",
    "heat 128",
    "spectral 1024",
]
ADAPTED = ["from_jax 1024", "from_torch 1024"]


def _adapted(tool: str, side: int) -> tuple[sarc_mf.Problem, Any]:
    """`semilinear2d`, with nothing declared but its metrics."""
    states, cell, t = side * side, 1 / (side + 1) ** 2, np.arange(1, side + 1) / (side + 1)
    target = np.outer(np.exp(2 * t) * np.sin(2 * np.pi * t), np.sin(2 * np.pi * t)).ravel()
    if tool == "from_jax":
        import jax

        jax.config.update("jax_enable_x64", True)
        desired, start = jax.numpy.asarray(target), jax.numpy.zeros(2 * states)
        pad, margins = jax.numpy.pad, 1
    else:
        import torch

        desired, start = torch.tensor(target, device="cuda"), torch.zeros(2 * states, device="cuda")
        pad, margins = torch.nn.functional.pad, (1, 1, 1, 1)

    def objective(x: Any) -> Any:
        return cell / 2 * (((x[:states] - desired) ** 2).sum() + 1e-4 * (x[states:] ** 2).sum())

    def constraints(x: Any) -> Any:
        y, wide = x[:states], pad(x[:states].reshape(side, side), margins)
        neighbours = wide[2:, 1:-1] + wide[:-2, 1:-1] + wide[1:-1, 2:] + wide[1:-1, :-2]
        return 4 * y - neighbours.reshape(-1) + cell * (y**3 - x[states:])

    return getattr(interop, tool)(objective, constraints, metric=cell, multiplier_metric=cell), start


def built(label: str, device: str) -> tuple[sarc_mf.Problem, Any]:
    name, size = label.split()
    if label in ADAPTED:
        return _adapted(name, int(size))
    case = gallery.CASES[name](int(size), device=device)
    return case.problem, case.x0


def solved(problem: sarc_mf.Problem, start: Any) -> tuple[float, sarc_mf.Result]:
    """With its time. The last test of a solve has waited for the GPU."""
    began = time.perf_counter()
    result = sarc_mf.solve(problem, start, tol=1e-8)
    seconds = time.perf_counter() - began
    if not result.success or "host" in result.advice:
        raise RuntimeError(f"{result.message} {result.advice}")
    return seconds, result
