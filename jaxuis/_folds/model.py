"""A posterior whose likelihood is a product over folds, with one raised to a power."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._many.groups import Groups, read_groups
from jaxuis._many.model import Model

# Without a fold, log Z loses that fold's score. With it twice, log Z gains its fit.
POWERS = 0, 2

# Of a position and the data: the log density without the rows, and a term for each row.
Split: TypeAlias = Callable[[PyTree, PyTree], tuple[Array, Array]]


@dataclasses.dataclass(frozen=True, eq=False)
class Folds:
    """The model, and which fold each of its rows is in.

    Attributes:
        labels: The folds', sorted.
        members: Each row's place among them.
        num_missing: The rows that were left out before any of this.
    """

    split: Split
    data: PyTree
    initial_position: PyTree
    labels: np.ndarray
    members: np.ndarray
    num_missing: int

    def __len__(self) -> int:
        return len(self.labels)

    def problems(self) -> tuple[Model, Groups]:
        """Every fold at the first power, then at the second; last, the whole."""

        def log_density(
            x: PyTree, item: PyTree, _: Array, data: PyTree, members: Array
        ) -> Array:
            (fold,), (power,) = item
            rest, terms = self.split(x, data)
            powers = jnp.where(members == fold, power, 1)
            return rest + jnp.sum(jnp.where(powers > 0, powers * terms, 0))

        numbers = np.append(np.tile(np.arange(len(self)), len(POWERS)), -1)
        powers = np.append(np.repeat(POWERS, len(self)), 1)
        model = Model(
            log_density, None, self.initial_position, (self.data, self.members)
        )
        return model, read_groups((numbers, powers), None)

    def terms(self, x: PyTree, data: PyTree, members: Array) -> Array:
        """Each fold's log likelihood."""
        terms = self.split(x, data)[1]
        if np.array_equal(self.members, np.arange(len(self))):
            return terms
        return jax.ops.segment_sum(terms, members, len(self))


def sort_rows(
    groups: Groups, is_seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """The last three fields of `Folds`, for the rows that are seen."""
    if not is_seen.any():
        raise ValueError(
            "Every row is missing or masked, so there is no fold to leave out."
        )
    places: Any = np.empty(len(is_seen), int)
    places[groups.order] = np.repeat(np.arange(len(groups)), groups.sizes)
    used, members = np.unique(places[is_seen], return_inverse=True)
    return groups.labels[used], members.astype(np.int32), int(np.sum(~is_seen))
