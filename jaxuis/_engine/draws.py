"""Draws from a PIMH chain, with the paper's bound on their total variation.

The proposals of PIMH do not depend on its state. So all the blocks are drawn first,
each with one particle picked by weight, and the chain then runs on their log Ẑ alone.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._blocks import weights
from jaxuis._blocks.records import Block
from jaxuis._engine.adapt import Adapted
from jaxuis._engine.mixtures import SET_SIZE, Mixture
from jaxuis._jax import trees
from jaxuis._jax.keys import step_randomness, subkey
from jaxuis._kernels.pimh import accept
from jaxuis.proposals._search.problem import Problem, repeat

BURN_IN = 16  # steps; a sound chain forgets its start in two or three
LARGEST_DISTANCE = 0.01  # in total variation, for draws that can be trusted
_BLOCKS_AT_ONCE = 32


class Chain(NamedTuple):
    """Its draws on a first axis, and the bound. That is NaN if a weight was invalid."""

    draws: Any
    total_variation: Any


def num_blocks(num_draws: int) -> int:
    """Even a few draws need enough blocks to show a bound of `LARGEST_DISTANCE`."""
    least = max(num_draws + BURN_IN, 1 / LARGEST_DISTANCE + 1)
    return _BLOCKS_AT_ONCE * math.ceil(least / _BLOCKS_AT_ONCE)


def chain_of(key: Array, blocks: Block, num_draws: int) -> Chain:
    """The last states of PIMH, which is offered these independent blocks in turn."""
    bound = total_variation(blocks.log_z, len(blocks.log_z) - num_draws)
    places = states_of(key, blocks.log_z)[-num_draws:]
    return Chain(trees.take(blocks.value, places), bound)


def states_of(key: Array, log_zs: Array) -> Array:
    """The place of the block at which the chain stands, after each offer."""

    def step(state: Block, offer: tuple[Array, Block]) -> tuple[Block, Array]:
        state = accept(offer[0], state, offer[1])[0]
        return state, state.value

    offers = Block(log_zs, jnp.arange(len(log_zs)))
    uniforms = step_randomness(key, 0, len(log_zs))[1]
    return jax.lax.scan(step, trees.take(offers, 0), (uniforms, offers))[1]


def total_variation(log_zs: Any, steps: int) -> Any:
    """E[max(0, τ - 1 - steps)], with the meeting time averaged out. In NumPy or JAX.

    Lagged chains meet when the heavier one accepts. If it rejects with chance r, then
    P(τ > t) = E[r^t], and the sum of those is geometric. A sample of n blocks says
    nothing of events rarer than 1 / n, so the result is never below that.
    """
    xp = log_zs.__array_namespace__()
    z = xp.sort(weights.shares_and_log_mean(log_zs)[0])
    lighter = xp.arange(1, len(z) + 1) - xp.cumsum(z) / z
    rejection = xp.where(z > 0, xp.maximum(lighter, 0), xp.sum(z == 0)) / len(z)
    bound = xp.mean(rejection ** (steps + 1) / (1 - rejection)).clip(1 / len(z), 1)
    return xp.where(xp.all(log_zs < xp.inf), bound, xp.nan)


def draw(
    key: Array, problem: Problem, adapted: Adapted, count: Any, num_draws: int
) -> Chain:
    """Values of f, from the blocks of a frozen proposal with `count` components."""
    form, (components, origin) = problem.form, adapted
    mixture, sets = Mixture.of(components, count, form.df), jnp.arange(_BLOCKS_AT_ONCE)

    def blocks(key: Array) -> Block:
        def add(k: Array, so_far: weights.Average) -> weights.Average:
            own = subkey(key, k)
            draws = mixture.sample(subkey(own, 0), problem, k, sets, origin.log_z)
            logs = draws.log_weights.reshape(len(sets), -1)
            values = draws.values.T.reshape(*logs.shape, -1)
            uniforms = step_randomness(own, 1, len(sets))[1]
            return jax.vmap(_pick)(so_far, logs, values, uniforms)

        zeros = jnp.zeros((len(sets), form.num_values), form.dtype)
        nothing = weights.empty_average(
            weights.Average(zeros[:, 0], zeros[:, 0], zeros)
        )
        size = jnp.asarray(count * SET_SIZE, form.dtype)
        return repeat(count, add, nothing, key).block(size)

    turns = jnp.arange(num_blocks(num_draws) // len(sets))
    found = jax.lax.map(lambda turn: blocks(subkey(key, 1 + turn)), turns)
    return chain_of(subkey(key, 0), trees.merge_axes(found), num_draws)


def _pick(
    so_far: weights.Average, log_weights: Array, values: Array, uniform: Array
) -> weights.Average:
    """By weight: one of these values, or the one that stands for the earlier sets."""
    shift, mass, share = weights.pool(so_far, weights.average(log_weights, None))
    totals = jnp.cumsum(weights.normalize(log_weights))
    place = jnp.argmax(totals >= (1 - uniform / share) * totals[-1])
    value = jnp.where(uniform < share, values[place], so_far.value)
    return weights.Average(shift, mass, value)
