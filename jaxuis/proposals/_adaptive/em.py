"""Fit Student-t mixtures to weighted points, by expectation-maximisation (EM).

The sums over points are in `products`.

References:
    Peel and McLachlan (2000). Robust mixture modelling using the t distribution.

    Ledoit and Wolf (2004). A well-conditioned estimator for large-dimensional
    covariance matrices.
"""

import numpy as np
from jax import Array

from jaxuis.proposals._adaptive import products
from jaxuis.proposals._adaptive.mixtures import blend, cholesky, single
from jaxuis.proposals._distributions.elliptical import Elliptical

_EM_STEPS = 6  # few, since the next round brings better points
_PRIOR_POINTS = 8  # the worth of a component's last shape, which stops it collapsing
_LEAST_SHARE = 2e-4  # a component with less gets about three of a round's draws
_WORST_CONDITION = 1e-4  # of whitened moments that float32 resolves
_SPLIT_OFFSET = 0.8  # in standard deviations; below 1, so that each half keeps a width


def equal_weights(points: np.ndarray) -> np.ndarray:
    return np.full(len(points), 1 / len(points))


def match_moments(points: np.ndarray, weights: np.ndarray, df: float) -> Elliptical:
    """One component with the points' mean, and their covariance as scale matrix.

    With no factor yet to whiten by, this one product needs the host's float64.
    """
    mean = weights @ points
    return single(mean, cholesky((points - mean).T * weights @ (points - mean)), df)


def shrunk_moments(
    points: np.ndarray, weights: np.ndarray, factor: np.ndarray, df: float
) -> Elliptical:
    """`match_moments`, with Ledoit-Wolf shrinkage towards the shape of `factor`.

    A covariance has d²/2 entries. In many dimensions, their noise can cost more than
    the points have to teach.
    """
    mean, size = weights @ points, points.shape[1]
    (guess,) = products.terms_of(single(mean, factor, df))
    moments = products.whitened_moments(*products.weighted(points, weights), guess)
    first, second, fourth = (np.asarray(moment, float) for moment in moments)
    second = second - np.outer(first, first)
    spectrum = np.linalg.eigvalsh(second) if np.isfinite(second).all() else np.zeros(1)
    if not spectrum[0] > _WORST_CONDITION * spectrum[-1]:  # `factor` was far off
        return match_moments(points, weights, df)
    gap = np.eye(size) * np.trace(second) / size - second
    noise = fourth - (weights @ weights) * np.sum(second**2)
    shrinkage = np.clip(noise / max(np.sum(gap**2), 1e-300), 0, 1)
    return single(mean, factor @ cholesky(second + shrinkage * gap), df)


def improve(law: Elliptical, points: np.ndarray, weights: np.ndarray) -> Elliptical:
    """A few EM steps. A component with too few points is dropped."""
    sample = products.weighted(points, weights)
    for _ in range(_EM_STEPS):
        components = products.terms_of(law)
        total = products.log_density(sample[0], components)
        sums = [products.e_step(*sample, total, part) for part in components]
        mass, square, zeroth, first, second = (
            np.array(field, float) for field in zip(*sums, strict=True)
        )
        ess = mass**2 / np.maximum(square, 1e-30)
        is_kept = (ess >= min(law.size + 2, ess.max())) & (mass > _LEAST_SHARE)

        parts = []
        for k in np.flatnonzero(is_kept):
            factor, shift = law.factors[k], first[k] / zeroth[k]
            white = (second[k] - zeroth[k] * np.outer(shift, shift)) / mass[k]
            prior = np.eye(law.size) * np.trace(second[k]) / mass[k] / law.size
            white += (prior - white) * _PRIOR_POINTS / (_PRIOR_POINTS + ess[k])
            loc, scatter = law.locs[k] + factor @ shift, factor @ white @ factor.T
            parts.append((mass[k], single(loc, cholesky(scatter), law.df)))
        law = blend(parts) if parts else law
    return law


def split(
    law: Elliptical, points: np.ndarray, weights: np.ndarray, limit: int
) -> Elliptical:
    """Halve the largest components, each along its least normal direction."""
    sample, components = products.weighted(points, weights), products.terms_of(law)
    total = products.log_density(sample[0], components)
    chosen = np.argsort(-law.shares)[: limit - law.num_components]
    parts = []
    for k, share in enumerate(law.shares):
        own = products.responsible_weights(*sample, total, components[k])
        own = np.array(own, float)[: len(points)]
        if k not in chosen or not own.sum() > 0:
            parts.append((share, single(law.locs[k], law.factors[k], law.df)))
            continue
        own /= own.sum()
        local = shrunk_moments(points, own, law.factors[k], law.df)
        loc, factor = local.locs[0], local.factors[0]
        direction = _least_normal_direction(products.weighted(points, own), local)
        offset = _SPLIT_OFFSET * factor @ direction
        narrower = cholesky(factor @ factor.T - np.outer(offset, offset))
        parts += [
            (share / 2, single(loc + x, narrower, law.df)) for x in (offset, -offset)
        ]
    return blend(parts)


def _least_normal_direction(
    sample: tuple[Array, Array], local: Elliptical
) -> np.ndarray:
    """Third moments find bananas and funnels; fourth moments find a pair of modes."""
    moments = products.higher_moments(*sample, *products.terms_of(local))
    third, fourth = (np.asarray(m, float).reshape(local.size, -1) for m in moments)
    values, vectors = np.linalg.eigh(fourth - (local.size + 2) * np.eye(local.size))
    too_flat = vectors * np.minimum(values, 0)
    return np.linalg.eigh(third @ third.T + too_flat @ too_flat.T)[1][:, -1]
