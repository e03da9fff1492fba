"""GMRES on the KKT matrix of an elliptic problem, with multigrid as its preconditioner. Nothing large is factorised."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..._caching import cached_property
from ..blocks.block import Given
from ..krylov import conjugate_gradients, gmres
from ..multigrid.cycle import Multigrid
from ..multigrid.pairs import Transfers, kept_nodes
from ..operators.base import (
    BlockOperator,
    BorderedOperator,
    Operator,
    StoredOperator,
    blocks_of,
    largest_in_rows,
    same_pattern,
)
from ..operators.traits import (
    DistributedMatrix,
    PairTransfers,
    absolute_sums,
    dominance_lacking,
    is_diagonal_everywhere,
    is_mass_like,
)
from ..space import Map, Space, Vector, axpby
from ..team import SET_UP, SOLVES, Indefinite, SolveFailure, Team, Work, timed
from .system import GROWTH, Curvatures, KKTSystem, ShiftSearch, SideRowElimination, kkt_product

# A control that acts on more rows than this would fill the preconditioner, and is left to GMRES.
WIDEST_CONTROL = 130
# Bᵀ passes for H P if they agree within this share on a rough vector.
_MISMATCH = 1e-2
# The least eigenvalue of a mass matrix over its diagonal, for linear triangles and tetrahedra (Wathen, 1987).
_LEAST = 0.4
_CHEBYSHEV_STEPS = 3

# The relative residual of a rough solve.
_ROUGH = 1e-2
# That of any other is at most this ...
_LOOSEST = 1e-3
# ... and at least this.
_TIGHTEST = 1e-9
# Multigrid has broken down if this many steps ...
_MOST_STEPS = 40
# ... leave the residual this many times its target.
_MISSED = 30.0
# A nearly singular matrix gives long and useless steps. It shows by needing more than this many steps for a rough solve
# ...
_DOUBTFUL_STEPS = 8
# ... or by a curvature below this share of that which the shift alone gives.
_LEAST_CURVATURE = 0.5
# A solve that fails, or shows negative curvature, is tried with at most this many larger shifts.
_MOST_RAISES = 8
# A direction of negative curvature may be missed if a random vector has only this share of its usual part along it.
_OVERLOOKED = 1e-3


def _response(hessian: StoredOperator, control: StoredOperator, rows: Space) -> StoredOperator | None:
    """The P with H P = Bᵀ and one entry in each column, if there is one, as when both are the same mass matrix."""
    own = control.own
    acted = np.flatnonzero(np.diff(own.indptr))
    columns = largest_in_rows(own[acted]) if acted.size else acted
    ratios = own[acted, columns] / hessian.diagonal()[columns] if acted.size else np.zeros(0)
    response = control.from_own(scipy.sparse.csr_array((ratios, (columns, acted)), shape=own.shape[::-1]))
    probe = rows.signs.astype(np.float64)
    image = control.adjoint(probe)
    is_met = rows.plain_norm(hessian.apply(response.apply(probe)) - image) <= _MISMATCH * rows.plain_norm(image)
    return response if is_met else None


class ControlElimination:
    """From H u + Bᵀλ = r, it has u = H⁻¹r − P λ. That leaves the `dual_block` −B P, and takes Pᵀr off the constraints.

    P is H⁻¹Bᵀ where that is sparse. Otherwise H's diagonal stands in for H.
    """

    def __init__(self, hessian: StoredOperator, control: StoredOperator, rows: Space) -> None:
        self._inverse, control = 1 / hessian.diagonal(), control.uncounted()
        response = None if is_diagonal_everywhere(hessian, rows) else _response(hessian, control, rows)
        self._hessian = None if response is None else hessian
        if response is None:
            response = control.transposed().scaled(self._inverse, 1.0)
        else:
            self._largest = -rows.least(-absolute_sums(hessian) * self._inverse)
        self._response, is_narrow = response, np.diff(response.own.indptr) <= WIDEST_CONTROL
        self.dual_block = control.times(response.scaled(-1.0 * is_narrow, 1.0))

    def pushed(self, dual: Vector) -> Vector:
        return self._response.adjoint(dual)

    def recovered(self, dual: Vector, multipliers: Vector) -> Vector:
        return self._solved(dual) - self._response.apply(multipliers)

    def _solved(self, dual: Vector) -> Vector:
        """Richardson's iteration, with the roots of a Chebyshev polynomial."""
        if self._hessian is None:
            return self._inverse * dual
        angles = np.pi * (np.arange(_CHEBYSHEV_STEPS) + 0.5) / _CHEBYSHEV_STEPS
        first, *others = (self._largest + _LEAST + (self._largest - _LEAST) * np.cos(angles)) / 2
        x = self._inverse * dual / first
        for root in others:
            x += self._inverse * (dual - self._hessian.apply(x)) / root
        return x


class _Convexified(NamedTuple):
    hessian: StoredOperator  # G
    raised: Vector | None
    cycle: Map
    is_doubtful: bool  # Whether its diagonal still has negative entries.


class KKTMultigrid(KKTSystem):
    """It takes the first of `attempts`, and the next if a solve belies that one (Chiang and Zavala, 2016)."""

    exact = False

    def __init__(
        self,
        attempts: Iterator[_Convexified],
        jacobian: Operator,
        weights: tuple[Vector, Vector],
        is_convex: bool,
        work: Work,
    ) -> None:
        """`weights` turn the norms of the two residuals into Euclidean ones."""
        self._attempts, self._jacobian, self._weights = attempts, jacobian, weights
        self.is_convex, self._work, self._size = is_convex, work, jacobian.shape[1]
        self._equations = jacobian.rows.state if isinstance(jacobian, BorderedOperator) else slice(None)
        self._convex: _Convexified | None = None
        self.raised, self._space = None, Space(0, work.team)

    @cached_property
    def _state_weights(self) -> Vector:
        """For the size of K y where y is smooth, which is some ten thousand times below that of its terms."""
        blocks = blocks_of(self._jacobian)
        assert blocks is not None and blocks.state.stored is not None
        return 1e-4 * self._weights[1][self._equations] * blocks.state.stored.diagonal()

    def _scales(self, hessian: Operator, rhs: Vector, step: Vector, rtol: float | None) -> Vector:
        """The inverse of the residual that is allowed, which in each block is a share of the terms that cancel.

        The stopping test takes both blocks alike, so `rtol` also holds the constraints to the size of the rest.
        """
        (columns, rows), n = self._weights, self._size
        vectors = [columns * rhs[:n], columns * hessian.apply(step), rows * rhs[n:]]
        if blocks := blocks_of(self._jacobian):
            vectors.append(rows[self._equations] * blocks.control.apply(step[blocks.split.control]))
            vectors.append(self._state_weights * step[blocks.split.state])
        norms = np.sqrt(self._space.pairs(*((each, each) for each in vectors)))
        dual, violation, terms = norms[:2].sum(), norms[2], norms[2:].sum()
        share = _ROUGH if rtol is None else min(max(rtol, _TIGHTEST), _LOOSEST)
        primal = share * terms if rtol is None else min(_LOOSEST * terms, share * max(violation, dual))
        return np.concatenate([columns / (share * dual or 1.0), rows / (max(primal, _TIGHTEST * terms) or 1.0)])

    def _iterate(self, convex: _Convexified, rhs: Vector, rtol: float | None, guess: Vector | None) -> Vector | None:
        solution, space = convex.cycle(rhs) if guess is None else guess, self._space
        apply = kkt_product(convex.hessian, self._jacobian)
        scales = self._scales(convex.hessian, rhs, solution[: self._size], rtol)
        residual = apply(solution)
        axpby(1.0, rhs, -1.0, residual)
        residual *= scales
        if (size := space.plain_norm(residual)) <= 1:
            return solution

        def product(vector: Vector) -> Vector:
            image = apply(vector)
            image *= scales
            return image

        most, missed = (_DOUBTFUL_STEPS, 2.0) if convex.is_doubtful and rtol is None else (_MOST_STEPS, _MISSED)
        found = gmres(product, lambda r: convex.cycle(r / scales), residual, 1 / size, most, space, self._work)
        return solution + found.x if found.reduction * size <= max(missed, 1e-6 * size) else None

    def _is_curved(self, convex: _Convexified, step: Vector) -> bool:
        pair = self._space.pair
        least = pair(convex.raised * step, step) if convex.is_doubtful and convex.raised is not None else 0.0
        return pair(convex.hessian.apply(step), step) >= _LEAST_CURVATURE * least

    @timed(SOLVES)
    def solve(self, rhs: Vector, rtol: float | None, guess: Vector | None = None) -> Vector:
        if self._space.team.all(not rhs.any()):
            return np.zeros(rhs.size)
        for _ in range(1 if self.is_convex else 1 + _MOST_RAISES):
            if (convex := self._convex or next(self._attempts, None)) is None:
                break
            self._convex, self.raised = convex, convex.raised
            solution = self._iterate(convex, rhs, rtol, guess)
            if solution is not None and (self.is_convex or self._is_curved(convex, solution[: self._size])):
                return solution
            self._convex = guess = None
        raise SolveFailure("multigrid has broken down")


def is_definite_mass(hessian: StoredOperator, least: Vector, space: Space, work: Work) -> bool:
    """A consistent mass matrix need not be diagonally dominant.

    Conjugate gradients that meet no negative curvature cannot reduce a random vector's part along any.
    """
    diagonal = hessian.diagonal() + least
    if not (space.everywhere(diagonal > 0) and is_mass_like(hessian, space)):
        return False
    scale = diagonal**-0.5

    def product(vector: Vector) -> Vector:
        return scale * (hessian.apply(scale * vector) + least * scale * vector)

    rtol = _OVERLOOKED / np.sqrt(space.dimension)
    found = conjugate_gradients(product, np.copy, space.random(0), rtol, _MOST_STEPS, space, work.aside(work.team))
    return found.reduction <= rtol and not found.indefinite


class KKTMultigridSolver:
    """Keeps the interpolation of the first state block that it meets."""

    def __init__(self, rows: Space, work: Work) -> None:
        self._rows, self._work, self._search = 1 / np.sqrt(rows.diagonal()), work, ShiftSearch()
        self._transfers: PairTransfers | None = None
        self._coarsened: StoredOperator | None = None  # The block that they were made from.
        self._is_doubted = False  # Whether they are an earlier problem's, and still to be tested.

    def turn_to_another_problem(self, rows: Space) -> None:
        self._rows, self._is_doubted = 1 / np.sqrt(rows.diagonal()), True

    def system(self, hessian: StoredOperator, jacobian: Operator, scales: Curvatures) -> KKTSystem:
        """`jacobian` has assembled blocks, or no rows. Nothing is set up before the first solve."""
        hessian, team = hessian.uncounted(), self._work.team
        diagonal, least, space = hessian.diagonal(), scales.least * scales.metric, Space(jacobian.shape[1], team)
        lack = dominance_lacking(hessian, space)
        is_convex = space.everywhere(lack <= least)
        if not is_convex and is_definite_mass(hessian, least, space, self._work):
            is_convex, lack = True, np.zeros(lack.size)
        states = np.zeros(diagonal.size, bool)
        if blocks := blocks_of(jacobian):
            states[blocks.split.state] = True
        own = abs(diagonal if scales.barrier is None else diagonal - scales.barrier)
        total, count = team.sums(np.array([own[states].sum(), np.count_nonzero(states)]))
        typical = float(total / count) if count else 0.0

        def attempts() -> Iterator[_Convexified]:
            """The coarsest level's inertia is no proof, so a saddle is judged in the norm of a dominant diagonal."""
            base = lack if is_convex or scales.is_final else np.zeros(lack.size)
            negative = np.maximum(-diagonal - base, 0.0)
            deepest = -space.least(-negative / scales.metric)
            for shift in self._search.shifts(scales):
                self._work.check_time()
                # The shift goes to the negative entries alone, and to all only when that has been tried in full.
                everywhere = max(shift - GROWTH * deepest, 0.0)
                raised = base + np.minimum(shift * scales.metric, negative) + everywhere * scales.metric
                # The cycle divides by a control's entry, which must therefore be positive.
                raised += np.where(states, 0.0, np.maximum(1e-3 * least - diagonal - raised, 0.0))
                convex = hessian if team.all(not raised.any()) else hessian.shifted(raised)
                if cycle := self._cycle(convex, jacobian, typical):
                    yield _Convexified(convex, raised if convex is not hessian else None, cycle, shift < deepest)
                elif is_convex:
                    return

        return KKTMultigrid(attempts(), jacobian, (1 / np.sqrt(scales.metric), self._rows), is_convex, self._work)

    @timed(SET_UP)
    def _cycle(self, hessian: StoredOperator, blocks: Operator, typical: float) -> Map | None:
        """The preconditioner, unless it shows that the problem is not convex."""
        if isinstance(blocks, BorderedOperator):
            inner = self._cycle(hessian, blocks.blocks, typical)
            return None if inner is None else SideRowElimination(inner, blocks, self._work.team).apply
        if not isinstance(blocks, BlockOperator):
            return self._unconstrained_cycle(hessian)
        state, control, counts = blocks.state.stored, blocks.control.stored, self._work.counts
        assert state is not None and control is not None
        if isinstance(state, DistributedMatrix):
            control = state.adopted(control)
        elif isinstance(control.matrix, np.ndarray):
            control = control.from_own(scipy.sparse.csr_array(control.matrix))
        split, (m, n), rows = blocks.split, blocks.shape, Space(blocks.shape[0], self._work.team)
        controls = ControlElimination(hessian.part(split.control, split.control), control, rows)
        own = hessian.part(split.state, split.state)
        counts.multigrid_setups += 1
        kept = kept_nodes(own.diagonal(), state, typical, rows)
        if (cycle := self._transfers_of(state).cycle(own, state, controls.dual_block, kept)) is None:
            return None

        def apply(rhs: Vector) -> Vector:
            counts.v_cycles += 1
            out, dual = np.empty(n + m), rhs[:n][split.control]
            pair = cycle(np.concatenate([rhs[:n][split.state], rhs[n:] - controls.pushed(dual)]))
            out[:n][split.state], out[n:] = pair[:m], pair[m:]
            out[:n][split.control] = controls.recovered(dual, out[n:])
            return out

        return apply

    def _transfers_of(self, state: StoredOperator) -> PairTransfers:
        old = self._coarsened
        if self._transfers is None or old is None or (self._is_doubted and not _resembles(state, old, self._work.team)):
            work = self._work
            self._transfers = state.transfers() if isinstance(state, DistributedMatrix) else Transfers(state.own, work)
            self._coarsened = state
        self._is_doubted = False
        return self._transfers

    def _unconstrained_cycle(self, hessian: StoredOperator) -> Map | None:
        if not isinstance(hessian, DistributedMatrix):
            try:
                return Multigrid(hessian.own, self._work).apply
            except Indefinite:
                return None
        counts = self._work.counts
        counts.multigrid_setups += 1
        cycle = hessian.multigrid("classical" if hessian.offers("classical") else "aggregation", None)
        return Given(cycle, tally=counts.tally("v_cycles")).apply


def _resembles(new: StoredOperator, old: StoredOperator, team: Team) -> bool:
    """Whether each entry is within a factor of two of the old one."""
    a, b = new.own, old.own
    return team.all(same_pattern(a, b) and np.all(abs(a.data - 1.25 * b.data) <= 0.75 * abs(b.data)))
