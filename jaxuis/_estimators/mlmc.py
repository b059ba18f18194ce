"""MLMC-UIS: SNIS debiased by a randomly truncated multilevel sum.

The 2^(level + R + 1) draws arrive in pairs of base blocks and only running averages are
kept. Whenever 2^r pairs are in, the draws so far give the difference Δ_r.

A sample with no weight counts as zero. Any convention would do, as the sum
telescopes to the limit of large samples.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._blocks import outcomes, weights
from jaxuis._blocks.distributions import refuse_weighted
from jaxuis._blocks.records import (
    AnyProposal,
    Estimate,
    LogDensity,
    PyTree,
    Status,
    TestFunction,
)
from jaxuis._blocks.redraw import MAX_REDRAWS
from jaxuis._blocks.sampler import Sampler, prepare
from jaxuis._blocks.weights import Average
from jaxuis._jax import checks, trees
from jaxuis._jax.compiling import compiled
from jaxuis._jax.guards import no_derivative
from jaxuis._jax.keys import geometric, side_key, step_randomness
from jaxuis._jax.loop import while_loop

MAX_LEVELS = 24  # each level doubles the cost, so this bounds the time
_VARIANTS = ("single_sample", "russian_roulette")

# (average, its number of particles, a log weight to measure against) -> the value
Statistic = Callable[[Average, Any, Array], PyTree]


class _Stream(NamedTuple):
    odd_and_even: Average
    base: PyTree
    correction: PyTree
    log_unit: Array  # the largest log weight of the first pair that had any
    pairs: Array
    top_level: Array
    status: Array


def mlmc_rho(weight_moments: float, f_moments: float = math.inf) -> float:
    """A `rho` that gives MLMC-UIS a finite variance and a finite expected cost.

    It is 95% of the upper limit 1 - 2^(-1-α) of Shi and Cornish's Theorem 3, or
    halfway from ½ to that limit if this is larger.

    Args:
        weight_moments: How many moments the weight has under the proposal.
        f_moments: How many f has.

    Returns:
        The `rho` to pass to `mlmc_uis`.

    Examples:
        >>> round(uis.mlmc_rho(3), 4)
        0.6141
    """
    a, b = weight_moments, f_moments
    alpha = 1 - 2 / b if a == math.inf else min(1 - 2 / b, a / 2 - (a + 2) / b - 1)
    if not alpha > 0:
        raise ValueError(
            f"With {a} moments of the weight and {b} of f, no rho is known to give a "
            "finite variance and a finite cost. Use a proposal with heavier tails."
        )
    limit = 1 - 2 ** (-1 - alpha)
    return max(0.95 * limit, (0.5 + limit) / 2)


@compiled(no_derivative("mlmc_uis"))
def mlmc_uis(
    key: Array,
    log_density: LogDensity,
    proposal: AnyProposal,
    f: TestFunction | None = None,
    *,
    level: int,
    rho: float,
    variant: str = "russian_roulette",
    max_levels: int = MAX_LEVELS,
    max_redraws: int = MAX_REDRAWS,
) -> Estimate:
    """One unbiased estimate of E[f], at a cost of 2^(level + R + 1).

    Args:
        key: A PRNG key.
        log_density: The unnormalised log target of one particle, a scalar.
        proposal: A `Proposal`, or another library's distribution.
        f: Maps a particle to any pytree. None means the particle itself.
        level: A base block has 2^level particles.
        rho: The parameter of the geometric R, above ½. See `mlmc_rho`.
        variant: "single_sample" or "russian_roulette".
        max_levels: The largest R before `Status.TRUNCATED`.
        max_redraws: If no draw had weight, so many more pairs of blocks are tried,
            and counted in the cost, before `Status.ZERO_WEIGHTS`.

    Returns:
        An `Estimate` shaped like f's value.

    References:
        Blanchet and Glynn (2015). Unbiased Monte Carlo for optimization and functions
        of expectations via multi-level randomization.

        Shi and Cornish (2021). On multilevel Monte Carlo unbiased gradient estimation
        for deep latent variable models.

    Examples:
        >>> problem = uis.examples.exponential(p=5)[:2]  # the mean is 1
        >>> key = jax.random.key(0)
        >>> round(float(uis.mlmc_uis(key, *problem, level=10, rho=0.6).value))
        1
    """
    refuse_weighted(proposal, "mlmc_uis", "coupling_uis")
    count = 2 ** (checks.check_count("level", level, minimum=0) + 1)
    sampler, key = prepare(key, log_density, proposal, f, count)
    sampler.refuse_quasi_random("mlmc_uis", "coupling_uis")
    options = rho, variant, max_levels, max_redraws
    return multilevel(sampler, key, lambda average, *_: average.value, *options)[0]


def multilevel(
    pairs: Sampler,
    key: Array,
    statistic: Statistic,
    rho: float,
    variant: str,
    max_levels: int,
    max_redraws: int,
) -> tuple[Estimate, Array]:
    """Debias `statistic`; also return the log weight that it was measured against."""
    _check_options(rho, variant, max_levels)
    checks.check_count("max_redraws", max_redraws, minimum=0)
    size = pairs.num_particles // 2

    def draw(index: Array) -> tuple[Average, Average]:
        """The two base blocks, and the odd and the even draws."""
        particles, log_weights = pairs.particles(step_randomness(key, index, 0)[0])
        drawn = log_weights, pairs.values(particles, log_weights)
        blocks = jax.vmap(weights.average)(*trees.split_axis(drawn, (2, size)))
        return blocks, jax.vmap(weights.average, 1)(*trees.split_axis(drawn, (size, 2)))

    def mean_of_two(averages: Average, count: Any, log_unit: Array) -> PyTree:
        both = jax.vmap(statistic, (0, None, None))(averages, count, log_unit)
        return jax.tree.map(lambda leaf: leaf.mean(axis=0), both)

    def step(old: _Stream) -> _Stream:
        blocks, fresh = draw(old.pairs)
        halves = jax.vmap(weights.merge)(old.odd_and_even, fresh)
        whole = weights.merge(trees.take(halves, 0), trees.take(halves, 1))
        log_unit = jnp.where(
            old.odd_and_even.mass.sum() == 0, whole.shift, old.log_unit
        )
        done = old.pairs + 1
        real = done.astype(whole.mass.dtype)

        level = 31 - jax.lax.clz(done)
        chance = jnp.exp(level.astype(real.dtype) * math.log1p(-rho))
        if variant == "single_sample":
            counts, chance = done == 1 << old.top_level, chance * rho
        else:
            counts = done == 1 << level
        base = jax.tree.map(
            lambda mean, new: mean + (new - mean) / real,
            old.base,
            mean_of_two(blocks, size, log_unit),
        )
        correction = jax.tree.map(
            lambda total, fine, coarse: (
                total + jnp.where(counts, fine - coarse, 0) / chance
            ),
            old.correction,
            statistic(whole, 2 * size * real, log_unit),
            mean_of_two(halves, size * real, log_unit),
        )
        # Past the top level, draws only look for the support.
        sums = trees.select(
            done <= 1 << old.top_level, (base, correction), (old.base, old.correction)
        )
        status = weights.block_status(whole.block(1).log_z)
        return _Stream(halves, *sums, log_unit, done, old.top_level, status)

    def running(stream: _Stream) -> Array:
        is_empty = stream.status == Status.ZERO_WEIGHTS
        is_short = (is_empty | (stream.status == Status.OK)) & (
            stream.pairs < 1 << stream.top_level
        )
        return is_short | (is_empty & (stream.pairs <= max_redraws))

    top_level = geometric(side_key(key), rho, max_levels)
    nothing = weights.empty_average(trees.zeros_of(draw, jnp.int32(0))[0])
    zeros = trees.zeros_of(mean_of_two, nothing, size, nothing.shift[0])
    status = outcomes.fails_if(top_level > max_levels, Status.TRUNCATED)
    start = _Stream(
        nothing, zeros, zeros, nothing.shift[0], jnp.int32(0), top_level, status
    )
    end = while_loop(running, step, start, tail=-math.log2(1 - rho))

    value = jax.tree.map(jnp.add, end.base, end.correction)
    cost = outcomes.count_cost(end.pairs, pairs.cost)
    return outcomes.make_estimate(
        value, cost, 0, pairs.proposal_status, end.status
    ), end.log_unit


def _check_options(rho: float, variant: str, max_levels: int) -> None:
    if checks.check_probability("rho", rho) <= 0.5:
        raise ValueError(
            f"rho={rho} gives an infinite expected cost, since each level doubles the "
            "work. It must be above 0.5; mlmc_rho suggests a value."
        )
    if variant not in _VARIANTS:
        raise ValueError(f"variant must be one of {_VARIANTS}, but it is {variant!r}.")
    if checks.check_count("max_levels", max_levels, minimum=0) > 29:
        raise ValueError("max_levels can be at most 29. Raise level or rho instead.")
