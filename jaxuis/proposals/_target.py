"""The density as `fit` sees it: on flat points, on the host, and behind a fence."""

import dataclasses

import numpy as np

from jaxuis._jax.memory import HostMap
from jaxuis.proposals._adaptation import Draws
from jaxuis.proposals._em import Mixture

_DEPTH = 20  # below the peak by this, plus the dimension, a density holds no mass
_WEIGHT_DEPTH = 10  # nor does a draw whose log weight is this far below the largest
_GROWTH = 1.5


class Fence:
    """A box that grows only as far as the target has mass.

    An adaptive solver can hang or raise at a wild point. Behind this fence it never
    sees one: each new point lies near one where the density was not negligible.
    """

    def __init__(self, centre: np.ndarray, radii: np.ndarray) -> None:
        self.centre, self.lower, self.upper = centre, centre - radii, centre + radii
        self._peak = -np.inf

    def contains(self, points: np.ndarray) -> np.ndarray:
        return np.all((self.lower <= points) & (points <= self.upper), axis=1)

    def grow(self, points: np.ndarray, log_target: np.ndarray) -> None:
        """Leave a margin around those of the points that matter."""
        is_finite = np.isfinite(log_target)
        self._peak = np.max(log_target[is_finite], initial=self._peak)
        if self._peak > -np.inf:  # until the support is found, all of them do
            depth = _DEPTH + len(self.centre)
            points = points[is_finite & (log_target > self._peak - depth)]
        self.enclose(points)

    def enclose(self, points: np.ndarray) -> None:
        """Leave a margin around all of these points."""
        beyond = self.centre + _GROWTH * (points - self.centre)
        self.lower = np.vstack([self.lower, beyond]).min(axis=0)
        self.upper = np.vstack([self.upper, beyond]).max(axis=0)


@dataclasses.dataclass
class Target:
    """The density, with a count of its evaluations."""

    function: HostMap
    dtype: np.dtype
    num_draws: int
    rng: np.random.Generator
    fence: Fence | None = None
    cost: int = 0

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points as the device sees them, and the density; NaN beyond the fence."""
        limit = np.finfo(self.dtype).max / 2
        rounded = np.clip(points, -limit, limit).astype(self.dtype)
        points, log_target = rounded.astype(float), np.full(len(points), np.nan)
        is_left = np.ones(len(points), bool)
        while (rows := np.flatnonzero(is_left & self.reaches(points))).size:
            log_target[rows], is_left[rows] = self.function(rounded[rows]), False
            self.cost += len(rows)
            if self.fence:
                self.fence.grow(points[rows], log_target[rows])
        return points, log_target

    def reaches(self, points: np.ndarray) -> np.ndarray:
        """Which points lie inside the fence, as it stands now."""
        return self.fence.contains(points) if self.fence else np.ones(len(points), bool)

    def draw(self, proposal: Mixture, count: int | None = None) -> Draws:
        """While exploring, NaN counts as zero density. No estimate uses these draws."""
        points, log_target = self.at(proposal.sample(self.rng, count or self.num_draws))
        draws = Draws(
            proposal, points, np.where(log_target < np.inf, log_target, -np.inf)
        )
        if self.fence:  # the mouth of a funnel has a low density, and yet much mass
            log_weights = draws.log_weights()
            self.fence.enclose(points[log_weights > log_weights.max() - _WEIGHT_DEPTH])
        return draws
