"""Move each group's draws along with the parameters, as its posterior moves.

Left where they are, the draws give the Hessian by Louis's identity: as a difference of
two terms, which are both huge if the data pin a latent variable down. Any affine map
is a valid proposal. This one, fitted to keep the weights still, cancels those terms.

References:
    Louis (1982). Finding the observed information matrix when using the EM algorithm.
    Mira, Solgi and Imparato (2013). Zero variance Markov chain Monte Carlo for Bayesian
    estimators. The regression is theirs.
"""

from typing import NamedTuple

import numpy as np

# The features of a smooth density have variances near one, or more. Much less means a
# hard edge or a lone heavy draw, and then the draws hardly move.
_LEAST_VARIANCE = 0.1


class Transport(NamedTuple):
    """Each group's centre, and the slopes in the parameters of it and its log scales."""

    centres: np.ndarray
    shifts: np.ndarray
    stretches: np.ndarray

    @classmethod
    def fit(
        cls,
        points: np.ndarray,
        values: np.ndarray,
        shares: np.ndarray,
        factors: np.ndarray,
    ) -> "Transport":
        """`values` has the density's gradient in x, and then in the parameters."""
        slopes, scores = np.split(values, [size := points.shape[1]], axis=1)
        centres = points @ shares[..., None]
        features = np.hstack([factors.mT @ slopes, (points - centres) * slopes])
        features -= features @ shares[..., None]
        weighted = features * shares[:, None]
        variances, axes = np.linalg.eigh(_finite(weighted @ features.mT))
        inverse = axes / np.maximum(variances, _LEAST_VARIANCE)[:, None] @ axes.mT
        shifts, stretches = np.split(-inverse @ (weighted @ scores.mT), [size], axis=1)
        return cls(centres, factors @ shifts, stretches)

    def move(
        self, points: np.ndarray, offset: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points for parameters that have moved so far, and the log Jacobians."""
        logs = self.stretches @ offset[:, None]
        growth = np.expm1(logs)
        moves = self.shifts @ offset[:, None] - self.centres * growth
        return points * (1 + growth) + moves, logs.sum(axis=1)


def _finite(array: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(array), array, 0)
