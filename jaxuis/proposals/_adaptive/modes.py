"""Look for a target's modes, by multistart optimisation.

Hundreds of starts climb the gradient together, at one batched call for each step.
Newton's method, which needs a Hessian, finishes only those that may be at a new mode.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxuis._blocks.records import PyTree, Status
from jaxuis._blocks.weights import invalid_as_empty
from jaxuis._jax.closures import Closure
from jaxuis._jax.compiling import program
from jaxuis._jax.guards import DERIVATIVE_ERRORS
from jaxuis._jax.memory import HostMap
from jaxuis.proposals._adaptive import mixtures
from jaxuis.proposals._adaptive.climbing import Ascent
from jaxuis.proposals._adaptive.target import Target
from jaxuis.proposals._distributions.elliptical import Elliptical, default_df
from jaxuis.proposals._laplace.newton import (
    MAX_ITERATIONS,
    curvature_of,
    evaluations_per_step,
    newton,
)

_STARTS = 256  # in a sweep; one batch, which finds a basin that holds 2% of the starts
# Of the starts: in a mode's standard deviations, and in the coordinates' own units.
_RELATIVE_SCALES, _ABSOLUTE_SCALES = (3, 10, 30, 100), (1, 3, 10, 30)
_LIGHTEST_MODE = 16  # in log mass below the heaviest: 10⁻⁷, which no run could resolve
_UNCOVERED = 20  # the weight at a mode, over the mean weight, if no component is there
_WORTH_COVERING = 1e-5  # of the mass: a tenth of what a long run could resolve
_SAME_MODE = 1.0  # a squared distance, in standard deviations
_FAR_AWAY = 1e10  # a search that ends beyond this was running off to infinity
# These only bound the time.
_MAX_SWEEPS, _MAX_MODES = 6, 128
_CLIMB_STEPS, NEWTON_STEPS = 60, 30
MAX_DEAD_ENDS = 4  # searches by Newton in a sweep that find nothing new


class Mode(NamedTuple):
    """A local maximum of the target.

    Attributes:
        position: Where it is, shaped like a particle.
        log_density: The target there.
        share: Its part of the mass, by Laplace's approximation.
    """

    position: PyTree
    log_density: float
    share: float


class Peak(NamedTuple):
    """A mode on flat coordinates, with the Cholesky factor of its Laplace fit."""

    position: np.ndarray
    factor: np.ndarray
    log_density: float

    @property
    def log_mass(self) -> float:
        """By Laplace's approximation."""
        return self.log_density + np.log(math.tau**0.5 * np.diag(self.factor)).sum()

    def squares(self, points: np.ndarray) -> np.ndarray:
        offsets = np.atleast_2d(points) - self.position
        return np.sum(np.linalg.solve(self.factor, offsets.T) ** 2, axis=0)


def is_missed(log_weights: Any, log_masses: Any) -> Any:
    """Whether a proposal misses these modes, given their weights and masses over Z."""
    return (log_masses > math.log(_WORTH_COVERING)) & (
        log_weights > math.log(_UNCOVERED)
    )


@dataclasses.dataclass
class Search:
    """The modes found so far.

    Attributes:
        loose_ends: Places where Newton's method stopped with no mode.
        is_exhausted: Whether the last sweep found nothing new.
    """

    target: Target
    start: np.ndarray
    found: list[Peak] = dataclasses.field(default_factory=list)
    loose_ends: list[np.ndarray] = dataclasses.field(default_factory=list)
    is_exhausted: bool = True

    def __post_init__(self) -> None:
        self._density = self.target.flat_density
        self._example = self.start.astype(self.target.dtype)
        self._slopes: HostMap | None = None
        self._newton: Callable[..., PyTree] | None = None
        with contextlib.suppress(*DERIVATIVE_ERRORS):
            identity = curvature_of(self._density, self._example)
            self._newton = program(_laplace, self._density, identity=identity)

    @property
    def peaks(self) -> list[Peak]:
        """The modes that have mass, the heaviest first."""
        ordered = sorted(self.found, key=lambda peak: -peak.log_mass)
        return [p for p in ordered if p.log_mass > ordered[0].log_mass - _LIGHTEST_MODE]

    def shares(self) -> np.ndarray:
        return special.softmax([peak.log_mass for peak in self.peaks])

    def mixture(self, power: float = 1) -> Elliptical:
        """The Laplace fits, with shares in proportion to this power of their masses."""
        df = default_df(len(self.start))
        parts = [mixtures.single(peak.position, peak.factor, df) for peak in self.peaks]
        return mixtures.blend(list(zip(self.shares() ** power, parts, strict=True)))

    def modes(self) -> tuple[Mode, ...]:
        """`peaks`, as the user sees them."""
        shares = self.shares().tolist() if self.found else []
        return tuple(
            Mode(self.target.particle(peak.position), peak.log_density, share)
            for peak, share in zip(self.peaks, shares, strict=True)
        )

    def from_given(self, start: np.ndarray) -> None:
        """Search from a start of the user's, and keep the place even with no mode."""
        end = self._polish(start, MAX_ITERATIONS)
        if end is not None and np.all(np.abs(end) < _FAR_AWAY):
            self.loose_ends.append(end)

    def sweep_around(self, draws: np.ndarray | None = None) -> None:
        """Climb from dispersed starts, and again around whatever that finds.

        Args:
            draws: Of a wide proposal, if there is one. Some are climbed from first.
        """
        try:
            both = jax.value_and_grad(self._density)
            self._slopes = HostMap(both, self._example, _STARTS)
        except DERIVATIVE_ERRORS:
            return
        if draws is not None:
            self._examine(*self._climb(draws[:_STARTS]))
        for _ in range(_MAX_SWEEPS):
            known = {id(peak) for peak in self.peaks}
            self._examine(*self._climb(self._dispersed()))
            self.is_exhausted = all(id(peak) in known for peak in self.peaks)
            if self.is_exhausted or len(self.found) >= _MAX_MODES:
                return

    def _polish(self, start: np.ndarray, limit: int) -> np.ndarray | None:
        """Run Newton's method, and record a new mode. A failure returns its end."""
        if self._newton is None:
            return None
        info, value = self._newton(start.astype(self.target.dtype), np.int32(limit))
        self.target.cost += int(info.num_iterations) * evaluations_per_step(len(start))
        position, factor = (np.array(x, float) for x in (info.mode, info.scale_factor))
        if info.status != Status.OK:
            return position
        if not np.isfinite(value):  # the last step crossed the edge of the support
            position, value = self._best_on_way_back(position, start)
        if all(peak.squares(position) > _SAME_MODE for peak in self.found):
            self.found.append(Peak(position, factor, float(value)))
        return None

    def _best_on_way_back(
        self, end: np.ndarray, start: np.ndarray
    ) -> tuple[np.ndarray, float]:
        fractions = 1 - np.geomspace(1e-6, 1, 32)[:, None]
        points, values = self.target.at(start + fractions * (end - start))
        values = invalid_as_empty(values)
        return points[np.argmax(values)], values.max()

    def _basis(self) -> np.ndarray:
        return self.peaks[0].factor if self.found else np.eye(len(self.start))

    def _dispersed(self) -> np.ndarray:
        rng, size = self.target.rng, len(self.start)
        known = [self.start, *self.loose_ends, *(peak.position for peak in self.peaks)]
        centres = rng.choice(np.array(known, float), _STARTS)
        # The mirror image of a mode is often one, and hard to hit in many dimensions.
        centres[::8] *= -1
        noise = rng.standard_normal((2, _STARTS // 2, size))
        relative = rng.choice(_RELATIVE_SCALES, (_STARTS // 2, 1)) * noise[0]
        absolute = rng.choice(_ABSOLUTE_SCALES, (_STARTS // 2, 1)) * noise[1]
        return centres + np.vstack([relative @ self._basis().T, absolute])

    def _climb(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gradient ascent from all the points at once; their ends and values."""

        def at(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            assert self._slopes is not None
            self.target.cost += len(points)
            values, slopes = self._slopes(points.astype(self.target.dtype))
            return values, slopes.astype(float)

        ascent = Ascent(np, at, self._basis())
        climb = ascent.step(ascent.start(points))
        for _ in range(_CLIMB_STEPS):
            climb = ascent.step(climb)
            if np.all(climb.rates * np.sum(climb.slopes**2, axis=1) < 1e-3):
                break
        return climb.points, climb.values

    def _examine(self, points: np.ndarray, values: np.ndarray) -> None:
        """Finish by Newton's method those climbs that no known mode accounts for."""
        order = np.argsort(-values)[: np.count_nonzero(values > -np.inf)]
        points, values, dead_ends = points[order], values[order], 0
        visited = [(peak.position, peak.log_density) for peak in self.found]
        while len(points) and dead_ends < MAX_DEAD_ENDS:
            for place, value in visited:
                is_apart = self._has_valley(points, values, place, value)
                points, values = points[is_apart], values[is_apart]
            if not len(points) or len(self.found) >= _MAX_MODES:
                return
            num_found = len(self.found)
            self._polish(points[0], NEWTON_STEPS)
            is_new = len(self.found) > num_found
            dead_ends += not (is_new and any(p is self.found[-1] for p in self.peaks))
            visited = [(points[0], values[0])]
            points, values = points[1:], values[1:]

    def _has_valley(
        self, points: np.ndarray, values: np.ndarray, place: np.ndarray, value: float
    ) -> np.ndarray:
        """Whether the density dips below both ends on the way from each point."""
        if not len(points):
            return np.zeros(0, bool)
        fractions = np.array([0.03, 0.2, 0.5, 0.8, 0.97])[:, None, None]
        between = (points + fractions * (place - points)).reshape(-1, len(place))
        lowest = self.target.at(between)[1].reshape(len(fractions), -1).min(axis=0)
        return ~(lowest > np.minimum(values, value) - 0.5)


def _laplace(density: Closure, start: Array, limit: Array) -> PyTree:
    info = newton(density, start, None, limit).info
    return info, density(info.mode)
