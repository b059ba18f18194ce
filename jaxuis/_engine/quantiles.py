"""Quantiles and their errors, from a distribution function at a few knots.

This is on the host, and for many problems on a first axis.

References:
    Woodruff (1952). Confidence intervals for medians and other position measures.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxuis._engine.knots import PROMISED_DRAWS, Chances, Knots

_FURTHEST = 2  # a quantile may lie this many cells beyond the outer knots
_DRAWS_IN_A_CELL = 10  # those of a pilot, or more
_SLACK = 1.5  # a short run's variance can be this many times too large by chance


class Quantiles(NamedTuple):
    """NaN if the knots were too far off. A precise one is worth `PROMISED_DRAWS`."""

    value: np.ndarray
    error: np.ndarray
    is_precise: np.ndarray


@np.errstate(all="ignore")
def invert(levels: np.ndarray, knots: Knots, chances: Chances) -> Quantiles:
    """The error is that of the chances, carried over, and that of the interpolation."""
    levels, eps = levels[:, None, None], np.finfo(knots.values.dtype).eps / 2
    knots = Knots(*(x.astype(float) for x in knots))
    curve = _Curve.through(knots, chances.mean, np.minimum(levels, 1 - levels) / 100)
    value, cell = curve.quantile(levels), curve.cell_of(levels)
    (low, high), (first, last) = (_ends(x, cell) for x in (curve.cdf, chances.variance))
    is_at_atom = (levels <= low) & (knots.smooth[..., :1] == 0)
    place = np.where(is_at_atom, 0, (levels - low) / (high - low))
    is_near = abs(place - 0.5) < _FURTHEST + 0.5
    place = np.clip(np.nan_to_num(place), -_FURTHEST, 1 + _FURTHEST)

    variance = (1 - place) ** 2 * first + place**2 * last
    shared = 2 * place * (1 - place) * _ends(chances.covariance, cell)[0]
    # Mirrored draws can make the two errors cancel, except at events too rare to see.
    variance = np.maximum(variance + shared, variance / 8)
    # Only the pilot has seen how much of a cell's mass is in an atom.
    smooth = _ends(knots.smooth, cell)[1]
    of_atom = (high - low) ** 2 * smooth * (1 - smooth) / _DRAWS_IN_A_CELL
    margin = 2 * np.sqrt(np.maximum(variance, 0) + of_atom)
    below, above = (curve.quantile(levels + x) for x in (-margin, margin))
    sampling = np.maximum(value - below, above - value) / 2
    # At worst the cell holds a gap between two modes, which could be at any chance.
    width = np.take_along_axis(curve.widths, cell, -1)
    between = curve.roughness * width * np.sqrt(abs(place * (1 - place)))
    # Where f is a count, a cell may hold steps that the interpolation passes over.
    steps = knots.spacing.min(axis=-1, keepdims=True) * (smooth > 0)
    between = np.hypot(between, steps / 2)

    is_precise = variance * PROMISED_DRAWS <= _SLACK * levels * (1 - levels)
    is_precise = is_near & (is_precise | (sampling == 0))
    found = value, np.sqrt(sampling**2 + between**2 + (eps * value) ** 2)
    is_found = is_near & ~np.isnan(low)
    value, error = (np.where(is_found, x, np.nan)[..., 0] for x in found)
    return Quantiles(value, error, is_precise[..., 0])


class _Curve(NamedTuple):
    """f against the probit of its chance, which for a normal law is a straight line.

    Attributes:
        least: No chance is nearer than this to 0 or 1.
        widths: Those of the three cells, as far as their mass is not in atoms.
        growth: The slope of the log of the curve's slope, where both sides agree on it.
        roughness: From 0 to 1, how far they disagree, or are too steep to trust.
    """

    knots: Knots
    cdf: np.ndarray
    least: np.ndarray
    widths: np.ndarray
    growth: np.ndarray
    roughness: np.ndarray

    @classmethod
    def through(cls, knots: Knots, chances: np.ndarray, least: np.ndarray) -> "_Curve":
        # Some weights are negative, so an unbiased estimate need not rise.
        cdf = np.maximum.accumulate(np.clip(chances, least, 1 - least), axis=-1)
        widths = np.diff(knots.values) * knots.smooth[..., 1:]
        steps = np.diff(special.ndtri(cdf))
        changes = np.diff(np.log(widths / steps))
        left, right = np.split(2 * changes / (steps[..., 1:] + steps[..., :-1]), 2, -1)
        growth = np.where(abs(left) < abs(right), left, right) * (left * right > 0)
        gap = abs(left - right) * steps[..., 1:2]
        gap += np.max(abs(changes), axis=-1, keepdims=True) ** 3
        growth = np.nan_to_num(growth, posinf=0, neginf=0)
        return cls(knots, cdf, least, widths, growth, np.fmin(gap / 6, 1))

    def cell_of(self, chance: np.ndarray) -> np.ndarray:
        return np.sum(self.cdf[..., 1:-1] < chance, axis=-1, keepdims=True)

    def quantile(self, chance: np.ndarray) -> np.ndarray:
        chance, cell = np.clip(chance, self.least, 1 - self.least), self.cell_of(chance)
        (low, high), (first, last), (before, smooth) = (
            _ends(x, cell) for x in (self.cdf, *self.knots[:2])
        )
        # An atom at the last knot takes the top of the cell's mass.
        part, whole = (
            special.ndtri(x) - special.ndtri(low)
            for x in (chance, low + smooth * (high - low))
        )
        part, whole = (x * special.exprel(self.growth * x) for x in (part, whole))
        place = np.nan_to_num(part / whole, posinf=1, neginf=0)
        place = np.where(chance <= high, np.minimum(place, 1), place)
        return first + np.where(place < 0, before * place, place) * (last - first)


def _ends(array: np.ndarray, cell: np.ndarray) -> list[np.ndarray]:
    """Its entries at the first and the last knot of a cell."""
    return [np.take_along_axis(array, cell + i, -1) for i in (0, 1)]
