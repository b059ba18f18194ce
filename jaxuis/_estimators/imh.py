"""The ergodic average of an IMH or PIMH chain."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._blocks import outcomes
from jaxuis._blocks.records import (
    AnyProposal,
    Estimate,
    LogDensity,
    PyTree,
    TestFunction,
)
from jaxuis._blocks.redraw import MAX_REDRAWS
from jaxuis._blocks.sampler import prepare
from jaxuis._jax.checks import check_count
from jaxuis._jax.closures import vary_like
from jaxuis._jax.keys import side_key, step_randomness
from jaxuis._kernels.pimh import PIMHState, draw_state, kernel_call, transition


@kernel_call
def imh(
    key: Array,
    log_density: LogDensity,
    proposal: AnyProposal,
    f: TestFunction | None = None,
    *,
    num_steps: int,
    num_particles: int = 1,
    burn_in: int | None = None,
    max_redraws: int = MAX_REDRAWS,
) -> Estimate:
    """The average of f over steps `burn_in + 1` to `num_steps` of a PIMH chain.

    If the weights have p > 2 moments, a burn-in of ⌈n^η⌉ among n steps leaves a bias
    of order n^(-1 - η (p - 2)), below that of SNIS. The default is η = ½, which adds
    nothing to the asymptotic variance. For a given budget, one particle a step
    gives the least bias. The cost is that of `num_steps + 1` blocks.

    Args:
        key: A PRNG key.
        log_density: The unnormalised log target of one particle, a scalar.
        proposal: A `Proposal`, a `WeightedProposal`, or another library's distribution.
        f: Maps a particle to any pytree. None means the particle itself.
        num_steps: The chain's length.
        num_particles: N, the particles in a block.
        burn_in: The steps to leave out; by default, the root of their number.
        max_redraws: Redraws of an empty block before `Status.ZERO_WEIGHTS`.

    Returns:
        An `Estimate` of E[f], which is biased.

    References:
        Deligiannidis, Jacob, Khribch and Wang. arXiv:2411.09514.

    Examples:
        >>> problem = uis.examples.exponential(p=5)[:2]  # the mean is 1
        >>> key = jax.random.key(0)
        >>> chain = uis.imh(key, *problem, num_steps=5000)
        >>> round(float(chain.value))
        1
    """
    num_steps = check_count("num_steps", num_steps)
    if burn_in is None:
        burn_in = min(math.ceil(math.sqrt(num_steps)), num_steps - 1)
    if check_count("burn_in", burn_in, minimum=0) >= num_steps:
        raise ValueError(f"burn_in={burn_in} must be less than num_steps={num_steps}.")
    sampler, key = prepare(key, log_density, proposal, f, num_particles)

    def step(time: Array, carry: tuple[PIMHState, PyTree]) -> tuple[PIMHState, PyTree]:
        block_key, uniforms = step_randomness(key, time)
        state, _ = transition(uniforms[0], carry[0], sampler.block(block_key))
        count = jnp.maximum(time - burn_in, 1)
        mean = jax.tree.map(
            lambda old, new: old + (new - old) / count.astype(new.dtype),
            carry[1],
            state.value,
        )
        return state, mean

    state, draws = draw_state(side_key(key), sampler, max_redraws)
    carry = vary_like((state, state.value), key)
    state, mean = jax.lax.fori_loop(1, num_steps + 1, step, carry)
    cost = outcomes.count_cost(draws + num_steps, sampler.cost)
    return outcomes.make_estimate(mean, cost, 0, state.status)
