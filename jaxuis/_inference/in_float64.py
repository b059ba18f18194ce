"""Measure rounding, by weighing the pilot's draws again in float64."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxuis._blocks import weights
from jaxuis._blocks.records import PyTree
from jaxuis._inference.pilot import Pilot
from jaxuis._jax import sizing, trees
from jaxuis._jax.closures import Closure
from jaxuis._jax.layout import as_rows
from jaxuis._jax.memory import HOST_BATCH, HostMap
from jaxuis._jax.widening import Float64Map, wide
from jaxuis.diagnostics._rounding import Rounding, compare, offset_in_cell

# Fewer draws than this could not show how errors in their weights move a mean.
_FEWEST = 64
# An error counts once it is this many standard errors of its own measurement.
SURE = 4
# An error below this share of a value's spread is not worth a warning.
_FLOAT32_AT_BEST = 1e-6


def measure_rounding(
    rng: np.random.Generator, pilot: Pilot, standard_error: np.ndarray, of_log_z: bool
) -> Rounding:
    """Pool the parts by their weight, until more could change nothing that is told."""
    log_masses, parts = [], []
    for log_mass, part in _comparisons(rng, pilot, of_log_z):
        log_masses.append(log_mass)
        parts.append(part)
        shares = special.softmax(log_masses)
        errors, noises, spreads = map(np.array, zip(*parts, strict=True))
        error, noise = shares @ errors, np.sqrt(shares**2 @ noises**2)
        is_decided = abs(abs(error) - standard_error) >= SURE * noise
        has_first_digit = (abs(error) <= standard_error) | (10 * noise <= abs(error))
        if np.all(is_decided & has_first_digit):
            break
    return Rounding(error, noise, (shares @ spreads).item())


def _comparisons(
    rng: np.random.Generator, pilot: Pilot, of_log_z: bool
) -> Iterator[tuple[float, Rounding]]:
    """For one part of the draws after another: its log weight, and what it shows."""
    sampler, (log_density, _, user_f) = pilot.sampler, pilot.problem
    target = _InBoth(sampler.log_density, pilot, log_density)
    proposal = sampler.log_prob and _InBoth(sampler.log_prob, pilot)
    f = _InBoth(sampler.f, pilot, user_f) if sampler.f and not of_log_z else None
    answers = np.s_[-1:] if of_log_z else np.s_[:-1]

    # A draw may have no weight only because float32 underflows there.
    is_live = weights.is_live(pilot.log_weights)
    order = rng.permutation(np.flatnonzero(is_live | pilot.may_probe_with_f))
    width = max(sizing.fitting_in_memory(HOST_BATCH, 8 * pilot.centre.nbytes), _FEWEST)
    for rows in np.array_split(order, -(-len(order) // width)):
        if not is_live[rows].any():
            continue
        narrow = trees.take(pilot.particles, rows)
        points = narrow, *_pair_in_cell(rng, narrow)
        logs = target.at(points)[..., 0]
        if proposal:
            # A particle is drawn with the proposal's mass in its whole cell.
            log_q = proposal.at(points)[..., 0]
            log_q[1:] = np.logaddexp(*log_q[1:]) - np.log(2)
            logs -= log_q
        else:
            logs += pilot.log_weights[rows] - logs[0]
        values, scales = np.empty((*logs.shape, 0)), np.ones(1)
        if not of_log_z:
            values = f.at(points) if f else _as_rows(points, len(rows))
            scales = np.append(_scale(values[1, is_live[rows]], pilot), 1)
        found, _ = compare(logs[0], values[0], logs[1:], values[1:])
        counts = np.abs(found.error) > _FLOAT32_AT_BEST * scales
        error, noise = ((x * counts)[answers] for x in (found.error, found.noise))
        log_mass = special.logsumexp(pilot.log_weights[rows].astype(float))
        yield log_mass, Rounding(error, noise, found.spread)


class _InBoth:
    """A function of particles, as it is traced for the run and in float64."""

    def __init__(self, traced: Closure, pilot: Pilot, source: Any = None) -> None:
        example = pilot.sampler.example()
        self._narrow = HostMap(traced, example)
        self._exact = Float64Map(traced, example, source)

    def at(self, points: tuple[PyTree, ...]) -> np.ndarray:
        """At some particles and at their pairs, with the shape (3, n, coordinates)."""
        values = self._narrow(points[0]), *map(self._exact, points[1:])
        return _as_rows(values, trees.length(points[0]))


def _as_rows(batches: Sequence[PyTree], count: int) -> np.ndarray:
    return np.stack([as_rows(x, count) for x in batches])


def _pair_in_cell(rng: np.random.Generator, particles: PyTree) -> list[PyTree]:
    """For each particle, two opposite points of all those that round to it."""

    def pair(leaf: Any) -> tuple[Any, Any]:
        if leaf.dtype != np.float32:
            is_inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
            return (leaf.astype(wide(leaf.dtype)) if is_inexact else leaf,) * 2
        offset = offset_in_cell(leaf, rng.uniform(-0.5, 0.5, leaf.shape))
        return leaf + offset, leaf - offset

    leaves, structure = jax.tree.flatten(particles)
    sides = zip(*map(pair, leaves), strict=True)
    return [jax.tree.unflatten(structure, side) for side in sides]


def _scale(true_values: np.ndarray, pilot: Pilot) -> np.ndarray:
    """Each coordinate's spread; or for a constant, which has none, its size."""
    size = np.abs(true_values[0])
    is_constant = np.ptp(true_values, axis=0) <= _FLOAT32_AT_BEST**2 * size
    return np.where(is_constant, size, np.sqrt(pilot.target_variance))
