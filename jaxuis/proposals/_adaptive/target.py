"""The density as the adaptive methods see it: on flat points, and on the host."""

import dataclasses

import jax
import numpy as np

from jaxuis._blocks.records import LogDensity, PyTree
from jaxuis._blocks.weights import invalid_as_empty, log_mean_on_host
from jaxuis._jax import checks, trees
from jaxuis._jax.layout import Layout
from jaxuis._jax.memory import HostMap
from jaxuis.proposals._adaptive import mixtures
from jaxuis.proposals._distributions.elliptical import Elliptical

_DEPTH = 20  # below the peak by this, plus the dimension, a density holds no mass
_WEIGHT_DEPTH = 10  # nor does a draw whose log weight is this far below the largest
_GROWTH = 1.5  # of the box at a step, so that no new point is far from a tame one


@dataclasses.dataclass(frozen=True, eq=False)
class Draws:
    """Points from a proposal, and the log target there."""

    proposal: Elliptical
    points: np.ndarray
    log_target: np.ndarray
    _log_probs: dict[Elliptical, np.ndarray] = dataclasses.field(default_factory=dict)

    def log_prob(self, law: Elliptical) -> np.ndarray:
        """That of any law at these points. Later rounds ask for it again."""
        if law not in self._log_probs:
            self._log_probs[law] = mixtures.log_prob(law, self.points)
        return self._log_probs[law]

    def log_weights(self) -> np.ndarray:
        return self.log_target - self.log_prob(self.proposal)

    def log_z(self) -> float:
        return log_mean_on_host(self.log_weights())


class BoundingBox:
    """What `fence=True` gives: a box that grows only as far as the target has mass.

    An adaptive solver can hang or raise at a wild point. In this box it never sees
    one: each new point lies near one where the density was not negligible.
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


class Target:
    """A density of particles like `example`, with a count of its evaluations.

    Attributes:
        flat_density: The same as a traced function of one vector.
        box: If set, the density is never called outside it.
    """

    def __init__(
        self,
        log_density: LogDensity,
        example: PyTree,
        rng: np.random.Generator,
        num_draws: int,
    ) -> None:
        self.log_density, self.rng, self.num_draws = log_density, rng, num_draws
        self.layout = layout = Layout.of(example)
        vector = layout.flatten(example)
        self.size, self.dtype = len(vector), vector.dtype

        def flat_density(point: jax.Array) -> jax.Array:
            particle = trees.cast_like(layout.unflatten(point), example)
            return checks.check_scalar("log_density", log_density(particle))

        self._evaluate = HostMap(flat_density, vector)
        self.flat_density = self._evaluate.function
        self.box: BoundingBox | None = None
        self.cost = 0

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points as the device sees them, and the density; NaN outside the box."""
        limit = np.finfo(self.dtype).max / 2
        rounded = np.clip(points, -limit, limit).astype(self.dtype)
        points, log_target = rounded.astype(float), np.full(len(points), np.nan)
        is_left = np.ones(len(points), bool)
        while (rows := np.flatnonzero(is_left & self.reaches(points))).size:
            log_target[rows], is_left[rows] = self._evaluate(rounded[rows]), False
            self.cost += len(rows)
            if self.box:
                self.box.grow(points[rows], log_target[rows])
        return points, log_target

    def reaches(self, points: np.ndarray) -> np.ndarray:
        """Which points lie inside the box, as it stands now."""
        return self.box.contains(points) if self.box else np.ones(len(points), bool)

    def draw(self, proposal: Elliptical, count: int | None = None) -> Draws:
        """While exploring, NaN counts as zero density. No estimate uses these draws."""
        points = mixtures.sample(proposal, self.rng, count or self.num_draws)
        points, values = self.at(points)
        draws = Draws(proposal, points, invalid_as_empty(values))
        if self.box:  # the mouth of a funnel has a low density, and yet much mass
            log_weights = draws.log_weights()
            self.box.enclose(points[log_weights > log_weights.max() - _WEIGHT_DEPTH])
        return draws

    def particle(self, point: np.ndarray) -> PyTree:
        """A flat point, or a batch of them, in the user's shape."""
        return self.layout.unflatten(point.astype(self.dtype))

    def on_device(self, law: Elliptical) -> Elliptical:
        """A mixture of flat points, as a law of the user's particles."""
        return mixtures.to_device(law, self.layout, self.dtype)
