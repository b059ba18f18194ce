"""The inverse CDF of a standard Student-t's distance from its centre.

JAX has no inverse incomplete beta function. But df and the dimension are known at
trace time, so SciPy's is turned into a Chebyshev series that is exact to rounding.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import fft, special

_NUM_NODES = 256  # ample: the series is then cut where its terms are only rounding


def radius(tail: Any, dimension: int, df: float, xp: Any = jnp) -> Any:
    """The distance that a draw exceeds with probability `tail`, in JAX or NumPy."""
    reach, series = _series(dimension, df, tail.dtype)
    # log(radius) is almost linear in the log odds at both ends, and so it is smooth in
    # this stretched variable.
    odds = xp.log(tail / (1 - tail)) / math.pi
    width = xp.sqrt(1 + odds**2)
    x = xp.sign(odds) * xp.log(xp.abs(odds) + width) / reach
    current = previous = xp.zeros_like(x)
    for coefficient in series[:0:-1]:  # Clenshaw's recurrence
        current, previous = coefficient + 2 * x * current - previous, current
    return xp.exp(width * (series[0] + x * current - previous))


@functools.lru_cache(maxsize=64)
def _series(dimension: int, df: float, dtype: np.dtype) -> tuple[float, list[float]]:
    """The range of the stretched variable, and the series of log(radius) / width."""
    precision = np.finfo(dtype)
    reach = math.asinh((precision.bits + 1) * math.log(2) / math.pi)
    nodes = reach * np.cos(np.pi * (np.arange(_NUM_NODES) + 0.5) / _NUM_NODES)
    log_odds, a, b = np.pi * np.sinh(nodes), dimension / 2, df / 2
    # r² / (df + r²) has the law Beta(a, b).
    log_ratio = _log_quantile(a, b, -log_odds) - _log_quantile(b, a, log_odds)
    values = (math.log(df) + log_ratio) / 2 / np.cosh(nodes)
    series = fft.dct(values) / _NUM_NODES
    series[0] /= 2
    noise = max(float(precision.eps) / 8, 1e-15) * max(np.abs(series).max(), 1)
    degree = np.flatnonzero(np.abs(series) > noise).max(initial=0)
    return reach, series[: degree + 1].tolist()


def _log_quantile(a: float, b: float, log_odds: np.ndarray) -> np.ndarray:
    """The log of Beta(a, b)'s quantile, precise in both tails."""
    below, above = special.expit(log_odds), special.expit(-log_odds)
    quantile = np.where(
        log_odds < 0, special.betaincinv(a, b, below), special.betainccinv(a, b, above)
    )
    # For a small a it can underflow. So close to 0, the CDF is a pure power.
    power_law = (special.log_expit(log_odds) + math.log(a) + special.betaln(a, b)) / a
    return np.where(power_law < -100, power_law, np.log(np.maximum(quantile, 1e-300)))
