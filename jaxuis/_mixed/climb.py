"""A quasi-Newton climb on fixed draws, within a trust region.

The curvature is the groups' outer product of scores, as Berndt, Hall, Hall and Hausman
use it, corrected by the BFGS updates of the latest steps.

References:
    Berndt, Hall, Hall and Hausman (1974). Estimation and inference in nonlinear
    structural models.
    Nocedal and Wright (2006). Numerical optimization, chapters 4, 7 and 18.
"""

from collections.abc import Iterator

import numpy as np

from jaxuis._mixed.objective import Objective
from jaxuis._mixed.point import Point, contrast

# The climb ends when twice the gain that is left is below this. A parameter that runs
# off is then so far out that the likelihood is plainly no quadratic. A climb
# that follows a measured Hessian has a finer goal.
_DECREMENT, _FINE_DECREMENT = 1e-3, 1e-6
_NOISE = 0.12  # of a step, in standard errors; with more, the draws are doubled
_MOST_PARTS = 16  # bounds a step's time; the chains correct what is left
_MEMORY = 50  # steps
_LARGE = 6  # few logs of a scale are beyond this
_SHRINK = 0.25  # of the trust region, after a step that is refused
_PATIENCE = 6  # steps that fail to halve a decrement that is only noise


def reach(params: np.ndarray) -> np.ndarray:
    """A long way for each parameter, whatever its units are."""
    return 1 + np.abs(params)


def widest(params: np.ndarray) -> np.ndarray:
    """The longest step of each parameter.

    With longer ones, the log of a scale that starts too large can fall so far that it
    never comes back. A large parameter is no logarithm, so it may nearly double.
    """
    return np.maximum(reach(params) / 3, np.abs(params) - _LARGE)


def climb(
    objective: Objective, point: Point, measured: np.ndarray | None
) -> Iterator[tuple[Point, np.ndarray]]:
    """The point and its information before each step, until the top.

    `measured` is the information at the start, if that is known.
    """
    # Each step, the fall in the score over it, and the log likelihood at its lower end.
    memory: list[tuple[np.ndarray, np.ndarray, float]] = []
    first, horizon = point.log_likelihood, point.weights.sum() + len(point.params)
    radius, least, idle = 1.0, np.inf, 0
    goal = _DECREMENT if measured is None else _FINE_DECREMENT
    while True:
        # After a gain of one for each group, what was seen of the curvature is stale.
        level = point.log_likelihood - horizon
        memory = [x for x in memory[-_MEMORY:-1] if x[2] > level] + memory[-1:]
        information = updated(
            measured if first > level else None, point, [x[:2] for x in memory]
        )
        yield point, information
        covariance = np.linalg.inv(information)
        decrement = point.score @ covariance @ point.score
        noise = point.terms.noise[:, 1:]
        variances = np.sum((noise @ covariance) ** 2, axis=0) / np.diag(covariance)
        is_noise = decrement < max(np.sum(noise @ covariance * noise), 10 * _DECREMENT)
        least, idle = (
            (decrement, 0) if decrement < least / 2 else (least, idle + is_noise)
        )
        if is_noise and variances.max() > _NOISE**2 and point.num_parts < _MOST_PARTS:
            point = objective.at(point.params, point, 2 * point.num_parts)
            least = np.inf
            continue
        if decrement < goal or idle >= _PATIENCE or radius < _SHRINK**20:
            return

        step = within(radius * widest(point.params), point.score, information)
        trial = objective.at(point.params + step, point)
        step, change = trial.params - point.params, point.score - trial.score
        promise = point.score @ step - step @ information @ step / 2
        gain = _gain(point, trial) if trial.is_finite.all() else -np.inf
        if gain > -horizon and step.any():
            memory.append(
                (step, change, min(point.log_likelihood, trial.log_likelihood))
            )
        if gain > promise / 10:
            point, radius = trial, min(radius / _SHRINK, 1)
        else:
            radius = _SHRINK * min(np.abs(step / widest(point.params)).max(), radius)


def updated(
    measured: np.ndarray | None,
    point: Point,
    pairs: list[tuple[np.ndarray, np.ndarray]],
) -> np.ndarray:
    """The information, given each step and the fall in the score over it."""
    information = measured
    if information is None:
        scores = point.scores
        information = scores.T @ scores
        # Few groups cannot show the correlations of many parameters.
        share = len(information) / (len(information) + len(scores))
        diagonal = np.maximum(np.diag(information), 1e-30 / reach(point.params) ** 2)
        information = (1 - share) * information + np.diag(share * diagonal)
        # Far from the top, the outer product is much larger than the curvature.
        for step, fall in pairs[-1:]:
            information *= np.clip(
                abs(step @ fall) / (step @ information @ step), 1e-12, 1
            )
    for step, fall in pairs:
        expected = information @ step
        curvature, seen = step @ expected, step @ fall
        # Powell's damping keeps it positive where the likelihood is not concave.
        share = 1 if seen > curvature / 5 else 0.8 * curvature / (curvature - seen)
        fall = share * fall + (1 - share) * expected
        information = information + np.outer(fall, fall) / (step @ fall)
        information -= np.outer(expected, expected) / curvature
    return information + np.diag(1e-12 * np.diag(information))


def within(
    limits: np.ndarray, score: np.ndarray, information: np.ndarray
) -> np.ndarray:
    """Newton's step, damped as by Levenberg and Marquardt until it is within limits."""
    step = np.linalg.solve(information, score)
    if np.all(np.abs(step) <= limits):
        return step
    # The largest damping here is enough by itself. Bisect for the log of the least.
    high = np.log(np.linalg.norm(score * limits))
    bounds, step = [high - 64, high], score * limits**2 / np.exp(high)
    for _ in range(10):
        middle = sum(bounds) / 2
        trial = np.linalg.solve(
            information + np.diag(np.exp(middle) / limits**2), score
        )
        if is_near := bool(np.all(np.abs(trial) <= limits)):
            step = trial
        bounds[is_near] = middle
    return step


def _gain(old: Point, new: Point) -> float:
    """Where noise could hide it, the scores at both ends of the step tell it."""
    (seen, *_), (error, *_) = contrast((1, new), (-1, old)).total()
    if abs(seen) > 0.3 + 3 * error:
        return seen
    return (old.score + new.score) @ (new.params - old.params) / 2
