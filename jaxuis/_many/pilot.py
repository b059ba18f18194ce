"""Adapt each problem's proposal, then check it and measure it on fresh draws.

The rules are those of `estimate`. A cheap bound first clears most problems at once.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxuis._jax import trees
from jaxuis._many import mixtures
from jaxuis._many.mixtures import SET_SIZE
from jaxuis._many.wave import Draws, Proposals, Stream, Wave
from jaxuis._summaries.moments import standardise
from jaxuis._summaries.reasons import Reason
from jaxuis.diagnostics._values import check_values
from jaxuis.diagnostics._weights import check_weights, may_have_heavy_tail
from jaxuis.proposals._adaptive.refine import particles_for

PILOT_BLOCKS = 32  # enough for a rough variance, at half of the shortest run
_ROUNDS, _MIXTURE_ROUNDS = 2, 6  # the parts of a mixture must first spread out
_MIN_BLOCKS = 8  # in a round of adaptation
_CLEARLY_EVEN = 0.1  # an effective share that needs no closer look


class Pilot(NamedTuple):
    """What the pilot found, with problems on the first axis.

    Attributes:
        centre: The mean of f. It and `deviation`, under the target, are flat.
        varies: Whether each coordinate is more than a constant with its rounding.
        variance: That of a replicate, for each answer.
        skewness: That of a replicate.
        kurtosis: That of a block.
        heaviest: The draw with the largest weight.
        top: The largest log density.
    """

    reasons: np.ndarray
    log_z: np.ndarray
    ess_fraction: np.ndarray
    centre: np.ndarray
    deviation: np.ndarray
    varies: np.ndarray
    variance: np.ndarray
    skewness: np.ndarray
    kurtosis: np.ndarray
    heaviest: np.ndarray
    top: np.ndarray


def adapted(
    wave: Wave, proposals: Proposals, is_free: np.ndarray, num_rounds: int | None = None
) -> Proposals:
    """After some rounds of `refine`, for the components that are free to move."""
    targets, size = wave.targets, proposals.num_components
    shape = max(particles_for(targets.size) // SET_SIZE // size, _MIN_BLOCKS), size
    for number in range(num_rounds or (_ROUNDS if size == 1 else _MIXTURE_ROUNDS)):
        found = [
            (mixtures.adapt(parts, x.points, x.log_weights, shape, targets.df), count)
            for count, parts, x in wave.calls(
                proposals, shape[0], Stream.ADAPT + number
            )
        ]
        locs, factors = trees.concatenate(
            [trees.take(trees.to_host(x), slice(n // shape[0])) for x, n in found]
        )
        locs[~is_free], factors[~is_free] = trees.take(proposals.parts[:2], ~is_free)
        proposals = proposals._replace(parts=mixtures.components(locs, factors))
    return proposals


def run_pilot(wave: Wave, proposals: Proposals, is_event: np.ndarray) -> Pilot:
    surveys = wave.survey(proposals, PILOT_BLOCKS, Stream.PILOT)
    pilot = trees.concatenate([_examine(draws, is_event) for _, draws in surveys])
    return pilot._replace(log_z=pilot.log_z + proposals.origin[0])


def shares_of(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's normalised weights and its log Ẑ; NaN if they are unusable."""
    top = log_weights.max(axis=1, keepdims=True)
    weights = np.exp(log_weights - top).astype(float)
    total = weights.sum(axis=1, keepdims=True)
    return weights / total, (top + np.log(total / log_weights.shape[1]))[:, 0]


def varies(mean: np.ndarray, deviation: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Whether f is more than a constant with its rounding."""
    return deviation > 4 * np.finfo(dtype).eps * np.abs(mean)


def _examine(draws: Draws, is_event: np.ndarray) -> Pilot:
    """`is_event` has an entry for each answer: those of f, and then perhaps log Z."""
    log_weights = np.asarray(draws.log_weights)
    (shares, log_z), count = shares_of(log_weights), log_weights.shape[1]
    values = np.asarray(draws.values, float)
    if not np.isfinite(values.sum()):
        values = np.where(shares[:, None] > 0, values, 0)
    centre = (values @ shares[..., None])[..., 0]
    values -= centre[..., None]
    terms = shares[:, None] * values
    deviation = np.sqrt(np.einsum("pmn,pmn->pm", terms, values))
    is_random = varies(centre, deviation, log_weights.dtype)
    ess_fraction = 1 / (count * np.einsum("pn,pn->p", shares, shares))

    reasons = np.zeros(len(shares), np.uint8)
    reasons[~np.isfinite(centre).all(axis=1)] = Reason.NONFINITE_F
    reasons[np.isnan(log_z)] = Reason.POOR_WEIGHTS  # no draw has any
    reasons[~(log_weights.max(axis=1) < np.inf)] = Reason.INVALID_DENSITY
    is_odd = (ess_fraction < _CLEARLY_EVEN) | may_have_heavy_tail(shares)
    for row in np.flatnonzero(is_odd & (reasons == 0)):
        if check_weights(log_weights[row]).warnings:
            reasons[row] = Reason.POOR_WEIGHTS
    # The tail of a bounded f is that of the weights.
    is_odd = may_have_heavy_tail(terms) & is_random & ~is_event[: values.shape[1]]
    for row in np.flatnonzero(is_odd.any(axis=1) & (reasons == 0)):
        if _has_heavy_tail(values[row, is_odd[row]].T, shares[row]):
            reasons[row] = Reason.HEAVY_TAIL

    if len(is_event) > values.shape[1]:  # for log Z, the terms are the weights
        terms = np.hstack([terms, (shares - 1 / count)[:, None]])
        centre, deviation, is_random = (
            np.pad(x, [(0, 0), (0, 1)], constant_values=last)
            for x, last in ((centre, 0), (deviation, 1), (is_random, True))
        )

    # To first order a replicate is the mean of two blocks, and a block a sum of terms.
    blocks = np.einsum("pmbn->pmb", terms.reshape(*terms.shape[:2], PILOT_BLOCKS, -1))
    unit = np.abs(blocks).max(axis=2) + np.finfo(float).tiny
    blocks /= unit[..., None]
    squares = blocks**2
    powers = (x.mean(axis=2) for x in (squares, squares * blocks, squares**2))
    spread, skewness, kurtosis = standardise(PILOT_BLOCKS * unit, *powers)
    heaviest = draws.points[np.arange(len(shares)), :, log_weights.argmax(axis=1)]
    return Pilot(
        *(reasons, log_z, ess_fraction, centre, deviation, is_random),
        *(
            spread**2 / 2,
            skewness / math.sqrt(2),
            kurtosis,
            heaviest,
            np.fmax.reduce(draws.log_densities, axis=1),
        ),
    )


def _has_heavy_tail(values: np.ndarray, shares: np.ndarray) -> bool:
    values, shares = values[shares > 0], shares[shares > 0]
    report = check_values(lambda: [(slice(0, len(shares)), values)], shares)
    return bool(report.has_heavy_tail.any())
