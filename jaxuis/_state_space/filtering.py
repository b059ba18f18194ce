"""A particle filter, and the backward pass that turns its particles into paths."""

import math
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._blocks import weights
from jaxuis._blocks.records import PyTree
from jaxuis._blocks.resampling import systematic
from jaxuis._jax import trees
from jaxuis._jax.closures import vary_like

_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread evenly round the unit circle


class Dynamics(Protocol):
    """What the filter needs of a model. States are on a leading axis.

    Attributes:
        length: The number of times.
        has_known_support: Whether `log_transition` rules out every impossible move.
    """

    length: int
    has_known_support: bool

    def start(self, key: Array, count: int) -> tuple[PyTree, Array]:
        """The states of time 0, and their log weights."""

    def advance(self, key: Array, before: PyTree, t: Array) -> tuple[PyTree, Array]:
        """The states of time t, and their log weights."""

    def log_transition(self, before: PyTree, state: PyTree, t: Array) -> Array:
        """The density of one state at time t, given the one before it."""


class _Step(NamedTuple):
    """What the move to time t leaves for the backward pass."""

    before: PyTree  # the states of time t - 1
    ancestors: Array  # which of them each state of time t came from
    log_weights: Array  # of time t - 1
    log_mean_weight: Array


def draw_paths(key: Array, model: Dynamics, count: int) -> tuple[PyTree, Array]:
    """Properly weighted paths, of shape (count, time, ...)."""
    start_key, move_key, uniform_key, shift_key = jax.random.split(key, 4)
    times = jnp.arange(1, model.length, dtype=jnp.int32)
    first = model.start(start_key, count)
    uniforms = jax.random.uniform(uniform_key, (2, len(times)), first[1].dtype)
    (last, log_weights), steps = _filter(move_key, model, first, uniforms[0])
    shifts = jax.random.randint(shift_key, times.shape, 0, count)
    paths = _trace_back(model, last, steps, (shifts, uniforms[1], times))
    return paths, _with_history(log_weights, steps.log_mean_weight)


def weights_by_time(key: Array, model: Dynamics, count: int) -> tuple[Array, ...]:
    """The log mean weight, the effective share, and whether all states are finite."""
    start_key, move_key, uniform_key = jax.random.split(key, 3)
    first = model.start(start_key, count)
    uniforms = jax.random.uniform(uniform_key, (model.length - 1,), first[1].dtype)
    last, steps = _filter(move_key, model, first, uniforms)
    states, log_weights = jax.tree.map(
        lambda earlier, x: jnp.concatenate([earlier, x[None]]),
        (steps.before, steps.log_weights),
        last,
    )
    squares = jnp.sum(jax.vmap(weights.normalize)(log_weights) ** 2, axis=1)
    return (
        jax.vmap(weights.log_mean)(log_weights),
        jnp.where(squares > 0, 1 / (count * squares), 0),
        jax.vmap(trees.all_finite)(states),
    )


def _filter(
    key: Array, model: Dynamics, first: tuple[PyTree, Array], uniforms: Array
) -> tuple[tuple[PyTree, Array], _Step]:
    """The weighted states of the last time, and the steps that led there."""

    def forward(
        current: tuple[PyTree, Array], inputs: tuple[Array, Array, Array]
    ) -> tuple[tuple[PyTree, Array], _Step]:
        (states, log_weights), (key, uniform, t) = current, inputs
        shift, relative = weights.relative_weights(log_weights)
        ancestors = systematic(uniform, relative)
        moved, new_weights = model.advance(key, _rows(states, ancestors), t)
        step = _Step(states, ancestors, log_weights, shift + jnp.log(relative.mean()))
        return (moved, new_weights.astype(log_weights.dtype)), step

    times = jnp.arange(1, model.length, dtype=jnp.int32)
    inputs = jax.random.split(key, len(times)), uniforms, times
    return jax.lax.scan(forward, first, inputs)


def _trace_back(
    model: Dynamics, last: PyTree, steps: _Step, inputs: tuple[Array, Array, Array]
) -> PyTree:
    """Follow each path back, with one Metropolis step on its ancestor at each time.

    Ancestors alone soon merge into one path. The step (Bunch and Godsill, 2013; Dau and
    Chopin, 2023) offers the ancestor of a random particle, which is a draw by the
    filter's weights. Each path's own offer and uniform need the right law, but paths
    need not be independent, so two random numbers serve them all. Where a move could be
    impossible and yet have a density, no offer is taken.
    """
    numbers = jnp.arange(trees.length(last), dtype=jnp.int32)
    log_transitions = jax.vmap(model.log_transition, (0, 0, None))

    def backward(
        current: tuple[Array, PyTree], inputs: tuple[_Step, Array, Array, Array]
    ) -> tuple[tuple[Array, PyTree], PyTree]:
        (rows, states), (step, shift, uniform, t) = current, inputs
        options = _rows(step.ancestors, rows), jnp.roll(step.ancestors, shift)
        own, offered = ((rows, _rows(step.before, rows)) for rows in options)
        if not model.has_known_support:
            return own, own[1]
        log_ratios = log_transitions(offered[1], states, t) - log_transitions(
            own[1], states, t
        )
        uniforms = (uniform + (numbers * _GOLDEN).astype(uniform.dtype) % 1) % 1
        chosen = trees.select(uniforms < jnp.exp(log_ratios), offered, own)
        return chosen, chosen[1]

    end = vary_like((numbers, last), last)
    _, earlier = jax.lax.scan(backward, end, (steps, *inputs), reverse=True)
    return jax.tree.map(
        lambda a, b: jnp.moveaxis(jnp.concatenate([a, b[None]]), 0, 1), earlier, last
    )


def _with_history(log_weights: Array, log_means: Array) -> Array:
    """Multiply in the earlier mean weights. Once all is lost, no later NaN counts."""
    is_lost = weights.is_empty(log_means) & (
        jnp.cumsum(weights.is_invalid(log_means)) == 0
    )
    return jnp.where(is_lost.any(), -jnp.inf, log_weights + log_means.sum())


def _rows(tree: PyTree, rows: Array) -> PyTree:
    """Unsigned and clipped, which spares XLA two passes over the indices."""
    return jax.tree.map(lambda x: x.at[rows.astype(jnp.uint32)].get(mode="clip"), tree)
