"""What the likelihood does far along a direction in which it may have no peak."""

import enum
from typing import NamedTuple

import numpy as np

from jaxuis._mixed.climb import updated
from jaxuis._mixed.curvature import (
    COARSEST_DIGIT,
    SURE,
    Curvature,
    in_reach,
    resolution,
)
from jaxuis._mixed.objective import Objective
from jaxuis._mixed.point import Point, contrast

_RUNGS = 16  # a probe goes out by one reach, and then four times as far at each rung
# The fall that it looks for is above the noise, but where a quadratic still holds.
_CLEAR_FALL, _SMALL_FALL = 0.5, 2.5
_NO_CHANGE = 0.01  # in the log likelihood, besides its noise
_BISECTIONS, _NEWTON_STEPS = 20, 16  # these only bound the time
_LEAST_PARTS = 4  # with fewer draws, noise could pass for a fall


class Shape(enum.IntEnum):
    """Of the likelihood along a line. The first three count its level sides."""

    PEAK = 0
    PLATEAU = 1
    RIDGE = 2
    VALLEY = 3  # it rises somewhere


class Profile(NamedTuple):
    """`points` is where it rose, or else those far off at which it is still level."""

    shape: Shape
    points: list[Point]


def is_above(point: Point, other: Point) -> bool:
    (gain, *_), (error, *_) = contrast((1, point), (-1, other)).total()
    return bool(point.is_finite.all() and gain > 2 * _NO_CHANGE + SURE * error)


def probe(
    objective: Objective, near: Point, curvature: Curvature, column: int
) -> Profile:
    """Go both ways along this column, as far as it takes for a fall on one side.

    A side is level if it has no fall there, or the other parameters make up for it.
    """
    top = objective.at(near.params, near, max(near.num_parts, _LEAST_PARTS))
    direction = (
        curvature.basis[:, column] * in_reach(top.params, curvature.basis)[column]
    )
    others = curvature.basis[:, ~curvature.is_doubtful]
    rises: list[Point] = []

    def fall_at(params: np.ndarray, start: Point = top) -> tuple[float, Point]:
        """Less its noise; and NaN where there is no density."""
        point = objective.at(params, start)
        (gain, *_), (error, *_) = contrast((1, point), (-1, top)).total()
        if is_above(point, top):
            rises.append(point)
        return -gain - SURE * error, point

    def shoulder(far: float) -> tuple[float, Point]:
        """Where it has fallen a little on the way to there, or else where it ends."""
        bounds, last = [0.0, far], (0.0, top)
        for _ in range(_BISECTIONS):
            distance = sum(bounds) / 2
            fall, point = fall_at(top.params + distance * direction)
            last = last if np.isnan(fall) else (fall, point)
            if _CLEAR_FALL <= fall <= _SMALL_FALL or rises:
                break
            bounds[not fall < _CLEAR_FALL] = distance
        return last

    def recovered(fall: float, point: Point) -> tuple[float, Point]:
        """After BFGS steps of the other parameters, which follow a curved ridge."""
        pairs: list[tuple[np.ndarray, np.ndarray]] = []
        for _ in range(_NEWTON_STEPS):
            score = point.score @ others
            step = np.linalg.solve(updated(np.eye(len(score)), point, pairs), score)
            if not (fall > _NO_CHANGE and score @ step > fall / 10):
                break
            less, trial = fall_at(point.params + others @ step, point)
            if not trial.is_finite.all():
                break
            pairs.append((step, score - trial.score @ others))
            if less < fall:
                fall, point = less, trial
        return fall, point

    for distance in 4.0 ** np.arange(_RUNGS):
        ends = {x: fall_at(top.params + x * direction) for x in (distance, -distance)}
        if rises or not all(fall < _CLEAR_FALL for fall, _ in ends.values()):
            break
        # Further out, the parameters that make up for a fall would lack the digits.
        digits = resolution(
            4 * distance * direction, curvature.basis, objective.model.eps
        )
        if np.any(digits[~curvature.is_doubtful] > COARSEST_DIGIT / 10):
            break
    sides = [
        recovered(*(end if end[0] <= _SMALL_FALL else shoulder(x)))
        for x, end in ends.items()
        if not rises
    ]
    if rises:
        return Profile(Shape.VALLEY, rises)
    level = [point for fall, point in sides if fall <= _NO_CHANGE]
    return Profile(Shape(len(level)), level)
