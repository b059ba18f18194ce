"""The exponential example as a scalar loop that Numba compiles."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numba
import numpy as np


@numba.njit(fastmath=True, nogil=True)
def _scalar_block(rng, rate, draws):
    for i in range(len(draws)):
        draws[i] = rng.standard_exponential() / rate
    shift = (rate - 1) * draws.max()
    mass = total = 0.0
    for x in draws:
        weight = np.exp((rate - 1) * x - shift)
        mass += weight
        total += weight * x
    return shift + np.log(mass), total / mass


@numba.njit(fastmath=True, nogil=True)
def _scalar_coupling(rng, rate, size, count):
    draws, values = np.empty(size), np.empty(count)
    for replicate in range(count):
        zx, fx = _scalar_block(rng, rate, draws)
        zy, fy = _scalar_block(rng, rate, draws)
        if zx < zy:
            zx, fx, zy, fy = zy, fy, zx, fx
        ax = np.exp(zy - zx)
        total, uniform = fx - ax * (fx - fy) / 2, rng.random()
        while uniform >= ax:
            z, f = _scalar_block(rng, rate, draws)
            ax, ay = min(1.0, np.exp(z - zx)), min(1.0, np.exp(z - zy))
            total += ((1 - ax) * fx - (1 - ay) * fy + (ax - ay) * f) / 2
            uniform = rng.random()
            if uniform < ay:
                zy, fy = z, f
        values[replicate] = total
    return values


def coupling(p, size, count, threads, key):
    """Replicates of Coupling-UIS in float64, shared among the threads."""
    streams = np.random.default_rng(np.array(jax.random.key_data(key))).spawn(threads)
    with ThreadPoolExecutor(threads) as pool:
        parts = pool.map(
            lambda rng: _scalar_coupling(rng, p / (p - 1), size, count // threads),
            streams,
        )
        return np.concatenate(list(parts))
