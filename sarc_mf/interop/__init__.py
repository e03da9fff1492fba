"""Adapters from other libraries. Each only builds a `Problem` or its parts, and imports its library on use."""

from ._dolfinx import from_dolfinx
from ._jax import from_jax
from ._petsc import from_petsc

__all__ = ["from_dolfinx", "from_jax", "from_petsc"]
