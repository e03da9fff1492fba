"""A matrix-free problem from two PyTorch functions."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._api.problem import Problem
from .._linalg.spaces.vectors import Map, Vector
from ._loading import required
from ._products import jacobian_by_products, symmetric_operator


@contextlib.contextmanager
def _in_double(torch: Any) -> Iterator[None]:
    """So that tensors which the user's function makes are float64, and its graph is kept even under `no_grad`."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.enable_grad():
            yield
    finally:
        torch.set_default_dtype(before)


@contextlib.contextmanager
def _refusing_single(torch: Any, name: str) -> Iterator[None]:
    """PyTorch would promote such data without a word."""
    seen = set[Any]()

    class Watcher(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            given = [each for item in args for each in (item if isinstance(item, list | tuple) else [item])]
            seen.update(each.dtype for each in given if torch.is_tensor(each) and each.is_floating_point())
            return function(*args, **(kwargs or {}))

    try:
        with Watcher():
            yield
    finally:  # Some operations fail on mixed types, and this says why.
        if single := seen - {torch.float64}:
            raise TypeError(f"{name} uses {single.pop()} data; expected float64. Make its tensors with that dtype")


def from_torch(
    objective: Callable[[Any], Any],
    constraints: Callable[[Any], Any] | None = None,
    *,
    state_control: bool = False,
    preconditioner: Callable[[Vector], Any] | LinearOperator | None = None,
    device: Any = None,
    **keywords: Any,
) -> Problem:
    """A `Problem` whose derivatives are products from PyTorch's autograd, in float64.

    The functions take a one-dimensional tensor on `device`. The other arguments are those of `from_jax`.
    """
    torch, functions = required("torch", "from_torch"), {"objective": objective, "constraints": constraints}
    unchecked = set(functions)

    def tensor(array: Vector) -> Any:
        return torch.tensor(np.ravel(array), dtype=torch.float64, device=device)

    def evaluated(name: str, x: Any) -> Any:
        function = functions[name]
        with _in_double(torch), _refusing_single(torch, name) if name in unchecked else contextlib.nullcontext():
            if not torch.is_tensor(value := x[:0] if function is None else function(x)):
                raise TypeError(f"{name} returns a {type(value).__name__}; expected a tensor that autograd can follow")
            value = value.reshape(-1 if name == "constraints" else ())
        unchecked.discard(name)
        return value

    def pulled(output: Any, leaf: Any, weights: Any = None, again: bool = False) -> Any:
        """Zero if the output does not depend on the leaf."""
        with _in_double(torch):
            found = (
                output.requires_grad and torch.autograd.grad(output, leaf, weights, True, again, allow_unused=True)[0]
            )
        return found if torch.is_tensor(found) else torch.zeros_like(leaf)

    def array(value: Any) -> Vector:
        return value.detach().cpu().numpy()

    def gradient(x: Vector) -> Vector:
        return array(pulled(evaluated("objective", leaf := tensor(x).requires_grad_()), leaf))

    def jacobian(x: Vector) -> LinearOperator:
        c = evaluated("constraints", leaf := tensor(x).requires_grad_())
        # Jᵀw is linear in w, so its own reverse derivative is the product with J.
        back = pulled(c, leaf, weights := torch.zeros_like(c, requires_grad=True), again=True)

        def products(columns: slice) -> tuple[Map, Map]:
            def forward(v: Vector) -> Vector:
                return array(pulled(back, weights, tensor(np.pad(np.ravel(v), (columns.start, x.size - columns.stop)))))

            return forward, lambda w: array(pulled(c, leaf, tensor(w)))[columns]

        return jacobian_by_products(products, x, c.numel(), state_control, preconditioner)

    def hessian(x: Vector, multipliers: Vector) -> LinearOperator:
        leaf = tensor(x).requires_grad_()
        with _in_double(torch):
            lagrangian = evaluated("objective", leaf) - tensor(multipliers) @ evaluated("constraints", leaf)
        slope = pulled(lagrangian, leaf, again=True)
        return symmetric_operator(x.size, lambda v: array(pulled(slope, leaf, tensor(v))))

    if constraints is not None:
        keywords |= {"constraints": lambda x: array(evaluated("constraints", tensor(x))), "jacobian": jacobian}
    return Problem(lambda x: array(evaluated("objective", tensor(x))), gradient, hessian=hessian, **keywords)
