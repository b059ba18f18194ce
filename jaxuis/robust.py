"""Means with sub-Gaussian tails, for replicates that only have a finite variance.

Each takes a batch of `Estimate`s, or any pytree with replicates on the leading axis,
and works coordinate by coordinate. `delta` is the chance of missing the error bound.
They trade a small bias for protection from rare large errors, so apply them last.
A NaN among the replicates gives NaN, and an eager call on failed estimates raises.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks import outcomes
from jaxuis._blocks.records import (
    AnyProposal,
    Estimate,
    LogDensity,
    PyTree,
    TestFunction,
)
from jaxuis._estimators.snis import snis
from jaxuis._jax import checks, trees
from jaxuis._jax.compiling import compiled
from jaxuis._jax.data import read_leaves
from jaxuis._jax.guards import no_derivative

__all__ = ["lee_valiant", "median_of_means", "minsker_ndaoud", "mom_snis"]


def median_of_means(estimates: PyTree, delta: float = 0.05) -> PyTree:
    """The median of the means of K = ⌈8 log(1/δ)⌉ consecutive groups.

    With probability 1 - δ, its error is below σ √(32 log(1/δ) / n). The groups'
    sizes differ by at most one, so that no replicate is left out.

    Args:
        estimates: Independent estimates: a batched `Estimate`, or a pytree with the
            replicates on its first axis.
        delta: δ, the chance that the error may pass its bound.

    Returns:
        The robust mean, shaped like one estimate.

    Examples:
        >>> float(uis.robust.median_of_means(jnp.ones(240).at[0].set(1e9)))
        1.0
    """
    groups = _num_groups(delta)
    return _by_coordinate(
        lambda x: jnp.median(_group_means(x, groups)), estimates, groups
    )


def lee_valiant(estimates: PyTree, delta: float = 0.05) -> PyTree:
    """The estimator of Lee and Valiant (2022), with the best constant, √2.

    From κ, a median of ⌈log(1/δ)⌉ means, it solves Σ min(α (xᵢ - κ)², 1) = B for α, and
    returns κ + mean((xᵢ - κ) (1 - min(α (xᵢ - κ)², 1))). So it trims B points' worth,
    and withstands ⌊B⌋ wild ones. The paper's B = log(1/δ) / 3 is meant for small δ.
    Here B is at least 1 and κ a median of at least 3, which matters for δ ≥ 0.05.

    Args:
        estimates: Independent estimates: a batched `Estimate`, or a pytree with them on
            the first axis of every leaf.
        delta: δ, the chance that the error may pass its bound.

    Returns:
        The robust mean, shaped like one estimate.

    Examples:
        >>> float(uis.robust.lee_valiant(jnp.ones(240).at[0].set(1e9)))
        1.0
    """
    log_odds = -math.log(checks.check_probability("delta", delta))
    groups, budget = math.ceil(log_odds), max(log_odds / 3, 1)

    def estimator(sample: Array) -> Array:
        pilot = jnp.median(_group_means(sample, min(max(groups, 3), len(sample))))
        gaps = sample - pilot
        squares = (gaps / _nonzero(jnp.abs(gaps).max())) ** 2
        # The sum is the least of the lines j + α (sum without the j largest), so α
        # is the largest of those lines' solutions.
        rests = jnp.cumsum(jnp.sort(squares))[::-1][: math.ceil(budget)]
        alpha = jnp.max((budget - jnp.arange(len(rests), dtype=rests.dtype)) / rests)
        kept = jnp.where(squares > 0, 1 - alpha * squares, 1)
        # A share that is only rounding would still let a huge outlier through.
        is_kept = kept > 4 * jnp.finfo(kept.dtype).eps
        return pilot + jnp.mean(jnp.where(is_kept, gaps * kept, 0))

    return _by_coordinate(estimator, estimates, groups)


def minsker_ndaoud(
    estimates: PyTree, delta: float = 0.05, *, power: float = 2
) -> PyTree:
    """The estimator of Minsker and Ndaoud (2021), asymptotically as good as the mean.

    It averages the means of ⌈log(3/δ)⌉ groups, each weighted by its standard deviation
    to the power `-power`. With rare events some groups are nearly constant, and would
    take all the weight. So if a variance is under a tenth of the typical one, which is
    the least of the largest third, all variances are floored at up to that value.

    Args:
        estimates: Independent estimates: a batched `Estimate`, or a pytree with them on
            the first axis of every leaf.
        delta: δ, the chance that the error may pass its bound.
        power: How strongly a group's spread counts against it.

    Returns:
        The robust mean, shaped like one estimate.

    Examples:
        >>> key = jax.random.key(0)
        >>> values = (1 + jax.random.normal(key, (1000,))).at[0].set(1e6)
        >>> round(float(uis.robust.minsker_ndaoud(values)))
        1
    """
    groups = math.ceil(math.log(3 / checks.check_probability("delta", delta)))

    def estimator(sample: Array) -> Array:
        means = _group_means(sample, groups)
        gaps = sample - means[_group_numbers(len(sample), groups)]
        variances = _group_means((gaps / _nonzero(jnp.abs(gaps).max())) ** 2, groups)
        typical = jnp.sort(variances)[-max(math.ceil(groups / 3), min(groups, 2))]
        variances = jnp.maximum(variances, typical - 9 * variances.min())
        weights = jnp.where(variances > 0, variances.min() / _nonzero(variances), 1)
        return jnp.average(means, weights=weights ** (power / 2))

    return _by_coordinate(estimator, estimates, 2 * groups)


@compiled(no_derivative("mom_snis"))
def mom_snis(
    key: Array,
    log_density: LogDensity,
    proposal: AnyProposal,
    f: TestFunction | None = None,
    *,
    num_particles: int,
    delta: float = 0.05,
) -> Estimate:
    """The median of K = ⌈8 log(1/δ)⌉ SNIS estimates (Dau, 2022).

    Each has `num_particles`. SNIS is biased, so the bound of `median_of_means` holds
    only above a threshold that depends on the problem.

    Args:
        key: A PRNG key.
        log_density: The unnormalised log target of one particle, a scalar.
        proposal: A `Proposal`, a `WeightedProposal`, or another library's distribution.
        f: Maps a particle to any pytree. None means the particle itself.
        num_particles: N, the particles in a block.
        delta: δ, the chance that the error may pass its bound.

    Returns:
        An `Estimate` of E[f], which is biased.

    Examples:
        >>> problem = uis.examples.exponential(p=5)[:2]  # the mean is 1
        >>> key = jax.random.key(0)
        >>> round(float(uis.robust.mom_snis(key, *problem, num_particles=100).value))
        1
    """
    keys = jax.random.split(checks.check_key(key), _num_groups(delta))
    runs = jax.vmap(
        lambda k: snis(k, log_density, proposal, f, num_particles=num_particles)
    )(keys)
    median = jax.tree.map(lambda values: jnp.median(values, axis=0), runs.value)
    return outcomes.make_estimate(median, runs.cost.sum(), 0, runs.status.max())


def _num_groups(delta: float) -> int:
    return math.ceil(-8 * math.log(checks.check_probability("delta", delta)))


def _group_numbers(count: int, groups: int) -> np.ndarray:
    return np.arange(count) * groups // count


def _group_means(sample: Array, groups: int) -> Array:
    edges = np.searchsorted(_group_numbers(len(sample), groups), np.arange(groups + 1))
    places = edges[:-1, None] + np.arange(np.diff(edges).max())
    members = jnp.where(places < edges[1:, None], sample.at[places].get(mode="clip"), 0)
    return members.sum(axis=1) / np.diff(edges).astype(sample.dtype)


def _nonzero(divisor: Array) -> Array:
    return jnp.where(divisor == 0, 1, divisor)


def _by_coordinate(
    estimator: Callable[[Array], Array], estimates: PyTree, minimum: int
) -> PyTree:
    if hasattr(estimates, "status") and hasattr(estimates, "value"):
        if not trees.is_traced(estimates.status):
            outcomes.check_all_ok(estimates.status)
        estimates = estimates.value

    def reduce(leaf: Array) -> Array:
        if leaf.ndim == 0 or len(leaf) < minimum:
            raise ValueError(
                f"This delta needs at least {minimum} replicates on the leading axis, "
                f"but a leaf has shape {leaf.shape}. Run more, or raise delta."
            )
        result = jax.vmap(estimator, 1)(leaf.reshape(len(leaf), -1)).reshape(
            leaf.shape[1:]
        )
        return jnp.where(jnp.isnan(leaf).any(axis=0), jnp.nan, result)

    return compiled()(jax.tree.map)(
        reduce, trees.as_floats(read_leaves("estimates", estimates), jnp.float32)
    )
