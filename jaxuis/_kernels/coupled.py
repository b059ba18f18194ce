"""The common-draws coupling: two PIMH chains share each proposal and uniform."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._blocks.records import AnyProposal, Block, LogDensity, PyTree, TestFunction
from jaxuis._blocks.redraw import MAX_REDRAWS
from jaxuis._blocks.sampler import prepare
from jaxuis._jax import trees
from jaxuis._jax.checks import check_key
from jaxuis._jax.keys import step_randomness
from jaxuis._kernels.pimh import (
    Kernel,
    PIMHInfo,
    PIMHState,
    accept,
    after_step,
    kernel_call,
    pimh,
)


class CoupledState(NamedTuple):
    """Two chains. Once they have met they stay together."""

    x: PIMHState
    y: PIMHState
    has_met: Array


class CoupledInfo(NamedTuple):
    """What each chain did with the common proposal."""

    x: PIMHInfo
    y: PIMHInfo

    @property
    def both_accepted(self) -> Array:
        """If so, the chains have met."""
        return self.x.is_accepted & self.y.is_accepted


def coupled_step(
    uniform: Array, x: Block, y: Block, proposed: Block
) -> tuple[Block, Block, CoupledInfo]:
    """The paper's common-draws coupling: one proposal and one uniform for both."""
    x, x_info = accept(uniform, x, proposed)
    y, y_info = accept(uniform, y, proposed)
    return x, y, CoupledInfo(x_info, y_info)


def coupled(
    log_density: LogDensity,
    proposal: AnyProposal,
    f: TestFunction | None = None,
    *,
    num_particles: int = 1,
    max_redraws: int = MAX_REDRAWS,
) -> Kernel:
    """Two PIMH chains that meet as soon as both accept the same proposal.

    The coupling is maximal at all times: from x and y, P(τ > t) is
    max(r(x), r(y))^t, with r the rejection probability. `init(key)` draws two
    independent blocks, and `init(particles=(x, y))` starts from given ones.

    Args:
        log_density: The unnormalised log target of one particle, a scalar.
        proposal: A `Proposal`, a `WeightedProposal`, or another library's distribution.
        f: Maps a particle to any pytree. None means the particle itself.
        num_particles: N, the particles in a block.
        max_redraws: Redraws of an empty block before `Status.ZERO_WEIGHTS`.

    Returns:
        A `Kernel`, whose states are `CoupledState`.

    References:
        Middleton, Deligiannidis, Doucet and Jacob (2019). Unbiased smoothing using
        particle independent Metropolis-Hastings.

    Examples:
        >>> problem = uis.examples.exponential(p=3)
        >>> kernel = uis.coupled(problem.log_density, problem.proposal)
        >>> state = kernel.init(particles=(jnp.array([0.5]), jnp.array([4.0])))
        >>> state, info = kernel.step(jax.random.key(0), state)
        >>> bool(info.x.acceptance_rate > info.y.acceptance_rate)
        True
    """
    single = pimh(
        log_density, proposal, f, num_particles=num_particles, max_redraws=max_redraws
    )

    @kernel_call
    def init(
        key: Array | None = None, *, particles: tuple[PyTree, PyTree] | None = None
    ) -> CoupledState:
        keys = None if key is None else jax.random.split(check_key(key))
        pair, has_met = None, jnp.bool_(False)
        if particles is not None:
            pair = jax.tree.map(lambda x, y: jnp.stack([x, y]), *particles)
            same = [jnp.array_equal(*leaf) for leaf in jax.tree.leaves(pair)]
            has_met = jnp.stack(same).all()
        both = jax.vmap(lambda k, p: single.init(k, particles=p), axis_size=2)
        states = both(keys, pair)
        return CoupledState(trees.take(states, 0), trees.take(states, 1), has_met)

    @kernel_call
    def step(key: Array, state: CoupledState) -> tuple[CoupledState, CoupledInfo]:
        sampler, key = prepare(key, log_density, proposal, f, num_particles)
        block_key, uniforms = step_randomness(key, 0)
        proposed = sampler.block(block_key)
        x, y, info = coupled_step(uniforms[0], state.x.block, state.y.block, proposed)
        states = after_step(state.x, x, proposed), after_step(state.y, y, proposed)
        return CoupledState(*states, state.has_met | info.both_accepted), info

    return Kernel(init, step)
