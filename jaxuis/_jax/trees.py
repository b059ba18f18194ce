"""Arithmetic on pytrees."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.typing import DTypeLike

PyTree: TypeAlias = Any
T = TypeVar("T")


def align_leading(mask: Array, leaf: Array) -> Array:
    """Give `mask` trailing axes, so that it lines up with `leaf`'s leading ones."""
    return jnp.expand_dims(mask, range(jnp.ndim(mask), jnp.ndim(leaf)))


def select(mask: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` on every leaf, with `mask` on the leading axes."""
    return jax.tree.map(
        lambda a, b: jnp.where(align_leading(mask, a), a, b), if_true, if_false
    )


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def length(tree: PyTree) -> int:
    """The size of the leading axis, which all leaves share."""
    return len(jax.tree.leaves(tree)[0])


def merge_axes(tree: T, num_axes: int = 2) -> T:
    """Flatten the leading axes of every leaf into one."""
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, num_axes), tree)


def split_axis(tree: T, shape: tuple[int, ...]) -> T:
    """Unflatten the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), tree)


def in_rows(items: T, width: int) -> T:
    """The items in rows of `width`, with the last one repeated to fill its row."""

    def fold(leaf: Array) -> Array:
        filling = jnp.repeat(leaf[-1:], -len(leaf) % width, axis=0)
        whole = jnp.concatenate([leaf, filling])
        return whole.reshape(len(whole) // width, width, *leaf.shape[1:])

    return jax.tree.map(fold, items)


def zeros_of(function: Callable[..., T], *args: PyTree) -> T:
    """Zeros shaped like `function(*args)`, which is not computed."""
    shapes = jax.eval_shape(lambda: function(*clone_keys(args)))
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def clone_keys(tree: T) -> T:
    """The same values, but keys that `jax.debug_key_reuse` takes for new ones.

    It counts a key as spent by a mere trace for shapes, and by any operation with a
    rule of its own, though our keys only ever seed counters there.
    """

    def clone(leaf: Any) -> Any:
        is_key = jnp.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)
        return jax.random.clone(leaf) if is_key else leaf

    return jax.tree.map(clone, tree)


def as_floats(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """Promote every leaf to at least `dtype`, so that it can be averaged."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, dtype)), tree
    )


def weighted_sum(weights: Array, values: PyTree) -> PyTree:
    """Sum over the leading axis. Where the weight is zero, even a NaN is ignored."""

    def total(leaf: Array) -> Array:
        weight = align_leading(weights, leaf)
        return jnp.sum(weight * jnp.where(weight == 0, 0, leaf), axis=0)

    return jax.tree.map(total, as_floats(values, weights.dtype))


def matmul(a: Any, b: Any) -> Array:
    """In full precision. By default, a GPU rounds float32 factors to three digits."""
    return jnp.matmul(a, b, precision="highest")


def all_finite(tree: PyTree) -> Array:
    """Whether no leaf holds a NaN or an infinity."""
    finite = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]
    return functools.reduce(jnp.logical_and, finite) if finite else jnp.bool_(True)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf belongs to an enclosing JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether operations are now recorded, as under `jit`, and not carried out."""
    return is_traced(jax.lax.iota(jnp.int32, 0))


def to_host(tree: PyTree) -> PyTree:
    """Every leaf as a whole NumPy array, on every host. Keys have no such form."""

    def fetch(array: Array) -> Any:
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            return array
        if array.is_fully_addressable or array.is_fully_replicated:
            return np.asarray(array)
        return multihost_utils.process_allgather(array, tiled=True)

    return jax.tree.map(fetch, tree)


def cast_like(tree: PyTree, example: PyTree) -> PyTree:
    """Every leaf in the type of its counterpart."""
    return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), tree, example)


def as_jax(tree: PyTree) -> PyTree:
    """Under a traced `vmap`, JAX fails where NumPy's arrays meet a `custom_jvp`."""
    return jax.tree.map(jnp.asarray, tree)


def fill(tree: T, count: int) -> T:
    """On the host: every leaf, with its last row repeated up to this many."""
    rows = length(tree)
    return (
        tree
        if rows == count
        else take_rows(tree, np.minimum(np.arange(count), rows - 1))
    )


def take_rows(tree: T, rows: np.ndarray) -> T:
    """`take` on the host, which is several times faster for an array of integers."""
    return jax.tree.map(lambda leaf: leaf.take(rows, axis=0), tree)


def put_rows(tree: T, rows: Any, new: T) -> None:
    """On the host, and in place."""
    jax.tree.map(lambda leaf, part: leaf.__setitem__(rows, part), tree, new)


def concatenate(parts: list[T]) -> T:
    """On the host, along the leading axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
