"""Incremental mixture importance sampling: a new component at each large weight.

Each is shaped by the local Hessian, in place of the nearest neighbours of the original.
That reaches the ends of a thin, curved target, where a wider proposal would spread its
draws too thinly, and where too few draws fall for EM to fit a component.

References:
    Raftery and Bao (2010). Estimating and projecting trends in HIV/AIDS generalized
    epidemics using incremental mixture importance sampling.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxuis._blocks.weights import largest_weight
from jaxuis._jax.guards import DERIVATIVE_ERRORS
from jaxuis._jax.memory import HostMap
from jaxuis.diagnostics import check_weights
from jaxuis.proposals._adaptive import em
from jaxuis.proposals._adaptive.mixtures import blend, cholesky, single
from jaxuis.proposals._adaptive.target import Target
from jaxuis.proposals._distributions.elliptical import Elliptical
from jaxuis.proposals._laplace.curvature import expand

# When it is tried. A weight is measured against the mean weight.
_LARGE_WEIGHT = 10  # worth a look at more draws, for a huge one
_HUGE_WEIGHT = 50  # outweighs a block of the usual size
_SOUND_BULK = 0.05  # the effective share, once the largest thousandth are left out
_MAX_SIZE = 32  # in more dimensions, a hundred local components cover next to nothing
# What it does.
_ROUNDS, _DRAWS, _NEW_COMPONENTS = 5, 65_536, 24  # the last two in each round
COST = (_ROUNDS + 1) * _DRAWS  # the most evaluations of the density
_SHARE = 0.4  # of the new components together, so that the bulk loses less than half
_WIDTH = 1.2  # of one, over what the curvature says, so that neighbours overlap
_SEARCH_WIDTH = 1.3  # they are wider still while they look for the next large weights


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


def cover_large_weights(target: Target, first: Elliptical) -> Elliptical | None:
    """The mixture with more components; None if they are not needed, or do not help."""
    draws = target.draw(first, _DRAWS)
    log_weights = draws.log_weights()
    if (before := largest_weight(log_weights)) < _HUGE_WEIGHT:
        return None
    overall = em.match_moments(draws.points, special.softmax(log_weights), first.df)
    basis = overall.factors[0]
    try:
        hessians_at = _hessians(target, basis)
    except DERIVATIVE_ERRORS:
        return None

    parts: list[tuple[float, Elliptical]] = []
    had_warning, largest = bool(check_weights(log_weights).warnings), []
    for number in range(1, _ROUNDS + 1):
        points = draws.points[np.argsort(-log_weights)[:_NEW_COMPONENTS]]
        target.cost += points.size
        hessians = hessians_at(points.astype(target.dtype))
        for point, hessian in zip(points, hessians, strict=True):
            parts.append((1, single(point, _local_factor(basis, hessian), first.df)))
        added = blend(parts)
        mixture = blend([(1 - _SHARE, first), (_SHARE, added)])
        wider = blend([(1, mixture), (1, added.scaled(_SEARCH_WIDTH))])
        draws = target.draw(mixture if number == _ROUNDS else wider, _DRAWS)
        log_weights = draws.log_target - draws.log_prob(mixture)
        largest.append(largest_weight(log_weights))
        if largest[-1] < _LARGE_WEIGHT and not had_warning:
            break  # more components would only slow every draw
    # Half a cure would only hide the warning: a funnel's neck goes on beyond each new
    # component. So weights that had one must stay small in two rounds running.
    helps = max(largest[-2:]) < _HUGE_WEIGHT if had_warning else largest[-1] < before
    return mixture if helps else None


def _hessians(target: Target, basis: np.ndarray) -> HostMap:
    """In the coordinates that whiten the target as a whole."""
    density, factor = target.flat_density, jnp.asarray(basis, target.dtype)

    def hessian(point: Array) -> Array:
        steps = jnp.ones_like(point)
        return expand(lambda offset: density(point + factor @ offset), steps)[2]

    return HostMap(hessian, factor[0], _NEW_COMPONENTS)


def _local_factor(basis: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """Never wider than the whole target, also where the density bends upwards."""
    hessian = np.where(np.isfinite(hessian), hessian.astype(float), 0)
    curvatures, axes = np.linalg.eigh(hessian)
    root = _WIDTH * basis @ axes / np.sqrt(np.maximum(np.abs(curvatures), 1))
    return cholesky(root @ root.T)
