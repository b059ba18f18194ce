"""Weighted draws from the whole posterior, by the engine's proposal or the user's."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxuis._blocks.caveats import caveats_of
from jaxuis._blocks.outcomes import check_status
from jaxuis._blocks.records import AnyProposal
from jaxuis._blocks.sampler import prepare
from jaxuis._jax import trees
from jaxuis._jax.compiling import compile_once
from jaxuis._many.model import Model
from jaxuis._many.wave import Proposals, Stream, Wave

# Particles: the least in a block, and how many a user's proposal draws at once.
_PIECE = 128
_PIECES_AT_ONCE = 8


class Source(NamedTuple):
    """`draw(key, n)` gives points of shape (n, d), and their log weights less `offset`.

    Both n and a block's size must be multiples of `unit`.
    """

    draw: Callable[[Array, int], tuple[np.ndarray, np.ndarray]]
    unit: int
    offset: float
    warnings: tuple[str, ...] = ()


def of_engine(wave: Wave, proposals: Proposals) -> Source:
    def draw(key: Array, count: int) -> tuple[np.ndarray, np.ndarray]:
        fresh = dataclasses.replace(
            wave, key_words=trees.to_host(jax.random.key_data(key))
        )
        ((_, draws),) = fresh.survey(
            proposals, count // proposals.block_size, Stream.RUN
        )
        return draws.points[0].T, draws.log_weights[0]

    return Source(
        draw, max(proposals.block_size, _PIECE), float(proposals.origin[0][0])
    )


def of_user(
    key: Array, model: Model, whole: tuple[np.ndarray, ...], proposal: AnyProposal
) -> Source:
    """`whole` is the item of the problem that has every fold."""
    check_status(caveats_of(proposal).status)

    def pieces(key: Array, shared: tuple[Array, ...]) -> tuple[Array, Array]:
        def log_density(x: Array) -> Array:
            return model.density((_flat(model, x), trees.as_jax(whole), shared))

        sampler, key = prepare(key, log_density, proposal, None, _PIECE)
        particles, log_weights = trees.merge_axes(
            jax.lax.map(sampler.particles, jax.random.split(key, _PIECES_AT_ONCE))
        )
        return jax.vmap(functools.partial(_flat, model))(particles), log_weights

    shared = trees.as_jax(model.shared)
    run = compile_once(pieces, key, shared)

    def draw(key: Array, count: int) -> tuple[np.ndarray, np.ndarray]:
        keys = jax.random.split(key, -(-count // (_PIECE * _PIECES_AT_ONCE)))
        found = trees.concatenate([trees.to_host(run(own, shared)) for own in keys])
        return trees.take(found, slice(count))

    return Source(draw, _PIECE, 0.0, caveats_of(proposal).warnings)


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
