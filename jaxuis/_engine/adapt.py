"""From a problem's modes to a mixture that fits it, by rounds of moment matching."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks import weights
from jaxuis._engine.mixtures import SET_SIZE, Draws, Mixture
from jaxuis._jax import trees
from jaxuis.proposals._adaptive.refine import match, particles_for
from jaxuis.proposals._distributions.component import Component
from jaxuis.proposals._search.problem import Problem, repeat
from jaxuis.proposals._search.search import Peaks

# A mixture's last component is this much wider, so that it covers the tails.
_DEFENSIVE_WIDTH = 2.5


class Origin(NamedTuple):
    """Rough values of log Z, and of the mean and spread of f.

    All that follows is measured from them, which keeps float32's digits and range.
    """

    log_z: Array
    centre: Array
    unit: Array

    def measure(self, draws: Draws) -> Array:
        """The values of f in these units; zero where a draw has no weight."""
        values = (draws.values - self.centre[:, None]) / self.unit[:, None]
        return jnp.where(jnp.exp(draws.log_weights)[None] > 0, values, 0)


class Adapted(NamedTuple):
    """A frozen proposal."""

    components: Component
    origin: Origin


def num_rounds(num_components: int) -> int:
    """The parts of a mixture must first spread out, so they take more."""
    return 2 if num_components == 1 else 6


def arrange(peaks: Peaks, count: Any, places: int) -> tuple[Component, Array]:
    """A first mixture of `count` components, and which of them are free to move.

    One stays at each mode. The others begin as copies, in proportion to the roots of
    the modes' masses, and spread about. With no others, those at the modes move.
    """
    numbers, num_copies = jnp.arange(places), count - peaks.num_found
    is_copy = numbers >= peaks.num_found
    ends = jnp.cumsum(weights.normalize(peaks.log_masses / 2))
    ranks = (count - numbers - 0.5) / jnp.maximum(num_copies, 1)
    sources = jnp.where(is_copy, jnp.sum(ends[None] < ranks[:, None], axis=1), numbers)
    fits = trees.take(peaks.fits, jnp.minimum(sources, len(ends) - 1))

    noise = np.random.default_rng(0).standard_normal(fits.loc.shape)
    noise = (noise / np.linalg.norm(noise, axis=1, keepdims=True)).astype(ends.dtype)
    steps = jnp.sum(fits.factor * noise[:, None], axis=2)
    is_defensive = is_copy & (numbers == count - 1)
    first = fits._replace(
        loc=fits.loc + is_copy[:, None] * steps,
        width=jnp.where(is_defensive, _DEFENSIVE_WIDTH, fits.width),
    )
    return first, is_copy | (num_copies <= 0)


def adapt(
    key: Array,
    problem: Problem,
    first: Component,
    is_free: Array,
    count: Any,
    rounds: Any,
) -> Adapted:
    """In each round, every component in turn draws, and moves towards its draws' mass.

    A component's own draws, weighed by the whole mixture, are a weighted sample of its
    share of the target. So each turn is a round of `refine`.
    """
    form = problem.form
    sets = jnp.arange(particles_for(form.size) // SET_SIZE)
    zero = jnp.zeros((), form.dtype)

    def turn(number: Array, state: Any) -> tuple[Component, weights.Average]:
        (components, pooled), k = state, number % count
        mixture = Mixture.of(components, count, form.df)
        draws = mixture.sample(key, problem, k, number * len(sets) + sets, zero)
        # The pilot gives the verdict on weights that are not finite.
        logs = jnp.where(draws.log_weights < jnp.inf, draws.log_weights, -jnp.inf)
        old = mixture.component(k)
        moved = match(old.loc, old.factor, old.whiten(draws.points), logs, old.width)
        new = trees.select(is_free[k], Component.of(*moved, old.width), old)
        components = jax.tree.map(lambda x, y: x.at[k].set(y), components, new)
        return components, weights.merge(pooled, _spread(logs, draws.values))

    zeros = jnp.zeros((2, form.num_values), form.dtype)
    nothing = weights.empty_average(weights.Average(zero, zero, zeros))
    components, pooled = repeat(rounds * count, turn, (first, nothing), first)

    log_z = pooled.block(
        jnp.asarray(rounds * count * len(sets) * SET_SIZE, form.dtype)
    )[0]
    centre, spread = jnp.nan_to_num(pooled.value, posinf=0, neginf=0)
    unit = jnp.maximum(spread, jnp.finfo(form.dtype).eps * jnp.abs(centre))
    unit = jnp.where(unit >= jnp.finfo(form.dtype).tiny, unit, 1)
    return Adapted(
        components, Origin(jnp.where(log_z > -jnp.inf, log_z, 0), centre, unit)
    )


def _spread(log_weights: Array, values: Array) -> weights.Average:
    """The average of f, exact for a constant, and that of its distance from there."""

    def totals(shares: Array, values: Array) -> Array:
        heaviest = values[:, jnp.argmax(shares)]
        gaps = jnp.where(shares[None] > 0, values - heaviest[:, None], 0)
        mean = jnp.sum(gaps * shares[None], axis=1)
        spread = jnp.sum(jnp.abs(gaps - mean[:, None]) * shares[None], axis=1)
        return jnp.where(shares.sum() > 0, jnp.stack([heaviest + mean, spread]), 0)

    found = weights.average(log_weights, None)
    return found._replace(value=totals(weights.normalize(log_weights), values))
