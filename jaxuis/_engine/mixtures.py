"""The proposal: K Student-t laws with equal shares.

Particles come in sets, and a block has one set from each component. A set is
quasi-random, and in mirrored pairs. The components fill the first K of a fixed number
of places, so one compiled program serves every K.

References:
    Owen and Zhou (2000). Safe and effective importance sampling.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks import sobol, weights
from jaxuis._jax import trees
from jaxuis._jax.keys import threefry
from jaxuis._jax.memory import call_unfused
from jaxuis.proposals._distributions.component import Component, squared_lengths
from jaxuis.proposals._distributions.quasi import standard_normals
from jaxuis.proposals._distributions.radius import radius
from jaxuis.proposals._search.problem import Problem, repeat

SET_SIZE = 32  # a power of two, which keeps quasi-random points in balance
PART_SIZE = 64  # of a larger set, which is drawn a part at a time
MOST_PARTS = 2 * sobol.LARGEST_IN_PARTS // PART_SIZE
# A batch draws billions of particles, and at some the density overflows. Among this
# outermost share of the draws, NaN or +inf counts as no density.
_OUTERMOST = 1e-3


def draw_sets(
    law: Component,
    key: Array,
    numbers: Array,
    df: float,
    part: Any = None,
    part_size: int = PART_SIZE,
) -> Array:
    """The sets with these numbers, side by side, as an array of shape (d, n).

    With a `part` of (i, m), each is only the i-th part of a set that has m parts.
    """
    size, dtype = len(law.loc), law.loc.dtype

    def offsets(first: Array, others: Array) -> Array:
        radii, normals = radius(first, size, df), standard_normals(others)
        normals = normals.reshape(size, -1)
        return normals * (radii * jax.lax.rsqrt(squared_lengths(normals)))[None]

    def shift(words: Array) -> Array:
        if part is None:
            return sobol.shifted(words, SET_SIZE // 2, dtype)
        return sobol.part_of(words, part_size // 2, *part, dtype)

    words = call_unfused(functools.partial(_words, size + 1, dtype), key, numbers)
    uniforms = jax.vmap(shift, 1, 1)(words)
    half = call_unfused(offsets, uniforms[0].ravel(), uniforms[1:].ravel())
    half = trees.matmul(law.factor, half)
    half = half.reshape(size, len(numbers), -1)
    return law.loc[:, None] + jnp.dstack([half, -half]).reshape(size, -1)


class Draws(NamedTuple):
    """Particles are on the last axis of each. The weights lack a common factor."""

    points: Array
    log_densities: Array
    values: Array
    log_q: Array
    log_weights: Array


class Mixture(NamedTuple):
    """`component(k)` for each k below `count`, which all of a batch share."""

    component: Callable[[Any], Component]
    count: Any
    df: float

    @classmethod
    def of(cls, components: Component, count: Any, df: float) -> "Mixture":
        return cls(lambda k: trees.take(components, k), count, df)

    def seen_from(self, points: Array) -> tuple[Array, Array]:
        """The log density at the points, and their squared distances from the mass."""

        def add(k: Array, so_far: Any) -> Any:
            """The density so far is total × exp(top). `logaddexp` would be slower."""
            (top, total, nearest), part = so_far, self.component(k)
            logs, squares = part.seen_from(points, self.df)
            ratio = jnp.exp(-jnp.abs(logs - top))
            total = jnp.where(logs > top, total * ratio + 1, total + ratio)
            nearest = jnp.minimum(nearest, squares * part.width**2)
            return jnp.maximum(top, logs), total, nearest

        zeros = jnp.zeros_like(points[0])
        first = zeros + jnp.finfo(zeros.dtype).min, zeros, zeros + jnp.inf
        top, total, nearest = repeat(self.count, add, first, points)
        return top + jnp.log(total / jnp.asarray(self.count, total.dtype)), nearest

    def sample(
        self,
        key: Array,
        problem: Problem,
        k: Any,
        numbers: Array,
        log_z: Array,
        part: Any = None,
    ) -> Draws:
        """Some sets from component k. Their weights are over exp(log_z)."""
        points = draw_sets(self.component(k), key, numbers, self.df, part)
        logs, values = problem.at(points)
        log_q, squares = self.seen_from(points)
        is_empty = ~(logs < jnp.inf) & (squares > outermost(len(points), self.df) ** 2)
        shifted = jnp.where(is_empty, -jnp.inf, logs - log_z)
        return Draws(points, logs, values, log_q, weights.log_ratio(shifted, log_q))


def outermost(size: int, df: float) -> float:
    """The distance from a component beyond which its outermost draws lie."""
    return float(radius(np.float64(_OUTERMOST), size, df, np))


def _words(count: int, dtype: Any, key: Array, numbers: Array) -> Array:
    """For each set, `count` random words that are as wide as `dtype`."""
    is_wide = dtype == jnp.float64
    places = 1 + np.arange(count * (1 + is_wide), dtype=np.uint32)[:, None]
    counters = jnp.broadcast_arrays(places, numbers.astype(jnp.uint32)[None])
    words = threefry(jax.random.key_data(key), *counters)
    if not is_wide:
        return words
    return words[::2].astype(jnp.uint64) << 32 | words[1::2].astype(jnp.uint64)
