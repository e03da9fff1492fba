"""Tests of the gradient, the Jacobian and the Hessian."""

import math
from collections.abc import Callable

import numpy as np

from ..._linalg.operators.base import BlockOperator, Operator, blocks_of, named_blocks
from ..._linalg.spaces.space import Space
from ..._linalg.spaces.vectors import EPS, Map, Vector
from ..evaluator import Evaluator
from ..residuals import NoMatvec
from .report import Check
from .taylor import Slope, common_factor

Trials = dict[str, tuple[Slope, Vector]]  # By direction: the true derivative, and the claimed one.

# A relative mismatch of two pairings that should be equal, above which it is not rounding.
_MISMATCH = 1e-8


def directions(x: Vector, evaluator: Evaluator, jacobian: Operator) -> dict[str, Vector]:
    """A rough direction, and a smooth one that a differential operator cannot drown, for each block."""
    space, scale = evaluator.space, np.maximum(abs(x), 1.0)
    if evaluator.box is not None:
        scale = np.minimum(scale, 50 * evaluator.box.room(x))
    found = {"rough": scale * space.random(1), "smooth": np.minimum(scale, 1.0)}
    if (parts := blocks_of(jacobian)) is None:
        return found
    is_state = parts.split.join(np.ones(parts.state.shape[1]), np.zeros(parts.control.shape[1]))
    blocks = {"state": is_state, "control": 1 - is_state}
    return {f"{kind} {block}": mask * vector for block, mask in blocks.items() for kind, vector in found.items()}


def _trials(x: Vector, lines: dict[str, Vector], function: Map, derivative: Map, space: Space | None) -> Trials:
    """`space` is that of the function's values; None for a scalar."""
    pair = space.pair if space else lambda a, b: float(a[0] * b[0])

    def trial(line: Vector) -> tuple[Slope, Vector]:
        return Slope.measure(lambda width: function(x + width * line), pair), derivative(line)

    return {name: trial(line) for name, line in lines.items()}


def _verdict(
    callback: str, test: str, trials: Trials, slip: Callable[[float | None], str | None], noise: float = 0.0
) -> Check:
    failed = {
        name: slope.error(claimed) for name, (slope, claimed) in trials.items() if not slope.admits(claimed, noise)
    }
    if not failed:
        return Check(callback, test, True, f"the remainder is of higher order along {len(trials)} directions")
    factor = common_factor(list(trials.values()))
    blocks = {name.split()[-1] for name in failed} & {"state", "control"}
    if not (guess := slip(factor)):
        guess = "a term is missing or wrong" + (f" in the derivative by the {blocks.pop()}" if len(blocks) == 1 else "")
        if factor is not None:
            guess = "its sign is wrong" if abs(factor + 1) < 1e-2 else f"it is {factor:.4g} times the true value"
    return Check(
        callback, test, False, f"the remainder is of first order, with error {max(failed.values()):.1e}; {guess}"
    )


def check_gradient(x: Vector, evaluator: Evaluator, lines: dict[str, Vector]) -> Check:
    space, gradient = evaluator.space, evaluator.gradient(x)
    trials = _trials(
        x, lines, lambda z: np.array([evaluator.objective(z)]), lambda d: np.array([space.pair(gradient, d)]), None
    )

    def slip(_: float | None) -> str | None:
        lowered = space.lower(gradient)
        if all(trials[name][0].admits(np.array([space.pair(lowered, line)])) for name, line in lines.items()):
            return "it is a Riesz representative: return plain partial derivatives, which are the metric times it"
        return None

    name = "gradient" if evaluator.functions.residuals is None else "residual_jacobian"
    return _verdict(name, "Taylor test", trials, slip)


def check_jacobian(x: Vector, evaluator: Evaluator, jacobian: Operator, lines: dict[str, Vector]) -> Check:
    trials = _trials(x, lines, evaluator.constraints, jacobian.apply, evaluator.multiplier_space)

    def slip(factor: float | None) -> str | None:
        wrong = [name for name, (slope, claimed) in trials.items() if not slope.admits(claimed)]
        square = jacobian.state if isinstance(jacobian, BlockOperator) else jacobian
        if evaluator.space.team.all(square.shape[0] == square.shape[1]) and not any(
            "control" in name for name in wrong
        ):
            rows = square.shape[0]
            if all(trials[name][0].admits(square.adjoint(lines[name][:rows].copy())) for name in wrong):
                return "it is transposed"
        for block in ("state", "control") if factor is None else ():
            own = common_factor([trial for name, trial in trials.items() if block in name])
            if own is not None and abs(own + 1) < 1e-2:
                return f"the {block} block has the wrong sign"
        return None

    return _verdict("jacobian", "Taylor test", trials, slip)


def mismatch(apply: Map, adjoint: Map, columns: Space, rows: Space) -> float:
    """How far w·(A v) is from v·(Aᵀw) for random v and w, relative to their usual size."""
    v, w = columns.random(2), rows.random(3)
    image, back = apply(v), adjoint(w)
    size = rows.plain_norm(image) + columns.plain_norm(back)
    return abs(rows.pair(image, w) - columns.pair(back, v)) / size if size else 0.0


def pairing_check(callback: str, test: str, error: float, slip: str, limit: float = _MISMATCH) -> Check:
    return Check(callback, test, error <= limit, f"mismatch {error:.1e}" + ("" if error <= limit else f"; {slip}"))


def check_adjoints(jacobian: Operator, rows: Space) -> list[Check]:
    blocks = {name and f" of the {name}": block for name, block in named_blocks(jacobian).items()}
    return [
        pairing_check(
            "jacobian",
            f"adjoint test{name}",
            mismatch(block.apply, block.adjoint, rows.plain(block.shape[1]), rows.plain(block.shape[0])),
            "rmatvec is not the transpose of matvec, which it must be without any mass matrix",
        )
        for name, block in blocks.items()
    ]


def check_residual_products(x: Vector, evaluator: Evaluator) -> list[Check]:
    """The gradient has tested `rmatvec`, so this tests `matvec`, if there is one."""
    assert evaluator.functions.residuals is not None
    try:
        error = evaluator.functions.residuals.adjoint_mismatch(x)
    except NoMatvec:
        return []
    slip = "rmatvec is not the conjugate transpose of matvec"
    return [pairing_check("residual_jacobian", "adjoint test", error, slip, 1e-5)]


def check_hessian(x: Vector, multipliers: Vector, evaluator: Evaluator, lines: dict[str, Vector]) -> list[Check]:
    """The objective's part and the constraints' part are tested apart, as either may dwarf the other."""
    space = evaluator.space

    def products(weights: Vector) -> tuple[Operator, dict[str, Vector]]:
        hessian = evaluator.hessian(x, weights)
        return hessian, {name: hessian.apply(line) for name, line in lines.items()}

    def constraint_slip(factor: float | None) -> str | None:
        if factor is not None and abs(factor + 1) < 1e-2:
            return "the multiplier's sign is wrong: the Lagrangian is f - lam @ c, not f + lam @ c"
        return "the constraints' curvature is missing" if factor is not None and abs(factor) < 1e-6 else None

    _, of_f = products(0 * multipliers)
    hessian, of_both = products(multipliers)
    error = mismatch(hessian.apply, hessian.apply, space, space)
    checks = [pairing_check("hessian", "symmetry test", error, "it is not symmetric: is one triangle missing?")]
    trials = _trials(x, lines, evaluator.gradient, lambda line: line, space)
    trials = {name: (slope, of_f[name]) for name, (slope, _) in trials.items()}
    checks.append(_verdict("hessian", "Taylor test of the objective's part", trials, lambda _: None))
    if evaluator.multiplier_space.dimension:
        trials = _trials(x, lines, lambda z: -evaluator.jacobian(z).adjoint(multipliers), lambda line: line, space)
        trials = {name: (slope, of_both[name] - of_f[name]) for name, (slope, _) in trials.items()}
        noise = 100 * EPS * math.hypot(*map(space.plain_norm, of_f.values()))
        checks.append(_verdict("hessian", "Taylor test of the constraints' part", trials, constraint_slip, noise))
    return checks
