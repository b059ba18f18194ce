"""Gradient ascent from dispersed starts, side by side.

JAX's BFGS, vmapped over the same starts, takes many times as long and ends at no more
modes.

References:
    Barzilai and Borwein (1988). Two-point step size gradient methods.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

_MAX_GROWTH, _RETREAT = 10, 4  # of the step size, after a gain and after a loss


class Climb(NamedTuple):
    """Where some climbs stand. Coordinates are on the last axis."""

    points: Array
    values: Array  # -inf where the density or its slope is not finite
    slopes: Array  # in the coordinates of the basis
    rates: Array  # the next step, over the slope


@dataclasses.dataclass(frozen=True)
class Ascent:
    """Barzilai and Borwein's steps. One that does not gain is shortened and retried.

    Attributes:
        value_and_slope: Of the log density, at the points.
        basis: The Cholesky factor of a known mode. It whitens the steps.
        box: The lower and the upper corner of the region to stay in.
    """

    value_and_slope: Callable[[Array], tuple[Array, Array]]
    basis: Array
    box: tuple[Any, Any] = (-1e18, 1e18)

    def within(self, lower: Array, upper: Array) -> "Ascent":
        return dataclasses.replace(self, box=(lower[None], upper[None]))

    def start(self, points: Array) -> Climb:
        """Its first step stays in place, so that the density is compiled only once."""
        zeros = jnp.zeros_like(points)
        return Climb(points, zeros[..., 0] - jnp.inf, zeros, zeros[..., 0])

    def step(self, climb: Climb) -> Climb:
        steps = climb.rates[..., None] * climb.slopes
        points = jnp.clip(climb.points + steps @ self.basis.T, *self.box)
        values, slopes = self._at(points)
        promise = jnp.sum(steps * climb.slopes, axis=-1)
        curvature = promise - jnp.sum(steps * slopes, axis=-1)
        least_curvature = promise / _MAX_GROWTH + jnp.finfo(steps.dtype).tiny
        gains = values > climb.values
        growth = jnp.where(
            gains, promise / jnp.maximum(curvature, least_curvature), 1 / _RETREAT
        )
        first_rates = 1 / jnp.maximum(jnp.linalg.norm(slopes, axis=-1), 1)
        return Climb(
            jnp.where(gains[..., None], points, climb.points),
            jnp.where(gains, values, climb.values),
            jnp.where(gains[..., None], slopes, climb.slopes),
            jnp.where(climb.values > -jnp.inf, growth * climb.rates, first_rates),
        )

    def _at(self, points: Array) -> tuple[Array, Array]:
        values, slopes = self.value_and_slope(points)
        wild = float(jnp.finfo(slopes.dtype).max) ** 0.4  # its square must not overflow
        is_defined = jnp.isfinite(values) & jnp.all(jnp.abs(slopes) < wild, axis=-1)
        slopes = jnp.where(is_defined[..., None], slopes, 0) @ self.basis
        return jnp.where(is_defined, values, -jnp.inf), slopes
