"""A shard's draws on the host, with the same random numbers at every call."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._engine.mixtures import SET_SIZE, Mixture, draw_sets
from jaxuis._jax import sizing, trees
from jaxuis._jax.closures import Closure, hoist
from jaxuis._jax.compiling import threaded_program
from jaxuis._jax.keys import subkey
from jaxuis._jax.memory import call_unfused, map_in_memory
from jaxuis._many.programs import Programs, in_float64
from jaxuis._many.shard import Proposals, Shard, stretches
from jaxuis.proposals._distributions.component import Component

# One call takes this many sets for each problem of a tile, as a step needs no more.
_SETS_FOR_EACH = 4
_AT_ONCE = 2**17  # particles that the host holds


class Evaluator:
    """The user's code at any points, for the shards of one `Programs`."""

    def __init__(self, programs: Programs) -> None:
        self._num_sets = _SETS_FOR_EACH * max(programs.tile_size, 32)
        tile = min(self._num_sets, sizing.in_cache(SET_SIZE * programs.point_bytes))
        self._narrow = threaded_program(
            _evaluate, programs.traced, tile, identity=programs.identity
        )
        self._wide = programs.in_float64(_evaluate, tile)

    def at(
        self,
        shard: Shard,
        members: np.ndarray,
        points: np.ndarray,
        shared: PyTree,
        is_wide: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log density and f at whole sets of points, of shape (problem, d, n)."""
        (_, size, count), dtype = points.shape, shard.programs.form.dtype
        each = count // SET_SIZE
        by_set = points.reshape(-1, size, each, SET_SIZE).swapaxes(1, 2)
        sets = by_set.reshape(-1, size, SET_SIZE).astype(float if is_wide else dtype)

        def call(owners: np.ndarray, sets: np.ndarray) -> Any:
            shard.check_stop()
            data = trees.take_rows(shard.items, owners), shared
            if not is_wide:
                return self._narrow(*data, sets)
            with jax.enable_x64():
                return self._wide(*in_float64(data), sets)

        found = _in_calls(call, self._num_sets, np.repeat(members, each), sets)
        return jax.tree.map(lambda x: _side_by_side(x, each), found)

    def draw(
        self, shard: Shard, proposals: Proposals, num_blocks: int
    ) -> Iterator[tuple[Proposals, np.ndarray, np.ndarray]]:
        """A few problems at a time, with their points and the log density of those."""
        count, df = proposals.components.loc.shape[1], shard.programs.form.df
        at_once = max(_AT_ONCE // (num_blocks * count * SET_SIZE), 1)
        for rows in stretches(len(proposals.members), at_once):
            own = trees.take(proposals, rows)

            def call(owners: np.ndarray, blocks: np.ndarray, own: Any = own) -> Any:
                members, components = trees.take_rows(own, owners)
                return _draw(shard.key, shard.numbers[members], blocks, components, df)

            places = np.divmod(np.arange(len(rows) * num_blocks), num_blocks)
            found = _in_calls(call, self._num_sets // count, *places)
            yield own, *(_side_by_side(x, num_blocks) for x in found)  # type: ignore[misc]


def _evaluate(
    function: Closure, tile: int, items: PyTree, shared: PyTree, sets: Array
) -> tuple[Array, Array]:
    def of_set(given: tuple[PyTree, Array]) -> tuple[Array, Array]:
        item, points = given
        at = hoist(lambda x: function((x, item, shared)), points[:, 0])
        log_densities, values = call_unfused(map_in_memory, at, points.T)
        return log_densities, values.T

    return jax.lax.map(of_set, (items, sets), batch_size=tile)


@functools.partial(jax.jit, static_argnames="df")
def _draw(
    key: Array, numbers: Array, blocks: Array, components: Component, df: float
) -> tuple[Array, Array]:
    """One block from each of some mixtures."""

    def one(number: Array, block: Array, parts: Component) -> tuple[Array, Array]:
        own, count = subkey(subkey(key, 0), number), len(parts.loc)
        places = (count * block + jnp.arange(count))[:, None]
        sets = jax.vmap(lambda part, place: draw_sets(part, own, place, df), out_axes=1)
        points = jax.lax.collapse(sets(parts, places), 1, 3)
        return points, Mixture.of(parts, count, df).seen_from(points)[0]

    return jax.vmap(one)(numbers, blocks, components)


def _in_calls(call: Callable[..., PyTree], length: int, *arrays: np.ndarray) -> PyTree:
    """`call` takes exactly `length` rows of each array at a time."""
    outputs = []
    for rows in stretches(len(arrays[0]), length):
        found = call(*trees.take_rows(arrays, trees.fill(rows, length)))
        outputs.append(trees.take(trees.to_host(found), slice(len(rows))))
    return trees.concatenate(outputs)


def _side_by_side(sets: np.ndarray, each: int) -> np.ndarray:
    """Every `each` sets as one, joined on the particles' axis."""
    count, *middle, size = sets.shape
    by_problem = sets.reshape(count // each, each, *middle, size)
    return np.moveaxis(by_problem, 1, -2).reshape(count // each, *middle, each * size)
