"""Student-t mixtures fitted to weighted points.

Their parameters are on the host, in float64. The sums over points are in `_products`.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxuis._jax.layout import Layout
from jaxuis.proposals import _products
from jaxuis.proposals._elliptical import Elliptical, standard_log_prob
from jaxuis.proposals._products import Component

_EM_STEPS = 6
_PRIOR_POINTS = 8
_WORST_CONDITION = 1e-4  # of whitened moments that float32 resolves


@dataclasses.dataclass(frozen=True)
class Mixture:
    """K Student-t components in d dimensions, with one `df`."""

    shares: np.ndarray  # (K,)
    locs: np.ndarray  # (K, d)
    factors: np.ndarray  # (K, d, d), lower Cholesky factors
    df: float

    @classmethod
    def from_law(cls, law: Elliptical) -> "Mixture":
        """The inverse of `law`."""
        log_shares, locs, factors = (
            np.asarray(x, float) for x in (law.log_weights, law.locs, law.factors)
        )
        return cls(special.softmax(log_shares), locs, factors, law.df)

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        picks = rng.choice(len(self.shares), count, p=self.shares)
        radii = self.radii(1 - rng.random(count))
        return self.locs[picks] + radii[:, None] * self.directions(rng, picks)

    def radii(self, tails: np.ndarray) -> np.ndarray:
        """The Mahalanobis distances beyond which a component has these masses."""
        size = self.locs.shape[1]
        inner = special.betaincinv(self.df / 2, size / 2, tails)
        return np.sqrt(self.df / inner - self.df)

    def directions(self, rng: np.random.Generator, picks: np.ndarray) -> np.ndarray:
        """Random steps of Mahalanobis length one, in the components picked."""
        steps = rng.standard_normal((len(picks), self.locs.shape[1]))
        steps /= np.linalg.norm(steps, axis=1, keepdims=True)
        for k, factor in enumerate(self.factors):
            steps[picks == k] = steps[picks == k] @ factor.T
        return steps

    @functools.cached_property
    def components(self) -> list[Component]:
        """Each one, in the form that the device takes."""
        log_dets = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        peak = standard_log_prob(0, self.locs.shape[1], self.df, np)
        log_peaks = (np.log(self.shares) - log_dets + peak).tolist()
        parts = zip(self.locs, np.linalg.inv(self.factors), log_peaks, strict=True)
        return [Component(*part, float(self.df)) for part in parts]

    def log_prob(self, points: np.ndarray) -> np.ndarray:
        return log_total_density([self], points)

    def covariance(self) -> np.ndarray:
        """The average of the components' scale matrices."""
        return np.einsum("k,kij->ij", self.shares, self.factors @ self.factors.mT)

    def scaled(self, factor: float) -> "Mixture":
        return dataclasses.replace(self, factors=factor * self.factors)

    def law(self, layout: Layout, dtype: Any) -> Elliptical:
        """The same mixture, to draw from in compiled code."""
        arrays = (
            np.log(self.shares),
            self.locs,
            self.factors,
            np.linalg.inv(self.factors),
        )
        log_shares, locs, factors, inverses = (jnp.asarray(a, dtype) for a in arrays)
        return Elliptical(log_shares, locs, factors, inverses, layout, float(self.df))


def log_sum(terms: np.ndarray) -> np.ndarray:
    """logsumexp over the first axis, for finite terms."""
    top = terms.max(axis=0)
    return top + np.log(np.exp(terms - top).sum(axis=0))


def even(count: int) -> np.ndarray:
    """Equal weights."""
    return np.full(count, 1 / count)


def single(loc: np.ndarray, factor: np.ndarray, df: float) -> Mixture:
    """A mixture of one."""
    return Mixture(np.ones(1), loc[None], factor[None], df)


def blend(parts: list[tuple[float, Mixture]]) -> Mixture:
    """A mixture of mixtures, with the first one's `df`."""
    shares = np.concatenate([share * part.shares for share, part in parts])
    locs = np.concatenate([part.locs for _, part in parts])
    factors = np.concatenate([part.factors for _, part in parts])
    return Mixture(shares / shares.sum(), locs, factors, parts[0][1].df)


def log_total_density(mixtures: list[Mixture], points: np.ndarray) -> np.ndarray:
    """The log of the sum of the mixtures' densities."""
    components = [part for mixture in mixtures for part in mixture.components]
    values = _products.log_density(_products.on_device(points), components)
    return np.asarray(values, float)[: len(points)]


def match_moments(points: np.ndarray, weights: np.ndarray, df: float) -> Mixture:
    """One component with the points' mean, and their covariance as scale matrix.

    With no factor yet to whiten by, this one product needs the host's float64.
    """
    mean = weights @ points
    return single(mean, cholesky((points - mean).T * weights @ (points - mean)), df)


def shrunk_moments(
    points: np.ndarray, weights: np.ndarray, factor: np.ndarray, df: float
) -> Mixture:
    """`match_moments`, drawn towards the shape of `factor` as far as it is only noise.

    A covariance has d²/2 entries. In many dimensions, their noise can cost more than
    the points have to teach.
    """
    mean, size = weights @ points, points.shape[1]
    on_device = _products.on_device(points), _products.weights_on_device(weights)
    moments = _products.whitened_moments(
        *on_device, single(mean, factor, df).components[0]
    )
    first, second, fourth = (np.asarray(moment, float) for moment in moments)
    second = second - np.outer(first, first)
    spectrum = np.linalg.eigvalsh(second) if np.isfinite(second).all() else np.zeros(1)
    if not spectrum[0] > _WORST_CONDITION * spectrum[-1]:  # `factor` was far off
        return match_moments(points, weights, df)
    sphere = np.eye(size) * np.trace(second) / size
    noise = fourth - (weights @ weights) * np.sum(second**2)
    trust = np.clip(1 - noise / max(np.sum((second - sphere) ** 2), 1e-300), 0, 1)
    return single(mean, factor @ cholesky(sphere + trust * (second - sphere)), df)


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """A Cholesky factor, with enough on the diagonal to survive rounding."""
    return np.linalg.cholesky(matrix + np.diag(1e-12 * np.diag(matrix) + 1e-200))


def refine(mixture: Mixture, points: np.ndarray, weights: np.ndarray) -> Mixture:
    """A few EM steps: each component matches the moments of the points it owns."""
    on_device = _products.on_device(points), _products.weights_on_device(weights)
    for _ in range(_EM_STEPS):
        total = _products.log_density(on_device[0], mixture.components)
        sums = [_products.owned_sums(*on_device, total, c) for c in mixture.components]
        mass, square, pull, first, second = (
            np.array(field, float) for field in zip(*sums, strict=True)
        )
        counts = mass**2 / np.maximum(square, 1e-30)
        keep = (counts >= min(points.shape[1] + 2, counts.max())) & (mass > 2e-4)

        parts = []
        for k in np.flatnonzero(keep):
            factor, shift = mixture.factors[k], first[k] / pull[k]
            white = (second[k] - pull[k] * np.outer(shift, shift)) / mass[k]
            # A few points' worth of its last shape stops a component collapsing.
            prior = np.eye(len(white)) * np.trace(second[k]) / mass[k] / len(white)
            doubt = _PRIOR_POINTS / (_PRIOR_POINTS + counts[k])
            scatter = factor @ (white + doubt * (prior - white)) @ factor.T
            loc = mixture.locs[k] + factor @ shift
            parts.append((mass[k], single(loc, cholesky(scatter), mixture.df)))
        mixture = blend(parts) if parts else mixture
    return mixture


def split(
    mixture: Mixture, points: np.ndarray, weights: np.ndarray, limit: int
) -> Mixture:
    """Halve the largest components, each along its least normal direction."""
    on_device = _products.on_device(points), _products.weights_on_device(weights)
    total = _products.log_density(on_device[0], mixture.components)
    chosen = np.argsort(-mixture.shares)[: limit - len(mixture.shares)]
    parts = []
    for k, (share, loc, factor) in enumerate(
        zip(mixture.shares, mixture.locs, mixture.factors, strict=True)
    ):
        owned = _products.owned_weights(*on_device, total, mixture.components[k])
        own = np.array(owned, float)[: len(points)]
        if k not in chosen or not own.sum() > 0:
            parts.append((share, single(loc, factor, mixture.df)))
            continue
        own /= own.sum()
        local = shrunk_moments(points, own, factor, mixture.df)
        loc, factor = local.locs[0], local.factors[0]
        offset = 0.8 * factor @ _least_normal_direction(on_device[0], own, local)
        narrower = cholesky(factor @ factor.T - np.outer(offset, offset))
        parts += [
            (share / 2, single(loc + s * offset, narrower, mixture.df)) for s in (1, -1)
        ]
    return blend(parts)


def _least_normal_direction(
    points: Array, weights: np.ndarray, local: Mixture
) -> np.ndarray:
    """Third moments find bananas and funnels; fourth moments find a pair of modes."""
    size = points.shape[1]
    moments = _products.higher_moments(
        points, _products.weights_on_device(weights), local.components[0]
    )
    third, fourth = (np.asarray(m, float).reshape(size, -1) for m in moments)
    values, vectors = np.linalg.eigh(fourth - (size + 2) * np.eye(size))
    too_flat = vectors * np.minimum(values, 0)
    return np.linalg.eigh(third @ third.T + too_flat @ too_flat.T)[1][:, -1]
