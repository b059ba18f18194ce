"""The shape of the likelihood at the top of a climb: what has a peak, and how wide."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxuis._jax.sizing import doubled
from jaxuis._mixed.curvature import Curvature, loadings, measure, sure
from jaxuis._mixed.objective import Objective
from jaxuis._mixed.point import Point
from jaxuis._mixed.profile import Profile, Shape, is_above, probe

RELATIVE_ERROR = 0.015  # the aim for a standard error, by a measure that errs high
LONG_STEP = 0.5  # in standard errors; from further off, the climb should go on
_MOVED = 0.5  # a parameter's part in a direction, in its own standard errors
_MAX_SURVEYS = 8  # this only bounds the time


class Peak(NamedTuple):
    """`profiles` has those of the curvature's columns that have no regular peak."""

    point: Point
    curvature: Curvature
    profiles: dict[int, Profile]
    num_parts: int

    @property
    def is_free(self) -> np.ndarray:
        """Whether each column has a peak. The others' parameters are held fixed."""
        return ~np.isin(np.arange(len(self.point.params)), [*self.profiles])

    @property
    def basis(self) -> np.ndarray:
        """The factor of the covariance, with zeros in the other columns."""
        return self.curvature.basis * self.is_free

    @property
    def noise(self) -> np.ndarray:
        """The relative error of each standard error, from that of the differences."""
        shares = loadings(self.basis) ** 2
        return np.sqrt(np.sum(shares @ self.curvature.error**2 * shares, axis=1) / 2)

    @property
    def sensitivity(self) -> np.ndarray:
        """How the log of each standard error changes, along each free column."""
        return loadings(self.basis) ** 2 @ self.curvature.third * self.is_free / 2

    def drift(self, step: np.ndarray) -> np.ndarray:
        """The relative change of each standard error, over a step along the basis."""
        return np.abs(self.sensitivity @ step)

    def is_long(self, step: np.ndarray) -> bool:
        """Whether another step must follow. Newton's errs by its length × drift."""
        length = np.abs(step).max()
        error = length * self.drift(step).max()
        return bool(length > LONG_STEP or error > LONG_STEP * RELATIVE_ERROR)

    def moved(self, column: int) -> np.ndarray:
        """The parameters that change along a column with no peak."""
        errors = np.linalg.norm(self.basis, axis=1)
        gaps = [abs(x.params - self.point.params) for x in self.profiles[column].points]
        is_leader = np.arange(len(errors)) == self.curvature.order[column]
        return is_leader | (np.max(gaps, axis=0) > _MOVED * errors) & (errors > 0)

    @property
    def has_peak(self) -> np.ndarray:
        """Whether each parameter has one."""
        nothing = np.zeros(len(self.point.params), bool)
        return ~np.any([nothing, *map(self.moved, self.profiles)], axis=0)

    @property
    def sure_step(self) -> np.ndarray:
        """Newton's step on the fixed draws, as far as it is more than their noise."""
        return sure(*self.point.terms.total(self.basis))[1:]

    @property
    def higher(self) -> Point | None:
        """A point above this one, if a probe met any."""
        rises = [
            p
            for x in self.profiles.values()
            if x.shape is Shape.VALLEY
            for p in x.points
        ]
        return max(rises, key=lambda point: point.log_likelihood, default=None)


def examine(
    objective: Objective,
    point: Point,
    basis: np.ndarray,
    num_parts: int,
    most_parts: int,
    restart: Callable[[np.ndarray], Point] | None,
) -> Peak:
    """Measure with more and more draws, until the standard errors are precise.

    Given `restart`, it stops as soon as it sees that the climb should go on. That
    climbs again with some parameters back at their start. A flat place can be a trap,
    as when a Cholesky factor's diagonal would have to pass through zero.
    """
    may_be_far = restart is not None
    for attempt in range(_MAX_SURVEYS):
        curvature = measure(objective, point, basis, num_parts)
        basis, peak = curvature.basis, Peak(point, curvature, {}, num_parts)
        is_far = (np.abs(peak.sure_step) > LONG_STEP) & ~curvature.is_doubtful
        if may_be_far and is_far.any():
            break
        is_last = attempt == _MAX_SURVEYS - 1
        if not (curvature.is_settled or is_last):
            continue
        for column in np.flatnonzero(curvature.is_doubtful).tolist():
            found = probe(objective, point, curvature, column)
            if restart and found.shape in (Shape.PLATEAU, Shape.RIDGE):
                other = restart(curvature.involved(curvature.is_doubtful))
                other = objective.at(other.params, other, point.num_parts)
                restart = None  # once is enough
                if is_above(other, point):
                    found = Profile(Shape.VALLEY, [other])
            # A peak that noise hides can be low, and then looks like a plateau.
            is_sure = curvature.is_skewed[column] or num_parts >= most_parts
            is_sure |= abs(curvature.information[column, column]) < 0.5
            if found.shape is not Shape.PEAK and (
                is_sure or found.shape is not Shape.PLATEAU
            ):
                peak.profiles[column] = found
            if peak.higher:
                return peak
        excess = peak.noise.max(where=peak.has_peak, initial=0) / RELATIVE_ERROR
        if not excess > 1 or num_parts >= most_parts:
            break
        num_parts = min(doubled(num_parts, min(excess**1.5, 8)), most_parts)
    return peak
