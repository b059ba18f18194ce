"""Gradient ascent from dispersed starts, in NumPy for `fit` or in JAX for a batch.

JAX's BFGS, vmapped over the same starts, takes many times as long and ends at no more
modes.

References:
    Barzilai and Borwein (1988). Two-point step size gradient methods.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxuis.proposals._distributions.elliptical import AnyArray

_MAX_GROWTH, _RETREAT = 10, 4  # of the step size, after a gain and after a loss
_WILD_SLOPE = 1e50  # its powers would overflow


class Climb(NamedTuple):
    """Where some climbs stand. Coordinates are on the last axis."""

    points: AnyArray
    values: AnyArray  # -inf where the density or its slope is not finite
    slopes: AnyArray  # in the coordinates of the basis
    rates: AnyArray  # the next step, over the slope


@dataclasses.dataclass(frozen=True)
class Ascent:
    """Barzilai and Borwein's steps. One that does not gain is shortened and retried.

    Attributes:
        xp: NumPy or `jax.numpy`.
        value_and_slope: Of the log density, at the points.
        basis: The Cholesky factor of a known mode. It whitens the steps.
        box: The lower and the upper corner of the region to stay in.
    """

    xp: Any
    value_and_slope: Callable[[AnyArray], tuple[AnyArray, AnyArray]]
    basis: AnyArray
    box: tuple[Any, Any] = (-1e18, 1e18)

    def within(self, lower: AnyArray, upper: AnyArray) -> "Ascent":
        return dataclasses.replace(self, box=(lower[None], upper[None]))

    def start(self, points: AnyArray) -> Climb:
        """Its first step stays in place, so that the density is compiled only once."""
        zeros = self.xp.zeros_like(points)
        return Climb(points, zeros[..., 0] - self.xp.inf, zeros, zeros[..., 0])

    def step(self, climb: Climb) -> Climb:
        xp, steps = self.xp, climb.rates[..., None] * climb.slopes
        points = xp.clip(climb.points + steps @ self.basis.T, *self.box)
        values, slopes = self._at(points)
        promise = xp.sum(steps * climb.slopes, axis=-1)
        bend = promise - xp.sum(steps * slopes, axis=-1)
        least_bend = promise / _MAX_GROWTH + xp.finfo(steps.dtype).tiny
        gains = values > climb.values
        growth = xp.where(gains, promise / xp.maximum(bend, least_bend), 1 / _RETREAT)
        first_rates = 1 / xp.maximum(xp.linalg.norm(slopes, axis=-1), 1)
        return Climb(
            xp.where(gains[..., None], points, climb.points),
            xp.where(gains, values, climb.values),
            xp.where(gains[..., None], slopes, climb.slopes),
            xp.where(climb.values > -xp.inf, growth * climb.rates, first_rates),
        )

    def _at(self, points: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp, (values, slopes) = self.xp, self.value_and_slope(points)
        wild = min(_WILD_SLOPE, float(xp.finfo(slopes.dtype).max) ** 0.4)
        is_defined = xp.isfinite(values) & xp.all(xp.abs(slopes) < wild, axis=-1)
        slopes = xp.where(is_defined[..., None], slopes, 0) @ self.basis
        return xp.where(is_defined, values, -xp.inf), slopes
