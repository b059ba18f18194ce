"""Systematic resampling, in time that is linear in the number of particles.

BlackJAX's can round its way onto a zero weight, and cuthbertlib's calls the host.

References:
    Douc, Cappé and Moulines (2005). Comparison of resampling schemes for particle
    filtering.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


@functools.partial(jax.jit, static_argnames="count")
def systematic(uniform: ArrayLike, weights: Array, count: int | None = None) -> Array:
    """Ascending ancestors, with each one's expected count in proportion to its weight.

    There are `count`, or as many as weights. A zero weight is never picked, unless all
    of them are zero.
    """
    count, width = count or len(weights), jnp.finfo(weights.dtype).bits
    # Summed as integers, since a parallel sum of floats can rise across a zero. The
    # ticks are finer than the floats' own rounding.
    shares = weights / jnp.maximum(weights.sum(), jnp.finfo(weights.dtype).tiny)
    ticks = jnp.cumsum(jnp.round(shares * 2.0 ** (width - 2)).astype(f"int{width}"))
    spacing = jnp.maximum(ticks[-1], 1).astype(weights.dtype) / count
    # Particle j and those before it fill the places below ends[j].
    ends = (ticks.astype(weights.dtype) / spacing + uniform).astype(jnp.int32)
    ends = jnp.where(ticks == ticks[-1], count, ends)
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop"))
