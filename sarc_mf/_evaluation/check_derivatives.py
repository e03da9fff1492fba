"""`check_derivatives`: tests of derivatives, metrics, preconditioners and time steppers."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._api.problem import Problem
from .._api.stepper import WATCHED, Stepper
from .._api.transfer import Door
from .._data.convert import BadMetric, as_vector
from .._linalg.blocks.gram_space import GramSpace
from .._linalg.device import HOST
from .._linalg.krylov import gmres
from .._linalg.operators.base import BlockOperator, Operator, blocks_of, named_blocks
from .._linalg.operators.traits import adjoint_mismatch
from .._linalg.space import EPS, Map, Space, Vector
from .._linalg.team import NonFinite, Work, team_of
from .consistency import rough_weights
from .evaluator import Evaluator
from .functions import Functions
from .reduced import count_states, solved_state
from .residuals import NoMatvec
from .taylor import GROSS, Claim, Line, inwards, refuted_along

# A relative error below this is not held against a derivative.
_NEGLIGIBLE = 1e-6
# A preconditioned solve must reach this relative residual ...
_RTOL = 1e-5
# ... within this many iterations.
_LIMIT = 300

# The width of a central difference is the precision to this power.
_WIDTH_ROOT = 1 / 3
# A mismatch counts from the precision to this power ...
_MISMATCH_ROOT = 0.4
# ... plus this multiple of what halving the width changes.
_UNCERTAINTY = 20.0


@dataclass(frozen=True)
class Check:
    """One test. `ok` is None if it was skipped. `finding` gives the measurement, and the likely slip."""

    callback: str
    test: str
    ok: bool | None
    finding: str


@dataclass(frozen=True, repr=False)
class Report:
    """Print it to read it."""

    checks: tuple[Check, ...]

    @property
    def ok(self) -> bool:
        return all(check.ok is not False for check in self.checks)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        words = {True: "ok", False: "FAILED", None: "skipped"}
        lines = [f"{words[check.ok]:8}{check.callback}, {check.test}: {check.finding}" for check in self.checks]
        faulty = dict.fromkeys(check.callback for check in self.checks if check.ok is False)
        return "\n".join([*lines, f"Look at: {', '.join(faulty)}." if faulty else "All checks passed."])


class Trial(NamedTuple):
    """The slope of a seeded combination of a function's entries, along one direction."""

    line: Vector
    weights: Vector
    claimed: float
    true: float  # The claimed one, unless the Taylor test has refuted that.
    noise: float

    def admits(self, slope: float) -> bool:
        return abs(slope - self.true) <= GROSS * max(abs(self.true), abs(self.claimed)) + self.noise


Trials = dict[str, Trial]  # By direction.


def common_factor(trials: Iterable[Trial]) -> float | None:
    """The one factor that explains every direction in which the derivative is not zero."""
    telling = [trial for trial in trials if not (trial.admits(0.0) and trial.admits(trial.claimed))]
    if not telling or any(trial.admits(0.0) for trial in telling):
        return None
    factors = [trial.claimed / trial.true for trial in telling]
    return factors[0] if max(factors) - min(factors) <= GROSS * abs(factors[0]) + _NEGLIGIBLE else None


# A relative mismatch of two pairings that should be equal, above which it is not rounding.
_MISMATCH = 1e-8


def directions(x: Vector, evaluator: Evaluator, jacobian: Operator) -> dict[str, Vector]:
    """A rough direction, and a smooth one that a differential operator cannot drown, for each block."""
    space, scale = evaluator.space, np.maximum(abs(x), 1.0)
    turned = inwards(evaluator, x, scale)
    found = {"rough": turned(scale * rough_weights(space, 1)), "smooth": turned(np.ones(x.size))}
    if (parts := blocks_of(jacobian)) is None:
        return found
    is_state = parts.split.join(np.ones(parts.state.shape[1]), np.zeros(parts.control.shape[1]))
    blocks = {"state": is_state, "control": 1 - is_state}
    return {f"{kind} {block}": mask * vector for block, mask in blocks.items() for kind, vector in found.items()}


def _trials(
    evaluator: Evaluator,
    x: Vector,
    lines: dict[str, Vector],
    function: Map,
    derivative_at: Callable[[Vector], Map],
    rough: Vector,
    noise: float = 0.0,
) -> Trials:
    """Taylor tests of weighted sums of `function`. Along a smooth line the weights are positive, so errors add up."""
    space, value, derivative = evaluator.space, function(x), derivative_at(x)

    def trial(line: Vector, weights: Vector) -> Trial:
        function(x + _NEGLIGIBLE * line)  # It raises where there is no value, and so nothing could refute the claim.
        terms = weights * derivative(line)
        claim = Claim(
            "",
            lambda near: space.team.sum(float(np.sum(weights * (near - value)))),
            lambda _: terms,
            lambda near: lambda _: weights * derivative_at(near)(line),
            EPS * space.team.sum(float(np.sum(abs(weights * value)))),
            noise,
            _NEGLIGIBLE,
        )
        claimed = space.team.sum(float(terms.sum()))
        refuted = refuted_along(Line(evaluator, function, x, line), [claim])
        return Trial(line, weights, claimed, claimed if refuted is None else refuted.measured, noise)

    return {name: trial(line, abs(rough) if "smooth" in name else rough) for name, line in lines.items()}


def _verdict(callback: str, test: str, trials: Trials, slip: Callable[[float | None], str | None]) -> Check:
    failed = {name: trial for name, trial in trials.items() if trial.claimed != trial.true}
    if not failed:
        return Check(callback, test, True, f"differences do not refute it along {len(trials)} directions")
    factor = common_factor(trials.values())
    blocks = {name.split()[-1] for name in failed} & {"state", "control"}
    if not (guess := slip(factor)):
        guess = "a term is missing or wrong" + (f" in the derivative by the {blocks.pop()}" if len(blocks) == 1 else "")
        if factor is not None:
            guess = "its sign is wrong" if abs(factor + 1) < 1e-2 else f"it is {factor:.4g} times the true value"
    error = max(abs(each.claimed - each.true) / max(abs(each.claimed), abs(each.true)) for each in failed.values())
    return Check(callback, test, False, f"differences disagree with it by {error:.1e}; {guess}")


def check_gradient(x: Vector, evaluator: Evaluator, lines: dict[str, Vector]) -> Check:
    space, share = evaluator.space, np.full(1, 1 / evaluator.space.team.ranks)  # Each rank holds all of f.

    def derivative_at(z: Vector) -> Map:
        gradient = evaluator.gradient(z)
        return lambda line: np.array([space.pair(gradient, line)])

    trials = _trials(evaluator, x, lines, lambda z: np.array([evaluator.objective(z)]), derivative_at, share)

    def slip(_: float | None) -> str | None:
        lowered = space.lower(evaluator.gradient(x))
        if all(trial.admits(space.pair(lowered, trial.line)) for trial in trials.values()):
            return "it is a Riesz representative: return plain partial derivatives, which are the metric times it"
        return None

    name = "gradient" if evaluator.functions.residuals is None else "residual_jacobian"
    return _verdict(name, "Taylor test", trials, slip)


def check_jacobian(x: Vector, evaluator: Evaluator, jacobian: Operator, lines: dict[str, Vector]) -> Check:
    rows = evaluator.multiplier_space
    weights = rough_weights(rows, 2)
    trials = _trials(evaluator, x, lines, evaluator.constraints, lambda z: evaluator.jacobian(z).apply, weights)

    def slip(factor: float | None) -> str | None:
        wrong = [name for name, trial in trials.items() if trial.claimed != trial.true]
        square = jacobian.state if isinstance(jacobian, BlockOperator) else jacobian
        is_square = evaluator.space.team.all(square.shape[0] == square.shape[1])
        if is_square and not any("control" in name for name in wrong):
            images = {name: square.adjoint(lines[name][: square.shape[0]].copy()) for name in wrong}
            if all(trials[name].admits(rows.pair(image, trials[name].weights)) for name, image in images.items()):
                return "it is transposed"
        for block in ("state", "control") if factor is None else ():
            own = common_factor(trial for name, trial in trials.items() if block in name)
            if own is not None and abs(own + 1) < 1e-2:
                return f"the {block} block has the wrong sign"
        return None

    return _verdict("jacobian", "Taylor test", trials, slip)


def pairing_check(callback: str, test: str, error: float, slip: str, limit: float = _MISMATCH) -> Check:
    return Check(callback, test, error <= limit, f"mismatch {error:.1e}" + ("" if error <= limit else f"; {slip}"))


def check_adjoints(jacobian: Operator, rows: Space) -> list[Check]:
    blocks = {name and f" of the {name}": block for name, block in named_blocks(jacobian).items()}
    return [
        pairing_check(
            "jacobian",
            f"adjoint test{name}",
            adjoint_mismatch(block.apply, block.adjoint, rows.plain(block.shape[1]), rows.plain(block.shape[0])),
            "rmatvec is not the transpose of matvec, which it must be without any mass matrix",
        )
        for name, block in blocks.items()
    ]


def check_residual_products(x: Vector, evaluator: Evaluator) -> list[Check]:
    """The gradient has tested `rmatvec`, so this tests `matvec`, if there is one."""
    assert evaluator.functions.residuals is not None
    try:
        error = evaluator.functions.residuals.tangent_error(x)
    except NoMatvec:
        return []
    slip = "rmatvec is not the conjugate transpose of matvec"
    return [pairing_check("residual_jacobian", "adjoint test", error, slip, 1e-5)]


def check_hessian(x: Vector, multipliers: Vector, evaluator: Evaluator, lines: dict[str, Vector]) -> list[Check]:
    """The objective's part and the constraints' part are tested apart, as either may dwarf the other."""
    space, weights = evaluator.space, rough_weights(evaluator.space, 2)

    def of_f(z: Vector) -> Map:
        return evaluator.hessian(z, 0 * multipliers).apply

    def pull(z: Vector) -> Vector:
        return evaluator.jacobian(z).adjoint(multipliers)

    def of_c(z: Vector) -> Map:
        return lambda line: of_f(z)(line) - evaluator.hessian(z, multipliers).apply(line)

    def constraint_slip(factor: float | None) -> str | None:
        if factor is not None and abs(factor + 1) < 1e-2:
            return "the multiplier's sign is wrong: the Lagrangian is f - lam @ c, not f + lam @ c"
        return "the constraints' curvature is missing" if factor is not None and abs(factor) < 1e-6 else None

    hessian = evaluator.hessian(x, multipliers)
    error = adjoint_mismatch(hessian.apply, hessian.apply, space, space)
    checks = [pairing_check("hessian", "symmetry test", error, "it is not symmetric: is one triangle missing?")]
    trials = _trials(evaluator, x, lines, evaluator.gradient, of_f, weights)
    checks.append(_verdict("hessian", "Taylor test of the objective's part", trials, lambda _: None))
    if evaluator.multiplier_space.dimension:
        noise = 100 * EPS * math.hypot(*(space.plain_norm(of_f(x)(line)) for line in lines.values()))
        trials = _trials(evaluator, x, lines, pull, of_c, weights, noise)
        checks.append(_verdict("hessian", "Taylor test of the constraints' part", trials, constraint_slip))
    return checks


def check_metric(name: str, space: Space) -> Check:
    """Making the space has already tested that it is positive, and that a matrix is symmetric."""
    error = adjoint_mismatch(space.lower, space.lower, space, space) if isinstance(space, GramSpace) else 0.0
    return pairing_check(name, "symmetry and positivity", error, "it is not symmetric")


def _convergence(test: str, block: Map, inverse: Map, rows: Space, slip: str) -> Check:
    """The preconditioner must make a solve converge, and sooner than it would alone."""
    rhs = 1 + rows.random(4)
    helped = gmres(block, inverse, rhs, _RTOL, _LIMIT, rows, Work())
    alone = gmres(block, lambda r: r.copy(), rhs, _RTOL, helped.iterations // 2, rows, Work())
    converged = helped.reduction <= _RTOL
    ok = converged and (helped.iterations <= 10 or alone.reduction > _RTOL)
    outcome = f"{helped.iterations} iterations" if converged else f"no convergence in {helped.iterations} iterations"
    return Check("preconditioner", test, ok, outcome if ok else f"{outcome}, which is no help; {slip}")


def check_state_preconditioner(jacobian: BlockOperator, rows: Space) -> list[Check]:
    state, inverse = jacobian.state, jacobian.preconditioner
    assert inverse is not None
    slip = "it must approximate the inverse of the state block, not the block itself"
    checks = [_convergence("state solve", state.apply, inverse.apply, rows, slip)]
    if not state.is_symmetric(rows):
        slip = "its rmatvec must approximate the inverse of the state block's transpose"
        checks.append(_convergence("adjoint solve", state.adjoint, inverse.adjoint, rows, slip))
        if checks[0].ok and checks[1].ok:
            error = adjoint_mismatch(inverse.apply, inverse.adjoint, rows, rows)
            probe = 1 + rows.random(4)
            forward, backward = state.apply(inverse.apply(probe)), state.adjoint(inverse.adjoint(probe))
            left, left_transposed, size = rows.plain_norms(forward - probe, backward - probe, probe)
            worse = left_transposed > 10 * left + 1e-3 * size
            checks.append(pairing_check("preconditioner", "adjoint test", error, slip, 1e-4 if worse else 2.0))
    return checks


def check_definite(name: str, inverse: Operator, space: Space) -> Check:
    error = adjoint_mismatch(inverse.apply, inverse.apply, space, space)
    check = pairing_check(name, "symmetry and positivity", error, "it is not symmetric", 1e-4)
    if check.ok and any(space.pair(inverse.apply(v), v) <= 0 for v in (space.random(5), 1 + space.random(6))):
        return Check(name, check.test, False, "it is not positive definite: is its sign wrong?")
    return check


def _mismatches(run: Stepper, y: np.ndarray, u: Vector, k: int, size: float) -> Iterator[tuple[str, str, float]]:
    """Each callback that is wrong at this step, the argument that it is differentiated by, and its relative error."""
    team, precision = run._team, float(np.finfo(y.dtype).eps)
    rng = np.random.default_rng([k, team.rank])

    def norm(array: np.ndarray) -> float:
        return math.sqrt(team.sum(float(np.vdot(array, array).real)))

    w, rough = (rng.standard_normal(y.shape).astype(y.dtype) for _ in range(2))
    by_state, by_control = run._adjoint(y, u, k, w.copy())
    sizes = np.where(u != 0, abs(u), -team.least(-abs(u).max(initial=0.0)) or 1.0)
    lines = {"y": (size * rough, 0 * u), "u": (0 * y, sizes * rng.standard_normal(u.size))}
    for name, (dy, du) in lines.items():
        width = precision**_WIDTH_ROOT
        moves = width * np.array([1, -1, 0.5, -0.5])
        ahead, behind, near_ahead, near_behind = (run._step(y + h * dy, u + h * du, k) for h in moves.tolist())
        slope = (near_ahead - near_behind) / width
        doubt = _UNCERTAINTY * (norm(slope - (ahead - behind) / (2 * width)) + precision * norm(ahead) / width)
        # A random pairing is about the norm of what it is paired with.
        mismatch = np.vdot(w, slope) - np.vdot(by_state, dy) - np.sum(np.conj(by_control) * du)
        errors = {"adjoint": abs(team.sum(float(mismatch.real)))}
        if run._has_tangent:
            errors["tangent"] = norm(run._tangent(y, u, k, dy.copy(), du) - slope)
        for callback, error in errors.items():
            if not error <= doubt + precision**_MISMATCH_ROOT * norm(slope):
                yield callback, name, float(error / max(norm(slope), error))


def check_steps(run: Stepper, u: Vector) -> Iterator[Check]:
    """It takes about a dozen sweeps."""
    trajectory = run._run(u)[0]
    largest = max(float(abs(y).max(initial=0.0)) for _, y in trajectory.forwards(to_the_end=False))
    size = -run._team.least(-largest) or 1.0
    faults: dict[str, list[tuple[int, str, float]]] = {"adjoint": [], **({"tangent": []} if run._has_tangent else {})}
    for k, y in trajectory.forwards(to_the_end=False):
        for callback, name, error in _mismatches(run, y, u, k, size):
            faults[callback].append((k, name, error))
    for callback, found in faults.items():
        finding = f"it agrees with differences of step at all {trajectory.steps} steps"
        if found:
            (k, name, error), count = found[0], len({each[0] for each in found})
            finding = f"at step k = {k} its derivative by {name} is wrong, with error {error:.1e}"
            finding += f"; so is one at {count - 1} later steps" * (count > 1)
        yield Check(callback, "test of each step", not found, finding)


def check_derivatives(problem: Problem | Stepper, x: Any, multipliers: Any = None) -> Report:
    """Test a problem's derivatives, metrics and preconditioners near `x`, from products alone.

    Derivatives are tested by differences, the adjoint identity and symmetry, to a relative error of 1e-6.
    Metrics are tested for symmetry and positivity, and a preconditioner for whether it speeds up solves.

    Parameters
    ----------
    problem : Problem or Stepper
        Any `Stepper` that a problem calls is tested too, step by step.
    x : array
        The tests are made at a seeded point within about 10% of it, inside the bounds, because terms often vanish
        at a start such as zero.
    multipliers : array, optional
        For the Hessian. By default they are seeded numbers.

    Returns
    -------
    report
        Print it to see which callback is at fault, and the likely slip. Its `ok` says whether all tests passed,
        and its `checks` lists them, each with `callback`, `test`, `ok` and `finding`.
    """
    if isinstance(problem, Stepper):
        with np.errstate(all="ignore"):
            return Report(tuple(check_steps(problem, as_vector(np.ravel(x), "x"))))
    if not isinstance(problem, Problem):
        raise TypeError(f"problem is of type {type(problem).__name__}; expected a sarc_mf.Problem")
    problem, team, checks = Door.of(problem, x).wrapped(problem, HOST), team_of(problem.comm), list[Check]()
    point = team.together(lambda: as_vector(x, "x"))
    steppers: dict[Stepper, Vector] = {}
    watching = WATCHED.set(steppers)
    try:
        evaluator = Evaluator(Functions(problem._as_solved_from(point), point.size, Work(team=team)))
        with np.errstate(all="ignore"):
            point = _nearby(evaluator, point)
            checks.extend(_checks(evaluator, point, multipliers))
            for stepper, control in steppers.items():
                checks.extend(check_steps(stepper, control))
    except BadMetric as error:
        checks.append(Check(error.name, "symmetry and positivity", False, str(error)))
    except NonFinite as error:
        checks.append(Check(error.function, "evaluation", False, "it gave NaN or infinity"))
    finally:
        WATCHED.reset(watching)
    return Report(tuple(checks))


def _nearby(evaluator: Evaluator, x: Vector) -> Vector:
    """As far from x, up to a tenth of its size, as the functions stay finite."""
    box, offset = evaluator.box, np.maximum(abs(x), 1) * (0.6 + 0.2 * evaluator.space.random(0))
    for share in (0.1, 1e-3, -1e-3, 0.0):
        point = x + share * offset
        if box is not None:
            margin = np.minimum(0.02 * np.maximum(abs(box.clip(point)), 1), (box.upper - box.lower) / 4)
            point = np.clip(point, box.lower + margin, box.upper - margin)
        try:
            evaluator.values(point)
            break
        except NonFinite:
            if not share:
                raise
    return point


def _check_state_solver(evaluator: Evaluator, x: Vector) -> Check:
    functions, rows = evaluator.functions, evaluator.multiplier_space
    m = count_states(functions, x)
    solved = np.concatenate([solved_state(functions, x[:m], x[m:]), x[m:]])
    before, after = (rows.plain_norm((functions.constraints(z) - functions.row_bounds.lower)[:m]) for z in (x, solved))
    is_solved = after <= 1e-3 * before
    finding = f"it leaves {after / (before or 1.0):.1e} of the residual"
    advice = "" if is_solved else "; its state must meet the constraints"
    return Check("solve_state", "residual", is_solved, finding + advice)


def _checks(evaluator: Evaluator, x: Vector, given: Any) -> Iterator[Check]:
    problem, space, rows = evaluator.problem, evaluator.space, evaluator.multiplier_space
    given = 1 + 0.3 * rows.random(7) if given is None else given
    multipliers = space.team.together(lambda: as_vector(given, "multipliers", rows.size))
    for name, each in (("metric", space), ("multiplier_metric", rows)):
        if getattr(problem, name) is not None:
            yield check_metric(name, each)
    jacobian = evaluator.jacobian(x)
    lines, first = directions(x, evaluator, jacobian), []
    if problem.gradient is not None:
        first.append(check_gradient(x, evaluator, lines))
    if problem.jacobian is not None:
        first += [check_jacobian(x, evaluator, jacobian, lines), *check_adjoints(jacobian, rows)]
    yield from first
    if evaluator.residual_form(x) == "products":
        yield from check_residual_products(x, evaluator)
    if problem.solve_state is not None:
        yield _check_state_solver(evaluator, x)
    if (blocks := blocks_of(jacobian)) and blocks.preconditioner is not None:
        yield from check_state_preconditioner(blocks, rows.plain(blocks.shape[0]))
    if inverse := evaluator.jacobian_preconditioner(x):
        yield check_definite("jacobian_preconditioner", inverse, rows)
    if inverse := evaluator.hessian_preconditioner(x, multipliers):
        yield check_definite("hessian_preconditioner", inverse, space.plain(inverse.shape[0]))
    if problem.hessian is not None and all(check.ok for check in first):
        yield from check_hessian(x, multipliers, evaluator, lines)
    elif problem.hessian is not None:
        yield Check("hessian", "Taylor test", None, "it rests on the first derivatives")
