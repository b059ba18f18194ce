"""Feed blocks to a pair of chains until they meet. Nothing here is in the paper.

It skips blocks that have no weight, stops at a failure, and lets a batch draw its first
two blocks together. The chains see none of that.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxuis._blocks import outcomes
from jaxuis._blocks.records import Block, Estimate, PyTree, Status
from jaxuis._blocks.weights import is_empty, is_invalid
from jaxuis._jax import trees
from jaxuis._jax.batching import map_flat
from jaxuis._jax.checks import check_count
from jaxuis._jax.closures import hoist
from jaxuis._jax.keys import step_randomness
from jaxuis._jax.loop import while_loop


class Chains(NamedTuple):
    """The two chains at some time, and what has been added up along them."""

    x: Block
    y: Block
    total: PyTree
    time: Array
    has_met: Array


class Limits(NamedTuple):
    """When a replicate gives up, and what may be spent on compiling it.

    Attributes:
        has_head_start: Whether a batch may draw its first two blocks together. That
            can be quicker, but compiles the block twice.
        is_wanted: False for a replicate that only pads a batch. It ends at once.
    """

    max_steps: int
    max_redraws: int
    has_head_start: bool = True
    is_wanted: Array | None = None


class Run(NamedTuple):
    """The chains' outcome; `draws` counts blocks, the empty ones included."""

    total: PyTree
    draws: Array
    meeting_time: Array
    status: Array

    def estimate(
        self, value: PyTree, cost_per_block: float, *statuses: ArrayLike
    ) -> Estimate:
        """The estimate with this value. `statuses` outrank the run's own."""
        cost = outcomes.count_cost(self.draws, cost_per_block)
        return outcomes.make_estimate(
            value, cost, self.meeting_time, *statuses, self.status
        )


class Rules(NamedTuple):
    """How the chains take their blocks.

    Attributes:
        start: `(x, y, uniforms) -> chains`, from the first two.
        step: `(chains, block, uniforms) -> chains`, for each later one.
        num_uniforms: How many go with a block.
        after_redraws: `(value, n) -> value`, for a block that followed n empty ones.
    """

    start: Callable[[Block, Block, Array], Chains]
    step: Callable[[Chains, Block, Array], Chains]
    num_uniforms: int
    after_redraws: Callable[[PyTree, Array], PyTree]


class Progress(NamedTuple):
    """A replicate between two blocks."""

    chains: Chains  # at time 0, x is the first block, or empty until there is one
    draws: Array
    empty_streak: Array
    status: Array


def until_met(
    key: Array, draw: Callable[[Array], Block], rules: Rules, limits: Limits
) -> Run:
    """Start the chains from two blocks of `draw`, and step them until they meet.

    Each turn of the loop draws one block, whatever becomes of it. Redraws thus cost
    nothing when no block is empty.
    """
    limits = limits._replace(
        max_steps=check_count("max_steps", limits.max_steps),
        max_redraws=check_count("max_redraws", limits.max_redraws, minimum=0),
    )
    traced = hoist(draw, key)
    initial = before_any_block(rules, traced.zeros())
    if limits.is_wanted is not None:
        unwanted = outcomes.fails_if(~limits.is_wanted, Status.MAX_STEPS)
        initial = initial._replace(status=unwanted)

    def randomness(index: Array) -> tuple[Array, Array]:
        return step_randomness(key, index, rules.num_uniforms)

    def next_block(progress: Progress) -> Progress:
        block_key, uniforms = randomness(progress.draws)
        return feed(rules, limits, progress, traced(block_key), uniforms)

    def first_two_blocks() -> Progress:
        # One batched call, so that the block is compiled once.
        block_keys, uniforms = jax.vmap(randomness)(jnp.arange(2))
        blocks = map_flat(traced, block_keys)
        first = feed(rules, limits, initial, trees.take(blocks, 0), uniforms[0])
        second = feed(rules, limits, first, trees.take(blocks, 1), uniforms[1])
        return trees.select(is_running(first), second, first)

    head_start = first_two_blocks if limits.has_head_start else None
    end = while_loop(is_running, next_block, initial, head_start)
    return Run(end.chains.total, end.draws, end.chains.time, end.status)


def feed(
    rules: Rules, limits: Limits, progress: Progress, block: Block, uniforms: Array
) -> Progress:
    """The first block with weight waits as x, the second starts, the others step."""
    old, is_skipped = progress.chains, is_empty(block.log_z)
    block = Block(block.log_z, rules.after_redraws(block.value, progress.empty_streak))
    new = rules.start(old.x, block, uniforms)
    new = trees.select(is_empty(old.x.log_z), old._replace(x=block), new)
    new = trees.select(old.time > 0, rules.step(old, block, uniforms), new)
    new = trees.select(is_skipped, old, new)

    streak = jnp.where(is_skipped, progress.empty_streak + 1, 0)
    is_overdue = ~new.has_met & (new.time >= limits.max_steps)
    status = outcomes.first_failure(
        progress.status,
        outcomes.fails_if(is_invalid(block.log_z), Status.INVALID_WEIGHT),
        outcomes.fails_if(streak > limits.max_redraws, Status.ZERO_WEIGHTS),
        outcomes.fails_if(is_overdue, Status.MAX_STEPS),
    )
    return Progress(new, progress.draws + 1, streak, status)


def is_running(progress: Progress) -> Array:
    return ~progress.chains.has_met & (progress.status == Status.OK)


def before_any_block(rules: Rules, zeros: Block) -> Progress:
    chains = trees.zeros_of(rules.start, zeros, zeros, jnp.zeros(rules.num_uniforms))
    empty, zero = zeros._replace(log_z=zeros.log_z - jnp.inf), jnp.int32(0)
    return Progress(chains._replace(x=empty), zero, zero, zero)
