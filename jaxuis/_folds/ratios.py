"""Every fold's ratio of densities, summed over blocks of the whole posterior's draws.

A fold's ratio is its likelihood to the power less one: 1/p to leave it out, and p to
count it twice. Each is taken relative to its value at one central point.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks.records import PyTree
from jaxuis._folds.model import POWERS, Folds
from jaxuis._jax import sizing, trees
from jaxuis._jax.closures import Closure, hoist
from jaxuis._jax.compiling import fingerprint, threaded_program
from jaxuis._jax.memory import call_unfused, map_in_memory
from jaxuis._many.mixtures import SET_SIZE
from jaxuis._many.model import Model
from jaxuis._many.wave import stretches

_ORDERS = 1, 2, 4  # powers that give the effective sizes of a mean and of its variance
_SOUND_TAIL = 20  # effective terms in the weights' own variance
_MOST_SETS = 128  # in one call: a whole pilot


class Bar(NamedTuple):
    """What an easy fold has, at least.

    Attributes:
        share: Of the effective sample size of the whole posterior's weights.
        tail: The effective number of terms in its variance; few mean a heavy tail.
    """

    share: float
    tail: float


class Pooled(NamedTuple):
    """Sums over all draws, at each of `_ORDERS`: of the weights, and of weight × ratio.

    The latter then have an axis for `POWERS`, and one for the folds.
    """

    weights: np.ndarray
    ratios: np.ndarray

    def is_easy(self, bar: Bar) -> np.ndarray:
        (ess, tail), (own_ess, own_tail) = (x[:2] ** 2 / x[1:] for x in self)
        # Where the weights' own tail is poor, less is asked of a fold.
        least_tail = bar.tail * min(1, tail / _SOUND_TAIL)
        return (own_ess >= bar.share * ess) & (own_tail >= least_tail)


class Sums(NamedTuple):
    """`blocks` has each one's sum of weight × ratio; `central`, the central terms."""

    blocks: np.ndarray
    pooled: Pooled
    central: np.ndarray


class Ratios:
    """The one program of this folder that holds the user's code."""

    def __init__(self, folds: Folds, model: Model) -> None:
        def terms(flat: Array, shared: PyTree) -> Array:
            return folds.terms(model.layout.unflatten(flat), *shared).astype(flat.dtype)

        self._shared, self.dtype = trees.as_jax(model.shared), model.start.dtype
        self._num_folds = len(folds)
        traced = hoist(terms, model.start, self._shared)
        identity = fingerprint(Closure.__call__, traced, model.start, self._shared)
        self._run = threaded_program(_sums, traced, identity=identity)
        self._num_sets = min(
            sizing.in_a_tile(SET_SIZE * self.dtype.itemsize * len(folds.members)),
            _MOST_SETS,
        )

    def __call__(
        self, centre: np.ndarray, points: np.ndarray, weights: np.ndarray
    ) -> Sums:
        """`weights` has a row for each block, and `points` a row for each weight."""
        sets = (
            points.reshape(-1, SET_SIZE, len(centre)),
            np.log(weights).reshape(-1, SET_SIZE),
        )
        blocks = np.zeros((len(weights), len(POWERS), self._num_folds), self.dtype)
        pooled = np.zeros((len(_ORDERS), *blocks.shape[1:]))
        for rows in stretches(len(sets[0]), self._num_sets):
            given = centre, *trees.take_rows(sets, trees.fill(rows, self._num_sets))
            sums, central = trees.to_host(
                self._run(self._shared, *(x.astype(self.dtype) for x in given))
            )
            owners, sums = rows // (weights.shape[1] // SET_SIZE), sums[: len(rows)]
            for owner in np.unique(owners):
                blocks[owner] += sums[owners == owner, 0].sum(axis=0)
            pooled += sums.sum(axis=0)
        of_weights = np.array([np.sum(weights**k) for k in _ORDERS])
        return Sums(blocks, Pooled(of_weights, pooled), central.astype(float))


def _sums(
    terms: Closure, shared: PyTree, centre: Array, points: Array, log_weights: Array
) -> tuple[Array, Array]:
    """Each set's sums of the first, second and fourth powers of weight × ratio."""
    at = hoist(lambda x: terms(x, shared), centre)
    central = at(centre)

    def add(totals: Array, particles: tuple[Array, Array]) -> tuple[Array, None]:
        """One more particle of each set. The sums then stay in the cache."""
        changes = (
            call_unfused(functools.partial(map_in_memory, at), particles[0])
            - central[None]
        )
        log_weights, is_possible = particles[1][:, None], changes > -jnp.inf
        # Where one fold alone is impossible, the posterior without it reaches further.
        is_alone = (changes == -jnp.inf) & (
            jnp.sum(~is_possible, 1, keepdims=True) == 1
        )
        parts = [
            jnp.where(
                log_weights > -jnp.inf,
                jnp.exp(log_weights + (power - 1) * changes),
                jnp.where(is_alone & (power == 0), jnp.inf, 0),
            )
            for power in POWERS
        ]
        both = jnp.stack(parts, axis=1)
        return totals + jnp.stack([both**k for k in _ORDERS], axis=1), None

    zeros = jnp.zeros(
        (len(points), len(_ORDERS), len(POWERS), len(central)), central.dtype
    )
    by_turn = points.swapaxes(0, 1), log_weights.T
    return jax.lax.scan(add, zeros, by_turn)[0], central
