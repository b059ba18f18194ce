"""Self-normalised importance sampling and its relatives. All are biased."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._blocks import outcomes, weights
from jaxuis._blocks.caveats import caveats_of
from jaxuis._blocks.distributions import refuse_weighted
from jaxuis._blocks.records import (
    AnyProposal,
    Block,
    BlockFunction,
    Estimate,
    KnownBlock,
    LogDensity,
    PyTree,
    TestFunction,
)
from jaxuis._blocks.redraw import MAX_REDRAWS, first_nonempty
from jaxuis._blocks.sampler import PIECE_SIZE, Sampler, block_cost, prepare
from jaxuis._blocks.weights import Average
from jaxuis._jax import trees
from jaxuis._jax.checks import check_count
from jaxuis._jax.compiling import compiled
from jaxuis._jax.guards import jvp_of_moving, no_derivative


def importance_block(
    log_density: LogDensity,
    proposal: AnyProposal,
    f: TestFunction | None = None,
    *,
    num_particles: int,
) -> BlockFunction:
    """The function `key -> (log Ẑ, SNIS estimate of f)`, with no redraws.

    Its log Ẑ is the IWAE bound. Both outputs have their ordinary, biased derivatives.

    Args:
        log_density: The unnormalised log target of one particle, a scalar.
        proposal: A `Proposal`, a `WeightedProposal`, or another library's distribution.
        f: Maps a particle to any pytree. None means the particle itself.
        num_particles: N, the particles in a block.

    Returns:
        A block for `debias`.

    Examples:
        >>> proposal = uis.proposals.normal(0.0)
        >>> block = uis.importance_block(proposal.log_prob, proposal, num_particles=8)
        >>> log_z, mean = block(jax.random.key(0))
        >>> round(abs(float(log_z)), 5)
        0.0
    """

    @compiled()
    def block(key: Array) -> Block:
        sampler, key = prepare(key, log_density, proposal, f, num_particles)
        # The plain derivative, but with the user's rules traced in full precision.
        call, rule = jax.custom_jvp(Sampler.block), jvp_of_moving
        call.defjvp(functools.partial(rule, Sampler.block), symbolic_zeros=True)
        return call(sampler, key)

    cost = block_cost(proposal, num_particles)
    return KnownBlock(block, cost, caveats_of(proposal).status)


@compiled()
def snis(
    key: Array,
    log_density: LogDensity,
    proposal: AnyProposal,
    f: TestFunction | None = None,
    *,
    num_particles: int,
    max_redraws: int = MAX_REDRAWS,
) -> Estimate:
    """Σ ω f / Σ ω, with a bias of order 1/N in its value and in its gradient.

    A block with no weight is redrawn.

    Args:
        key: A PRNG key.
        log_density: The unnormalised log target of one particle, a scalar.
        proposal: A `Proposal`, a `WeightedProposal`, or another library's distribution.
        f: Maps a particle to any pytree. None means the particle itself.
        num_particles: N, the particles in a block.
        max_redraws: Redraws of an empty block before `Status.ZERO_WEIGHTS`.

    Returns:
        An `Estimate` of E[f], which is biased.

    Examples:
        >>> problem = uis.examples.exponential(p=5)
        >>> result = uis.snis(
        ...     jax.random.key(0), problem.log_density, problem.proposal,
        ...     num_particles=100_000,
        ... )
        >>> round(float(result.value), 1)
        1.0
    """
    sampler, key = prepare(key, log_density, proposal, f, num_particles)
    return _single_block(key, sampler, sampler.block, max_redraws)


@compiled()
def snis_loo(
    key: Array,
    log_density: LogDensity,
    proposal: AnyProposal,
    f: TestFunction | None = None,
    *,
    num_particles: int,
    max_redraws: int = MAX_REDRAWS,
) -> Estimate:
    """SNIS with each weight divided by the sum of the others: a bias of order 1/N².

    All N particles are held in memory.

    Args:
        key: A PRNG key.
        log_density: The unnormalised log target of one particle, a scalar.
        proposal: A `Proposal`, or another library's distribution.
        f: Maps a particle to any pytree. None means the particle itself.
        num_particles: N, the particles in a block.
        max_redraws: Redraws of an empty block before `Status.ZERO_WEIGHTS`.

    Returns:
        An `Estimate` of E[f], which is slightly biased.

    References:
        Skare, Bølviken and Holden (2003). Improved sampling-importance resampling and
        reduced bias importance sampling.

    Examples:
        >>> problem = uis.examples.exponential(p=5)[:2]  # the mean is 1
        >>> key = jax.random.key(0)
        >>> round(float(uis.snis_loo(key, *problem, num_particles=1000).value))
        1
    """
    refuse_weighted(proposal, "snis_loo", "snis")
    sampler, key = prepare(key, log_density, proposal, f, num_particles)
    sampler.refuse_quasi_random("snis_loo", "snis")

    def block(key: Array) -> Block:
        particles, log_weights = sampler.particles(key)
        value = sampler.average(particles, _leave_one_out(log_weights)).value
        return Block(weights.log_mean(log_weights), value)

    return _single_block(key, sampler, block, max_redraws)


def _leave_one_out(log_weights: Array) -> Array:
    """log(ωᵢ / Σ_{j≠i} ωⱼ), up to a constant.

    Taking ωᵢ from the total would cancel for a dominant weight, so the largest is
    kept apart, and everything is expressed relative to its new weight.
    """
    _, relative = weights.relative_weights(log_weights)
    is_top = jnp.arange(len(relative)) == jnp.argmax(relative)
    others = jnp.where(is_top, 0, relative)
    rest = others.sum()
    ratios = jnp.where(is_top, 1, others * rest / (1 + (rest - others)))
    return jnp.where(ratios > 0, jnp.log(jnp.where(ratios > 0, ratios, 1)), -jnp.inf)


@compiled(no_derivative("resampling"))
def sir(
    key: Array,
    log_density: LogDensity,
    proposal: AnyProposal,
    f: TestFunction | None = None,
    *,
    num_particles: int,
    num_samples: int | None = None,
    max_redraws: int = MAX_REDRAWS,
) -> Estimate:
    """Sampling-importance-resampling: f at a particle picked by weight.

    The pick's law is within O(1/N) of the target. With `num_samples`, that many are
    picked with replacement, on a leading axis. Integer and boolean leaves keep
    their types, and so cannot turn NaN on failure: read `status`.

    Args:
        key: A PRNG key.
        log_density: The unnormalised log target of one particle, a scalar.
        proposal: A `Proposal`, a `WeightedProposal`, or another library's distribution.
        f: Maps a particle to any pytree. None means the particle itself.
        num_particles: N, the particles in a block.
        num_samples: How many to pick; by default one, with no leading axis.
        max_redraws: Redraws of an empty block before `Status.ZERO_WEIGHTS`.

    Returns:
        An `Estimate` whose `value` is f at the picks.

    References:
        Skare, Bølviken and Holden (2003). Improved sampling-importance resampling and
        reduced bias importance sampling.

    Examples:
        >>> problem = uis.examples.exponential(p=5)[:2]  # the mean is 1
        >>> key = jax.random.key(0)
        >>> uis.sir(key, *problem, num_particles=1000, num_samples=50).value.shape
        (50,)
    """
    shape = () if num_samples is None else (check_count("num_samples", num_samples),)
    max_piece = max([PIECE_SIZE, *shape])
    sampler, key = prepare(key, log_density, proposal, f, num_particles, max_piece)

    def merge(first: Average, second: Average) -> Average:
        shift, mass, share = weights.pool(first, second)
        replaces = second.value[1] < share
        return Average(shift, mass, trees.select(replaces, second.value, first.value))

    def block(key: Array) -> Block:
        draw_key, pick_key = jax.random.split(key)

        def resample(index: Any, particles: PyTree, log_weights: Array) -> Average:
            shift, relative = weights.relative_weights(log_weights)
            piece_key = jax.random.fold_in(pick_key, index)
            pick, keep = jax.random.uniform(piece_key, (2, *shape), shift.dtype)
            cumulative = jnp.cumsum(relative)
            picks = jnp.searchsorted(cumulative, pick * cumulative[-1], side="right")
            # Rounding in a long cumulative sum can still land on a zero weight.
            live = weights.replace_weightless(particles, log_weights)
            values = trees.take(sampler.values(live, log_weights), picks)
            return Average(shift, relative.sum(), (values, keep))

        log_z, (values, _) = sampler.fold(draw_key, resample, merge).block(
            num_particles
        )
        return Block(log_z, values)

    return _single_block(key, sampler, block, max_redraws)


def _single_block(
    key: Array, sampler: Sampler, draw: Callable[[Array], Block], max_redraws: int
) -> Estimate:
    block, draws = first_nonempty(key, draw, max_redraws)
    cost = outcomes.count_cost(draws, sampler.cost)
    status = weights.block_status(block.log_z)
    return outcomes.make_estimate(block.value, cost, 0, sampler.proposal_status, status)
