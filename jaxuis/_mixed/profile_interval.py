"""Where a parameter's profile likelihood has fallen by half a quantile of χ².

The root of twice the fall is nearly linear in the parameter, so Newton's method on that
takes a few steps. At each, the other parameters climb on the same fixed draws.
"""

import collections
import dataclasses
import itertools
import warnings
from typing import cast

import numpy as np
from scipy import special

from jaxuis._mixed.climb import climb, reach
from jaxuis._mixed.curvature import SURE
from jaxuis._mixed.objective import Objective
from jaxuis._mixed.point import Point, Terms, contrast
from jaxuis._mixed.verdict import UNTRUSTED
from jaxuis._summaries.reasons import describe

_NOISE = 0.02  # in the fall; at 95% that moves an end by 0.5% of its distance
_MOST_PARTS = 256  # this bounds the time of a pass
_NEAR = 0.02  # in the root, from where one more step of Newton's is as good as exact
_LEVEL = 0.005  # a fall that grows less than this, far out, has stopped
_MAX_STEPS = 200  # of a climb, or of the search; this only bounds the time
_NO_END = (
    "The profile could not be followed: {}. Start maximum_likelihood again from this "
    "fit's params, with that parameter fixed at other values, and compare the fits."
)


def profile_interval(
    objective: Objective, covariance: np.ndarray, place: int, level: float
) -> tuple[float, float]:
    """The ends for the free coordinate at this place. One may be infinite."""
    profile = _Profile(objective, covariance, place)
    z = special.ndtri((1 + level) / 2)
    ends = profile.end(-1, z), profile.end(1, z)
    for note in dict.fromkeys(profile.notes):
        warnings.warn(note, stacklevel=4)
    return ends


class _Profile:
    def __init__(
        self, objective: Objective, covariance: np.ndarray, place: int
    ) -> None:
        self.objective, self.covariance, self.place = objective, covariance, place
        self.notes: list[str] = []
        self.information: np.ndarray | None = None
        if np.isfinite(covariance).all():
            scales = np.outer(*[np.diag(covariance) ** 0.5] * 2)
            self.information = np.linalg.inv(covariance / scales) / scales
        self.top = self._checked(objective.first_point())

    def end(self, sign: int, z: float) -> float:
        """By Newton's steps, within a bracket once there is one."""
        place, start = self.place, self.top.params[self.place]
        error, far = self.covariance[place, place] ** 0.5, reach(start)
        distance = first = z * error if np.isfinite(error) else far / 4
        # The others follow as the covariance suggests, and then as they have so far.
        path = np.nan_to_num(self.covariance[place] / error**2)
        near, inner, outer, inner_fall = self.top, 0.0, np.inf, 0.0
        for _ in range(_MAX_STEPS):
            path[place], value = 1, start + sign * distance
            fall, point = self._fall(
                near.params + (value - near.params[place]) * path, near
            )
            root, step = np.sqrt(2 * fall), np.nan
            if np.isfinite(fall):
                near, path = point, (point.params - self.top.params) / (sign * distance)
                step = (z - root) * root / (-sign * point.score[place])
            if abs(z - root) < _NEAR and abs(step) < distance / 10:
                self._checked(point)
                return value + sign * step
            if root < z:
                is_far = distance >= max(2 * far, 4 * first, 1.5 * inner)
                if is_far and fall - inner_fall < _LEVEL:
                    return sign * np.inf
                inner, inner_fall = distance, fall
            else:
                outer = distance
            if outer - inner < distance / 1000:  # the density ends here
                return start + sign * inner
            distance += step
            if not inner < distance < min(outer, 2 * inner or np.inf):
                distance = min((inner + outer) / 2, 2 * inner or np.inf)
        raise RuntimeError(_NO_END.format("it has no clear end"))

    def _fall(self, params: np.ndarray, near: Point) -> tuple[float, Point]:
        """From the top to the best point with this parameter; NaN if there is none."""
        objective = self.objective
        point = objective.at(params, near, self.top.num_parts)
        if point.laws.has_modes.any() and point.is_finite.all():
            point = self._checked(point)  # a mixture does not follow its posterior
        while point.is_finite.all():
            point = self._climb(point)
            if point.num_parts > self.top.num_parts:
                self.top = objective.at(self.top.params, self.top, point.num_parts)
            (fall, *_), (error, *_) = contrast((1, self.top), (-1, point)).total()
            if fall < -0.1 - SURE * error:
                raise RuntimeError(
                    _NO_END.format("it rises above the fit's own maximum")
                )
            # Far from an end, it is enough to know on which side it lies.
            if error < _NOISE * max(fall / 2, 1):
                return max(fall, 0), point
            if point.num_parts >= _MOST_PARTS:
                self.notes.append("The profile is noisy, so its ends are imprecise.")
                return max(fall, 0), point
            point = objective.at(point.params, point, 2 * point.num_parts)
        return np.nan, point

    def _climb(self, point: Point) -> Point:
        if len(point.params) == 1:
            return point
        held = _Held(self.objective, self.place, point.params[self.place])
        measured = self.information
        if measured is not None:
            measured = np.delete(np.delete(measured, self.place, 0), self.place, 1)
        steps = climb(cast(Objective, held), held.without(point), measured)
        ((top, _),) = collections.deque(itertools.islice(steps, _MAX_STEPS), maxlen=1)
        if next(steps, None):
            raise RuntimeError(_NO_END.format("the other parameters do not settle"))
        return self.objective.at(np.insert(top.params, self.place, held.value), top)

    def _checked(self, point: Point) -> Point:
        """With the laws of the engine's whole search, whose verdicts are noted."""
        laws, checked = self.objective.check(point)
        labels = self.objective.shards.groups.labels
        self.notes += map(UNTRUSTED.format, describe(labels, checked.reasons))
        return self.objective.at(point.params, point._replace(laws=laws))


@dataclasses.dataclass(frozen=True)
class _Held:
    """An `Objective` of the other parameters, as far as a climb needs one."""

    objective: Objective
    place: int
    value: float

    def at(self, params: np.ndarray, near: Point, parts: int = 0) -> Point:
        whole = np.insert(params, self.place, self.value)
        return self.without(self.objective.at(whole, near, parts))

    def without(self, point: Point) -> Point:
        own, *terms = (
            np.delete(x, 1 + self.place, 1) for x in (point.own, *point.terms)
        )
        params = np.delete(point.params, self.place)
        return point._replace(params=params, terms=Terms(*terms), own=own)
