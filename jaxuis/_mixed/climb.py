"""Newton's method on fixed draws, with new proposals at every step.

The Hessian comes from differences of the score. So one compiled program serves for all,
and the density needs only one derivative: it may call a solver, or have a kink.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxuis._jax.sizing import doubled
from jaxuis._mixed.differences import Stencil
from jaxuis._mixed.objective import Anchor, Goals, Objective
from jaxuis._mixed.quadratic import Quadratic, difference_widths, reach
from jaxuis._mixed.stein import pairs
from jaxuis._summaries.text import name_labels

# Of the score, in standard errors: the climb ends within its noise, between these.
_FINEST, _COARSEST = 0.02, 0.3
_LAST_STEP, _SETTLED = 0.7, 0.4  # a score and a change, from which one step is enough
_HESSIAN_ERROR = 0.4  # with more, the steps would stray, so the next takes more draws
_NEAR = 10  # a score above which that is not worth it
_MOST_BLOCKS = 32  # bounds a step's time; the optimum measures the Hessian again
# A parameter on a plateau is tried this many of its longest steps away from its start.
_DISTANCES = 3, -3, 6, -6, 12, -12, 24, -24
_TIED = 0.05  # a difference of log likelihoods that is none to speak of
_KEPT_PROMISE = 0.3  # a step that gains a smaller share may have leapt over the peak
_SHRINK = 0.3  # of a step that is refused
_LEAST_GAIN, _PATIENCE = 1e-3, 8  # so many steps that gain so little end the climb


class Point(NamedTuple):
    """The likelihood around an anchor, as fixed draws show it.

    Attributes:
        error: That of the log likelihood.
        change: The most that the information differs from the last point's.
    """

    anchor: Anchor
    quadratic: Quadratic
    log_likelihood: float
    error: float
    num_blocks: int
    change: float

    def moved(self, params: np.ndarray) -> "Point":
        """To the quadratic's own maximum, without a look."""
        here = self.quadratic._replace(params=params, score=0 * params)
        return self._replace(anchor=self.anchor._replace(params=params), quadratic=here)


def first_point(objective: Objective) -> Point:
    """Raise if the initial parameters will not do."""
    anchor = objective.anchor(objective.model.params, objective.first_anchor(), None)
    count, blocks = len(anchor.params), least_blocks(objective)
    stencil = Stencil(np.zeros((0, count)), np.ones((1, 1)), np.eye(count), blocks)
    sums, is_usable, _ = objective.survey(anchor, stencil)
    if not is_usable.all():
        named = name_labels(objective.shards.groups.labels, ~is_usable)
        raise ValueError(
            "At initial_params, the log density or its gradient is not finite, at "
            f"initial_position or around it, in these groups: {named}. Check that "
            "their rows lie in the likelihood's support, or start elsewhere. A scale "
            "must start above zero, and is best given as its log."
        )
    # Until there is a Hessian, the information if x were seen stands in.
    basis = np.diag((np.diag(sums.complete) + reach(anchor.params) ** -2) ** -0.5)
    point = look(objective, anchor, basis, blocks)
    if point is None:
        raise ValueError(
            "The log density is not finite just beside initial_params. Start further "
            "inside the parameters' range, or transform them so that it has no edge."
        )
    return point


def climb(objective: Objective, point: Point, goals: Goals | None) -> Iterator[Point]:
    """The best point after each step, until the top. With `goals`, search thoroughly.

    A variance can collapse while the means are still far off, and then be stuck. So
    parameters that end on a plateau try again from somewhere else.
    """
    top = point
    for top in _ascend(objective, point, goals):
        yield top
    if not goals and (again := _off_plateau(objective, point, top)):
        for other in _ascend(objective, again, None):
            gain = other.log_likelihood - top.log_likelihood
            yield other if gain > max(top.error + other.error, _TIED) else top


def _off_plateau(objective: Objective, first: Point, top: Point) -> Point | None:
    """Each stray parameter goes back past its start, until it makes a difference."""
    here, initial, found = top.quadratic, first.anchor.params, []
    is_far_off, back = (
        here.is_far_off,
        np.copysign(reach(initial), initial - here.params),
    )
    basis = np.where(
        is_far_off[:, None] | is_far_off, first.quadratic.basis, here.basis
    )
    for is_moved in np.eye(len(initial), dtype=bool)[is_far_off]:
        for distance in _DISTANCES:
            params = np.where(is_moved, initial + distance * back, here.params)
            anchor = objective.anchor(params, top.anchor, None)
            other = look(objective, anchor, basis, first.num_blocks)
            if (
                other
                and abs(other.log_likelihood - top.log_likelihood) > 1 + 2 * top.error
            ):
                found.append(other)
                break
    return max(found, key=lambda point: point.log_likelihood, default=None)


def _ascend(objective: Objective, point: Point, goals: Goals | None) -> Iterator[Point]:
    fraction, idle = 1.0, 0.0
    while idle < _PATIENCE:
        here = point.quadratic
        score, information = here.uphill()
        if np.all(np.abs(score) < np.clip(here.score_error / 2, _FINEST, _COARSEST)):
            return
        step = fraction * here.within_reach(score, information)
        if np.abs(score).max() < _LAST_STEP and point.change < _SETTLED:
            yield point.moved(objective.model.rounded(here.params + step))
            return
        anchor = objective.anchor(here.params + step, point.anchor, goals)
        trial = look(objective, anchor, here.basis, _blocks_after(objective, point))
        gain = -np.inf if trial is None else _gain(point, trial)
        idle = 0 if gain > _LEAST_GAIN else idle + (1 if gain > -1 else 0.5)
        along = np.linalg.solve(here.basis, step)
        promise = here.score @ along - along @ information @ along / 2
        if trial is not None and gain > max(_KEPT_PROMISE * promise - 1, 0):
            point, fraction = trial, min(fraction / _SHRINK, 1)
        else:
            fraction *= _SHRINK
        yield point


def look(
    objective: Objective, anchor: Anchor, basis: np.ndarray, num_blocks: int
) -> Point | None:
    """None if anything there is not finite."""
    count, eps = len(basis), objective.model.eps
    widths = difference_widths(anchor.params, basis, eps)
    contrasts = np.eye(1 + count)
    contrasts[1:] = (contrasts[0] - contrasts[1:]) / widths[:, None]
    stencil = Stencil((basis * widths).T, contrasts, basis, num_blocks)
    sums, is_usable, _ = objective.survey(anchor, stencil)
    if not (is_usable.all() and all(np.isfinite(x).all() for x in sums)):
        return None
    value, error = sums.value, sums.error
    found = Quadratic(
        anchor.params, basis, value[0, 1:], error[0, 1:], value[1:, 1:], error[1:, 1:]
    )
    change = np.abs(np.diag(found.information) - 1).max()
    noise = error[0, 0] + eps * abs(value[0, 0])
    return Point(
        anchor,
        found.whitened(sums.complete, eps),
        value[0, 0],
        noise,
        num_blocks,
        change,
    )


def _gain(old: Point, new: Point) -> float:
    """Where noise hides it, the scores at both ends of the step tell it."""
    seen = new.log_likelihood - old.log_likelihood
    if abs(seen) > 3 * min(old.error, new.error):
        return seen
    step = new.anchor.params - old.anchor.params
    ends = old.quadratic, new.quadratic
    return sum(x.score @ np.linalg.solve(x.basis, step) for x in ends) / 2


def least_blocks(objective: Objective) -> int:
    """Two halves, and some draws for each coefficient of the transport."""
    return doubled(2, (objective.size + len(pairs(objective.size)[0])) / 12)


def _blocks_after(objective: Objective, point: Point) -> int:
    is_near = np.abs(point.quadratic.score).max() < _NEAR
    excess = is_near * point.quadratic.information_error.max() / _HESSIAN_ERROR
    wanted = doubled(point.num_blocks // 2, min(2 * excess, 4))
    return max(min(wanted, _MOST_BLOCKS), least_blocks(objective))
