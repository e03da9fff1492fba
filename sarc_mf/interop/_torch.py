"""A matrix-free problem from two PyTorch functions."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

from scipy.sparse.linalg import LinearOperator

from .._api.problem import DerivedHessian, ModelFunction, Problem
from .._data.box import MARGIN, Box
from .._data.convert import EvaluationError, as_vector
from .._linalg.device import device_of, is_on_gpu
from .._linalg.operators.traits import adjoint_mismatch
from .._linalg.space import Map, Vector, space_like
from ._products import (
    by_differences,
    flat,
    in_columns,
    is_gpu_usable,
    jacobian_by_products,
    jacobian_in_reverse,
    required,
    symmetric_operator,
)

# A product from differentiating a backward pass must agree this well with a difference, or with the transpose.
_AGREEMENT = 1e-4


def _mapped(function: Callable[[Any], Any], tree: Any) -> Any:
    if type(tree) in (list, tuple):
        return type(tree)(_mapped(function, each) for each in tree)
    return {key: _mapped(function, each) for key, each in tree.items()} if type(tree) is dict else function(tree)


class _Autograd:
    """Calls of the user's functions and of their backward passes."""

    def __init__(self, functions: dict[str, Any], device: Any) -> None:
        self._torch, self._functions, self._device = required("torch", "from_torch"), functions, device
        self._watched = set(functions)  # Until a call has shown that their data need no care.
        # Random numbers depend on their precision, so a model that draws some is left in its owner's. It may take x in
        # double precision all the same.
        self._default = self._type = self._torch.float64
        self._is_examined = False

    def _draws(self, x: Vector) -> bool:
        torch, draws = self._torch, list[bool]()
        mode: Any = required("torch.utils._python_dispatch", "from_torch").TorchDispatchMode

        class Listener(mode):
            def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
                found = function(*args, **(kwargs or {}))
                is_seeded = torch.Tag.nondeterministic_seeded in function.tags
                draws.append(is_seeded and torch.is_tensor(found) and found.is_floating_point())
                return found

        with contextlib.suppress(Exception), self._recording(), Listener():  # The call that follows raises it again.
            self._call_all(x)
        return any(draws)

    def _call_all(self, x: Vector) -> None:
        for function in filter(None, self._functions.values()):
            function(self._copied(x))

    def _copied(self, array: Any) -> Any:
        torch, array = self._torch, flat(array)
        if is_on_gpu(array):
            return torch.from_dlpack(array).to(self._type, copy=True)
        return torch.tensor(array, dtype=self._type, device=self._device)

    def _find_device(self, bounds: Any, start: Any) -> None:
        """A model whose data are on a GPU refuses a tensor on the host."""
        if self._device is None and is_on_gpu(start):
            self._device = "cuda"
        elif self._device is None and self._torch.cuda.is_initialized():
            self._device, x = "cpu", as_vector(start, "x0")
            try:
                with self._recording():
                    self._call_all(x if bounds is None else Box.checked(bounds, "bounds", x.size).interior(x, MARGIN))
            except RuntimeError as error:
                self._device = "cuda" if "cuda" in str(error) else "cpu"
            except EvaluationError:  # The solve will meet it too.
                pass

    def lives_on_gpu(self, bounds: Any, start: Any) -> bool:
        self._find_device(bounds, start)
        return self._device is not None and self._torch.device(self._device).type == "cuda" and is_gpu_usable()

    def _examine(self, x: Vector) -> None:
        self._is_examined, owners = True, self._torch.get_default_dtype()
        if owners == self._torch.float64 or not self._draws(x):
            return
        self._default, self._watched = owners, set()
        try:
            self._call_all(x)
        except RuntimeError:  # It cannot mix the two.
            self._type = owners

    @contextlib.contextmanager
    def _recording(self) -> Iterator[None]:
        """New tensors get the chosen type, and a graph is kept even under `no_grad` or `inference_mode`."""
        torch, before = self._torch, self._torch.get_default_dtype()
        torch.set_default_dtype(self._default)
        try:
            with torch.inference_mode(False), torch.enable_grad():
                yield
        except torch.linalg.LinAlgError as error:
            raise EvaluationError(str(error)) from error
        except torch.cuda.OutOfMemoryError as error:
            raise MemoryError(str(error)) from error
        finally:
            torch.set_default_dtype(before)

    @contextlib.contextmanager
    def _watching(self, name: str) -> Iterator[None]:
        """PyTorch would promote single precision without a word. Data made in inference mode must be copied."""
        torch, seen, copies = self._torch, set[Any](), list[bool]()

        def usable(value: Any) -> Any:
            if not torch.is_tensor(value):
                return value
            if value.is_floating_point() or value.is_complex():
                seen.add(value.dtype)
            copies.append(value.is_inference())
            return value.clone() if copies[-1] else value

        mode: Any = torch.overrides.TorchFunctionMode

        class Watcher(mode):
            def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
                return function(*_mapped(usable, args), **_mapped(usable, kwargs or {}))

        try:
            with Watcher():
                yield
        finally:  # Some operations fail on mixed types, and this says why.
            if single := seen - {torch.float64, torch.complex128}:
                raise TypeError(f"{name} uses {single.pop()} data; expected float64 or complex128")
        if not any(copies):
            self._watched.discard(name)

    def tensor(self, array: Vector, is_leaf: bool = False) -> Any:
        """The first is always an x."""
        if not self._is_examined:
            self._examine(array)
        with self._recording():
            return self._copied(array).requires_grad_(is_leaf)

    @staticmethod
    def array(value: Any, like: Any) -> Vector:
        return device_of(like).array(value.detach().clone())  # The derivative of a sign is a zero without storage.

    def evaluated(self, name: str, x: Any) -> Any:
        function = self._functions[name]
        with self._recording(), self._watching(name) if name in self._watched else contextlib.nullcontext():
            if not self._torch.is_tensor(value := x[:0] if function is None else function(x)):
                raise TypeError(f"{name} returns a {type(value).__name__}; expected a tensor that autograd can follow")
            return value.reshape(-1 if name == "constraints" else ())

    def value(self, name: str, x: Vector) -> Vector:
        return self.array(self.evaluated(name, self.tensor(x)), x)

    def lagrangian(self, leaf: Any, multipliers: Vector) -> Any:
        with self._recording():
            return self.evaluated("objective", leaf) - self.tensor(multipliers) @ self.evaluated("constraints", leaf)

    def pulled(self, output: Any, leaf: Any, weights: Any = None, again: bool = False) -> Any:
        """Zero if the output does not depend on the leaf."""
        torch = self._torch
        with self._recording():
            if not output.requires_grad:
                return torch.zeros_like(leaf)
            found = torch.autograd.grad(output, leaf, weights, True, again, allow_unused=True)[0]
            return found if torch.is_tensor(found) else torch.zeros_like(leaf)

    def product(self, output: Any, leaf: Any, vector: Vector) -> Vector:
        return self.array(self.pulled(output, leaf, self.tensor(vector)), vector)

    def has_custom_function(self, output: Any) -> bool:
        """Its backward pass may leave the graph, and autograd then takes its derivative for zero."""
        waiting, seen = [output.grad_fn], set[Any]()
        while waiting:
            if (node := waiting.pop()) is not None and node not in seen:
                if isinstance(node, self._torch.autograd.function.BackwardCFunction):
                    return True
                seen.add(node)
                waiting.extend(each for each, _ in node.next_functions)
        return False


class _Derivatives:
    def __init__(self, autograd: _Autograd, bounds: Any, state_control: bool, preconditioner: Any) -> None:
        self._autograd, self._bounds, self._blocks = autograd, bounds, (state_control, preconditioner)
        self._has_forward_mode = self._has_curvature = True  # Until a test has failed.

    def gradient(self, x: Vector) -> Vector:
        autograd, leaf = self._autograd, self._autograd.tensor(x, is_leaf=True)
        return autograd.array(autograd.pulled(autograd.evaluated("objective", leaf), leaf), x)

    def _forward(self, x: Vector, c: Any, leaf: Any, backward: Map) -> Map | None:
        """Jᵀw is linear in w, so its own reverse derivative is the product with J, if it has one."""
        autograd, rows = self._autograd, space_like(x, c.numel())
        weights = autograd.tensor(rows.zeros(), is_leaf=True)
        try:
            forward = functools.partial(autograd.product, autograd.pulled(c, leaf, weights, again=True), weights)
            mismatch = adjoint_mismatch(forward, backward, space_like(x), rows)
        except RuntimeError:
            return None
        return None if mismatch > _AGREEMENT**2 else forward

    def jacobian(self, x: Vector) -> Any:
        x = flat(x)
        autograd, leaf = self._autograd, self._autograd.tensor(x, is_leaf=True)
        c = autograd.evaluated("constraints", leaf)
        backward = functools.partial(autograd.product, c, leaf)
        if self._has_forward_mode and (forward := self._forward(x, c, leaf, backward)):
            return jacobian_by_products(in_columns(forward, backward, x.size), x, c.numel(), *self._blocks)
        self._has_forward_mode, constraints = False, functools.partial(autograd.value, "constraints")
        return jacobian_in_reverse(constraints, backward, x, c.numel(), self._bounds, *self._blocks)

    def _differenced(self, x: Vector, multipliers: Vector) -> Map:
        def slope(z: Vector) -> Vector:
            leaf = self._autograd.tensor(z, is_leaf=True)
            return self._autograd.array(self._autograd.pulled(self._autograd.lagrangian(leaf, multipliers), leaf), z)

        return by_differences(slope, x, self._bounds)

    def _curvature(self, x: Vector, multipliers: Vector) -> Map | None:
        """Products by a second backward pass, unless there is none, or a difference belies it."""
        autograd, leaf, probe = self._autograd, self._autograd.tensor(x, is_leaf=True), space_like(x).random(0)
        lagrangian = autograd.lagrangian(leaf, multipliers)
        try:
            product = functools.partial(autograd.product, autograd.pulled(lagrangian, leaf, again=True), leaf)
            image = product(probe)
        except RuntimeError:
            return None
        if not autograd.has_custom_function(lagrangian):
            return product
        difference = self._differenced(x, multipliers)(probe)
        error, size = space_like(x).plain_norms(image - difference, difference)
        return product if error <= _AGREEMENT * size else None

    def has_hessian(self, x: Vector) -> bool:
        multipliers = space_like(self._autograd.value("constraints", x)).random(1)
        return self._curvature(x, multipliers) is not None

    def hessian(self, x: Vector, multipliers: Vector) -> LinearOperator:
        x = flat(x)
        product = self._curvature(x, multipliers) if self._has_curvature else None
        self._has_curvature = product is not None
        return symmetric_operator(x.size, product or self._differenced(x, multipliers))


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

    A model that draws random numbers keeps PyTorch's default type for them, as they depend on it.
    If a backward pass cannot be differentiated, as one in NumPy cannot, only first derivatives are taken.
    A NaN, a ``torch.linalg.LinAlgError`` or an `EvaluationError` shortens the step.

    Parameters
    ----------
    objective, constraints : functions of a one-dimensional tensor
    state_control : bool
        Whether the constraints determine the first m variables, the state, from the rest.
    preconditioner : LinearOperator, or x -> LinearOperator, optional
        An approximate inverse of the state block. It implies `state_control`.
    device : optional
        Where that tensor is put. By default it is the GPU if the start or the model's data are there.
        With CuPy installed, the solver then runs there too.
    **keywords
        Passed to `Problem`, such as `metric`.

    Raises
    ------
    TypeError
        At the first evaluation, if a function uses data in single precision.
    """
    autograd = _Autograd({"objective": objective, "constraints": constraints}, device)
    derivatives = _Derivatives(autograd, keywords.get("bounds"), state_control, preconditioner)
    lives_on_gpu = functools.partial(autograd.lives_on_gpu, keywords.get("bounds"))
    own = functools.partial(ModelFunction, lives_on_gpu=lives_on_gpu)
    if constraints is not None:  # The user's preconditioner takes the start's kind of array.
        jacobian = derivatives.jacobian if preconditioner is not None else own(derivatives.jacobian)
        keywords |= {"constraints": own(functools.partial(autograd.value, "constraints")), "jacobian": jacobian}
    hessian = DerivedHessian(derivatives.hessian, derivatives.has_hessian, lives_on_gpu=lives_on_gpu)
    value = own(functools.partial(autograd.value, "objective"))
    return Problem(value, own(derivatives.gradient), hessian=hessian, **keywords)
