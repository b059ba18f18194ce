"""The quantiles and draws of `estimate`, by the engine's own knots and chain."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks import weights
from jaxuis._blocks.records import Block, PyTree, TestFunction
from jaxuis._blocks.sampler import prepare
from jaxuis._engine import draws
from jaxuis._engine.knots import Chances, Knots, place_knots
from jaxuis._engine.quantiles import invert
from jaxuis._inference.pilot import Pilot, block_and_pick
from jaxuis._inference.planning import EFFECTIVE_PARTICLES
from jaxuis._jax import sizing, trees
from jaxuis._jax.layout import as_rows
from jaxuis._runs.replicate import replicate
from jaxuis._summaries.posterior import QuantilesAndDraws
from jaxuis._summaries.summary import Summary
from jaxuis._summaries.text import name_coordinates

_PILOT_DRAWS = 4096  # they place the knots closely enough

_place_knots = jax.jit(place_knots)
_chain_of = jax.jit(draws.chain_of, static_argnums=2)


class Indicators(NamedTuple):
    """Further coordinates of f, whose means are its distribution function at knots.

    Each knot has one, and so has the sum of each two neighbours, for their covariance.

    Attributes:
        variance: N times that of SNIS, for each level and coordinate of f.
    """

    levels: np.ndarray
    knots: Knots
    variance: np.ndarray

    @classmethod
    def of(cls, pilot: Pilot, levels: Sequence[float]) -> "Indicators":
        dtype = pilot.log_weights.dtype
        some = trees.take((pilot.log_weights, pilot.particles), slice(_PILOT_DRAWS))
        shares, live = weights.live_on_host(*some)
        given = _values(pilot, live).T, shares, np.array(levels)
        knots, terms = jax.device_get(_place_knots(*(x.astype(dtype) for x in given)))
        # A block's pick stands for its particles, but varies as if it were only one.
        return cls(given[2], knots, len(some[0]) * np.sum(terms**2, axis=-1))

    def joined(self, f: TestFunction, centred: TestFunction) -> TestFunction:
        """`centred`, and then the indicators of f."""

        def both(particle: PyTree) -> tuple[PyTree, Array]:
            leaves = map(jnp.ravel, jax.tree.leaves(f(particle)))
            values = jnp.concatenate([*leaves], dtype=self.knots.values.dtype)
            each = (values[None, :, None] <= self.knots.values).astype(values.dtype)
            return centred(particle), jnp.dstack([each, each[..., 1:] + each[..., :-1]])

        return both

    def appended(self, of_f: np.ndarray, of_quantiles: Any) -> np.ndarray:
        """A flat vector, from numbers for f and for each level and coordinate."""
        *shape, count = self.knots.values.shape
        each = np.broadcast_to(of_quantiles, shape)[..., None]
        return np.append(of_f, each * np.repeat([1, 4], [count, count - 1]))

    def split(self, pilot: Pilot, summary: Summary) -> Summary:
        """The summary of f alone, with its quantiles."""
        size, count = len(pilot.centre), self.knots.values.shape[-1]
        mean, variance = (
            x[size:].reshape(len(self.levels), size, -1)
            for x in (summary._moments.mean, summary._errors**2)
        )
        own, of_sums = variance[..., :count], variance[..., count:]
        covariance = (of_sums - own[..., 1:] - own[..., :-1]) / 2
        covariance = np.dstack([covariance, covariance[..., :1]])
        chances = Chances(mean[..., :count], own, covariance)
        found = invert(self.levels, self.knots, chances)
        posterior = dataclasses.replace(
            _blank(size, tuple(self.levels.tolist())),
            quantiles=found.value,
            errors=found.error,
        )
        notes = summary._notes
        if (is_far := np.asarray(np.isnan(found.value).any(axis=0))).any():
            notes += (_TOO_FAR.format(name_coordinates(pilot.layout, is_far)),)
        return dataclasses.replace(
            summary,
            _moments=summary._moments.first(size),
            _layout=pilot.layout,
            _notes=notes,
            _posterior=posterior,
        )


def with_draws(
    key: Array, pilot: Pilot, summary: Summary, num_draws: int, **options: Any
) -> Summary:
    """`options` go to `replicate`."""
    size = sizing.doubled(1, EFFECTIVE_PARTICLES / pilot.weights.ess_fraction)
    size = pilot.num_particles or min(size, summary.num_particles or size)
    block_key, chain_key = jax.random.split(key)
    sampler, block_key = prepare(block_key, *pilot.problem[:2], lambda _: (), size)
    count = draws.num_blocks(num_draws)
    log_zs, _, picks = replicate(
        block_and_pick, block_key, count, args=(sampler,), **options
    )
    chain = trees.to_host(_chain_of(chain_key, Block(log_zs, picks), num_draws))
    bound, notes = np.asarray(chain.total_variation, float), summary._notes
    if not bound <= draws.LARGEST_DISTANCE:
        notes += (_SLOW.format(bound),)
    posterior = dataclasses.replace(
        summary._posterior or _blank(len(pilot.centre), ()),
        draws=_values(pilot, chain.draws),
        total_variation=bound,
    )
    return dataclasses.replace(summary, _notes=notes, _posterior=posterior)


_TOO_FAR = (
    "A quantile of {} lies too far beyond the pilot's draws, so it is NaN. "
    "Ask for a level further from 0 and 1, or use a wider proposal."
)
_SLOW = (
    "The draws cannot be trusted: the bound on their total variation is {:.2g}. Raise "
    "num_particles, or improve the proposal with proposals.fit."
)


def _values(pilot: Pilot, particles: PyTree) -> np.ndarray:
    parts = pilot.f_in_parts(particles)()
    return np.vstack([as_rows(x, rows.stop - rows.start) for rows, x in parts])


def _blank(size: int, levels: tuple[float, ...]) -> QuantilesAndDraws:
    return trees.take(QuantilesAndDraws.blank(1, size, levels, 0), 0)
