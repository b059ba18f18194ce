"""Does a proposal's `log_prob` integrate to one?

Let q = exp(log_prob) integrate to C, and let g be a normal fitted to its draws. Then
E_g[min(1, q / g)] = C · E_q[min(1, g / q)], as both integrate min(q, g). The terms are
bounded, so a gap between the two means is easy to judge.
"""

import jax
import numpy as np
from scipy import linalg

from jaxuis._blocks.records import PyTree
from jaxuis._jax import trees
from jaxuis._jax.layout import Layout, as_rows
from jaxuis.diagnostics._agreement import ALARM, OnHost, is_discrete, is_on_a_sphere

_MAX_SIZE = 128  # beyond this, a fitted normal hardly overlaps the proposal
_FLAT = 1e-4  # a correlation matrix with a smaller eigenvalue: a simplex or the like


def check_normalisation(
    rng: np.random.Generator,
    particles: PyTree,
    log_weights: np.ndarray,
    log_prob: OnHost,
    log_density: OnHost,
) -> list[str]:
    """A warning if it does not. Only particles that fill a real volume are judged."""
    leaves, layout = jax.tree.leaves(particles), Layout.of(particles, 1)
    if not all(map(_fills_a_volume, leaves)):
        return []
    points = as_rows(leaves, len(log_weights))
    half, size = len(points) // 2, points.shape[1]
    if size > _MAX_SIZE or not (normal := _fit_normal(points[:half])):
        return []
    mean, factor = normal

    def log_ratio(points: np.ndarray, particles: PyTree) -> np.ndarray:
        white = linalg.solve_triangular(factor, (points - mean).T, lower=True)
        log_g = -(np.sum(white**2, axis=0) + size * np.log(2 * np.pi)) / 2
        return log_prob(particles) - (log_g - np.log(np.diag(factor)).sum())

    others = mean + rng.standard_normal((half, size)) @ factor.T
    probes = trees.cast_like(layout.unflatten(others), particles)
    # Where the target is zero, `log_prob` may say what it likes. And the density is
    # never called where the proposal does not draw.
    at_probes = np.nan_to_num(log_ratio(others, probes), nan=-np.inf, neginf=-np.inf)
    at_draws = log_ratio(points[half:], trees.take(particles, slice(half, None)))
    from_g = np.exp(np.minimum(at_probes, 0))
    from_q = np.exp(np.minimum(-at_draws, 0))
    if not _differ(from_g, from_q):
        return []
    if (rows := np.flatnonzero(from_g > 0)).size:
        from_g[rows] *= log_density(trees.take(probes, rows)) > -np.inf
    from_q *= log_weights[half:] > -np.inf
    if not _differ(from_g, from_q):
        return []
    with np.errstate(divide="ignore"):
        offset = np.log(from_g.mean()) - np.log(from_q.mean())
    return [
        f"The proposal's log_prob is not normalised: it is about {offset:+.2g} off, "
        "and so log Z is as far off the other way. Add the missing constant."
    ]


def _fills_a_volume(leaf: np.ndarray) -> bool:
    is_real = getattr(leaf.dtype, "kind", "?") == "f"
    return is_real and not (is_discrete(leaf) or is_on_a_sphere(leaf))


def _fit_normal(points: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The mean and Cholesky factor of the bulk; None if it lies on a plane."""
    low, middle, high = np.quantile(points, [0.1, 0.5, 0.9], axis=0)
    if np.any(high == low):
        return None
    distances = np.linalg.norm((points - middle) / (high - low), axis=1)
    bulk = points[distances <= np.quantile(distances, 0.9)]
    if np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(bulk.T)))[0] < _FLAT:
        return None
    return bulk.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(bulk.T)))


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    """The pooled variance keeps a few nonzero terms from raising an alarm."""
    pooled = np.concatenate([first, second])
    variance = np.mean(pooled**2) * (1 / len(first) + 1 / len(second))
    return bool((first.mean() - second.mean()) ** 2 > ALARM**2 * variance)
