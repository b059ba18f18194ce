"""Coupling-UIS on the whole posterior, with every fold's ratio of densities as f.

A fold's ratio is its likelihood to the power less one: 1/p to leave it out, and p to
count it twice. Each is taken relative to its value at one central point.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks.records import Block, PyTree
from jaxuis._engine.run import LIMITS
from jaxuis._estimators.coupling import SYMMETRIZED
from jaxuis._folds.model import POWERS, Folds
from jaxuis._folds.sources import Source
from jaxuis._jax.closures import Closure, hoist
from jaxuis._jax.compiling import fingerprint, program
from jaxuis._jax.keys import subkey
from jaxuis._jax.memory import call_unfused, weighted_total
from jaxuis._jax.trees import as_jax, to_host
from jaxuis._kernels.lagged import Move, Tally, run_chains
from jaxuis._many.model import Model

REPLICATES_AT_ONCE = 32  # half of the shortest run
# The pilot draws this many pieces in one call.
PIECES_AT_ONCE = 32
_ORDERS = 1, 2, 4  # powers that give the effective sizes of a mean and of its variance
# The weights' own tail is sound if their variance has this many effective terms.
_SOUND_TAIL = 20


class Thresholds(NamedTuple):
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

    weights: Any
    ratios: Any

    def is_easy(self, least: Thresholds) -> np.ndarray:
        (ess, tail), (own_ess, own_tail) = (x[:2] ** 2 / x[1:] for x in self)
        # Where the weights' own tail is poor, less is asked of a fold.
        least_tail = least.tail * min(1, tail / _SOUND_TAIL)
        return (own_ess >= least.share * ess) & (own_tail >= least_tail)


class Replicates(NamedTuple):
    """Some replicates of the mean ratio without each fold.

    Attributes:
        values: They stay on the device.
        status: A failure, if there was any.
        central: Each fold's log likelihood at the centre, where its ratios are one.
    """

    values: Any
    pooled: Pooled
    status: Any
    central: Any


class Ratios:
    """The two programs that hold a source of draws."""

    def __init__(self, key: Array, folds: Folds, model: Model, source: Source) -> None:
        shared = as_jax(model.shared)

        def terms(flat: Array) -> Array:
            return folds.terms(model.layout.unflatten(flat), *shared).astype(flat.dtype)

        code = source.draw, hoist(terms, model.start)
        identity = fingerprint(
            lambda code, key, x: (code[0](key), code[1](x)), code, key, model.start
        )
        self.source, self._dtype = source, model.start.dtype
        self._pieces = program(_pieces, source.draw, identity=identity)
        self._replicates = program(_replicates, code, identity=identity)

    def pieces(self, key: Array, number: int) -> tuple[np.ndarray, np.ndarray]:
        """The log weights of `PIECES_AT_ONCE` pieces, and the heaviest point."""
        return to_host(self._pieces(key, np.int32(number)))

    def replicates(
        self, key: Array, number: int, centre: np.ndarray, log_z: float, num_pieces: int
    ) -> Replicates:
        """`REPLICATES_AT_ONCE` of them, with blocks of so many pieces."""
        shift = self._dtype.type(log_z - self.source.offset)
        found = self._replicates(
            key, np.int32(number), centre, shift, np.int32(num_pieces)
        )
        sums = jax.tree.map(lambda x: np.asarray(x, float), found[1:])
        return Replicates(found.values, *sums)


def _pieces(draw: Closure, key: Array, number: Array) -> tuple[Array, Array]:
    points, log_weights = jax.lax.map(draw, _keys(key, number, PIECES_AT_ONCE))
    log_weights = log_weights.ravel()
    return log_weights, jax.lax.collapse(points, 0, 2)[jnp.argmax(log_weights)]


def _replicates(
    code: tuple[Closure, Closure],
    key: Array,
    number: Array,
    centre: Array,
    shift: Array,
    num_pieces: Array,
) -> Replicates:
    draw, terms = code
    central = terms(centre)
    of_particle = hoist(functools.partial(_powers, terms, central), (centre, shift))

    def block(key: Array) -> Block:
        def add(piece: Array, so_far: Pooled) -> Pooled:
            points, log_weights = call_unfused(draw, subkey(key, piece))
            items, ones = (points, log_weights - shift), jnp.ones_like(log_weights)
            return _sum(so_far, weighted_total(of_particle, ones, items))

        sums = jax.lax.fori_loop(0, num_pieces, add, of_particle.zeros())
        mass = sums.weights[0]
        return Block(
            jnp.log(mass), (sums.ratios[0, 0] / jnp.where(mass > 0, mass, 1), sums)
        )

    keys = _keys(key, number, REPLICATES_AT_ONCE)
    runs = jax.vmap(lambda key: run_chains(key, block, _POOLING, LIMITS))(keys)
    values, pooled = runs.total
    pooled = jax.tree.map(lambda x: x.sum(axis=0), pooled)
    return Replicates(values, pooled, runs.status.max(), central)


def _powers(terms: Closure, central: Array, particle: tuple[Array, Array]) -> Pooled:
    """One particle's part of the sums."""
    point, log_weight = particle
    changes = call_unfused(terms, point) - central
    # Where one fold alone is impossible, the posterior without it reaches further.
    is_alone = (changes == -jnp.inf) & (jnp.sum(~(changes > -jnp.inf)) == 1)
    parts = [
        jnp.where(
            log_weight > -jnp.inf,
            jnp.exp(log_weight + (power - 1) * changes),
            jnp.where(is_alone & (power == 0), jnp.inf, 0),
        )
        for power in POWERS
    ]
    both = jnp.exp(log_weight), jnp.stack(parts)
    return Pooled(*(jnp.stack([x**k for k in _ORDERS]) for x in both))


def _keys(key: Array, number: Array, count: int) -> Array:
    return jax.vmap(subkey, (None, 0))(key, number * count + jnp.arange(count))


def _sum(first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, first, second)


def _ratio(block: Block) -> Block:
    return Block(block.log_z, block.value[0])


def _start(x: Block, y: Block, info: Any) -> PyTree:
    return SYMMETRIZED.start(_ratio(x), _ratio(y), info), _sum(x.value[1], y.value[1])


def _update(total: PyTree, move: Move) -> PyTree:
    of_ratios = Move(*map(_ratio, move[:3]), *move[3:])  # type: ignore[arg-type, call-arg]
    return SYMMETRIZED.update(total[0], of_ratios), _sum(
        total[1], move.proposed.value[1]
    )


# The usual estimate of the mean ratios, and the sums over every block that was drawn.
_POOLING = Tally(_start, _update)
