"""One outer iteration: Algorithm 1, with restoration beside it."""

import math
from dataclasses import replace

from .._linalg.spaces.vectors import EPS, Vector
from .._linalg.spaces.work import NonFinite, SolveFailure
from .._model.differences import typical_length
from .._model.model import Model, Values
from .._model.options import Options
from . import watchdog
from .composite import Composer
from .default_rules import DefaultRules
from .diagnosis import difference_fault, slopes_disagree
from .excursion import newton_excursion
from .point import Lineariser
from .restoration import Restorer
from .rules import PaperRules, Rules, Verdict
from .state import Outcome, State
from .step import Step

# Restoration begins after this many normal steps in a row promise less than this share of the violation,
# and ends when it has left this share.
POOR_STEPS, POOR_GAIN, RESTORED = 3, 0.03, 0.5
# The iteration has stalled after this many steps that rounding hides and that lower no residual.
IDLE_STEPS = 8
# It is crawling after this many that have not cut the violation tenfold, and gives up if they gained less
# than this share.
CRAWL_STEPS, CRAWL_GAIN = 60, 1e-3


class Stuck(Exception):
    """No step can be taken from the current point."""


class Method:
    """Advances a state. It holds only what can be made again from the state."""

    def __init__(self, model: Model, options: Options, lineariser: Lineariser) -> None:
        self._model, self._options = model, options
        self.lineariser = lineariser
        self.rules: Rules = (PaperRules if options.rules == "paper" else DefaultRules)(model, options)
        self._composer: Composer | None = None
        self._restorer: Restorer | None = None

    def advance(self, state: State) -> Outcome:
        """Try one step, or raise `Stuck`."""
        if self._crawling(state):
            if outcome := self._leap(state):
                return outcome
            controls, violation = state.controls, state.point.values.violation
            if controls.crawl_violation >= violation > (1 - CRAWL_GAIN) * controls.crawl_violation:
                raise Stuck
            controls.crawl_steps, controls.crawl_violation = 0, violation
        while True:
            try:
                return self._restore(state) if state.controls.restoring_from else self._iterate(state)
            except SolveFailure:
                if not self.demote(state):
                    raise Stuck from None
            except Stuck:
                if self._recover(state):
                    continue
                if outcome := self._leap(state):
                    return outcome
                raise

    def _crawling(self, state: State) -> bool:
        """Whether restoration is under way, and a whole window of iterations has not cut the violation tenfold."""
        controls, violation = state.controls, state.point.values.violation
        controls.crawl_steps += 1
        if violation <= max(0.1 * controls.crawl_violation, self._options.tol):
            controls.crawl_steps, controls.crawl_violation = 0, violation
        return controls.crawl_steps > CRAWL_STEPS and bool(controls.restoring_from)

    def _leap(self, state: State) -> Outcome | None:
        """The last resorts of restoration. The Newton excursion is made once, and only where solves are cheap."""
        point, controls, start = state.point, state.controls, state.start
        if not controls.restoring_from:
            return None
        found = self._restorer.blind_step() if self._restorer else None
        if found is None and start is not None and point.projector.exact:
            state.start = None
            found = newton_excursion(start, point.values.violation, self._model, self._options.tol)
        if found is None or not self._move(state, found):
            return None
        controls.restoring_from = 0.0
        self._forget_scales(state)
        return Outcome(True, self._model.space.norm(found.x - point.values.x), math.nan)

    def _iterate(self, state: State) -> Outcome:
        point, controls, rules = state.point, state.controls, self.rules
        composer = self.composer(state)
        step = rules.step(composer, controls)  # (3) to (6)
        self._watch(state, composer, step)
        controls.penalty = rules.penalty(point, step, controls)  # (11), (12)
        trial = self._evaluate(state, step.vector)
        verdict = rules.judge(point, step, trial, controls) if trial else Verdict(None, False, -math.inf)  # (13)
        if verdict.accepted and not self._move(state, verdict.trial, step.aim):
            verdict = replace(verdict, trial=None, accepted=False)
        rules.adapt(point, step, verdict, controls)  # (15)
        self._count_idle(state, step, verdict)
        if not state.point.meets(self._options.tol) and watchdog.overdue(state, point, step, verdict):
            self._retreat(state)
            return Outcome(False, step.length, verdict.ratio, reverted=True)
        return Outcome(verdict.accepted, step.length, verdict.ratio)

    def _retreat(self, state: State) -> None:
        watchdog.retreat(state)
        state.point = self.lineariser.revisited(state.point)

    def composer(self, state: State) -> Composer:
        point, controls = state.point, state.controls
        if self._composer is None or self._composer.point is not point:
            controls.largest_optimality = max(controls.largest_optimality, point.optimality)
            controls.largest_violation = max(controls.largest_violation, point.values.violation)
            hessian = self.lineariser.hessian(point, self.rules.multiplier_bound(point))
            self._composer = Composer(point, hessian, controls, self._model, self._options)
        return self._composer

    def _evaluate(self, state: State, step: Vector) -> Values | None:
        x = state.point.values.x
        if self._model.space.plain_norm(step / (abs(x) + 1e-30 * state.controls.first_length)) <= EPS:
            raise Stuck
        try:
            return self._model.values(x + step)
        except NonFinite as error:
            state.controls.non_finite = str(error)
            return None

    def _move(self, state: State, values: Values | None, aim: Vector | None = None) -> bool:
        """Make an accepted trial the iterate, unless its derivatives are not finite."""
        assert values is not None
        old, controls = state.point, state.controls
        try:
            new = self.lineariser.successor(old, values, values.x - old.values.x if aim is None else aim)
            self.lineariser.estimate_multipliers(new)
            slope = old.gradient - old.jacobian.adjoint(new.multipliers)  # At the old x, for the new multipliers.
            self.lineariser.learn(old, new, slope)
            if not new.meets(self._options.tol) and not controls.restoring_from:
                self.lineariser.hessian(new, self.rules.multiplier_bound(new))
        except NonFinite as error:
            controls.non_finite = str(error)
            state.point = self.lineariser.revisited(old)
            return False
        disagree = slopes_disagree(old, new, slope, self._model)
        controls.doubts = controls.doubts if disagree is None else (controls.doubts + 1) * disagree
        if new.projector.name != old.projector.name and self.rules.safeguards:
            controls.sigma = controls.norm_ratio = 0.0  # They were measured in another norm.
        state.point, self._composer, self._restorer = new, None, None
        price = max(controls.penalty, 2 * self._model.multiplier_space.norm(new.multipliers))
        latest = self.lineariser.summary(new)
        if controls.restoring_from or latest.f - state.best.f <= price * (state.best.violation - latest.violation):
            state.best = latest
        return True

    def _watch(self, state: State, composer: Composer, step: Step) -> None:
        controls, violation = state.controls, state.point.values.violation
        curvatures = composer.tangential(step.normal).curvatures
        self.lineariser.projectors.observe(state.point.projector, curvatures.size)
        controls.lanczos_steps = curvatures.size
        if curvatures.size:
            controls.min_curvature = min(controls.min_curvature, float(curvatures[0]))
        feasible = state.point.values.tested_violation <= self._options.tol
        poor = not feasible and step.linearised_violation > (1 - POOR_GAIN) * violation
        controls.poor_normal_steps = controls.poor_normal_steps + 1 if poor else 0
        if controls.idle_steps >= IDLE_STEPS or (self.rules.safeguards and controls.poor_normal_steps > POOR_STEPS):
            raise Stuck

    def _count_idle(self, state: State, step: Step, verdict: Verdict) -> None:
        controls, point = state.controls, state.point
        error = max(point.optimality, point.values.violation)
        if (verdict.accepted and not verdict.negligible) or error < 0.9 * controls.least_error:
            controls.idle_steps, controls.least_error = 0, error
        elif verdict.negligible:
            controls.idle_steps += 1
        if verdict.trial is not None and not verdict.negligible and not (verdict.accepted and step.held):
            controls.non_finite = ""

    def demote(self, state: State) -> bool:
        """Go on from the same point with a sturdier projector, if there is one."""
        if not self.lineariser.demote(state.point):
            return False
        self.lineariser.estimate_multipliers(state.point)
        self._composer, state.point.hessian = None, None
        if self.rules.safeguards:
            self._forget_scales(state)
        return True

    @staticmethod
    def _forget_scales(state: State) -> None:
        controls = state.controls
        controls.sigma = controls.radius = controls.norm_ratio = 0.0
        controls.poor_normal_steps = controls.idle_steps = controls.debts = 0
        state.anchor = None

    def _recover(self, state: State) -> bool:
        """Find another way on: back to the watchdog's anchor, a sturdier projector, or restoration."""
        point, controls = state.point, state.controls
        if state.anchor is not None and not point.meets(self._options.tol):
            self._retreat(state)
            return True
        if not self.rules.safeguards or controls.restoring_from:
            return False
        if point.values.tested_violation <= max(self._options.tol, 100 * point.noise):
            noisy = controls.jitter > point.values.f_noise and not controls.f_noise
            if noisy and difference_fault(point, self._model, self._options.tol):
                return False
            if noisy:
                controls.f_noise = controls.jitter  # f is noisier than its size suggests, so allow for that.
                self._forget_scales(state)
                return True
            # Far above rounding, the fault may lie with an ill-conditioned state block.
            far = point.optimality > max(self._options.tol, 1e-6 * point.gradient_norm)
            return far and not (controls.non_finite or controls.doubts) and self.demote(state)
        if not self.demote(state):
            controls.restoring_from = point.values.violation
            controls.restoration_radius = typical_length(self._model.space, point.values.x)
        return True

    def _restore(self, state: State) -> Outcome:
        controls = state.controls
        self._restorer = restorer = self._restorer or Restorer(state.point, self._model, self._options)
        proposal = restorer.step(controls.restoration_radius)
        if proposal is None:
            raise Stuck
        step, predicted = proposal
        trial, length = self._evaluate(state, step), self._model.space.norm(step)
        ratio = (restorer.height - trial.violation * trial.violation / 2) / predicted if trial else -math.inf
        accepted = ratio >= 1e-4 and self._move(state, trial)
        if not accepted or ratio < 0.25:
            controls.restoration_radius = length / (2 if accepted else 4)
        elif ratio >= 0.75:
            controls.restoration_radius = max(controls.restoration_radius, 3 * length)
        if state.point.values.violation <= max(RESTORED * controls.restoring_from, self._options.tol):
            controls.restoring_from = 0.0
            self._forget_scales(state)
            controls.radius = controls.bent_radius = controls.restoration_radius
        return Outcome(accepted, length, ratio)
