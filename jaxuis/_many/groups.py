"""A user's rows, sorted into groups, and padded to a few widths."""

import dataclasses
import functools
import math
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxuis._jax import trees
from jaxuis._jax.trees import PyTree
from jaxuis._many.labels import Sorting
from jaxuis._summaries.digests import FoldDigests, fold_digests

# Each width is compiled for. So a new one must save this many numbers of padding, whose
# evaluation would take as long, and this share of all that are evaluated.
_WORTH_COMPILING, _LEAST_SAVING = 200_000, 0.2


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Unread:
    """Stands for a column that the model does not read, by the type of one row."""

    shape: tuple[int, ...]
    dtype: np.dtype
    fault: str = ""  # why it must not be read, if that is still to be seen

    @classmethod
    def like(cls, row: np.ndarray) -> "Unread":
        return cls(row.shape, row.dtype)


def is_unread(node: Any) -> bool:
    return isinstance(node, Unread)


def is_too_large(column: np.ndarray) -> np.ndarray:
    """Whether each row has an integer that JAX's own cannot hold."""
    if column.dtype.kind not in "iu":
        return np.zeros(len(column), bool)
    held = column.astype(jax.dtypes.canonicalize_dtype(column.dtype))
    return (column != held).reshape(len(column), -1).any(axis=1)


def with_every_column(rows: PyTree) -> PyTree:
    """The rows as the user's code expects them, with zeros in what it does not read."""

    @functools.cache
    def zeros(column: Unread) -> Any:
        dtype = jax.dtypes.canonicalize_dtype(column.dtype)
        return jnp.zeros((trees.length(rows), *column.shape), dtype)

    return jax.tree.map(
        lambda x: zeros(x) if is_unread(x) else x, rows, is_leaf=is_unread
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Groups:
    """The numbers that a model reads, and whose they are.

    Attributes:
        rows: The data on the host, in the user's order and structure, with `Unread` for
            the other columns.
        columns: The same arrays, by name.
        has_gap: Whether each row lacks a value that the model cannot do without.
        index: pandas' index of the rows, or None.
    """

    rows: PyTree
    columns: dict[Hashable, np.ndarray]
    has_gap: np.ndarray
    index: Any
    sorting: Sorting

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def labels(self) -> np.ndarray:
        return self.sorting.labels

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.sorting.starts, append=len(self.sorting.order))

    @property
    def members(self) -> np.ndarray:
        """The number of each row's group; -1 if it is in none."""
        numbers = np.full(len(self.has_gap), -1, np.int32)
        numbers[self.sorting.order] = np.repeat(np.arange(len(self)), self.sizes)
        return numbers

    def digests(self) -> FoldDigests:
        """What tells whether two cross-validations have the same folds."""
        places = self.sorting.order if self.sorting.is_by_index else None
        return fold_digests(self.columns, self.members, self.labels, places)

    def only(self, is_kept: np.ndarray) -> "Groups":
        """With only these rows in the groups, and without those that are then empty."""
        order = self.sorting.order[is_kept[self.sorting.order]]
        left, starts = np.unique(self.members[order], return_index=True)
        sorting = self.sorting._replace(
            labels=self.labels[left], order=order, starts=starts
        )
        return dataclasses.replace(self, sorting=sorting)

    def name_row(self, row: int) -> str:
        """As in "row 3 (index 'c')"."""
        if (
            self.index is None
            or (label := self.index[row : row + 1].tolist()[0]) == row
        ):
            return f"row {row}"
        return f"row {row} (index {label!r})"

    def padded(
        self, numbers: np.ndarray, width: int, most: float = math.inf
    ) -> tuple[PyTree, np.ndarray]:
        """These groups' rows, with each one's last repeated, and their true counts.

        Only the first `most` rows of a group are taken.
        """
        sizes = np.minimum(self.sizes[numbers], most).astype(np.int32)
        places = np.minimum(np.arange(width), sizes[:, None] - 1)
        rows = self.sorting.order[self.sorting.starts[numbers, None] + places]
        return trees.take(self.rows, rows), sizes

    def example(self, width: int, number: int = 0) -> tuple[PyTree, np.ndarray]:
        """One group's, with no axis for the groups."""
        return trees.take(self.padded(np.array([number]), width), 0)

    def have_any(self, flags: np.ndarray) -> np.ndarray:
        """Whether each group has a row with this flag."""
        return np.logical_or.reduceat(flags[self.sorting.order], self.sorting.starts)

    def by_width(self) -> dict[int, np.ndarray]:
        """The numbers of the groups to pad to each width."""
        row_size = sum(leaf[0].size for leaf in jax.tree.leaves(self.rows))
        widths = choose_widths(self.sizes, max(row_size, 1))
        own = np.searchsorted(widths, self.sizes)
        return {int(w): np.flatnonzero(own == i) for i, w in enumerate(widths)}


def choose_widths(sizes: np.ndarray, row_size: int) -> np.ndarray:
    """Begin with the largest size, and add whichever saves most while that pays."""
    options, counts = np.unique(sizes, return_counts=True)
    at_most, chosen = np.cumsum(counts), np.array([len(options) - 1])
    while True:
        above = np.searchsorted(chosen, np.arange(len(options)))
        now, kept = options[chosen[above]], np.append(0, at_most[chosen])[above]
        savings = (now - options) * (at_most - kept)
        least = max(_WORTH_COMPILING / row_size, _LEAST_SAVING * (now @ counts))
        if savings.max() < least:
            return options[chosen]
        chosen = np.union1d(chosen, savings.argmax())
