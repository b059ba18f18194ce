"""Apply a function to many particles, as many at a time as memory allows.

A density over a million rows needs megabytes for each particle. Whatever evaluates
the user's functions on a sample goes through here.
"""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._jax import lapack, sizing, trees
from jaxuis._jax.closures import Closure, Program, hoist, vary_like
from jaxuis._jax.compiling import executable
from jaxuis._jax.sealing import call_sealed
from jaxuis._jax.trees import PyTree

HOST_BATCH = 2048  # one shape for every call, so that it compiles once


def map_in_memory(function: Closure, items: PyTree) -> PyTree:
    """`jax.vmap(function)(items)`. Reverse mode computes again, and stores little."""
    count, width = trees.length(items), num_at_once(function, items)
    if width == count:
        return jax.vmap(function)(items)
    # `lax.map(batch_size=)` would compile the function again for the last, short row.
    row = _forgetful(jax.vmap(function))
    outputs = jax.lax.map(row, trees.in_rows(items, width))
    return trees.take(trees.merge_axes(outputs), slice(count))


def call_unfused(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`function(*args)`, with its arguments and results written to memory.

    XLA's CPU back end fuses across a plain barrier, but not across a branch. Fused with
    a look-up, a costly function is not vectorised, and is up to eight times slower.
    """
    traced = hoist(function, *args)
    always = jax.lax.platform_dependent(  # a GPU would wait for the host at a branch
        cpu=lambda: jax.lax.optimization_barrier(jnp.bool_(True)), default=lambda: True
    )
    branches = traced.__call__, lambda *_: traced.zeros()
    alike = [lambda *x, f=f: vary_like(f(*x), (traced, x)) for f in branches]
    return jax.lax.cond(always, *alike, *args)


def weighted_total(function: Closure, weights: Array, items: PyTree) -> PyTree:
    """Σ weight · function(item), without holding all of the function's values."""

    def total(weights: Array, items: PyTree) -> PyTree:
        return trees.weighted_sum(weights, jax.vmap(function)(items))

    width = num_at_once(function, items)
    if width == len(weights):
        return total(weights, items)
    padded = jnp.pad(weights, (0, -len(weights) % width))
    rows, of_row = trees.in_rows((padded, items), width), _forgetful(total)
    return jax.lax.scan(
        lambda so_far, row: (jax.tree.map(jnp.add, so_far, of_row(*row)), None),
        vary_like(trees.zeros_of(total, *trees.take(rows, 0)), (function, rows)),
        rows,
    )[0]


def call_in_memory(linear: Callable[[], PyTree]) -> PyTree:
    """A derivative rule's tangent, for which a batch takes turns if it is large.

    `call_in_tiles` does the same for a value, but cannot be transposed.
    """
    thunk = hoist(linear)
    if not sizing.is_bulky(thunk.program.jaxpr):
        return lapack.call_safely(thunk)
    return call_sealed(lapack.SEAL._replace(mapper=map_in_memory), thunk)


class HostMap:
    """`jax.vmap(function)` from and to NumPy, compiled once for any number of items."""

    def __init__(
        self,
        function: Callable[[PyTree], PyTree],
        example: PyTree,
        batch_size: int = HOST_BATCH,
    ) -> None:
        self.function = hoist(function, example)
        size = _item_bytes(self.function, example)
        self._width = sizing.fitting_in_memory(batch_size, size)
        self.num_calls = 0
        self._run = executable(self.function.program, _mapped)

    def __call__(self, items: PyTree) -> PyTree:
        return trees.concatenate([outputs for _, outputs in self.in_parts(items)])

    def in_parts(self, items: PyTree) -> Iterator[tuple[slice, PyTree]]:
        """Each stretch of the items, with the function's values there."""
        count = trees.length(items)
        self.num_calls += count
        for start in range(0, count, self._width):
            rows = np.minimum(start + np.arange(self._width), count - 1)
            outputs = self._run(self.function.consts, trees.take(items, rows))
            outputs = trees.take(trees.to_host(outputs), slice(count - start))
            yield slice(start, min(start + self._width, count)), outputs


def _mapped(program: Program) -> Callable[..., PyTree]:
    return lambda consts, items: jax.vmap(Closure(consts, program))(items)


def num_at_once(function: Closure, items: PyTree) -> int:
    """How many of the items memory can hold."""
    count = trees.length(items)
    return count and sizing.fitting_in_memory(count, _item_bytes(function, items))


def _item_bytes(function: Closure, item: PyTree) -> int:
    return sizing.footprint(function.program.jaxpr, [True] * len(jax.tree.leaves(item)))


def _forgetful(body: Callable[..., PyTree]) -> Callable[..., PyTree]:
    return jax.checkpoint(body, prevent_cse=False)
