"""One Student-t law on flat points: the fit at a mode, or a part of a mixture."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._jax import trees


class Component(NamedTuple):
    """One Student-t law, or several on leading axes.

    Attributes:
        factor: The lower Cholesky factor of its scale matrix.
        width: How many times wider it is kept than the mass that it covers.
    """

    loc: Array
    factor: Array
    inverse_factor: Array
    log_det: Array
    width: Array

    @classmethod
    def of(cls, loc: Array, factor: Array, width: Any = 1) -> "Component":
        identity = jnp.eye(len(loc), dtype=loc.dtype)
        inverse = jax.scipy.linalg.solve_triangular(factor, identity, lower=True)
        log_det = jnp.log(jnp.diagonal(factor)).sum()
        return cls(loc, factor, inverse, log_det, jnp.asarray(width, loc.dtype))

    def whiten(self, points: Array) -> Array:
        """Points of shape (d, n), in this law's own units."""
        return trees.matmul(self.inverse_factor, points - self.loc[:, None])

    def seen_from(self, points: Array, df: float) -> tuple[Array, Array]:
        """The log density at the points, and their squared distances."""
        squares = squared_lengths(self.whiten(points))
        logs = standard_log_prob(squares, len(points), df, jnp) - self.log_det
        return logs, squares


def unit_components(loc: Any, shape: tuple[int, ...], scale: float = 1) -> Any:
    """On the host: an array of equal components, with this scale along every axis."""
    unit = np.eye(len(loc))
    one = Component._make(
        [loc, scale * unit, unit / scale, len(loc) * np.log(scale), 1]
    )
    return jax.tree.map(
        lambda x: np.broadcast_to(x, shape + np.shape(x)).astype(loc.dtype, order="C"),
        one,
    )


def standard_log_prob(squares: Any, size: int, df: float, xp: Any) -> Any:
    """The standard log density at squared radius `squares`, in NumPy or JAX."""
    if df == math.inf:
        return -(squares + size * math.log(2 * math.pi)) / 2
    constant = math.lgamma((df + size) / 2) - math.lgamma(df / 2)
    constant -= size / 2 * math.log(df * math.pi)
    return constant - (df + size) / 2 * xp.log1p(squares / df)


def squared_lengths(points: Array) -> Array:
    """On a CPU, a sum over a short axis is far slower than a few additions."""
    squares = points**2
    return (
        functools.reduce(jnp.add, squares) if len(points) <= 4 else squares.sum(axis=0)
    )
