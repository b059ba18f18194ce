"""Coupling-UIS: importance sampling with its bias removed by coupled PIMH chains.

The method is in section 5 of Deligiannidis, Jacob, Khribch and Wang (arXiv:2411.09514).
"""

import functools

import jax
from jax import Array

from jaxuis._blocks.records import (
    AnyProposal,
    Block,
    BlockFunction,
    Estimate,
    KnownBlock,
    LogDensity,
    PyTree,
    Status,
    TestFunction,
)
from jaxuis._blocks.redraw import MAX_REDRAWS
from jaxuis._blocks.sampler import Sampler, prepare
from jaxuis._estimators.derivatives import expectation_rule, with_rule
from jaxuis._jax import checks, trees
from jaxuis._jax.closures import hoist, hoist_varying
from jaxuis._jax.compiling import compiled
from jaxuis._jax.guards import no_derivative
from jaxuis._kernels import coefficients
from jaxuis._kernels.feeding import Limits
from jaxuis._kernels.lagged import MAX_STEPS, Move, Tally, run_chains
from jaxuis._kernels.pimh import PIMHInfo

# The coefficients sum to 1 at the start and to 0 in a step. Written as differences, a
# constant F then comes out exactly.


def _start(x: Block, y: Block, _: PIMHInfo) -> PyTree:
    on_y = coefficients.at_start(x, y)[1].value
    return jax.tree.map(lambda fx, fy: fx + on_y * (fy - fx), x.value, y.value)


def _update(total: PyTree, move: Move) -> PyTree:
    on_x, on_y, _ = coefficients.at_step(move.x, move.y, move.proposed)

    def add(total: Array, fx: Array, fy: Array, proposed: Array) -> Array:
        return total + (on_x.value * (fx - proposed) + on_y.value * (fy - proposed))

    return jax.tree.map(add, total, move.x.value, move.y.value, move.proposed.value)


def _plain_start(x: Block, y: Block, info: PIMHInfo) -> PyTree:
    """F(X_0) + F(X_1) - F(Y_0)."""
    apart = jax.tree.map(lambda fx, fy: fx + (fx - fy), x.value, y.value)
    return trees.select(info.is_accepted, x.value, apart)


def _plain_update(total: PyTree, move: Move) -> PyTree:
    """Add F(X_{t+1}) - F(Y_t)."""
    fx = trees.select(move.info.x.is_accepted, move.proposed.value, move.x.value)
    fy = trees.select(move.info.y.is_accepted, move.proposed.value, move.y.value)
    return jax.tree.map(lambda total, fx, fy: total + (fx - fy), total, fx, fy)


SYMMETRIZED = Tally(_start, _update)
_PLAIN = Tally(_plain_start, _plain_update, symmetrize=False)


@compiled()
def coupling_uis(
    key: Array,
    log_density: LogDensity,
    proposal: AnyProposal,
    f: TestFunction | None = None,
    *,
    num_particles: int,
    max_steps: int = MAX_STEPS,
    symmetrize: bool = True,
    max_redraws: int = MAX_REDRAWS,
) -> Estimate:
    """One unbiased estimate of E[f] under the target.

    `jax.grad` and `jax.jvp` of its value are unbiased for the derivative of E[f],
    provided that the target's support does not move with the parameters.

    Args:
        key: A PRNG key.
        log_density: The unnormalised log target of one particle, a scalar.
        proposal: A `Proposal`, a `WeightedProposal`, or a NumPyro, Distrax, TFP or
            FlowJAX distribution.
        f: Maps a particle to any pytree. None means the particle itself.
        num_particles: N, the particles in a block. The cost is N (τ + 1), plus N
            for each block that misses the support; times a `WeightedProposal`'s `cost`.
        max_steps: The largest meeting time τ before `Status.MAX_STEPS`.
        symmetrize: False gives the plain telescoping sum, without averaging over
            the starting order or the accept step. It is about half as efficient.
        max_redraws: Redraws of an empty block before `Status.ZERO_WEIGHTS`.

    Returns:
        An `Estimate` shaped like f's value, with its cost, meeting time and status.

    References:
        Deligiannidis, Jacob, Khribch and Wang. On importance sampling and independent
        Metropolis-Hastings with an unbounded weight function. arXiv:2411.09514.

        Middleton, Deligiannidis, Doucet and Jacob (2019). Unbiased smoothing using
        particle independent Metropolis-Hastings.

    Examples:
        >>> proposal = uis.proposals.student_t(0.0, 1.5)
        >>> def one(key):
        ...     return uis.coupling_uis(
        ...         key, lambda x: -x**2 / 2, proposal, jnp.square, num_particles=2
        ...     )
        >>> batch = jax.vmap(one)(jax.random.split(jax.random.key(0), 50_000))
        >>> round(float(batch.value.mean()), 1)
        1.0
    """
    limits = Limits(max_steps, max_redraws)
    tally = SYMMETRIZED if symmetrize else _PLAIN
    estimator = functools.partial(mean_of_f, limits=limits, tally=tally)
    sampler, key = prepare(key, log_density, proposal, f, num_particles)
    return with_rule(estimator, expectation_rule, limits)(sampler, key)


def mean_of_f(
    sampler: Sampler, key: Array, *, limits: Limits, tally: Tally = SYMMETRIZED
) -> Estimate:
    """`coupling_uis` for a prepared sampler, with no rule for derivatives."""
    run = run_chains(key, sampler.block, tally, limits)
    return run.estimate(run.total, sampler.cost, sampler.proposal_status)


@compiled(no_derivative("debias, which cannot see the density inside a block"))
def debias(
    key: Array,
    block: BlockFunction,
    *,
    max_steps: int = MAX_STEPS,
    symmetrize: bool = True,
    max_redraws: int = MAX_REDRAWS,
    cost_per_block: float | None = None,
) -> Estimate:
    """One unbiased estimate of E[Ẑ value] / E[Ẑ], for a block of your own.

    Args:
        key: A PRNG key.
        block: `block(key)` returns `(log Ẑ, value)`, with `value` any pytree: a
            particle filter, an SMC or annealed sampler, or any ratio E[ΩF] / E[Ω].
        max_steps: The largest meeting time before `Status.MAX_STEPS`.
        symmetrize: False gives the plain telescoping sum, which is less efficient.
        max_redraws: Redraws of an empty block before `Status.ZERO_WEIGHTS`.
        cost_per_block: What a block adds to `cost`. By default `block.cost` if it
            has that attribute, or else 1.

    Returns:
        An `Estimate` shaped like the block's value.

    References:
        Deligiannidis, Jacob, Khribch and Wang. arXiv:2411.09514.

    Examples:
        >>> def block(key):  # E[exp(X) X] / E[exp(X)] = 0.25 for X ~ N(0, 0.5²)
        ...     x = 0.5 * jax.random.normal(key)
        ...     return x, x
        >>> def one(key):
        ...     return uis.debias(key, block)
        >>> batch = uis.replicate(one, jax.random.key(0), 10**6)
        >>> round(float(batch.value.mean()), 2)
        0.25
    """

    def draw(key: Array) -> Block:
        output = block(key)
        if not isinstance(output, (tuple, list)) or len(output) != 2:
            raise TypeError(
                "block(key) must return a pair (log Ẑ, value), but it returned "
                f"{jax.tree.structure(output)}."
            )
        log_z = checks.check_scalar("block, as its log Ẑ,", output[0])
        return Block(log_z, trees.as_floats(output[1], log_z.dtype))

    if cost_per_block is None:
        cost_per_block = getattr(block, "cost", 1)
    traced, key = hoist_varying(lambda key: hoist(draw, key), checks.check_key(key))
    tally = SYMMETRIZED if symmetrize else _PLAIN
    run = run_chains(key, traced, tally, Limits(max_steps, max_redraws))
    status = block.status if isinstance(block, KnownBlock) else Status.OK
    return run.estimate(run.total, cost_per_block, status)
