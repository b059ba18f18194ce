"""Particle independent Metropolis-Hastings. With one particle it is IMH."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._blocks import outcomes, weights
from jaxuis._blocks.distributions import refuse_weighted
from jaxuis._blocks.records import (
    AnyProposal,
    Block,
    LogDensity,
    PyTree,
    Status,
    TestFunction,
)
from jaxuis._blocks.redraw import MAX_REDRAWS, first_nonempty
from jaxuis._blocks.sampler import Sampler, prepare
from jaxuis._jax import trees
from jaxuis._jax.checks import check_count
from jaxuis._jax.compiling import compiled
from jaxuis._jax.guards import no_derivative
from jaxuis._jax.keys import step_randomness

kernel_call = compiled(no_derivative("an accept/reject step"))


class Kernel(NamedTuple):
    """A Markov kernel: `init`, and `step(key, state) -> (state, info)`."""

    init: Callable[..., Any]
    step: Callable[[Array, Any], tuple[Any, Any]]


class PIMHState(NamedTuple):
    """The current block. After a failure, `status` stays set and `value` is NaN."""

    log_z: Array
    value: PyTree
    status: Array

    @property
    def block(self) -> Block:
        return Block(self.log_z, self.value)


class PIMHInfo(NamedTuple):
    """What happened to one proposed block."""

    acceptance_rate: Array
    is_accepted: Array


def log_acceptance(current: Array, proposed: Array) -> Array:
    """log α = log min(1, Ẑ(proposed) / Ẑ(current)). Any block beats an empty one."""
    return jnp.where(proposed >= current, 0, proposed - current)


def accept(uniform: Array, current: Block, proposed: Block) -> tuple[Block, PIMHInfo]:
    """The Metropolis-Hastings decision."""
    alpha = jnp.exp(log_acceptance(current.log_z, proposed.log_z))
    is_accepted = uniform < alpha
    return trees.select(is_accepted, proposed, current), PIMHInfo(alpha, is_accepted)


def after_step(state: PIMHState, block: Block, proposed: Block) -> PIMHState:
    """The state at `block`. An invalid proposal is a failure, and not a rejection."""
    is_invalid = weights.is_invalid(proposed.log_z)
    return _state(
        block, state.status, outcomes.fails_if(is_invalid, Status.INVALID_WEIGHT)
    )


def transition(
    uniform: Array, state: PIMHState, proposed: Block
) -> tuple[PIMHState, PIMHInfo]:
    """`accept`, for a state."""
    block, info = accept(uniform, state.block, proposed)
    return after_step(state, block, proposed), info


def draw_state(
    key: Array, sampler: Sampler, max_redraws: int
) -> tuple[PIMHState, Array]:
    """A state drawn from the proposal, and the number of blocks that it took."""
    block, draws = first_nonempty(key, sampler.block, max_redraws)
    status = weights.block_status(block.log_z)
    return _state(block, sampler.proposal_status, status), draws


def state_at(
    particles: PyTree,
    log_density: LogDensity,
    proposal: AnyProposal,
    f: TestFunction | None,
    num_particles: int,
) -> PIMHState:
    """The state made of the given particles."""
    refuse_weighted(proposal, "init(particles=...)", "init(key)")
    # The key only serves to find the type of a particle.
    key = jax.random.key(0, impl="threefry2x32")
    sampler, _ = prepare(key, log_density, proposal, f, num_particles)

    def conform(example: Array, given: Any) -> Array:
        given = jnp.asarray(given, example.dtype)
        shape = num_particles, *example.shape
        if given.shape != shape:
            raise ValueError(
                f"particles must hold num_particles={num_particles} particles on a "
                f"leading axis: expected shape {shape}, but found {given.shape}."
            )
        return given

    particles = jax.tree.map(conform, sampler.example(), particles)
    block = sampler.average(particles, sampler.weigh(particles)).block(num_particles)
    return _state(block, sampler.proposal_status, weights.block_status(block.log_z))


def pimh(
    log_density: LogDensity,
    proposal: AnyProposal,
    f: TestFunction | None = None,
    *,
    num_particles: int = 1,
    max_redraws: int = MAX_REDRAWS,
) -> Kernel:
    """The PIMH kernel: propose a block, and accept it with min(1, Ẑ* / Ẑ).

    `init(key)` draws the first block, and `init(particles=...)` starts from given
    particles. A state's `value` is its block's SNIS estimate of f, whose mean under
    the stationary law is E[f]. Each step costs `num_particles` weight evaluations.

    Args:
        log_density: The unnormalised log target of one particle, a scalar.
        proposal: A `Proposal`, a `WeightedProposal`, or another library's distribution.
        f: Maps a particle to any pytree. None means the particle itself.
        num_particles: N, the particles in a block.
        max_redraws: Redraws of an empty block before `Status.ZERO_WEIGHTS`.

    Returns:
        A `Kernel`, whose states are `PIMHState`.

    References:
        Andrieu, Doucet and Holenstein (2010). Particle Markov chain Monte Carlo
        methods.

    Examples:
        >>> problem = uis.examples.exponential(p=3)
        >>> kernel = uis.pimh(problem.log_density, problem.proposal, num_particles=4)
        >>> state = kernel.init(jax.random.key(0))
        >>> state, info = kernel.step(jax.random.key(1), state)
        >>> bool(0 < info.acceptance_rate <= 1)
        True
    """
    problem = log_density, proposal, f, check_count("num_particles", num_particles)

    @kernel_call
    def init(key: Array | None = None, *, particles: PyTree = None) -> PIMHState:
        if (key is None) == (particles is None):
            raise TypeError("init takes either a key or particles=..., and not both.")
        if key is None:
            return state_at(particles, *problem)
        sampler, key = prepare(key, *problem)
        return draw_state(key, sampler, max_redraws)[0]

    @kernel_call
    def step(key: Array, state: PIMHState) -> tuple[PIMHState, PIMHInfo]:
        sampler, key = prepare(key, *problem)
        block_key, uniforms = step_randomness(key, 0)
        return transition(uniforms[0], state, sampler.block(block_key))

    return Kernel(init, step)


def _state(block: Block, *statuses: Array) -> PIMHState:
    outcome = outcomes.make_estimate(block.value, jnp.zeros(()), 0, *statuses)
    return PIMHState(block.log_z, outcome.value, outcome.status)
