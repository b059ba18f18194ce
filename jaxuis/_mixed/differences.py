"""Differences of some groups' log Z and score in the parameters, on fixed draws."""

from typing import NamedTuple

import numpy as np

from jaxuis._many import mixtures
from jaxuis._many.pilot import shares_of
from jaxuis._many.wave import Draws, Proposals, Wave
from jaxuis._mixed import stein
from jaxuis._mixed.model import Shared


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
    wave: Wave,
    proposals: Proposals,
    samples: tuple[Draws, Draws],
    stencil: Stencil,
    shared: list[Shared],
) -> Survey:
    """The first of two samples at the anchor only fits the transport."""
    parts, draws = proposals.parts, samples[1]
    locs, factors = (
        parts.locs[:, 0, :, None].astype(float),
        parts.factors[:, 0].astype(float),
    )
    _, shares, features, scores = _read(samples[0], locs, factors)
    transport = stein.Transport.fit(features, scores, shares, wave.targets.size)

    z, shares, features, scores = _read(draws, locs, factors)
    halves = np.repeat([[1, 1], [2, 0], [0, 2]], shares.shape[1] // 2, axis=1)
    # A half with no weight says nothing of the noise.
    halves = np.where((shares @ halves.T)[..., None] > 0, halves, 1)
    calibrated = halves * stein.calibration(
        features, _normalised(halves * shares[:, None])
    )
    has_edge = ~np.isfinite([x.log_densities for x in samples]).all(axis=(0, 2))
    calibrated[has_edge] = halves[has_edge]
    multipliers = np.hstack([halves, calibrated])
    log_q = mixtures.seen_from(parts, draws.points, wave.targets.df)[1].astype(float)

    each = [_means(draws.log_densities - log_q, scores, multipliers)]
    before = after = _moments(draws.points, shares)
    for offset, there in zip(stencil.offsets, shared, strict=True):
        matrices, constants = transport.at(offset)
        points = factors @ matrices @ z + (locs + factors @ constants)
        logs, values = wave.at(proposals.members, points, stencil.is_wide, there)
        log_weights = logs - log_q + np.linalg.slogdet(matrices)[1][:, None]
        each.append(_means(log_weights, values[:, z.shape[1] :], multipliers))
        if len(each) == 2:
            after = _moments(points, _shares(log_weights)[0])

    found = np.tensordot(stencil.contrasts, each, 1)
    found[..., 1:] = found[..., 1:] @ stencil.basis
    whole, one, other = np.moveaxis(found, 2, 0)
    terms = whole, ((one - other) / 2) ** 2, (one + other) / 2 - whole, whole**2
    complete = np.sum(scores * shares[:, None] @ scores.mT, axis=0)
    sums = Sums(*(x.sum(axis=1) for x in terms), complete, before[1].sum(axis=0))
    spreads = (np.sqrt(np.diagonal(x[1], axis1=1, axis2=2)) for x in (after, before))
    drift = np.stack([after[0] - before[0], np.subtract(*spreads)], axis=1)
    return Survey(sums, np.isfinite(each[0]).all(axis=(1, 2)), drift)


def _read(
    draws: Draws, locs: np.ndarray, factors: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The whitened draws, their shares, their Stein features and their scores."""
    z, (shares, _) = (
        np.linalg.solve(factors, draws.points - locs),
        _shares(draws.log_weights),
    )
    slopes, scores = np.split(_counted(draws.values, shares), [z.shape[1]], axis=1)
    return z, shares, stein.features(z, factors.mT @ slopes), scores


def _means(
    log_weights: np.ndarray, scores: np.ndarray, multipliers: np.ndarray
) -> np.ndarray:
    """Log Ẑ and the mean score, from all the draws and from each half: (group, 3, 1 + p).

    Each has a row of multipliers for log Ẑ, and then a calibrated one for the score.
    """
    shares, log_z = _shares(log_weights)
    masses, totals = np.split(multipliers @ shares[..., None], 2, axis=1)
    sums = multipliers[:, 3:] * shares[:, None] @ _counted(scores, shares).mT
    return np.dstack([log_z[:, None, None] + np.log(masses), sums / totals])


def _shares(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Here NaN counts as no density. The chains' own draws give the verdict on it."""
    return shares_of(np.where(log_weights < np.inf, log_weights, -np.inf))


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
