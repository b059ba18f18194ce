"""The steps of a fit: climb, check, measure the peak, and remove the bias."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxuis._engine.mixtures import MOST_PARTS, PART_SIZE
from jaxuis._engine.plan import are_hopeless
from jaxuis._jax.sizing import doubled
from jaxuis._mixed.climb import climb, reach, within
from jaxuis._mixed.curvature import COARSEST_DIGIT, resolution, whiten
from jaxuis._mixed.last_step import End, last_step, log_likelihood_goal
from jaxuis._mixed.objective import Checked, Objective
from jaxuis._mixed.peak import LONG_STEP, RELATIVE_ERROR, Peak, examine
from jaxuis._mixed.point import Point
from jaxuis._summaries.reasons import first_of

_MAX_ROUNDS = 8  # of climbing, and of the last steps; this only bounds the time
# After this many steps for each parameter, a Hessian is the cheaper way on.
_STEPS_FOR_EACH, _LEAST_STEPS = 2, 40


class TooCoarseError(ArithmeticError):
    """Rounding matters to this fit, so it should begin again in float64."""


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
        peak = self.approach()
        return peak and self._finish(key, peak)

    def approach(self) -> Peak | None:
        """The top on fixed draws, with laws that have passed the engine's checks."""
        measured = None
        for _ in range(_MAX_ROUNDS):
            before = self.num_steps
            information = self._climb(measured)
            if not self._check():
                return None
            if self.point.laws.has_modes.any():
                information = self._climb(None)
            units, eps = np.diag(reach(self.point.params)), self.objective.model.eps
            peak = self._examine(whiten(units, information, eps)[0], None)
            if not (peak.higher or peak.is_long(peak.sure_step)):
                return peak
            if before == self.num_steps and not peak.higher and measured is not None:
                return peak if np.abs(peak.sure_step).max() < LONG_STEP else None
            measured = None if peak.higher else peak.curvature.in_own_units
            self.point = peak.higher or self.point
        return None

    def _climb(self, measured: np.ndarray | None) -> np.ndarray:
        """It returns the information at the end, as the steps showed it."""
        steps = self._steps(self.point, measured)
        for number, found in enumerate(steps, self.num_steps):
            self.num_steps, (self.point, information) = number, found
            self._say("climbing")
        return information

    def _restart(self, which: np.ndarray) -> Point:
        """The top of another climb, with these parameters back at their start."""
        objective, point = self.objective, self.point
        params = np.where(which, objective.model.params, point.params)
        start = objective.at(params, point, objective.least_parts)
        if not start.is_finite.all():
            return point
        ((top, _),) = collections.deque(self._steps(start, None), maxlen=1)
        return top

    def _steps(
        self, start: Point, measured: np.ndarray | None
    ) -> Iterator[tuple[Point, np.ndarray]]:
        most = max(_STEPS_FOR_EACH * len(start.params), _LEAST_STEPS)
        most = min(most, self.max_iterations - self.num_steps)
        return itertools.islice(climb(self.objective, start, measured), most + 1)

    def _check(self) -> bool:
        """Take the engine's laws. Returns whether every group can have an answer."""
        self._say("checking the groups")
        objective, point, self.is_coarse = self.objective, self.point, False
        laws, self.checked = objective.check(point)
        self.lacks_an_answer = bool(are_hopeless(self.checked.reasons).any())
        if self.lacks_an_answer:
            return False
        goal = log_likelihood_goal(self.tolerance, objective.weights.sum())
        is_off = abs(objective.weights @ self.checked.rounding) > goal / 3
        self._note_rounding(is_off or self.checked.is_swamped.any())
        self.point = objective.at(point.params, point._replace(laws=laws))
        return bool(self.point.is_finite.all())

    def _examine(self, basis: np.ndarray, last: Peak | None) -> Peak:
        self._say("measuring the curvature")
        # Each parameter takes two differences, of two rounds, of two halves.
        affordable = self.max_cost / (8 * PART_SIZE * len(basis))
        parts = last.num_parts if last else self.objective.least_parts
        most = max(min(doubled(1, affordable / 2), MOST_PARTS), parts)
        restart = None if last else self._restart
        peak = examine(self.objective, self.point, basis, parts, most, restart)
        eps = self.objective.model.eps
        digits = resolution(self.point.params, peak.curvature.basis, eps)
        self._note_rounding(np.any(digits * peak.is_free > COARSEST_DIGIT))
        return peak

    def _finish(self, key: Array, peak: Peak) -> End | None:
        """Newton's steps by the unbiased score, until one is short."""
        objective, goals = self.objective, (self.tolerance, self.max_cost)
        for left in reversed(range(_MAX_ROUNDS)):
            self._say("removing the bias")
            end = last_step(jax.random.fold_in(key, left), objective, peak, *goals)
            if self.checked and not np.isfinite(end.log_likelihood[0]):
                reasons = first_of(end.table.reasons, self.checked.reasons)
                self.checked = self.checked._replace(reasons=reasons)
                self.lacks_an_answer = True
                return None
            may_go_on = left and self.num_steps < self.max_iterations
            is_long, has_drifted = peak.is_long(end.step), end.drift > RELATIVE_ERROR
            has_drifted = has_drifted[peak.has_peak].any()
            if not (may_go_on and (is_long or has_drifted)):
                break
            information, params = peak.curvature.in_own_units, self.point.params
            step = within(
                reach(params), information @ peak.basis @ end.step, information
            )
            moved = objective.at(params + step, self.point)
            if not moved.is_finite.all():
                break
            self.point, self.num_steps = moved, self.num_steps + 1
            # A mixture does not follow its posterior.
            if is_long and moved.laws.num_components.max() > 1 and not self._check():
                return None
            if has_drifted:
                peak = self._examine(peak.curvature.basis, peak)
            peak = peak._replace(point=self.point)
            if not is_long and np.all(peak.is_free == end.peak.is_free):
                return end._replace(peak=peak)
        return end

    def _note_rounding(self, matters: Any) -> None:
        if matters and self.may_widen:
            raise TooCoarseError
        self.is_coarse |= bool(matters)

    def _say(self, phase: str) -> None:
        self.objective.tick = functools.partial(
            self.report, phase, self.num_steps, self.point.log_likelihood
        )
