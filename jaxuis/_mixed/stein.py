"""Two uses of Stein's identity, which make differences in the parameters precise.

Left as they are, fixed draws give the Hessian by Louis's identity: as a difference of
two terms, which are huge if the data say very much about x, or very little. So the
draws move with the parameters, and their weights are calibrated. For a normal
posterior, next to no noise is then left.

References:
    Louis (1982). Finding the observed information matrix when using the EM algorithm.
    Mira, Solgi and Imparato (2013). Zero variance Markov chain Monte Carlo for Bayesian
    estimators.
"""

from typing import NamedTuple

import numpy as np

# The features of a smooth density have variances near one, or more. Much less means a
# hard edge or a lone heavy draw, and then a regression on them is damped.
_LEAST_VARIANCE = 0.1
_MOST_CORRELATED = 10  # dimensions; in more, each is only stretched by itself
_HARMLESS_MEAN = 0.003  # of a feature, however little noise the draws have


def pairs(size: int) -> tuple[np.ndarray, ...]:
    """The entries of a stretch that are fitted."""
    return np.triu_indices(size) if size <= _MOST_CORRELATED else np.diag_indices(size)


def features(z: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """How each shift and stretch of whitened draws z changes their log weights.

    If the density is continuous, these have mean zero.
    """
    i, j = pairs(z.shape[1])
    stretches = slopes[:, i] * z[:, j] + slopes[:, j] * z[:, i] + 2 * (i == j)[:, None]
    return np.hstack([slopes, stretches])


class Regression(NamedTuple):
    """On the features, which have the shape (group, k, n)."""

    features: np.ndarray
    weighted: np.ndarray  # their departures from their means, times the shares
    inverse: np.ndarray  # of their covariance

    @classmethod
    def of(cls, features: np.ndarray, shares: np.ndarray) -> "Regression":
        centred = features - features @ shares[..., None]
        weighted = centred * shares[:, None]
        variances, axes = np.linalg.eigh(_finite(weighted @ centred.mT))
        floored = np.maximum(variances, _LEAST_VARIANCE)[:, None]
        return cls(features, weighted, axes / floored @ axes.mT)

    def transport(self, scores: np.ndarray, size: int) -> "Transport":
        fitted = _finite(-self.inverse @ (self.weighted @ scores.mT))
        stretches = np.zeros((len(scores), size, size, scores.shape[1]))
        rows, columns = pairs(size)
        stretches[:, rows, columns] = fitted[:, size:]
        return Transport(fitted[:, :size], stretches + stretches.swapaxes(1, 2))

    def calibration(self, shares: np.ndarray) -> np.ndarray:
        """Factors on the shares, with which the features have their true mean of zero.

        `shares` is those of all the draws and of each half, as (group, 3, n). If the
        means are further from zero than the halves are apart, the density has jumps.
        """
        means = shares @ self.features.mT
        whole, one, other = _finite(means).swapaxes(0, 1)
        noise = np.mean((one - other) ** 2) / 4 + _HARMLESS_MEAN**2
        if np.mean(whole**2) > noise * (2 + 20 / np.sqrt(len(whole))):
            return np.ones_like(shares)
        slopes = means @ self.inverse
        return (
            1 - slopes @ self.features + np.sum(slopes * means, axis=2, keepdims=True)
        )


class Transport(NamedTuple):
    """An affine map of z, and so always a valid proposal, that keeps the weights still.

    Its velocity is `shifts + stretches @ z`, with the parameters on a last axis.
    """

    shifts: np.ndarray
    stretches: np.ndarray

    def at(self, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The map's matrices and constants, for parameters that have moved so far."""
        matrices = np.eye(self.shifts.shape[1]) + self.stretches @ offset
        return matrices, self.shifts @ offset[:, None]


def _finite(array: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(array), array, 0)
