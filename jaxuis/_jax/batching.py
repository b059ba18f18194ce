"""`vmap` rules that see any depth of nested `vmap` as one flat batch."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._jax import sizing, trees
from jaxuis._jax.closures import Closure, hoist, varying_axes, with_vmap_rule
from jaxuis._jax.memory import map_in_memory
from jaxuis._jax.sharding import on_each_shard
from jaxuis._jax.trees import PyTree


@dataclasses.dataclass(frozen=True)
class _Leaf:
    """An array, and which of the enclosing `vmap`s it is batched over."""

    array: Array
    axes: tuple[bool, ...]


@dataclasses.dataclass(frozen=True)
class Batch:
    """The arguments of a call under `vmap`, addressed by flat replicate number.

    What replicates share is never copied for each of them.
    """

    shape: tuple[int, ...]
    args: tuple[PyTree, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def only(self, position: int) -> "Batch":
        """The batch of one of the arguments."""
        return Batch(self.shape, (self.args[position],))

    def map(
        self, function: Callable[..., PyTree], rows: Array | None, *extra: PyTree
    ) -> PyTree:
        """`function(*args, *extra)` for the replicates in `rows` (None for all)."""
        args = jax.tree.map(lambda leaf: self._gather(leaf, rows), self.args)
        axes = jax.tree.map(lambda leaf: 0 if any(leaf.axes) else None, self.args)
        size = self.size if rows is None else len(rows)
        in_axes = (*axes, *[0] * len(extra))
        return jax.vmap(function, in_axes, axis_size=size)(*args, *extra)

    def item_bytes(self, position: int) -> int:
        """The footprint of one replicate in the closure at `position`."""
        closure = self.args[position]
        jaxpr = closure.program.jaxpr
        batched = [any(leaf.axes) for leaf in closure.consts]
        return sizing.footprint(jaxpr, batched + [True] * len(jaxpr.invars))

    def varies_alike(self) -> bool:
        """Whether each batched array differs between devices if any array does."""
        leaves = jax.tree.leaves(self.args)
        axes = varying_axes([x.array for x in leaves])
        return all(varying_axes(x.array) == axes for x in leaves if any(x.axes))

    def _gather(self, leaf: _Leaf, rows: Array | None) -> Array:
        if not any(leaf.axes):
            return leaf.array
        if all(leaf.axes):
            flat = trees.merge_axes(leaf.array, len(self.shape))
            return flat if rows is None else flat.at[rows].get(mode="clip")
        rows = jnp.arange(self.size) if rows is None else rows
        index = jnp.unravel_index(rows, self.shape)
        return leaf.array[
            tuple(i for i, on in zip(index, leaf.axes, strict=True) if on)
        ]


def call_batched(
    one: Callable[..., PyTree], many: Callable[[Batch], PyTree], *args: PyTree
) -> PyTree:
    """`one(*args)`, or under `vmap` `many(batch)`, which returns one flat axis."""
    leaves, structure = jax.tree.flatten(trees.clone_keys(args))
    return _Call(one, many, structure, (), [()] * len(leaves))(*leaves)


@dataclasses.dataclass(frozen=True)
class _Call:
    """`call_batched` on flat arguments, under `vmap`s of the sizes in `shape`."""

    one: Callable[..., PyTree]
    many: Callable[[Batch], PyTree]
    structure: Any
    shape: tuple[int, ...]
    axes: list[tuple[bool, ...]]

    def __call__(self, *arrays: Array) -> PyTree:
        return with_vmap_rule(self._run, self._add_axis)(*arrays)

    def _add_axis(self, size: int, batched: list[bool], *arrays: Array) -> Any:
        axes = [(new, *old) for new, old in zip(batched, self.axes, strict=True)]
        wider = dataclasses.replace(self, shape=(size, *self.shape), axes=axes)
        outputs = wider(*arrays)
        return outputs, jax.tree.map(lambda _: True, outputs)

    def _run(self, *arrays: Array) -> PyTree:
        if not self.shape:
            return self.one(*jax.tree.unflatten(self.structure, arrays))
        return on_each_shard(self._run_batch, self.shape, self.axes, arrays)

    def _run_batch(self, shape: tuple[int, ...], *arrays: Array) -> PyTree:
        args = jax.tree.unflatten(self.structure, map(_Leaf, arrays, self.axes))
        batch = Batch(shape, args)
        flat = self.many(batch) if batch.size else batch.map(self.one, None)
        return trees.split_axis(flat, shape)


def call_in_tiles(function: Callable[[], PyTree]) -> PyTree:
    """`function()`, but under `vmap` for only a tile of the batch at a time."""
    return call_batched(Closure.__call__, map_in_tiles, hoist(function))


def map_in_tiles(thunks: Batch) -> PyTree:
    """Call a batch of closures, one cache-sized tile after another."""
    width = sizing.tile_size(thunks.size, thunks.item_bytes(0))
    if width == thunks.size:
        return thunks.map(Closure.__call__, None)

    def tile(start: Array) -> PyTree:
        return thunks.map(Closure.__call__, start + jnp.arange(width, dtype=jnp.uint32))

    outputs = jax.lax.map(tile, jnp.arange(0, thunks.size, width, dtype=jnp.uint32))
    return trees.take(trees.merge_axes(outputs), slice(thunks.size))


def map_flat(function: Closure, items: PyTree) -> PyTree:
    """`vmap(function)(items)`, with any outer `vmap` folded into the same axis.

    XLA's CPU back end can be several times slower on a batch with more axes.
    """
    return with_vmap_rule(map_in_memory, _map_flat_batched)(function, items)


def _map_flat_batched(
    size: int, batched: list[Any], function: Closure, items: PyTree
) -> Any:
    if any(jax.tree.leaves(batched[0])) or not all(jax.tree.leaves(batched[1])):
        # Per-replicate data would have to be copied for every particle.
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        outputs = jax.vmap(map_in_memory, axes)(function, items)
    else:
        count = jax.tree.leaves(items)[0].shape[1]
        flat = map_flat(function, trees.merge_axes(items))
        outputs = trees.split_axis(flat, (size, count))
    return outputs, jax.tree.map(lambda _: True, outputs)
