"""Coupled PIMH chains with a lag of one, run until they meet.

Every debiased quantity is a sum over the moves of these chains. What to add up is
the estimator's business: it passes a `Tally`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxuis._blocks.records import (
    AnyProposal,
    Block,
    Estimate,
    LogDensity,
    PyTree,
    TestFunction,
)
from jaxuis._blocks.redraw import MAX_REDRAWS
from jaxuis._blocks.sampler import prepare
from jaxuis._jax import trees
from jaxuis._kernels.coupled import CoupledInfo, coupled_step
from jaxuis._kernels.feeding import Chains, Limits, Rules, Run, until_met
from jaxuis._kernels.pimh import PIMHInfo, accept, kernel_call

MAX_STEPS = 100_000  # chains that never meet end with a status, and do not hang


class Move(NamedTuple):
    """One coupled step: the chains before it, the proposal, and their answers."""

    x: Block
    y: Block
    proposed: Block
    info: CoupledInfo
    spare_uniform: Array


@dataclasses.dataclass(frozen=True)
class Tally:
    """What an estimator adds up along the chains.

    Attributes:
        start: `(x, y, info) -> total`, given the starting blocks and x's answer to y.
        update: `(total, move) -> total`.
        symmetrize: Whether to start x from the heavier of the two blocks.
        needs_uniform: Whether `update` uses `Move.spare_uniform`.
        after_redraws: `(value, n) -> value`, for a block that followed n empty ones.
    """

    start: Callable[[Block, Block, PIMHInfo], PyTree]
    update: Callable[[PyTree, Move], PyTree]
    symmetrize: bool = True
    needs_uniform: bool = False
    after_redraws: Callable[[PyTree, Array], PyTree] = lambda value, _: value


# The numbers below are the steps of the paper's algorithm Coupling-UIS.


def start(tally: Tally, x: Block, y: Block, uniforms: Array) -> Chains:
    """1. x and y are independent blocks."""
    # 2. Swap them, so that x is the heavier.
    if tally.symmetrize:
        x, y = trees.select(x.log_z < y.log_z, (y, x), (x, y))
    # 3 and 4. At time 1, begin the estimate. The chains meet if x accepts y.
    new_x, info = accept(uniforms[0], x, y)
    total = tally.start(x, y, info)
    return Chains(new_x, y, total, time=jnp.int32(1), has_met=info.is_accepted)


def step(tally: Tally, chains: Chains, proposed: Block, uniforms: Array) -> Chains:
    """5a and 5b. Time moves on, and `proposed` is a new block."""
    # 5d to 5f. With one uniform, each chain accepts it or not.
    x, y, info = coupled_step(uniforms[0], chains.x, chains.y, proposed)
    # 5c. Update the estimate, from the chains as they stood.
    move = Move(chains.x, chains.y, proposed, info, spare_uniform=uniforms[-1])
    total = tally.update(chains.total, move)
    return Chains(x, y, total, time=chains.time + 1, has_met=info.both_accepted)


def rules_of(tally: Tally) -> Rules:
    return Rules(
        functools.partial(start, tally),
        functools.partial(step, tally),
        1 + tally.needs_uniform,
        tally.after_redraws,
    )


def run_chains(
    key: Array, draw: Callable[[Array], Block], tally: Tally, limits: Limits
) -> Run:
    """`start` from two blocks of `draw`, then `step` with one more until they meet."""
    return until_met(key, draw, rules_of(tally), limits)


@kernel_call
def lagged_chains(
    key: Array,
    log_density: LogDensity,
    proposal: AnyProposal,
    f: TestFunction | None = None,
    *,
    num_particles: int = 1,
    max_steps: int = MAX_STEPS,
    max_redraws: int = MAX_REDRAWS,
) -> Estimate:
    """Run two PIMH chains, one a step ahead, to τ = inf{t ≥ 1: X_t = Y_{t-1}}.

    This τ is the one in the total variation bound. That of `coupling_uis`, which
    swaps its starting blocks, is twice as likely to exceed any t.

    Args:
        key: A PRNG key.
        log_density: The unnormalised log target of one particle, a scalar.
        proposal: A `Proposal`, a `WeightedProposal`, or another library's distribution.
        f: Maps a particle to any pytree. None means the particle itself.
        num_particles: N, the particles in a block.
        max_steps: The largest meeting time before `Status.MAX_STEPS`.
        max_redraws: Redraws of an empty block before `Status.ZERO_WEIGHTS`.

    Returns:
        An `Estimate` with τ as `meeting_time`. Its `value` is the SNIS estimate of
        the block where the chains met, which is not unbiased.

    References:
        Deligiannidis, Jacob, Khribch and Wang. arXiv:2411.09514.

    Examples:
        >>> problem = uis.examples.exponential(p=5)[:2]
        >>> key = jax.random.key(0)
        >>> bool(uis.lagged_chains(key, *problem).meeting_time >= 1)
        True
    """
    sampler, key = prepare(key, log_density, proposal, f, num_particles)
    last_proposal = Tally(
        start=lambda x, y, info: y.value,
        update=lambda total, move: move.proposed.value,
        symmetrize=False,
    )
    run = run_chains(key, sampler.block, last_proposal, Limits(max_steps, max_redraws))
    return run.estimate(run.total, sampler.cost, sampler.proposal_status)
