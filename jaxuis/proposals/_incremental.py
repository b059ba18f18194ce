"""Add a component at each of the largest weights, shaped by the curvature there.

This is incremental mixture importance sampling (Raftery and Bao, 2010), with a local
Hessian in place of their nearest neighbours. It reaches the ends of a thin, curved
target, where a wider proposal would spread its draws too thinly, and where too few
draws fall for EM to fit a component.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._jax.guards import DERIVATIVE_ERRORS
from jaxuis._jax.memory import HostMap
from jaxuis.diagnostics import check_weights
from jaxuis.proposals import _em
from jaxuis.proposals._adaptation import Draws
from jaxuis.proposals._curvature import expand
from jaxuis.proposals._em import Mixture
from jaxuis.proposals._target import Target

_ROUNDS, _DRAWS, _NEW_COMPONENTS = 5, 65_536, 24  # the last two in each round
COST = (_ROUNDS + 1) * _DRAWS  # in evaluations of the density
_SHARE = 0.4  # of the new components together
_WIDTH = 1.2  # of one, over what the curvature says
_SEARCH_WIDTH = 1.3  # they are wider still while they look for the next large weights
_MAX_SIZE = 32  # in more dimensions, a hundred local components cover next to nothing
# Over the mean weight. The first is worth a look at more draws, for one of the second,
# which outweighs a block of the usual size.
_LARGE_WEIGHT, _HUGE_WEIGHT = 10, 50
_SOUND_BULK = 0.05  # the effective share, once the largest thousandth are left out


def may_have_huge_weights(log_weights: np.ndarray, size: int) -> bool:
    """Whether a proposal fits the bulk of a target, but leaves a few large weights."""
    ordered = np.sort(log_weights[log_weights > -np.inf])
    if size > _MAX_SIZE or len(ordered) < 1000:
        return False
    bulk = ordered[: -len(ordered) // 1000]
    return (
        largest_weight(ordered) > _LARGE_WEIGHT
        and check_weights(bulk).ess_fraction > _SOUND_BULK
    )


def largest_weight(log_weights: np.ndarray) -> float:
    """Over the mean weight."""
    return float(1 / np.mean(np.exp(log_weights - log_weights.max())))


def cover_large_weights(target: Target, first: Mixture) -> Mixture | None:
    """The mixture with more components; None if they are not needed, or do not help."""
    draws = target.draw(first, _DRAWS)
    if (before := largest_weight(draws.log_weights())) < _HUGE_WEIGHT:
        return None
    weights = np.exp(draws.log_weights() - draws.log_weights().max())
    basis = _em.match_moments(draws.points, weights / weights.sum(), first.df).factors[
        0
    ]
    try:
        hessians = _hessians(target, basis)
    except DERIVATIVE_ERRORS:
        return None

    parts: list[tuple[float, Mixture]] = []
    mixture = first
    for number in range(1, _ROUNDS + 1):
        log_weights = Draws(mixture, *draws[1:]).log_weights()
        points = draws.points[np.argsort(-log_weights)[:_NEW_COMPONENTS]]
        target.cost += points.size
        for point, hessian in zip(
            points, hessians(points.astype(target.dtype)), strict=True
        ):
            parts.append(
                (1, _em.single(point, _local_factor(basis, hessian), first.df))
            )
        added = _em.blend(parts)
        mixture = _em.blend([(1 - _SHARE, first), (_SHARE, added)])
        wider = _em.blend([(1, mixture), (1, added.scaled(_SEARCH_WIDTH))])
        draws = target.draw(mixture if number == _ROUNDS else wider, _DRAWS)
    return mixture if largest_weight(draws.log_weights()) < before else None


def _hessians(target: Target, basis: np.ndarray) -> HostMap:
    """In the coordinates that whiten the target as a whole."""
    density, factor = target.function.function, jnp.asarray(basis, target.dtype)

    def hessian(point: Array) -> Array:
        steps = jnp.ones_like(point)
        return expand(lambda offset: density(point + factor @ offset), steps)[2]

    return HostMap(hessian, factor[0], _NEW_COMPONENTS)


def _local_factor(basis: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """Never wider than the whole target, also where the density bends upwards."""
    curvatures, axes = np.linalg.eigh(
        np.where(np.isfinite(hessian), hessian.astype(float), 0)
    )
    root = _WIDTH * basis @ axes / np.sqrt(np.maximum(np.abs(curvatures), 1))
    return _em.cholesky(root @ root.T)
