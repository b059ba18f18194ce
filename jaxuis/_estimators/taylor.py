"""Taylor-UIS: 1/Z from a randomly truncated geometric series around x₀.

After Blanchet, Chen and Glynn (2015), with the cyclic products and the tuning of
Chopin, Crucinio and Singh (2025). Their pilot has a fixed size, and a bootstrap for
safety. That is not enough for skewed weights, so this one runs until it knows Z.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._blocks import outcomes, weights
from jaxuis._blocks.records import (
    AnyProposal,
    Estimate,
    LogDensity,
    Status,
    TestFunction,
)
from jaxuis._blocks.redraw import MAX_REDRAWS, first_nonempty
from jaxuis._blocks.sampler import Sampler, prepare
from jaxuis._blocks.weights import Average
from jaxuis._jax import checks, trees
from jaxuis._jax.compiling import compiled
from jaxuis._jax.guards import no_derivative
from jaxuis._jax.keys import geometric, side_key, step_randomness
from jaxuis._jax.loop import while_loop

MAX_TERMS = 256  # ends a series that a poor tuning would make endless
_PILOT_SIZE = 10  # blocks at a time: enough for a first variance
_PILOT_ERROR = 0.15  # the relative standard error of Z at which a pilot may stop
_MAX_PILOT_BLOCKS = 2000  # bounds the time where the weights have no variance
_LARGEST_SUM = 1000  # the sum estimates x₀ / Z; only growing terms take it this far


class TaylorTuning(NamedTuple):
    """The point of expansion and the law of the truncation.

    Attributes:
        log_x0: log x₀. The series converges only if x₀ > Z / 2.
        rho: The parameter of the geometric number of terms.
        cost: Weight evaluations spent on the pilot.
        status: A `Status`; an estimate inherits a failure.
    """

    log_x0: Array
    rho: Array
    cost: Array
    status: Array


@compiled(jax.lax.stop_gradient)
def taylor_tuning(
    key: Array,
    log_density: LogDensity,
    proposal: AnyProposal,
    *,
    num_particles: int,
    pilot_size: int = _PILOT_SIZE,
    max_redraws: int = MAX_REDRAWS,
) -> TaylorTuning:
    """Tune Taylor-UIS, once for any number of replicates.

    It draws `pilot_size` blocks at a time until Z is known to 15%. If 2,000 blocks are
    not enough, the status is `DIVERGED`: raise `num_particles`, or use the coupling.
    Use a key of its own, as the estimates must be independent of the pilot.

    Args:
        key: A PRNG key.
        log_density: The unnormalised log target of one particle, a scalar.
        proposal: A `Proposal`, a `WeightedProposal`, or another library's distribution.
        num_particles: N, the particles in a block.
        pilot_size: The blocks to draw at a time.
        max_redraws: Redraws of an empty block before `Status.ZERO_WEIGHTS`.

    Returns:
        A `TaylorTuning`, for `taylor_uis` and `inverse_normalizer`.

    References:
        Deligiannidis, Jacob, Khribch and Wang. arXiv:2411.09514.

    Examples:
        >>> problem = uis.examples.exponential(p=5)[:2]
        >>> key = jax.random.key(0)
        >>> tuning = uis.taylor_tuning(key, *problem, num_particles=32)
        >>> uis.Status(int(tuning.status)).name  # pass it to taylor_uis
        'OK'
    """
    sampler, key = prepare(key, log_density, proposal, None, num_particles)
    return _tune(
        sampler, key, checks.check_count("pilot_size", pilot_size, 2), max_redraws
    )


class _Pilot(NamedTuple):
    z: Average  # its mass is the sum of the blocks' Ẑ
    z_squared: Average
    size: Array

    @property
    def log_mean(self) -> Array:
        return self.z.block(self.size).log_z

    @property
    def spread(self) -> Array:
        """The variance of Ẑ over its squared mean."""
        n = self.size
        return (
            jnp.maximum(n * self.z_squared.mass / self.z.mass**2 - 1, 0) * n / (n - 1)
        )

    @property
    def is_rough(self) -> Array:
        return self.spread > _PILOT_ERROR**2 * self.size


def _tune(sampler: Sampler, key: Array, size: int, max_redraws: int) -> TaylorTuning:
    max_redraws = checks.check_count("max_redraws", max_redraws, minimum=0)

    def extend(pilot: _Pilot) -> _Pilot:
        keys = jax.random.split(step_randomness(key, pilot.size, 0)[0], size)
        log_zs = jax.vmap(sampler.block)(keys).log_z
        return _Pilot(
            weights.merge(pilot.z, weights.average(log_zs, None)),
            weights.merge(pilot.z_squared, weights.average(2 * log_zs, None)),
            pilot.size + size,
        )

    def running(pilot: _Pilot) -> Array:
        is_empty = (pilot.z.mass == 0) & (pilot.size <= max_redraws * size)
        return is_empty | (pilot.is_rough & (pilot.size < _MAX_PILOT_BLOCKS))

    zero = trees.zeros_of(sampler.block, key).log_z
    nothing = weights.empty_average(Average(zero, zero, None))
    pilot = while_loop(running, extend, _Pilot(nothing, nothing, zero))

    # In units of the mean. 1 + spread is best, but too low an x₀ is fatal, and a large
    # spread is mostly an underestimate.
    spread = pilot.spread
    x0 = 1 + spread + jnp.minimum(spread, spread**2)
    beta_squared = spread / x0**2 + (1 / x0 - 1) ** 2
    return TaylorTuning(
        pilot.log_mean + jnp.log(x0),
        jnp.minimum((1 - beta_squared) / 2, 1 / (size + 1)),
        outcomes.count_cost(pilot.size, sampler.cost),
        outcomes.first_failure(
            sampler.proposal_status,
            weights.block_status(pilot.log_mean),
            outcomes.fails_if(pilot.is_rough, Status.DIVERGED),
        ),
    )


class _Terms(NamedTuple):
    factors: Array
    done: Array
    wanted: Array
    status: Array


def series(
    sampler: Sampler,
    key: Array,
    tuning: TaylorTuning | None,
    max_terms: int,
    max_redraws: int,
) -> tuple[Estimate, Array]:
    """An unbiased estimate of x₀ / Z, and log x₀."""
    max_terms = checks.check_count("max_terms", max_terms)
    level_key, pilot_key = jax.random.split(side_key(key))
    pilot_cost: Any = 0
    if tuning is None:
        tuning = _tune(sampler, pilot_key, _PILOT_SIZE, max_redraws)
        pilot_cost = tuning.cost
    log_x0, rho = jnp.asarray(tuning.log_x0), jnp.asarray(tuning.rho)

    def draw_factor(terms: _Terms) -> _Terms:
        log_z = sampler.block(step_randomness(key, terms.done, 0)[0]).log_z
        factor = -jnp.expm1(log_z - log_x0) / (1 - rho)
        return terms._replace(
            factors=terms.factors.at[terms.done].set(factor),
            done=terms.done + 1,
            status=outcomes.fails_if(weights.is_invalid(log_z), Status.INVALID_WEIGHT),
        )

    wanted = geometric(level_key, rho, max_terms)
    status = outcomes.first_failure(
        sampler.proposal_status,
        tuning.status,
        outcomes.fails_if(wanted > max_terms, Status.TRUNCATED),
    )
    terms = while_loop(
        lambda terms: (terms.done < terms.wanted) & (terms.status == Status.OK),
        draw_factor,
        _Terms(jnp.zeros(max_terms, log_x0.dtype), jnp.int32(0), wanted, status),
    )
    cost = outcomes.count_cost(terms.done, sampler.cost) + pilot_cost
    total = cyclic_sum(terms.factors, terms.done)
    diverged = outcomes.fails_if(~(jnp.abs(total) < _LARGEST_SUM), Status.DIVERGED)
    return outcomes.make_estimate(total, cost, 0, terms.status, diverged), log_x0


def cyclic_sum(factors: Array, count: Array) -> Array:
    """1 + Σ_k of the mean product of k neighbours among the first `count` factors."""
    places = jnp.arange(len(factors), dtype=jnp.int32)

    def lengthen(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, products, total = state
        neighbours = places + left
        products *= factors[
            jnp.where(neighbours < count, neighbours, neighbours - count)
        ]
        return left - 1, products, total + products.sum() / count.astype(total.dtype)

    start = count, (places < count).astype(factors.dtype), jnp.ones((), factors.dtype)
    return while_loop(lambda state: state[0] > 0, lengthen, start)[2]


@compiled(no_derivative("taylor_uis"))
def taylor_uis(
    key: Array,
    log_density: LogDensity,
    proposal: AnyProposal,
    f: TestFunction | None = None,
    *,
    num_particles: int,
    tuning: TaylorTuning | None = None,
    numerator_particles: int | None = None,
    max_terms: int = MAX_TERMS,
    max_redraws: int = MAX_REDRAWS,
) -> Estimate:
    """One unbiased estimate of E[f]: that of 1/Z, times an independent mean of ω f.

    Args:
        key: A PRNG key.
        log_density: The unnormalised log target of one particle, a scalar.
        proposal: A `Proposal`, a `WeightedProposal`, or another library's distribution.
        f: Maps a particle to any pytree. None means the particle itself.
        num_particles: Particles in each estimate of Z. The series uses about ten.
        tuning: From `taylor_tuning`. If None, this replicate runs a pilot of its
            own and counts it in its cost.
        numerator_particles: Particles in the mean of ω f; by default ten times
            `num_particles`, which splits the cost evenly.
        max_terms: The most terms before `Status.TRUNCATED`.
        max_redraws: Redraws of a pilot with no weight before `Status.ZERO_WEIGHTS`.

    Returns:
        An `Estimate` shaped like f's value.

    References:
        Deligiannidis, Jacob, Khribch and Wang. arXiv:2411.09514.

    Examples:
        >>> problem = uis.examples.exponential(p=5)[:2]
        >>> key = jax.random.key(0)
        >>> round(float(uis.taylor_uis(key, *problem, num_particles=1000).value))
        1
    """
    sampler, key = prepare(key, log_density, proposal, None, num_particles)
    inverse, log_x0 = series(sampler, key, tuning, max_terms, max_redraws)

    count = 10 * num_particles if numerator_particles is None else numerator_particles
    count = checks.check_count("numerator_particles", count)
    sampler, key = prepare(side_key(key, 1), log_density, proposal, f, count)
    block, _ = first_nonempty(key, sampler.block, max_redraws=0)
    scale = inverse.value * jnp.exp(block.log_z - log_x0)
    return outcomes.make_estimate(
        jax.tree.map(lambda mean: scale * mean, block.value),
        inverse.cost + float(sampler.cost),
        0,
        inverse.status,
        outcomes.fails_if(weights.is_invalid(block.log_z), Status.INVALID_WEIGHT),
    )
