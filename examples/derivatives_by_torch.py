"""Control of −Δy + y³ = u from two PyTorch functions."""

import numpy as np
import torch

import sarc_mf
from sarc_mf.interop import from_torch

N, beta = 64, 1e-4
cell, t = 1 / (N + 1) ** 2, torch.arange(1, N + 1, dtype=torch.float64) / (N + 1)
target = torch.outer(torch.exp(2 * t) * torch.sin(2 * np.pi * t), torch.sin(2 * np.pi * t))


def objective(x: torch.Tensor) -> torch.Tensor:
    y, u = x.reshape(2, N, N)
    return cell / 2 * torch.sum((y - target) ** 2 + beta * u**2)


def residual(x: torch.Tensor) -> torch.Tensor:
    y, u = x.reshape(2, N, N)
    p = torch.nn.functional.pad(y, (1, 1, 1, 1))
    return 4 * y - p[2:, 1:-1] - p[:-2, 1:-1] - p[1:-1, 2:] - p[1:-1, :-2] + cell * (y**3 - u)


problem = from_torch(objective, residual, metric=cell, multiplier_metric=cell)
result = sarc_mf.solve(problem, np.zeros(2 * N * N), tol=1e-8)
print(result)
