"""Differences of some groups' log Z and score in the parameters, on fixed draws."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxuis._many.shard import Proposals
from jaxuis._mixed import stein
from jaxuis._mixed.model import Shared

# Far from the maximum, the log density's last digit may exceed this. Its weights are
# then mere rounding, and equal ones lead the way better.
_SWAMPED = 0.005


class Stencil(NamedTuple):
    """Differences to take.

    Attributes:
        offsets: From the anchor's parameters, in rows.
        contrasts: Weights for each difference: the anchor's, and then each offset's.
        basis: The score is measured along its columns.
        is_wide: Whether to evaluate the offsets in float64.
    """

    offsets: np.ndarray
    contrasts: np.ndarray
    basis: np.ndarray
    num_blocks: int
    is_wide: bool = False


class Sums(NamedTuple):
    """Over groups. The first four have a row for each contrast: log Z, then the score.

    Attributes:
        variance: That of `value`, as two halves of the draws show it. So is `bias`.
        squares: Of the groups' own values.
        complete: The mean of the score's outer product, at the anchor.
        within: The posterior covariance of x.
    """

    value: np.ndarray
    variance: np.ndarray
    bias: np.ndarray
    squares: np.ndarray
    complete: np.ndarray
    within: np.ndarray

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(self.variance + self.bias**2)


class Survey(NamedTuple):
    """With, for each group, whether it was usable at the anchor.

    `drift` is the change in x's mean and deviation, from there to the first offset.
    """

    sums: Sums
    is_usable: np.ndarray
    drift: np.ndarray


def survey(
    at: Callable[..., tuple[np.ndarray, np.ndarray]],
    proposals: Proposals,
    drawn: np.ndarray,
    log_q: np.ndarray,
    stencil: Stencil,
    shared: list[Shared],
) -> Survey:
    """Given the draws, and what is shared at the anchor and then at each offset.

    `at(points, shared, is_wide)` gives the log density and f.
    """
    size, log_q = drawn.shape[1], log_q.astype(float)
    locs = np.asarray(proposals.components.loc[:, 0, :, None], float)
    factors = np.asarray(proposals.components.factor[:, 0], float)
    z = np.linalg.inv(factors) @ (drawn - locs)
    at_anchor, values = at(drawn, shared[0], False)
    tops = np.fmax.reduce(at_anchor, axis=1)
    is_swamped = np.spacing(np.abs(tops)) > _SWAMPED

    def weigh(log_densities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Here NaN counts as no density. The chains' draws give the verdict on it."""
        log_weights = np.where(log_densities < np.inf, log_densities - log_q, -np.inf)
        shares, log_z = _shares(log_weights)
        shares[is_swamped] = _normalised(np.isfinite(log_weights[is_swamped]))
        return shares, log_z

    shares, log_z = weigh(at_anchor)
    slopes, scores = np.split(_counted(values, shares), [size], axis=1)
    regression = stein.Regression.of(stein.features(z, factors.mT @ slopes), shares)
    # A draw that moved across an edge would make the differences jump.
    has_edge = ~np.isfinite(at_anchor).all(axis=1)
    transport = regression.transport(scores * ~has_edge[:, None, None], size)
    multipliers = _multipliers(regression, shares, has_edge)

    each = [_means(shares, log_z, scores, multipliers)]
    before = after = _moments(drawn, shares)
    for offset, there in zip(stencil.offsets, shared[1:], strict=True):
        matrices, constants = transport.at(offset)
        points = factors @ matrices @ z + (locs + factors @ constants)
        logs, values = at(points, there, stencil.is_wide)
        weighed = weigh(logs + np.linalg.slogdet(matrices)[1][:, None])
        each.append(_means(*weighed, values[:, size:], multipliers))
        if len(each) == 2:
            after = _moments(points, weighed[0])

    found = np.tensordot(stencil.contrasts, each, 1)
    found[..., 1:] = found[..., 1:] @ stencil.basis
    whole, one, other = np.moveaxis(found, 2, 0)
    terms = whole, ((one - other) / 2) ** 2, (one + other) / 2 - whole, whole**2
    complete = np.sum(scores * shares[:, None] @ scores.mT, axis=0)
    sums = Sums._make([*np.sum(terms, axis=2), complete, before[1].sum(axis=0)])
    spreads = (np.sqrt(np.diagonal(x[1], axis1=1, axis2=2)) for x in (after, before))
    drift = np.stack([after[0] - before[0], np.subtract(*spreads)], axis=1)
    return Survey(sums, np.isfinite(each[0]).all(axis=(1, 2)), drift)


def _shares(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's normalised weights and its log Ẑ; NaN if they are unusable."""
    top = log_weights.max(axis=1, keepdims=True)
    weights = np.exp(log_weights - top)
    return _normalised(weights), top[:, 0] + np.log(weights.mean(axis=1))


def _multipliers(
    regression: stein.Regression, shares: np.ndarray, has_edge: np.ndarray
) -> np.ndarray:
    """On the shares: for all the draws and each half; then the same, calibrated."""
    halves = np.repeat([[1, 1], [2, 0], [0, 2]], shares.shape[1] // 2, axis=1)
    # A half with no weight says nothing of the noise.
    halves = np.where((shares @ halves.T)[..., None] > 0, halves, 1)
    factors = regression.calibration(_normalised(halves * shares[:, None]))
    return np.hstack([halves, np.where(has_edge[:, None, None], 1, factors) * halves])


def _means(
    shares: np.ndarray, log_z: np.ndarray, scores: np.ndarray, multipliers: np.ndarray
) -> np.ndarray:
    """Log Ẑ and the mean score, of all the draws and each half: (group, 3, 1 + p)."""
    masses, totals = np.split(multipliers @ shares[..., None], 2, axis=1)
    sums = multipliers[:, 3:] * shares[:, None] @ _counted(scores, shares).mT
    return np.dstack([log_z[:, None, None] + np.log(masses), sums / totals])


def _counted(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """In float64, and zero where there is no weight."""
    if not np.isfinite(values).all():
        values = np.where(shares[:, None] > 0, values, 0)
    return values.astype(float)


def _normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=-1, keepdims=True)


def _moments(points: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centred = points - (mean := points @ shares[..., None])
    return mean[..., 0], centred * shares[:, None] @ centred.mT
