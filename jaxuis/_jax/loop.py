"""The random-length loop, which under `vmap` does not wait for its slowest member.

`vmap` of a plain `while_loop` steps every replicate until the last one ends. Here
the unfinished ones queue for a few lanes, and a lane that finishes takes the next.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._jax import sizing
from jaxuis._jax.batching import Batch, call_batched, map_in_tiles
from jaxuis._jax.closures import Closure, hoist, hoist_varying, vary_like
from jaxuis._jax.trees import PyTree

State = TypeVar("State")

# These are typical of the coupling's meeting times. They only guide the number of
# lanes.
_STEPS, _STEPS_AFTER_HEAD_START, _TAIL = 2.2, 0.2, 3.0


def while_loop(
    running: Callable[[State], Array],
    step: Callable[[State], State],
    state: State,
    head_start: Callable[[], State] | None = None,
    tail: float = _TAIL,
) -> State:
    """`lax.while_loop`, compacted under `vmap`.

    Args:
        running: Whether to go on. It may close over no traced value.
        step: The body. It may close over anything.
        state: The first state.
        head_start: Returns the state after the steps that every replicate takes.
            Where that pays, a batch takes those at full width and outside the loop.
        tail: Roughly, the p in P(steps > t) = t^-p.
    """
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)

    def one(body: Closure, first: State, _: Closure | None) -> State:
        return jax.lax.while_loop(running, body, first)

    def many(batch: Batch) -> State:
        if not batch.varies_alike():  # a lane's look-up would change its data's type
            return batch.map(one, None)
        item_bytes = batch.item_bytes(0)
        has_head_start = batch.args[2] is not None
        if has_head_start and sizing.head_start_pays(batch.size, item_bytes):
            states, steps_left = map_in_tiles(batch.only(2)), _STEPS_AFTER_HEAD_START
        else:
            states, steps_left = batch.only(1).map(lambda first: first, None), _STEPS
        width = sizing.num_lanes(batch.size, item_bytes, steps_left, tail)
        return _compacted(running, batch.only(0), states, width)

    def trace(example: State) -> Closure:
        return hoist(lambda old: vary_like(step(old), old), example)

    body, first = hoist_varying(trace, state)
    start = head_start and hoist(lambda: vary_like(head_start(), first))
    return call_batched(one, many, body, first, start)


class _Progress(NamedTuple):
    states: PyTree
    rows: Array  # the replicate in each lane, ascending; the batch size means idle
    served: Array  # how many replicates have left the queue


def _compacted(
    running: Callable[[Any], Array], bodies: Batch, states: PyTree, width: int
) -> PyTree:
    size = bodies.size

    def unfinished(states: PyTree, rows: Array) -> Array:
        return jnp.where(jax.vmap(running)(states), rows, size)

    def step(progress: _Progress) -> _Progress:
        states, rows, served = progress
        # An idle lane repeats the first, so the body only sees states that it would
        # see in the plain loop.
        sources = jnp.where(rows < size, rows, rows[0]).astype(jnp.uint32)
        old = jax.tree.map(lambda leaf: leaf.at[sources].get(mode="clip"), states)
        new = bodies.map(Closure.__call__, sources, old)
        targets = rows.astype(jnp.uint32)
        states = jax.tree.map(
            lambda a, b: a.at[targets].set(b, mode="drop"), states, new
        )

        staying = unfinished(new, rows)
        waiting = jax.lax.dynamic_slice(queue, (served,), (width,))
        rows = _sorted(jnp.concatenate([staying, waiting]))[:width]
        served += jnp.sum(staying == size, dtype=jnp.int32)
        return _Progress(states, rows, jnp.minimum(served, size))

    queue = _sorted(unfinished(states, jnp.arange(size, dtype=jnp.int32)))
    queue = jnp.pad(queue, (0, width), constant_values=size)
    progress = _Progress(states, queue[:width], jnp.int32(width))
    progress = vary_like(progress, progress)
    return jax.lax.while_loop(lambda now: now.rows[0] < size, step, progress).states


def _sorted(rows: Array) -> Array:
    return jax.lax.sort(rows, is_stable=False)
