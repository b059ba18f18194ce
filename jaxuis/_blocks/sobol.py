"""Randomised Sobol' points: each one uniform, and together evenly spread."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.typing import DTypeLike

from jaxuis._jax import checks

# Stays in traced code, so that these points are found inside a user's own `sample`.
MARK = "jaxuis.quasi_uniforms"
# Up to so many points, the table of direction numbers is quick to make.
LARGEST_IN_PARTS = 2**16


def quasi_uniforms(
    key: Array, n: int, dimension: int, *, dtype: DTypeLike = float
) -> Array:
    """An (n, dimension) array in (0, 1), for the `sample` of your own `Proposal`.

    Each row is uniform, so estimates stay unbiased for any n, and different keys give
    independent arrays. The rows of one array are spread more evenly than independent
    ones would be: most of all in the first columns, and when n is a power of two.

    Args:
        key: A PRNG key.
        n: The number of points.
        dimension: Their coordinates. Take all that a particle needs from one call.
        dtype: float32 or float64. By default JAX's own float.

    Returns:
        Randomly shifted Sobol' points, one in each row.

    Examples:
        >>> def sample(key, n):  # an exponential law, by its inverse CDF
        ...     return -jnp.log(uis.proposals.quasi_uniforms(key, n, 1)[:, 0])
        >>> proposal = uis.Proposal(sample, lambda x: jnp.where(x > 0, -x, -jnp.inf))
        >>> int(jnp.sum(proposal.sample(jax.random.key(0), 64) < jnp.log(2)))
        32
    """
    n = checks.check_count("n", n)
    dimension = checks.check_count("dimension", dimension)
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if dtype not in (jnp.float32, jnp.float64):
        raise TypeError(f"dtype must be float32 or float64, but it is {dtype}.")
    return by_coordinate(checks.check_key(key), n, dimension, dtype).T


def by_coordinate(key: Array, count: int, dimension: int, dtype: DTypeLike) -> Array:
    """`quasi_uniforms`, transposed: a CPU is faster with the long axis last."""
    word = np.dtype(f"uint{jnp.finfo(dtype).bits}")
    return shifted(jax.random.bits(key, (dimension,), word), count, dtype)


@functools.partial(jax.jit, static_argnums=(1, 2))
def shifted(words: Array, count: int, dtype: DTypeLike) -> Array:
    """The same, given a random word as wide as `dtype` for each coordinate."""
    depth = (count - 1).bit_length()
    return _points(words, jnp.arange(count), np.int64(2 ** max(depth, 1)), depth, dtype)


@functools.partial(jax.jit, static_argnums=(1, 4))
def part_of(
    words: Array, count: int, part: Any, num_parts: Any, dtype: DTypeLike
) -> Array:
    """`count` of the points of `shifted(words, count * num_parts, dtype)`.

    Both sizes are powers of two, whose product is at most `LARGEST_IN_PARTS`. Only
    `count` must be known at trace time, so one program serves every size.
    """
    numbers, depth = part * count + jnp.arange(count), LARGEST_IN_PARTS.bit_length() - 1
    return _points(words, numbers, count * num_parts, depth, dtype)


def _points(
    words: Array, numbers: Array, num_cells: Any, depth: int, dtype: DTypeLike
) -> Array:
    word, width = words.dtype, jnp.finfo(dtype).bits
    directions = (_directions(len(words), depth) >> np.uint64(64 - width)).astype(word)
    # Mirror every other cell, so that the errors of neighbouring cells tend to cancel.
    last = word.type(np.iinfo(word).max) // num_cells.astype(word)
    directions = directions ^ last * (directions & (last + 1) > 0)
    # Point i is the XOR of the direction numbers that the binary digits of i pick.
    digits = numbers.astype(word)[None] >> np.arange(depth, dtype=word)[:, None]
    picked = directions[:, :, None] * (digits & 1)[:, None, :]
    points = jax.lax.reduce_xor(picked, [0])
    # XOR with a random word makes each point uniform, and keeps their pattern.
    points ^= words[:, None]
    uniforms = (points.astype(dtype) + 0.5) * 2.0**-width
    return checkpoint_name(jnp.minimum(uniforms, 1 - jnp.finfo(dtype).epsneg), MARK)


@functools.lru_cache(maxsize=64)
def _directions(dimension: int, depth: int) -> np.ndarray:
    """The first `depth` direction numbers of each coordinate, as 64-bit fractions."""
    from scipy.stats import qmc  # slow to import

    engine = qmc.Sobol(min(dimension, qmc.Sobol.MAXDIM), scramble=False)
    numbers = np.zeros((depth, engine.d), np.uint64)
    for k in range(depth):
        # In SciPy's Gray-code order, point 2^(k + 1) - 1 is direction number k itself.
        engine.fast_forward(2 ** (k + 1) - 1 - engine.num_generated)
        numbers[k] = engine.random(1)[0] * 2.0**64
    # Past SciPy's table they repeat. With words of their own, points are still uniform.
    return numbers[:, np.arange(dimension) % engine.d]
