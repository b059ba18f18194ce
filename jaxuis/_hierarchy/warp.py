"""A triangular map, which makes a skewed or curved posterior nearly standard normal.

Each coordinate is shifted and scaled by functions of the earlier ones, and then skewed.
To first order, that removes any cubic term from a log density. The map is fitted to the
density's values, which tell far more than weighted draws do. Points are columns.

References:
    Jones and Pewsey (2009). Sinh-arcsinh distributions.
"""

from typing import NamedTuple

import numpy as np

from jaxuis._blocks.weights import shares_and_log_mean

# In standard deviations: where the map stops bending, and where a skew levels off.
_REACH, _KNEE = 4, 2
_BEND = 0.1  # the prior standard deviation of a coefficient that is not linear
_MOST_CROSSED = 10  # with more coordinates, their products would outnumber the draws
_NUM_STEPS = 8  # of Gauss and Newton


class Warp(NamedTuple):
    """It first whitens by `loc` and `factor`. The rest have a row for each coordinate.

    Attributes:
        shifts: The coefficients of `_features`.
        log_scales: Those of its first d + 1.
    """

    loc: np.ndarray
    factor: np.ndarray
    shifts: np.ndarray
    log_scales: np.ndarray
    skews: np.ndarray

    @classmethod
    def affine(cls, loc: np.ndarray, factor: np.ndarray) -> "Warp":
        zeros = (np.zeros(x.shape) for x in _prior_widths(len(loc)))
        return cls(np.asarray(loc, float), np.asarray(factor, float), *zeros)

    def to_normal(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The images, and the log of the Jacobian there."""
        return self._with_slopes(params)[:2]

    def from_normal(self, normals: np.ndarray) -> np.ndarray:
        angles = np.arcsinh(normals / _KNEE - np.sinh(self.skews)) + self.skews
        zs = residuals = _KNEE * np.sinh(angles)
        for _ in zs:  # each turn settles one more coordinate
            of_shifts, of_scales = _features(zs)
            scales = np.exp(self.log_scales @ of_scales)
            zs = self.shifts @ of_shifts + residuals * scales
        return self.loc[:, None] + self.factor @ zs

    def _with_slopes(self, params: np.ndarray) -> tuple:
        """Also, for each kind of coefficient, two factors of the slope in it.

        The slope is that of the log density under which the images are normal.
        """
        zs = np.linalg.solve(self.factor, params - self.loc[:, None])
        of_shifts, of_scales = _features(zs)
        log_scales = self.log_scales @ of_scales
        residuals = (zs - self.shifts @ of_shifts) * np.exp(-log_scales)
        before = np.arcsinh(residuals / _KNEE)
        after = before - self.skews
        normals = _KNEE * (np.sinh(after) + np.sinh(self.skews))
        terms = np.log(np.cosh(after) / np.cosh(before)) - log_scales
        log_jacobian = terms.sum(axis=0) - np.log(np.diag(self.factor)).sum()

        in_after = np.tanh(after) - _KNEE * normals * np.cosh(after)
        in_residuals = (in_after - np.tanh(before)) / (_KNEE * np.cosh(before))
        slopes = (
            (-in_residuals * np.exp(-log_scales), of_shifts),
            (-in_residuals * residuals - 1, of_scales),
            (-in_after - _KNEE * normals * np.cosh(self.skews), of_scales[:1]),
        )
        return normals, log_jacobian, slopes


def fit_warp(
    first: Warp, params: np.ndarray, logs: np.ndarray, log_q: np.ndarray
) -> tuple[Warp, float]:
    """By ridge regression of noisy log densities, from an affine map.

    It also returns the variance of the residuals, by generalised cross-validation.
    """
    shares = shares_and_log_mean(logs - log_q)[0]
    # Tempered weights let the tails count, and keep a few draws from deciding it all.
    weights = np.minimum(np.sqrt(len(shares) * shares), 1)
    params, logs, weights = (x[..., shares > 0] for x in (params, logs, weights))
    widths, warp = _prior_widths(len(params)), first
    free = [np.nonzero(x) for x in widths]
    prior = np.diag(np.concatenate([x[x > 0] for x in widths]) ** -2.0)
    found, inflation = np.zeros(len(prior)), 1.0
    ridge = 1 + 1e-10 * np.eye(len(prior))  # rounding cannot then make it singular

    for _ in range(_NUM_STEPS):
        normals, log_jacobian, factors = warp._with_slopes(params)
        slopes = np.vstack(
            [x[i] * y[j] for (x, y), (i, j) in zip(factors, free, strict=True)]
        )
        gaps = logs + np.sum(normals**2, axis=0) / 2 - log_jacobian
        # Centring both removes the unknown log Z.
        gaps -= np.average(gaps, weights=weights)
        slopes -= np.average(slopes, 1, weights)[:, None]
        variance = inflation * np.average(gaps**2, weights=weights) + 1e-6
        if not np.isfinite(variance + slopes.sum()):
            return first, np.inf
        weighted = slopes * weights / (variance + gaps**2 / 4)  # as for Student's t
        # `@` or `pinv` would wake BLAS's threads, which then slow the next pass.
        information = np.einsum("in,jn->ij", weighted, slopes)
        inverse = np.linalg.inv(information * ridge + prior)
        found += inverse @ (weighted @ gaps - prior @ found)
        used = len(prior) - np.vdot(inverse, prior)
        inflation = max(1 - used / weights.sum(), 0.1) ** -2
        warp = Warp.affine(first.loc, first.factor)
        parts = np.split(found, np.cumsum([len(i) for i, _ in free[:-1]]))
        for array, places, part in zip(warp[2:], free, parts, strict=True):
            array[places] = part
    return warp, variance


def _features(zs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of a shift, and of a log scale. Far out, the map is linear on every ray."""
    bounded, ones = _REACH * np.tanh(zs / _REACH), np.ones_like(zs[:1])
    i, j = np.tril_indices(len(zs))
    products = bounded[i] * bounded[j] - (i == j)[:, None]
    return np.vstack([ones, zs, products]), np.vstack([ones, bounded])


def _prior_widths(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each coefficient. It is 0 where a coordinate may not read a feature."""
    (i, j), own = np.tril_indices(size), np.arange(size)[:, None]
    ones, is_earlier = np.ones((size, 1)), np.arange(size) < own
    products = _BEND / 2 * (i < own) * ((i == j) | (size <= _MOST_CROSSED))
    shifts = np.hstack([ones, is_earlier, products])
    return shifts, np.hstack([ones, _BEND * is_earlier]), 2 * _BEND * ones
