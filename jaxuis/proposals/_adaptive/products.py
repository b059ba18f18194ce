"""The arithmetic of a fit that grows with the number of points, on the device.

Each function takes one component, so that their number decides no shape. All work on
whitened points, for which float32 is enough however badly the target is scaled. What
comes back is small, and the host finishes it in float64.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._jax import trees
from jaxuis.proposals._distributions.component import standard_log_prob
from jaxuis.proposals._distributions.elliptical import Elliptical

_MIN_ROWS = 4096  # with fewer, a call's fixed cost is most of its time


class Term(NamedTuple):
    """A component with its share. `log_peak` is log(share times density) at `loc`.

    Its `df` is traced, so that trying other tails compiles nothing.
    """

    loc: np.ndarray
    inverse_factor: np.ndarray
    log_peak: float
    df: float


class Statistics(NamedTuple):
    """What an EM step needs of one component.

    A point has the weight w for which the component is responsible, the whitened
    position z, and the expected precision u of the Student-t's normal scale mixture.
    """

    mass: Array  # Σw
    square: Array  # Σw²
    zeroth: Array  # Σw u
    first: Array  # Σw u z
    second: Array  # Σw u z zᵀ


def terms_of(law: Elliptical) -> list[Term]:
    """Those of a mixture on the host."""
    log_peaks = law.log_weights - law.components.log_det
    log_peaks += standard_log_prob(0, law.size, law.df, np)
    parts = zip(law.locs, law.inverse_factors, log_peaks.tolist(), strict=True)
    return [Term(*part, float(law.df)) for part in parts]


def on_device(rows: np.ndarray, fill: float | None = None) -> Array:
    """Padded to a power of four, so that few shapes are compiled."""
    size = _MIN_ROWS
    while size < len(rows):
        size *= 4
    padded = np.empty((size, *rows.shape[1:]), jnp.result_type(float))
    padded[: len(rows)], padded[len(rows) :] = rows, rows[-1] if fill is None else fill
    return jax.device_put(padded)


def weighted(points: np.ndarray, weights: np.ndarray) -> tuple[Array, Array]:
    """Both on the device. The padding has no weight."""
    return on_device(points), on_device(weights, 0)


def log_density(points: Array, terms: list[Term]) -> Array:
    """The mixture's, at each point."""
    total = jax.device_put(np.full(len(points), -np.inf, points.dtype))
    for term in terms:
        total = _with_term(total, points, term)
    return total


@jax.jit
def _with_term(total: Array, points: Array, term: Term) -> Array:
    return jnp.logaddexp(total, _joint(_squares(points, term), term))


@jax.jit
def responsible_weights(
    points: Array, weights: Array, log_total: Array, term: Term
) -> Array:
    """The part of each weight that falls to this component."""
    log_share = _joint(_squares(points, term), term) - log_total
    return jnp.where(log_total > -jnp.inf, weights * jnp.exp(log_share), 0)


@jax.jit
def e_step(points: Array, weights: Array, log_total: Array, term: Term) -> Statistics:
    """The sums for this component."""
    own = responsible_weights(points, weights, log_total, term)
    white = jnp.where(own[:, None] > 0, _whiten(points, term), 0)
    size, df = points.shape[1], term.df
    scaled = own * (df + size) / (df + jnp.sum(white**2, axis=1))
    return Statistics(
        own.sum(), jnp.sum(own**2), scaled.sum(), *_moments(white, scaled)
    )


@jax.jit
def whitened_moments(
    points: Array, weights: Array, term: Term
) -> tuple[Array, Array, Array]:
    """Σw z, Σw z zᵀ, and Σw²|z|⁴, which says how noisy the second is."""
    white = jnp.where(weights[:, None] > 0, _whiten(points, term), 0)
    return *_moments(white, weights), jnp.sum(
        (weights * jnp.sum(white**2, axis=1)) ** 2
    )


@jax.jit
def higher_moments(points: Array, weights: Array, term: Term) -> tuple[Array, Array]:
    """The third moments, of shape (d, d, d), and Σw |z|² z zᵀ."""
    white = jnp.where(weights[:, None] > 0, _whiten(points, term), 0)
    third = jax.lax.map(lambda column: _moments(white, weights * column)[1], white.T)
    return third, _moments(white, weights * jnp.sum(white**2, axis=1))[1]


def _whiten(points: Array, term: Term) -> Array:
    offsets = points - term.loc[None]
    return trees.matmul(offsets, term.inverse_factor.T)


def _squares(points: Array, term: Term) -> Array:
    squares = jnp.sum(_whiten(points, term) ** 2, axis=1)
    return jnp.where(jnp.isnan(squares), jnp.inf, squares)  # overflow, far away


def _joint(squares: Array, term: Term) -> Array:
    power = (term.df + len(term.loc)) / 2
    return term.log_peak - power * jnp.log1p(squares / term.df)


def _moments(white: Array, weights: Array) -> tuple[Array, Array]:
    weighted = white * weights[:, None]
    return weighted.sum(axis=0), trees.matmul(weighted.T, white)
