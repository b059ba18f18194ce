"""Between a pytree of real arrays and one flat vector."""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._jax.data import is_list_of_numbers, read_array
from jaxuis._jax.trees import PyTree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """Unlike `ravel_pytree`'s inverse it compares by value, so `jit` can cache."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree, num_batch_axes: int = 0) -> "Layout":
        """That of a pytree of arrays, or of their types; or of one in a batch."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(np.shape(leaf)[num_batch_axes:] for leaf in leaves))

    def flatten(self, position: PyTree) -> Array:
        leaves = self.structure.flatten_up_to(position)
        return jnp.concatenate([jnp.ravel(jnp.asarray(leaf)) for leaf in leaves])

    def unflatten(self, vectors: Any) -> PyTree:
        """The position in each vector; leading axes are kept."""
        ends = itertools.accumulate(map(math.prod, self.shapes))
        leaves = [
            vectors[..., end - math.prod(shape) : end].reshape(
                vectors.shape[:-1] + shape
            )
            for end, shape in zip(ends, self.shapes, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)

    def as_result(self, vectors: np.ndarray) -> PyTree:
        """`unflatten` for a user: a copy, with scalars for arrays of no axis."""
        return jax.tree.map(lambda leaf: leaf[()], self.unflatten(vectors.copy()))


def as_arrays(position: PyTree) -> PyTree:
    """Make every leaf a float array. A list of plain numbers counts as one array."""

    def convert(leaf: Any) -> Array:
        try:
            array = jnp.asarray(
                leaf if isinstance(leaf, Array) else read_array("", leaf)
            )
        except (TypeError, ValueError):
            raise TypeError(
                "A position holds only real arrays, but this one has the leaf "
                f"{leaf!r}. Close over such parts. For an Equinox module, pass the "
                "arrays from equinox.partition(module, equinox.is_inexact_array), and "
                "call equinox.combine in log_density."
            ) from None
        if jnp.iscomplexobj(array):
            raise TypeError(
                "A position must be real, but this one is complex. Pass (z.real, "
                "z.imag), and join the two in log_density."
            )
        if not jnp.issubdtype(array.dtype, jnp.floating):
            return jnp.asarray(array, float)
        # Half precision would put the draws on a grid that `log_prob` knows nothing of.
        return jnp.asarray(array, jnp.float32 if array.itemsize < 4 else array.dtype)

    # Here None is an empty part, as in an Equinox module, and not a gap.
    is_array = functools.partial(is_list_of_numbers, has_gaps=False)
    return jax.tree.map(convert, position, is_leaf=is_array)


def flatten_position(position: PyTree) -> tuple[Array, Layout]:
    """A position as one vector, and the way back."""
    position = as_arrays(position)
    if not sum(leaf.size for leaf in jax.tree.leaves(position)):
        raise ValueError(f"A position needs at least one coordinate: got {position!r}.")
    layout = Layout.of(position)
    return layout.flatten(position), layout


def as_rows(tree: PyTree, count: int) -> np.ndarray:
    """A batch of `count` pytrees as the rows of one matrix, on the host in float64."""
    parts = [np.reshape(leaf, (count, -1)) for leaf in jax.tree.leaves(tree)]
    return np.hstack([np.empty((count, 0)), *parts], dtype=float, casting="unsafe")


def as_vector(tree: PyTree) -> np.ndarray:
    """The same for one pytree."""
    return as_rows(tree, 1)[0]


def is_boolean(types: PyTree) -> np.ndarray:
    """Whether each coordinate of that vector comes from a boolean."""
    leaves = jax.tree.leaves(types)
    flags = np.array([leaf.dtype == bool for leaf in leaves], bool)
    return np.repeat(flags, [leaf.size for leaf in leaves])
