"""Adapters from other libraries. Each imports its library on use."""

from ._dolfinx import from_dolfinx
from ._jax import from_jax, jax_solution
from ._nlp import from_casadi, from_ipopt
from ._petsc.matrix import from_petsc
from ._pyadjoint import from_pyadjoint
from ._torch import from_torch

__all__ = [
    "from_casadi",
    "from_dolfinx",
    "from_ipopt",
    "from_jax",
    "from_petsc",
    "from_pyadjoint",
    "from_torch",
    "jax_solution",
]
