"""Each problem's proposal: K Student-t laws with equal shares.

Particles come in sets, and a block has one set from each component. A set is
quasi-random, and in mirrored pairs. So a block is properly weighted, and one compiled
program draws for every K.

References:
    Owen and Zhou (2000). Safe and effective importance sampling.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxuis._blocks import sobol, weights
from jaxuis._blocks.records import Block
from jaxuis._jax import trees
from jaxuis._jax.keys import threefry
from jaxuis._jax.lapack import safely
from jaxuis._jax.memory import call_unfused
from jaxuis.proposals._adaptive.refine import match
from jaxuis.proposals._distributions.elliptical import AnyArray, standard_log_prob
from jaxuis.proposals._distributions.quasi import polar

SET_SIZE = 32  # quasi-random points in mirrored pairs; a power of two, for balance
_DEFENSIVE_WIDTH = 2.5  # of a mixture's last component, which covers the tails
# A batch draws billions of particles, and some overflow. Among this outermost share of
# the draws, by all but the defensive component, NaN or +inf counts as no density.
_OUTERMOST = 1e-3


class Components(NamedTuple):
    """Centres, Cholesky factors and their inverses, with any leading axes."""

    locs: AnyArray
    factors: AnyArray
    inverse_factors: AnyArray


def components(locs: np.ndarray, factors: np.ndarray) -> Components:
    """On the host. A factor that has left the range of floats gives NaN weights."""
    is_usable = np.all(np.diagonal(factors, axis1=-2, axis2=-1) > 0, axis=-1)
    usable = np.where(is_usable[..., None, None], factors, np.nan)
    # An upper triangle needs no pivoting, so this never finds a matrix singular.
    return Components(locs, usable, np.linalg.inv(usable.mT).mT.copy())


def whiten(xp: Any, parts: Components, points: AnyArray) -> AnyArray:
    """Points of shape (..., d, n), in the units of each component: (..., K, d, n)."""
    offsets = points[..., None, :, :] - parts.locs[..., None]
    return (np.matmul if xp is np else trees.matmul)(parts.inverse_factors, offsets)


def squares(xp: Any, parts: Components, points: AnyArray) -> AnyArray:
    """Their squared distances from each component: (..., K, n)."""
    return xp.sum(whiten(xp, parts, points) ** 2, axis=-2)


def log_dets(xp: Any, parts: Components) -> AnyArray:
    return xp.log(xp.diagonal(parts.factors, axis1=-2, axis2=-1)).sum(axis=-1)


def log_probs(xp: Any, parts: Components, squares: AnyArray, df: float) -> AnyArray:
    """Each component's log density at those distances."""
    standard = standard_log_prob(squares, parts.locs.shape[-1], df, xp)
    return standard - log_dets(xp, parts)[..., None]


def seen_from(
    parts: Components, points: np.ndarray, df: float
) -> tuple[np.ndarray, np.ndarray]:
    """On the host: the least squared distance to a component, and the log density."""
    each = squares(np, parts, points)
    logs = log_probs(np, parts, each, df)
    top = logs.max(axis=1)
    return each.min(axis=1), top + np.log(np.exp(logs - top[:, None]).mean(axis=1))


def furthest(size: int, df: float, chance: Any) -> Any:
    """The squared distance that a draw exceeds with this chance."""
    return size * special.fdtri(size, df, 1 - chance)


def random_words(key_words: Array, counters: Array, count: int) -> Array:
    """`count` for each column of counters: its problem, stream, replicate and block."""
    problem, stream, replicate, block = counters[:, None]
    places = np.arange(max(count, 2), dtype=np.uint32)[:, None]
    own = threefry(key_words, 1 + 2 * stream + places[:2], problem)
    return threefry(own[:, None], count * block + places[:count], replicate)


@functools.partial(jax.jit, static_argnames="df")
def draw(key_words: Array, counters: Array, parts: Components, df: float) -> Array:
    """A set from each of a row of components, of shape (sets, d, n)."""
    size, dtype = parts.locs.shape[1], parts.locs.dtype

    def words(counters: Array) -> Array:
        if dtype == jnp.float32:
            return random_words(key_words, counters, size + 1)
        halves = random_words(key_words, counters, 2 * size + 2).astype(jnp.uint64)
        return halves[::2] << 32 | halves[1::2]

    def flat_polar(uniforms: Array) -> tuple[Array, Array]:
        radii, normals = polar(uniforms.reshape(size + 1, -1), df)
        return radii.reshape(uniforms.shape[1:]), normals.reshape(uniforms[1:].shape)

    shift = jax.vmap(lambda x: sobol.shifted(x, SET_SIZE // 2, dtype), 1, 1)
    radii, normals = call_unfused(flat_polar, shift(call_unfused(words, counters)))
    scales = radii * jax.lax.rsqrt(jnp.sum(normals**2, axis=0))
    offsets = trees.matmul(parts.factors, normals.swapaxes(0, 1)) * scales[:, None]
    return parts.locs[..., None] + jnp.concatenate([offsets, -offsets], axis=2)


@functools.partial(jax.jit, static_argnames=("num_components", "df"))
def weigh(
    parts: Components,
    points: Array,
    log_densities: Array,
    values: Array,
    origin: tuple[Array, Array, Array],
    num_components: int,
    df: float,
) -> tuple[Array, Block]:
    """The sets' log weights, and the blocks that they make, followed by zeros.

    `origin` has, for each block, a number to take from the log density, and a centre
    and a unit for f. A block's value is the average of that f, then of its square.
    """
    outermost = float(furthest(points.shape[1], df, _OUTERMOST))

    def of_block(
        parts: Components, points: Array, logs: Array, values: Array, origin: Any
    ) -> tuple[Array, Block]:
        offset, centre, unit = origin
        each = squares(jnp, parts, _joined(points))
        log_q = _log_mean(log_probs(jnp, parts, each, df))
        logs = logs.ravel() - offset
        is_empty = ~(logs < jnp.inf) & (
            each[: max(num_components - 1, 1)].min(axis=0) > outermost
        )
        log_weights = weights.log_ratio(jnp.where(is_empty, -jnp.inf, logs), log_q)
        values = (_joined(values) - centre[:, None]) / unit[:, None]
        average = weights.average(log_weights, values, _two_moments)
        return log_weights, average.block(len(logs))

    by_block = len(points) // num_components, num_components
    sets = trees.split_axis((parts, points, log_densities, values), by_block)
    log_weights, blocks = jax.vmap(of_block)(*sets, origin)
    return log_weights.reshape(log_densities.shape), trees.pad(blocks, len(points))


@functools.partial(jax.jit, static_argnames=("shape", "df"))
def adapt(
    parts: Components,
    points: Array,
    log_weights: Array,
    shape: tuple[int, int],
    df: float,
) -> tuple[Array, Array]:
    """A round of `refine` for each component, on its share of a problem's weights.

    `shape` is a problem's number of blocks, and of components.
    """
    widths = np.ones(shape[1], points.dtype)
    widths[1:][-1:] = _DEFENSIVE_WIDTH

    def of_problem(parts: Components, points: Array, log_weights: Array) -> Any:
        parts = trees.take(parts, 0)
        whitened = whiten(jnp, parts, _joined(trees.merge_axes(points)))
        log_weights = log_weights.reshape(1, -1)
        if shape[1] > 1:
            each = log_probs(jnp, parts, jnp.sum(whitened**2, axis=1), df)
            log_weights += jax.nn.log_softmax(each, axis=0)
        return jax.vmap(match)(parts.locs, parts.factors, whitened, log_weights, widths)

    by_problem = len(points) // math.prod(shape), *shape
    sets = trees.split_axis((parts, points, log_weights), by_problem)
    return safely(jax.vmap(of_problem))(*sets)


def _two_moments(weights: Array, values: Array) -> Array:
    """The weighted sums of rows of values, and then of their squares."""
    values = jnp.where(weights[None] > 0, values, 0)
    return trees.matmul(jnp.concatenate([values, values**2]), weights)


def _joined(sets: Array) -> Array:
    """Sets of shape (rows, n), side by side."""
    return jax.lax.collapse(jnp.swapaxes(sets, 0, 1), 1, 3)


def _log_mean(logs: Array) -> Array:
    return logs[0] if len(logs) == 1 else jax.vmap(weights.log_mean, 1)(logs)
