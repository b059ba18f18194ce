"""The steps of a fit: climb, check, measure the peak, and remove the bias."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxuis._engine.mixtures import MOST_PARTS, PART_SIZE
from jaxuis._engine.plan import are_hopeless
from jaxuis._jax.sizing import doubled
from jaxuis._mixed.climb import climb, reach, within
from jaxuis._mixed.curvature import COARSEST_DIGIT, loadings, resolution, whiten
from jaxuis._mixed.objective import Checked, Objective, Point
from jaxuis._mixed.peak import LONG_STEP, RELATIVE_ERROR, Peak, examine
from jaxuis._mixed.totals import guess_sizes, run_to_goal
from jaxuis._summaries.summaries import Table

_MAX_ROUNDS = 8  # of climbing, and of the last steps; this only bounds the time
# After this many steps for each parameter, a Hessian is the cheaper way on.
_STEPS_FOR_EACH, _LEAST_STEPS = 2, 40
# Goals over the tolerance: for the estimates, and for the log likelihood. With more
# than so many groups the latter grows as their root, so that the time stays linear.
_SCORE_GOAL, _LOG_LIKELIHOOD_GOAL, _MANY_GROUPS = 0.75, 1.5, 5000


class TooCoarseError(ArithmeticError):
    """Rounding matters to this fit, so it should begin again in float64."""


class End(NamedTuple):
    """The last step, from the unbiased score at the peak's point.

    Attributes:
        step: Along the peak's basis.
        errors: Those of Monte Carlo, in each parameter's standard errors.
    """

    peak: Peak
    table: Table
    step: np.ndarray
    errors: np.ndarray
    log_likelihood: tuple[float, float]

    @property
    def params(self) -> np.ndarray:
        return self.peak.point.params + self.peak.basis @ self.step

    @property
    def drift(self) -> np.ndarray:
        """The relative change of each standard error over the step."""
        return np.abs(self.peak.sensitivity @ self.step)

    @property
    def is_long(self) -> bool:
        return self.peak.is_long(self.step)


@dataclasses.dataclass(eq=False)
class Procedure:
    """Its attributes are the best so far, whenever it is stopped.

    Attributes:
        report: Takes the phase, the step, and the log likelihood.
        may_widen: Whether to raise `TooCoarseError`, where rounding matters.
    """

    objective: Objective
    point: Point
    tolerance: float
    max_iterations: int
    max_cost: float
    may_widen: bool
    report: Callable[[str, int, float], Any]
    num_steps: int = 0
    checked: Checked | None = None
    is_coarse: bool = False
    lacks_an_answer: bool = False

    def run(self, key: Array) -> End | None:
        """None if the climb did not end, or a group can have no answer."""
        sizes = np.abs(self.point.terms.value[:, 0])
        if self.may_widen and self.objective.model.eps * sizes.max() > COARSEST_DIGIT:
            raise TooCoarseError
        peak = self._approach()
        return peak and self._finish(key, peak)

    @property
    def log_likelihood_goal(self) -> float:
        growth = max(self.objective.num_groups / _MANY_GROUPS, 1) ** 0.5
        return _LOG_LIKELIHOOD_GOAL * self.tolerance * growth

    def _approach(self) -> Peak | None:
        """The top on fixed draws, with laws that have passed the engine's checks."""
        measured = None
        for _ in range(_MAX_ROUNDS):
            before = self.num_steps
            information = self._climb(measured)
            if not self._check():
                return None
            if self.point.laws.has_modes.any():
                information = self._climb(None)
            eps, units = self.objective.model.eps, np.diag(reach(self.point.params))
            peak = self._examine(
                whiten(units, information, eps)[0], self.objective.least_parts
            )
            if not (peak.higher or peak.is_long(peak.sure_step)):
                return peak
            if before == self.num_steps and not peak.higher and measured is not None:
                is_near = np.abs(peak.sure_step).max() < LONG_STEP
                return peak if is_near else None
            inverse = np.linalg.inv(peak.curvature.basis)
            measured = None if peak.higher else inverse.T @ inverse
            self.point = peak.higher or self.point
        return None

    def _climb(self, measured: np.ndarray | None) -> np.ndarray:
        """It returns the information at the end, as the steps showed it."""
        most = max(_STEPS_FOR_EACH * len(self.point.params), _LEAST_STEPS)
        most = min(most, self.max_iterations - self.num_steps)
        steps = itertools.islice(climb(self.objective, self.point, measured), most + 1)
        for self.num_steps, (self.point, information) in enumerate(
            steps, self.num_steps
        ):
            self._say("climbing")
        return information

    def _check(self) -> bool:
        """Take the engine's laws. Returns whether every group can have an answer."""
        self._say("checking the groups")
        self.checked = checked = self.objective.check(self.point)
        if are_hopeless(checked.reasons).any():
            self.lacks_an_answer = True
            return False
        is_off = abs(checked.rounding.sum()) > self.log_likelihood_goal / 3
        self._note_rounding(is_off or checked.is_swamped.any())
        self.point = self.objective.at(
            self.point.params, self.point._replace(laws=checked.laws)
        )
        return bool(self.point.is_finite.all())

    def _examine(self, basis: np.ndarray, num_parts: int) -> Peak:
        self._say("measuring the curvature")
        # Each parameter takes two differences, of two rounds, of two halves.
        affordable = self.max_cost / (8 * PART_SIZE * len(basis))
        most = max(min(doubled(1, affordable / 2), MOST_PARTS), num_parts)
        peak = examine(self.objective, self.point, basis, num_parts, most)
        digits = resolution(
            self.point.params, peak.curvature.basis, self.objective.model.eps
        )
        self._note_rounding(bool(np.any(digits * peak.is_free > COARSEST_DIGIT)))
        return peak

    def _finish(self, key: Array, peak: Peak) -> End | None:
        """Newton's steps by the unbiased score, until one is short."""
        for number in range(_MAX_ROUNDS):
            self._say("removing the bias")
            end = self._last_step(jax.random.fold_in(key, number), peak)
            if (
                not (end and end.is_long)
                or self.num_steps >= self.max_iterations
                or number == _MAX_ROUNDS - 1
            ):
                break
            inverse, self.num_steps = (
                np.linalg.inv(peak.curvature.basis),
                self.num_steps + 1,
            )
            step = within(
                reach(self.point.params), end.step @ inverse, inverse.T @ inverse
            )
            self.point = self.objective.at(self.point.params + step, self.point)
            if not self.point.is_finite.all():
                self.point = peak.point
                break
            # A mixture does not follow its posterior.
            if self.point.laws.num_components.max() > 1 and not self._check():
                return None
            if end.drift.max() > RELATIVE_ERROR:
                peak = self._examine(peak.curvature.basis, peak.num_parts)
            peak = peak._replace(point=self.point)
        return end

    def _last_step(self, key: Array, peak: Peak) -> End | None:
        # In these units a group's score is its part of Newton's step, so errors add.
        objective, point, shares = self.objective, peak.point, loadings(peak.basis)
        units, size = shares @ peak.basis.T, self.objective.size
        # An error in the estimates moves the standard errors too.
        steepest = np.linalg.norm(peak.sensitivity, axis=1).max()
        goal = min(_SCORE_GOAL * self.tolerance, RELATIVE_ERROR / max(steepest, 1e-9))
        goals = np.append(np.full(len(units), goal), np.inf)
        keys, sizes = jax.random.split(key), guess_sizes(point, units)
        table, sizes = run_to_goal(
            keys[0], objective, point, sizes, units, goals, self.max_cost
        )
        if not np.isfinite(table.mean).all():
            return self._without_answer(table)

        totals, errors = (
            table.mean[:, size:].sum(axis=0),
            np.sqrt(sizes.variances.sum(axis=0)),
        )
        step = np.linalg.lstsq(shares, totals[:-1])[0]
        cubic = step**2 @ peak.curvature.third / 2
        on_way = ((peak.curvature.error**2 @ step**2) + cubic**2) * peak.is_free
        end = End(
            peak, table, step, np.sqrt(errors[:-1] ** 2 + shares**2 @ on_way), (0, 0)
        )
        log_likelihood, error = totals[-1], errors[-1]
        if error > self.log_likelihood_goal and not end.is_long:
            self._say("measuring the log likelihood")
            goals = np.append(np.full(len(units), np.inf), self.log_likelihood_goal)
            finer, _ = run_to_goal(
                keys[1], objective, point, sizes, None, goals, self.max_cost
            )
            if not np.isfinite(finer.mean).all():
                return self._without_answer(finer)
            log_likelihood, error = (
                finer.mean[:, -1].sum(),
                np.linalg.norm(finer.error[:, -1]),
            )
            table.cost[:] += finer.cost
        gain_error = np.linalg.norm(step) * end.errors.max()
        return end._replace(
            log_likelihood=(
                log_likelihood + step @ step / 2,
                np.hypot(error, gain_error),
            )
        )

    def _without_answer(self, table: Table) -> None:
        assert self.checked
        reasons = np.where(table.reasons, table.reasons, self.checked.reasons)
        self.checked, self.lacks_an_answer = (
            self.checked._replace(reasons=reasons),
            True,
        )

    def _note_rounding(self, matters: bool) -> None:
        if matters and self.may_widen:
            raise TooCoarseError
        self.is_coarse |= matters

    def _say(self, phase: str) -> None:
        self.objective.tick = functools.partial(
            self.report, phase, self.num_steps, self.point.log_likelihood
        )
