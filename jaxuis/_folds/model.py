"""A posterior whose likelihood is a product over folds, with one raised to a power."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._many.groups import Groups
from jaxuis._many.model import Model
from jaxuis._many.tables import read_groups

# Without a fold, log Z loses that fold's score. With it twice, log Z gains its fit.
POWERS = 0, 2

# Of a position and the data: the log density without the rows, and a term for each row.
Split: TypeAlias = Callable[[PyTree, PyTree], tuple[Array, Array]]


@dataclasses.dataclass(frozen=True, eq=False)
class Folds:
    """The model, and which fold each of its rows is in.

    Attributes:
        data: What `split` takes: the rows that are in a fold.
        groups: The folds. Its other rows were left out before any of this.
    """

    split: Split
    data: PyTree
    initial_position: PyTree
    groups: Groups

    def __len__(self) -> int:
        return len(self.groups)

    @functools.cached_property
    def members(self) -> np.ndarray:
        """The fold of each row of `data`."""
        members = self.groups.members
        return members[members >= 0]

    @property
    def num_missing(self) -> int:
        return len(self.groups.has_gap) - len(self.members)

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


def without_gaps(groups: Groups, is_seen: np.ndarray) -> Groups:
    """The folds: the groups of the rows that are seen."""
    if not is_seen.any():
        raise ValueError(
            "Every row is missing or masked, so there is no fold to leave out."
        )
    return groups.only(is_seen)
