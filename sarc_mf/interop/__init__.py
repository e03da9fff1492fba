"""Adapters from other libraries. Each imports its library on use."""

from ._casadi import from_casadi
from ._dolfinx import from_dolfinx
from ._ipopt import from_ipopt
from ._jax import from_jax
from ._jax_solution import jax_solution
from ._petsc.adapter import from_petsc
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
