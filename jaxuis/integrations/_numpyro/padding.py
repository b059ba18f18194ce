"""Check, for every group, that padding its rows changes nothing in a model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._jax import integers, trees
from jaxuis._jax.memory import HOST_BATCH, HostMap
from jaxuis._many.groups import Groups, with_every_column

UNEVEN = (
    "With uneven groups, the model must be a prior times a term for each row, and {}. "
    "Give observed sites their rows on a batch axis, without to_event, and compute "
    "nothing across rows. Or make one call for each size of group."
)
_TOLERANCE = 1e-4  # a sum of another length rounds otherwise


def check_padding(
    log_density: Callable[[PyTree, PyTree, Array], Array],
    constrain: Callable[[PyTree, PyTree], PyTree],
    start: PyTree,
    groups: Groups,
) -> None:
    """Raise if it does.

    Each size of group would have to be compiled for. So a group is first padded in two
    very different ways, and only if that matters is it compared with its own rows.
    """
    positions = jax.tree.map(lambda *x: np.stack(x), *integers.around(start))

    def results(item: tuple[PyTree, Array]) -> Array:
        is_real = jnp.arange(trees.length(item[0])) < item[1]
        rows = with_every_column(item[0])

        def at(position: PyTree) -> Array:
            found = log_density(position, rows, is_real), constrain(position, rows)
            return jnp.concatenate([*map(jnp.ravel, jax.tree.leaves(found))])

        return jax.vmap(at)(trees.as_jax(positions))

    def padded(numbers: np.ndarray, width: int, extreme: Any = None) -> np.ndarray:
        """With the last row, or with each column's `extreme` over the whole table."""
        batch_size = min(HOST_BATCH, 2 ** len(numbers).bit_length())
        run, parts = HostMap(results, groups.example(width), batch_size), []
        fillings = extreme and jax.tree.map(extreme.reduce, groups.rows)
        for some in np.array_split(numbers, -(-len(numbers) // batch_size)):
            rows, counts = groups.padded(some, width)
            if extreme:
                trees.put_rows(rows, np.arange(width) >= counts[:, None], fillings)
            parts.append(run((rows, counts)))
        return np.concatenate(parts)

    for width, numbers in groups.by_width().items():
        low, high = (
            padded(numbers, width + 1, np.fmin),
            padded(numbers, width + 2, np.fmax),
        )
        doubted = numbers[_differ(low, high) | ~np.isfinite(low[..., 0]).any(axis=1)]
        for size in np.unique(groups.sizes[doubted]):
            some = doubted[groups.sizes[doubted] == size]
            plain = padded(some, size)
            if (differ := _differ(plain, padded(some, width + 1))).any():
                label = groups.labels[some[differ][0]]
                cause = f"for the group {label} it changes when rows are masked out"
                raise ValueError(UNEVEN.format(cause))


def _differ(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    is_close = np.isclose(first, second, _TOLERANCE, _TOLERANCE, equal_nan=True)
    return ~is_close.all(axis=(1, 2))
