"""How a group's proposal follows the shared parameters.

A few of Newton's steps give a centre and a scale at each value of the parameters. The
proposal keeps its place in that frame. So it follows even a scale that goes to zero.
Among many groups the parameters move little, so a linear trend of the centre serves.
Arrays have the values of the parameters on their last axis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._jax.closures import hoist
from jaxuis._jax.columnwise import map_columns
from jaxuis._jax.guards import DERIVATIVE_ERRORS
from jaxuis._jax.memory import call_unfused

# Where the density is flat, a frame is five times the proposal's width.
_LEAST_CURVATURE = 0.04


class Frames(NamedTuple):
    """`centre + factor @ u`, for an upper triangular factor."""

    centre: Array
    factor: Array
    log_det: Array


def find_frames(
    log_density: Callable[[Array, Array], Array],
    start: Array,
    params: Array,
    steps: Any,
) -> Frames:
    """For `log_density(z, params)`, from z = `start`. With no steps, it only shifts."""
    newton = _newton(log_density, len(start), params[:, 0])

    def turn(_: Array, state: tuple[Array, Array, Frames]) -> Any:
        """A step that loses height is cut to a quarter."""
        top, best, old = state
        given = jnp.vstack([old.centre, params])
        value, new = call_unfused(map_columns, newton, given)
        is_better = (value >= top) & jnp.isfinite(new.centre).all(axis=0)
        shorter = old._replace(centre=best + (old.centre - best) / 4)
        return jax.tree.map(
            lambda x, y: jnp.where(jnp.broadcast_to(is_better, x.shape), x, y),
            (value, old.centre, new),
            (top, best, shorter),
        )

    zeros = jnp.zeros_like(start)
    identity = jnp.eye(len(start), dtype=start.dtype)[..., None] + zeros[None]
    first = zeros[0] - jnp.inf, start, Frames(start, identity, zeros[0])
    return jax.lax.fori_loop(0, steps, turn, first)[2]


def _newton(log_density: Callable[..., Array], size: int, example: Array) -> Any:
    """Of z and the parameters in one vector: the log density, and the next frame."""

    def by(derivative: Callable[..., Any]) -> Any:
        def step(both: Array) -> tuple[Array, Frames]:
            def slope(z: Array) -> tuple[Array, tuple[Array, Array]]:
                twice = derivative(
                    lambda z: (log_density(z, both[size:]),) * 2, has_aux=True
                )
                gradient, value = twice(z)
                return gradient, (gradient, value)

            hessian, (gradient, value) = jax.jacfwd(slope, has_aux=True)(both[:size])
            factor, log_det = _whitening(-hessian)
            along = jnp.sum(factor * gradient[:, None], axis=0)
            centre = both[:size] + jnp.sum(factor * along[None], axis=1)
            return value, Frames(centre, factor, log_det)

        return hoist(step, jnp.append(jnp.zeros(size, example.dtype), example))

    try:
        return by(jax.grad)
    except DERIVATIVE_ERRORS:  # a `while_loop` has a derivative only in forward mode
        return by(jax.jacfwd)


def _whitening(precision: Array) -> tuple[Array, Array]:
    """A factor of the inverse, by Gram and Schmidt. LAPACK is slow on tiny matrices."""
    size, log_det = len(precision), jnp.zeros((), precision.dtype)
    vectors, columns = jnp.eye(size, dtype=precision.dtype), []
    for k in range(size):
        pivot = jnp.maximum(jnp.abs(precision[k, k]), _LEAST_CURVATURE)
        shares = precision[k] * (np.arange(size) > k) / pivot
        columns.append(vectors[:, k] * jax.lax.rsqrt(pivot))
        log_det -= jnp.log(pivot) / 2
        vectors -= jnp.outer(vectors[:, k], shares)
        precision -= jnp.outer(precision[k], shares)
    return jnp.stack(columns, axis=1), log_det
