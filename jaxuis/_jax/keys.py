"""Where each random number comes from.

A replicate's randomness is a function of its key and a counter alone, so it does
not depend on the lane, chunk or device that happens to run it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_LAST_STREAM = 2**32 - 1  # side keys count down from here, away from users' `fold_in`
# These two define the Threefry cipher.
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def step_randomness(
    key: Array, index: Any, num_uniforms: int = 1
) -> tuple[Array, Array]:
    """The key of block number `index`, of `key`'s type, and uniforms to go with it."""
    words = jax.random.key_data(key)
    size, is_wide = len(words), jnp.result_type(float) == jnp.float64
    # Places start at 1: a counter (0, n) is what `fold_in` and `split` use.
    places = 1 + jnp.arange(size + num_uniforms * (1 + is_wide), dtype=jnp.uint32)
    fresh = threefry(words, places, jnp.uint32(index))

    block_key = fresh[:size]
    if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        block_key = jax.random.wrap_key_data(block_key, impl=jax.random.key_impl(key))
    return block_key, as_uniforms(fresh[size:], is_wide)


def as_uniforms(words: Array, is_wide: bool) -> Array:
    """Numbers in [0, 1), from one random word each, or from two for float64."""
    if not is_wide:
        return (words >> 8).astype(float) * 2.0**-24
    high, low = words[::2].astype(float), (words[1::2] >> 11).astype(float)
    return high * 2.0**-32 + low * 2.0**-53


@jax.jit
def threefry(key_words: Array, first: Array, second: Array) -> Array:
    """One word of Threefry-2x32 (Salmon et al., 2011) for each pair of counters.

    JAX's own is a loop on the CPU, whose fixed cost is that of a small block. This
    one is unrolled, and compiles to a single kernel. With JAX's in its place, a cheap
    density takes up to 1.8 times as long (`benchmarks speed --only step_keys`).
    """
    k0, k1 = key_words[0], key_words[-1]
    if len(key_words) == 4:
        k0, k1 = k0 ^ key_words[1], k1 ^ key_words[2]
    schedule = k0, k1, k0 ^ k1 ^ _PARITY
    x0, x1 = first + k0, jnp.broadcast_to(second + k1, first.shape)
    for group in range(1, 6):
        for bits in _ROTATIONS[1 - group % 2]:
            x0 += x1
            x1 = x0 ^ (x1 << bits | x1 >> (32 - bits))
        x0 += schedule[group % 3]
        x1 += schedule[(group + 1) % 3] + group
    # x0 ^ x1. XLA would copy the whole cipher into each reader, but not a reduction.
    is_first = jax.lax.broadcasted_iota(jnp.uint32, (2, *first.shape), 0) == 0
    return jax.lax.reduce_xor(jnp.where(is_first, x0[None], x1[None]), [0])


def side_key(key: Array, number: int = 0) -> Array:
    """A key independent of every block and uniform that `key` gives."""
    return jax.random.fold_in(key, jnp.uint32(_LAST_STREAM - number))


def host_generator(key: Array, *stream: int) -> np.random.Generator:
    """NumPy's generator, for work on the host that no estimate's value rests on."""
    return np.random.default_rng([*stream, *np.asarray(jax.random.key_data(key))])


def geometric(key: Array, rho: Any, cap: int) -> Array:
    """R with P(R = k) = (1 - rho)^k rho for k ≥ 0; any R above `cap` gives cap + 1."""
    coarse, fine = step_randomness(key, 0, 2)[1]
    # One uniform's grid would cut off the far tail, which is a silent truncation.
    uniform = coarse + fine * jnp.finfo(coarse.dtype).epsneg
    level = jnp.floor(jnp.log(uniform) / jnp.log1p(-rho))
    return jnp.minimum(level, cap + 1).astype(jnp.int32)


def subkey(key: Array, number: Any) -> Array:
    """`jax.random.fold_in`, as one kernel. No block of `key` may also be drawn."""
    return step_randomness(key, number, 0)[0]
