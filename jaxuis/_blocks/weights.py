"""From log weights to blocks. Everything stays in log space."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxuis._blocks.records import Block, PyTree, Status
from jaxuis._jax import trees


class Average(NamedTuple):
    """A weighted average that can absorb more particles.

    The weights sum to `mass * exp(shift)`. Keeping the two apart keeps small
    additions exact when the log weights are far from zero.
    """

    shift: Array
    mass: Array
    value: PyTree

    def block(self, count: int | Array) -> Block:
        """The block that these `count` particles make."""
        return Block(self.shift + jnp.log(self.mass / count), self.value)


def log_ratio(log_target: Array, log_proposal: Array) -> Array:
    """log ω. Outside the target's support the weight is zero, whatever q is."""
    outside = (log_target == -jnp.inf) & ~jnp.isnan(log_proposal)
    return jnp.where(outside, -jnp.inf, log_target - log_proposal)


def relative_weights(log_weights: Array) -> tuple[Array, Array]:
    """The largest log weight, and the weights divided by the largest.

    The shift is never -inf, so the weights of an empty block are zeros. A log
    weight of NaN or +inf gives a NaN weight, which then reaches log Ẑ.
    """
    shift = jnp.maximum(jnp.max(log_weights), jnp.finfo(log_weights.dtype).min)
    shift = jax.lax.stop_gradient(shift)
    return shift, jnp.exp(log_weights - shift)


def normalize(log_weights: Array) -> Array:
    """Weights that sum to one, or zeros if every weight is zero."""
    _, weights = relative_weights(log_weights)
    return weights / jnp.maximum(weights.sum(), 1)


def average(
    log_weights: Array,
    values: PyTree,
    weighted_sum: Callable[[Array, PyTree], PyTree] = trees.weighted_sum,
) -> Average:
    """The self-normalised average of `values`; zero if every weight is zero."""
    shift, weights = relative_weights(log_weights)
    mass = weights.sum()
    totals = weighted_sum(weights, values)
    divisor = jnp.where(mass == 0, 1, mass)
    return Average(shift, mass, jax.tree.map(lambda total: total / divisor, totals))


def log_mean(log_weights: Array) -> Array:
    """log Ẑ."""
    return average(log_weights, None).block(len(log_weights)).log_z


def empty_average(zeros: Average) -> Average:
    """The average of no particles, given zeros of the right shapes."""
    return zeros._replace(shift=zeros.shift - jnp.inf)


def pool(first: Average, second: Average) -> tuple[Array, Array, Array]:
    """The shift and mass of two averages together, and the second one's share."""
    shift, scales = relative_weights(jnp.stack([first.shift, second.shift]))
    mass = first.mass * scales[0] + second.mass * scales[1]
    return shift, mass, second.mass * scales[1] / jnp.where(mass == 0, 1, mass)


def merge(first: Average, second: Average) -> Average:
    """The average over the particles of both."""
    shift, mass, share = pool(first, second)
    value = jax.tree.map(lambda a, b: a + share * (b - a), first.value, second.value)
    return Average(shift, mass, value)


def replace_weightless(particles: PyTree, log_weights: Array) -> PyTree:
    """Put the heaviest for each zero-weight particle, to keep NaN out of f."""
    heaviest = trees.take(particles, jnp.argmax(log_weights)[None])
    return trees.select(relative_weights(log_weights)[1] > 0, particles, heaviest)


def is_empty(log_z: Array) -> Array:
    """Whether a block has no weight at all."""
    return log_z == -jnp.inf


def is_invalid(log_z: Array) -> Array:
    """Whether a block met a NaN or infinite weight."""
    return jnp.isnan(log_z) | (log_z == jnp.inf)


def block_status(log_z: Array) -> Array:
    """The status of an estimate that rests on this block alone."""
    status = jnp.where(is_empty(log_z), Status.ZERO_WEIGHTS, Status.OK)
    return jnp.where(is_invalid(log_z), Status.INVALID_WEIGHT, status).astype(jnp.int32)


def shares_and_log_mean(log_weights: Any) -> tuple[Any, Any]:
    """`normalize` and `log_mean` of an array of any shape, in NumPy or JAX."""
    xp = log_weights.__array_namespace__()
    top = xp.maximum(log_weights.max(), xp.finfo(log_weights.dtype).min)
    weights = xp.exp(log_weights - top)
    total = xp.maximum(weights.sum(), 1)
    return weights / total, top + xp.log(total / weights.size)


def log_mean_on_host(log_weights: np.ndarray) -> float:
    """log Ẑ, in float64."""
    return float(special.logsumexp(log_weights.astype(float), b=1 / len(log_weights)))


def largest_weight(log_weights: np.ndarray) -> float:
    """On the host: the largest weight over the mean weight."""
    return float(1 / np.mean(np.exp(log_weights - log_weights.max())))


def invalid_as_empty(logs: np.ndarray) -> np.ndarray:
    """On the host: -inf for NaN and +inf. For searches and checks, never estimates."""
    return np.where(logs < np.inf, logs, -np.inf)


def is_live(log_weights: np.ndarray) -> np.ndarray:
    """On the host: whether a device can tell each weight from zero."""
    least = np.log(np.finfo(log_weights.dtype).tiny)
    return log_weights.astype(float) - log_weights.max() >= least


def live_on_host(
    log_weights: np.ndarray, particles: PyTree
) -> tuple[np.ndarray, PyTree]:
    """The normalised weights that a device can tell from zero, and their particles."""
    relative = np.exp(log_weights.astype(float) - log_weights.max())
    live = is_live(log_weights)
    return relative[live] / relative.sum(), trees.take(particles, live)
