"""The knots at which a run estimates a distribution function.

The pilot puts four around each quantile. The chance that f is at most a knot is a mean,
so the run estimates it without bias, and keeps no particle. Arrays have the level, the
coordinate and the knot as their last axes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks import weights
from jaxuis._engine.mixtures import SET_SIZE, Draws
from jaxuis._jax import trees

# The knots' places, in the pilot's standard errors. The first only shows what is below.
_PLACES = np.array([-4.0, -2.4, -0.8, 0.8, 2.4])
PROMISED_DRAWS = 10_000


class Knots(NamedTuple):
    """Values of f, in rising order.

    Attributes:
        smooth: The share of the mass since the last knot that is no atom at this one.
        spacing: If the knot is an atom, its distance from the next lower value.
    """

    values: Any
    smooth: Any
    spacing: Any


class Chances(NamedTuple):
    """The estimates of P(f ≤ knot), and each one's covariance with the next."""

    mean: Any
    variance: Any
    covariance: Any


def place_knots(values: Array, shares: Array, levels: Array) -> tuple[Knots, Array]:
    """From values of shape (d, n), with their normalised weights.

    It also returns each draw's term in the error of the sample's own P(f ≤ quantile).
    """

    def of_coordinate(values: Array) -> tuple[Knots, Array]:
        # XLA sorts integers four times as fast as floats, or as pairs.
        keys = _in_order(values.view(f"int{8 * values.itemsize}"))
        ordered = jax.lax.sort(keys, is_stable=False)
        ranks = jnp.searchsorted(ordered, keys, "right") - 1
        masses = jnp.zeros_like(shares).at[ranks].add(shares)
        totals = jnp.cumsum(masses)

        def rank_of(chances: Array) -> Array:
            return jnp.searchsorted(totals, jnp.minimum(chances, 1) * totals[-1])

        is_below = ranks[None] <= rank_of(levels)[:, None]
        terms = shares[None] * (is_below - levels[:, None])
        widths = jnp.linalg.norm(terms, axis=1) / (levels * (1 - levels))
        logits = jax.scipy.special.logit(levels)[:, None]
        steps = jnp.minimum(widths, 1)[:, None] * _PLACES.astype(shares.dtype)[None]
        found = rank_of(jax.nn.sigmoid(logits + steps))
        own = found[:, 1:]
        before = jnp.searchsorted(ordered, ordered[own]) - 1
        is_tied = own - before > 1
        atoms, cells = masses[own] * is_tied, jnp.diff(totals[found])
        smooth = jnp.where(atoms > 0.99 * cells, 0, 1 - atoms / cells)
        knots, lower = (
            _in_order(ordered[x]).view(values.dtype) for x in (own, before.clip(0))
        )
        # A few draws can be equal by chance, where floats are coarse.
        smooth = jnp.where(atoms > cells / 4, smooth, 1)
        return Knots(knots, smooth, jnp.where(is_tied, knots - lower, 0)), terms

    return jax.vmap(of_coordinate, out_axes=1)(values)


def plan_quantiles(draws: Draws, levels: Array, count: Any) -> tuple[Knots, Array]:
    """From a pilot's draws: the knots, and the replicates that they need."""
    shares = weights.normalize(draws.log_weights)
    knots, terms = place_knots(draws.values, shares, levels)
    pairs = terms.reshape(*terms.shape[:2], -1, 2, SET_SIZE // 2).sum(axis=3)
    sets, numbers = pairs.sum(axis=3), jnp.arange(pairs.shape[2]) % count
    is_alike = (numbers[:, None] == numbers[None]).astype(shares.dtype)
    means = trees.matmul(sets, is_alike / is_alike.sum(axis=0, keepdims=True))
    # The sets are too few for a steady variance. The mirrored pairs are many, but miss
    # what quasi-random points gain. Their geometric mean errs on the safe side.
    of_sets = jnp.sum((sets - means) ** 2, axis=2) / (1 - count / len(numbers))
    of_pairs = pairs.var(axis=3, ddof=1).sum(axis=2) * pairs.shape[3]
    variance = jnp.sqrt(of_sets * of_pairs) * len(numbers) / (2 * count)
    is_random = knots.values[..., 0] < knots.values[..., -1]
    ratios = variance / (levels * (1 - levels))[:, None]
    worst = jnp.max(ratios, where=is_random, initial=0)
    return knots, PROMISED_DRAWS * worst


def below(knots: Array, shares: Array, values: Array) -> Array:
    """The total weight at or below each knot, for values of shape (d, n)."""
    is_below = values[None, :, None] <= knots[..., None]
    return trees.matmul(is_below.astype(shares.dtype), shares)


def _in_order(words: Array) -> Array:
    """The bits of floats, as integers in the same order. It is its own inverse."""
    return jnp.where(words < 0, words ^ jnp.iinfo(words.dtype).max, words)
