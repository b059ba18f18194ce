"""Draw blocks until one has some weight."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._blocks.records import Block
from jaxuis._blocks.weights import is_empty
from jaxuis._jax import trees
from jaxuis._jax.checks import check_count
from jaxuis._jax.closures import Closure, hoist, vary_like
from jaxuis._jax.guards import jvp_of_moving
from jaxuis._jax.keys import step_randomness
from jaxuis._jax.loop import while_loop

MAX_REDRAWS = 1000  # enough unless 99 blocks in 100 are empty


def first_nonempty(
    key: Array, draw: Callable[[Array], Block], max_redraws: int
) -> tuple[Block, Array]:
    """The first block with Ẑ > 0, or the last one tried; and the number drawn.

    Its derivative is that of the block that it returns.
    """
    max_redraws = check_count("max_redraws", max_redraws, minimum=0)

    def running(state: tuple[Block, Array]) -> Array:
        block, count = state
        return (count == 0) | (is_empty(block.log_z) & (count <= max_redraws))

    def search(nth: Closure) -> tuple[Block, Array]:
        def step(state: tuple[Block, Array]) -> tuple[Block, Array]:
            return nth(state[1]), state[1] + 1

        zero = vary_like(jnp.int32(0), nth)
        initial = trees.zeros_of(nth, zero), zero
        return while_loop(running, step, initial, head_start=lambda: step(initial))

    def search_jvp(primals: tuple[Closure], tangents: tuple[Closure]) -> Any:
        count = search(jax.lax.stop_gradient(primals[0]))[1]
        return jvp_of_moving(lambda nth: (nth(count - 1), count), primals, tangents)

    def nth(index: Array) -> Block:
        return draw(step_randomness(key, index, 0)[0])

    differentiable = jax.custom_jvp(search)
    differentiable.defjvp(search_jvp, symbolic_zeros=True)
    return differentiable(hoist(nth, vary_like(jnp.int32(0), key)))
