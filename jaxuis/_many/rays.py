"""The density along rays from each proposal, far beyond where its draws fall.

A dip in its descent shows where to climb from. And the rays are a rough quadrature, of
the mass that a run is too short to reach.
"""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from jaxuis._blocks.weights import invalid_as_empty
from jaxuis._many import mixtures
from jaxuis._many.mixtures import Components
from jaxuis._many.pilot import Pilot
from jaxuis._many.wave import Wave

_NUM_RADII = 10  # on a ray, evenly spaced in the log; each costs an evaluation
_MIN_CONES, _MAX_CONES = 32, 256  # each dimension past two halves what a ray can hit
# They end at the further of these: in the widest component's scales, or of 1 + |x|.
_RELATIVE_REACH, _ABSOLUTE_REACH = 300, 30
# Of weight times size: one such particle moves its block by a quarter, or a whole run.
_LARGE_TERM, _HUGE_TERM = 8, 4096
SOLVER_REACH = 20  # scales: further out, a solver could take for ever


class Rays(NamedTuple):
    """Of shape (problem, ..., point), with the points of one ray next to each other."""

    points: np.ndarray
    log_densities: np.ndarray  # -inf unless finite
    values: np.ndarray
    log_volumes: np.ndarray  # of the space that each point stands for


class _Aims(NamedTuple):
    """As (problem, ray, ...). At r steps, a ray stands for exp(log_area) r^power."""

    origins: np.ndarray
    steps: np.ndarray
    log_areas: np.ndarray
    powers: np.ndarray


def cast(
    wave: Wave, members: np.ndarray, parts: Components, nearest: float = 1.5
) -> Rays:
    """At distances that grow geometrically from `nearest` scales."""
    (count, num_components, size), dtype = parts.locs.shape, parts.locs.dtype
    aims = jax.tree.map(
        lambda *x: np.hstack(x, dtype=dtype), _cones(parts), _axes(parts)
    )
    lengths = np.linalg.norm(aims.steps / (1 + np.abs(aims.origins)), axis=2)
    squares = np.sum((aims.steps[:, None] @ parts.inverse_factors.mT) ** 2, axis=-1)
    widest = np.sqrt(size / squares.min(axis=1))
    reach = np.maximum(_ABSOLUTE_REACH / lengths, _RELATIVE_REACH * widest)
    if wave.targets.is_solver:
        reach[:] = SOLVER_REACH

    # Staggered by the golden ratio, so that neighbours fill each other's gaps.
    offsets = (np.arange(reach.shape[1]) // 2 + num_components) * (5**0.5 - 1) / 2 % 1
    gaps = np.log(reach / nearest)[..., None] / _NUM_RADII
    places = (np.arange(_NUM_RADII) + offsets[:, None]).astype(dtype)
    log_radii = math.log(nearest) + gaps * places
    origins, steps = (x.swapaxes(1, 2)[..., None] for x in (aims.origins, aims.steps))
    points = (origins + steps * np.exp(log_radii)[:, None]).reshape(count, size, -1)
    log_volumes = (aims.powers[..., None] + 1) * log_radii + np.log(gaps)
    log_volumes += aims.log_areas[..., None]

    log_densities, values = wave.at(members, points)
    log_densities = invalid_as_empty(log_densities)
    return Rays(points, log_densities, values, log_volumes.reshape(count, -1))


def _cones(parts: Components) -> _Aims:
    """In all directions, from each component in turn. Together they fill the space."""
    _, num_components, size = parts.locs.shape
    directions = _directions(size, num_components).astype(parts.locs.dtype)
    rays = np.arange(len(directions))
    sources = rays // 2 % num_components
    steps = (directions @ parts.factors.mT)[:, sources, rays]
    log_dets = mixtures.log_dets(np, parts)[:, sources]
    log_sphere = (
        math.log(2) + size / 2 * math.log(math.pi * size) - math.lgamma(size / 2)
    )
    log_areas = log_dets + log_sphere - math.log(len(rays))
    return _Aims(parts.locs[:, sources], steps, log_areas, 0 * log_dets + size - 1)


def _axes(parts: Components) -> _Aims:
    """Along each axis: one parameter's long tail is too thin for a cone to hit."""
    size = parts.locs.shape[-1]
    sources = np.zeros(2 * size * (size > 1), int)
    scales = 1 / np.linalg.norm(parts.inverse_factors[:, 0], axis=1)  # given the others
    steps = np.kron(np.eye(size), [[1], [-1]])[: len(sources)] * scales[:, None]
    log_dets = mixtures.log_dets(np, parts)[:, sources]
    log_areas = log_dets + (size - 1) / 2 * math.log(math.tau)
    return _Aims(parts.locs[:, sources], steps, log_areas, 0 * log_dets)


def dips(rays: Rays, tops: np.ndarray, count: int) -> np.ndarray:
    """The likeliest points to lie below another mode, of shape (problem, count, d).

    Away from a lone peak of height `tops`, the log of the drop is about linear in the
    log of the distance. Each ray offers the point that is furthest below that line.
    """
    drops = np.log1p(np.maximum(tops[:, None] - rays.log_densities, 0))
    drops = drops.reshape(len(tops), -1, _NUM_RADII)
    bends = np.nan_to_num(np.diff(drops, 2), nan=-1, posinf=0, neginf=-1)
    rows = np.argsort(-bends.max(axis=2), axis=1, kind="stable")[:, :count]
    places = rows * _NUM_RADII + 1 + np.take_along_axis(bends.argmax(axis=2), rows, 1)
    return pick(rays, places)


def pick(rays: Rays, places: np.ndarray) -> np.ndarray:
    return np.take_along_axis(rays.points, places[:, None], axis=2).swapaxes(1, 2)


class Tail(NamedTuple):
    """The rays' points, as a weighted sample of what a pilot is too short to see.

    Attributes:
        squares: Their squared distances from the nearest component.
        masses: The shares of Z that they stand for.
        weights: Their importance weights, over the mean weight.
        sizes: |f - its mean| in each coordinate, in standard deviations; 1 for log Z.
    """

    squares: np.ndarray
    masses: np.ndarray
    weights: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, rays: Rays, parts: Components, df: float, pilot: Pilot) -> "Tail":
        squares, log_q = mixtures.seen_from(parts, rays.points, df)
        dtype = rays.points.dtype
        logs = rays.log_densities - pilot.log_z[:, None].astype(dtype)
        sizes = np.ones((*pilot.centre.shape, logs.shape[1]), dtype)
        of_f = np.s_[:, : rays.values.shape[1]]
        units = np.where(pilot.varies, pilot.deviation, np.inf)
        centre, units = (
            x[of_f][..., None].astype(dtype) for x in (pilot.centre, units)
        )
        sizes[of_f] = np.abs(rays.values - centre) / units
        sizes[~np.isfinite(sizes)] = 0
        return cls(
            squares, np.exp(logs + rays.log_volumes), np.exp(logs - log_q), sizes
        )

    def rare_variance(self) -> np.ndarray:
        """What single particles with large terms add to the variance of a particle."""
        terms = self.weights[:, None] * self.sizes
        terms = np.where(terms > _LARGE_TERM, np.minimum(terms, _HUGE_TERM), 0)
        return _total(terms * self.sizes, self.masses)

    def unreached(self, furthest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parts of the mean size and mean square, beyond these distances."""
        masses = np.where(self.squares > furthest[:, None], self.masses, 0)
        return _total(self.sizes, masses), _total(self.sizes**2, masses)


def _total(values: np.ndarray, masses: np.ndarray) -> np.ndarray:
    return (values @ masses[..., None])[..., 0].astype(float)


@functools.lru_cache(maxsize=64)
def _directions(size: int, seed: int) -> np.ndarray:
    """Opposite pairs of length √d, each as far as it can be from those before it."""
    count = min(max(2 ** (size + 3), _MIN_CONES), _MAX_CONES)
    options = np.random.default_rng(seed).standard_normal((16 * count, size))
    options /= np.linalg.norm(options, axis=1, keepdims=True)
    chosen, nearness = np.empty((count // 2, size)), np.zeros(len(options))
    for row in chosen:
        row[:] = options[nearness.argmin()]
        nearness = np.maximum(nearness, np.abs(options @ row))
    return math.sqrt(size) * np.stack([chosen, -chosen], axis=1).reshape(-1, size)
