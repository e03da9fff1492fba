"""Tests of the metrics and the preconditioners."""

from ..._linalg.blocks.gram_space import GramSpace
from ..._linalg.krylov.square import gmres
from ..._linalg.operators.base import BlockOperator, Operator
from ..._linalg.spaces.space import Space
from ..._linalg.spaces.vectors import Map
from ..._linalg.spaces.work import Work
from .derivatives import mismatch, pairing_check
from .report import Check

# A preconditioned solve must reach this relative residual ...
_RTOL = 1e-5
# ... within this many iterations.
_LIMIT = 300


def check_metric(name: str, space: Space) -> Check:
    """Making the space has already tested that it is positive, and that a matrix is symmetric."""
    error = mismatch(space.lower, space.lower, space, space) if isinstance(space, GramSpace) else 0.0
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
            error = mismatch(inverse.apply, inverse.adjoint, rows, rows)
            probe = 1 + rows.random(4)
            forward, backward = state.apply(inverse.apply(probe)), state.adjoint(inverse.adjoint(probe))
            worse = rows.plain_norm(backward - probe) > 10 * rows.plain_norm(forward - probe) + 1e-3 * rows.plain_norm(
                probe
            )
            checks.append(pairing_check("preconditioner", "adjoint test", error, slip, 1e-4 if worse else 2.0))
    return checks


def check_definite(name: str, inverse: Operator, space: Space) -> Check:
    check = pairing_check(
        name,
        "symmetry and positivity",
        mismatch(inverse.apply, inverse.apply, space, space),
        "it is not symmetric",
        1e-4,
    )
    if check.ok and any(space.pair(inverse.apply(v), v) <= 0 for v in (space.random(5), 1 + space.random(6))):
        return Check(name, check.test, False, "it is not positive definite: is its sign wrong?")
    return check
