"""Weighted draws from the whole posterior, by the engine's proposal or the user's."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks.caveats import caveats_of
from jaxuis._blocks.outcomes import check_status
from jaxuis._blocks.records import AnyProposal, PyTree
from jaxuis._blocks.sampler import prepare
from jaxuis._engine.mixtures import SET_SIZE, Mixture
from jaxuis._jax import trees
from jaxuis._jax.closures import Closure, hoist
from jaxuis._many.model import Model
from jaxuis._many.shard import Shard, Trial

_LEAST_PIECE = 128  # particles; with fewer, a loop's own cost would show


class Source(NamedTuple):
    """`draw(key)` gives a piece: points of shape (n, d), and log weights less `offset`.

    A block is a whole number of pieces.
    """

    draw: Closure
    offset: float = 0.0
    warnings: tuple[str, ...] = ()

    @property
    def piece_size(self) -> int:
        return self.draw.output_types()[1].size


def of_engine(key: Array, shard: Shard, trial: Trial) -> Source:
    """From the proposal of a tile's first problem."""
    components = trees.as_jax(trees.take(trial.proposals().components, 0))
    count, offset = (
        len(components.loc),
        trial.fetch(trial.prepared.adapted.origin).log_z,
    )
    each = max(_LEAST_PIECE // (SET_SIZE * count), 1)
    data = trees.as_jax((trees.take(shard.items, 0), shard.shared))
    log_z = jnp.asarray(offset[0])

    def draw(key: Array) -> tuple[Array, Array]:
        problem = shard.programs.problem(*data)
        mixture = Mixture.of(components, count, problem.form.df)

        def of_component(k: Array) -> tuple[Array, Array]:
            draws = mixture.sample(key, problem, k, k * each + jnp.arange(each), log_z)
            return draws.points.T, draws.log_weights

        return trees.merge_axes(jax.lax.map(of_component, jnp.arange(count)))

    return Source(hoist(draw, key), float(offset[0]))


def of_user(key: Array, model: Model, whole: PyTree, proposal: AnyProposal) -> Source:
    """`whole` is the item of the problem that has every fold."""
    check_status(caveats_of(proposal).status)
    item, shared = trees.as_jax((whole, model.shared))
    flatten: Callable[[PyTree], Array] = functools.partial(_flat, model)

    def draw(key: Array) -> tuple[Array, Array]:
        sampler, key = prepare(
            key,
            lambda x: model.density((flatten(x), item, shared)),
            proposal,
            None,
            _LEAST_PIECE,
        )
        particles, log_weights = sampler.particles(key)
        return jax.vmap(flatten)(particles), log_weights.astype(model.start.dtype)

    return Source(hoist(draw, key), 0.0, caveats_of(proposal).warnings)


def _flat(model: Model, particle: Array) -> Array:
    try:
        flat = model.layout.flatten(particle)
    except (TypeError, ValueError):
        flat = None
    if flat is None or flat.shape != model.start.shape:
        raise ValueError(
            "The proposal must draw positions like initial_position, "
            f"{jax.tree.map(np.shape, model.layout.unflatten(model.start))}, but it "
            f"draws {jax.tree.map(np.shape, particle)}."
        )
    return flat.astype(model.start.dtype)
