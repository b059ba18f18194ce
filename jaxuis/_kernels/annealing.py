"""Annealed importance sampling (Neal, 2001): the steps that every annealer shares.

Particles go from the proposal q to the target π through the laws q^(1-β) π^β. Each
step Δβ multiplies a particle's weight by ω^Δβ, and then a move leaves the law
invariant.
"""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._blocks.records import LogDensity, PyTree
from jaxuis._blocks.sampler import Sampler
from jaxuis._jax import trees
from jaxuis._jax.batching import map_flat
from jaxuis._jax.closures import hoist

LEAPFROG_STEPS = 4  # few, since the target changes after every move

# move(stage, key, particle) leaves the law of that stage invariant.
Move = Callable[[Array, Array, PyTree], PyTree]


def anneal(
    key: Array,
    sampler: Sampler,
    num_stages: Any,
    beta_at: Callable[[Any], Array],
    move: Move,
) -> tuple[PyTree, Array]:
    """Independent runs, and their log weights. Stages count from 1, and β ends at 1."""
    start_key, move_key = jax.random.split(key)
    particles, log_weights = sampler.particles(start_key)
    dtype = log_weights.dtype

    def stage(number: Array, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        particles, total = carry
        key = jax.random.fold_in(move_key, number)
        items = jax.random.split(key, sampler.num_particles), particles
        each = hoist(lambda item: move(number, *item), trees.take(items, 0))
        particles = map_flat(each, trees.clone_keys(items))
        increment = (beta_at(number + 1) - beta_at(number)).astype(dtype)
        more = total + increment * sampler.weigh(particles)
        return particles, jnp.where(total == -jnp.inf, total, more)

    # Only those outside the support are replaced. A weight that underflows now may
    # count later, since it enters to a small power.
    heaviest = trees.take(particles, jnp.argmax(log_weights)[None])
    particles = trees.select(log_weights > -jnp.inf, particles, heaviest)
    start = particles, beta_at(1).astype(dtype) * log_weights
    return jax.lax.fori_loop(1, num_stages, stage, start)


def tempered(sampler: Sampler, beta: Array) -> LogDensity:
    """The log of q^(1-β) π^β, for a position that may be of a wider type."""
    log_prob, like = sampler.log_prob, sampler.example()
    assert log_prob is not None

    def log_density(position: PyTree) -> Array:
        x = trees.cast_like(position, like)
        return widened((1 - beta) * log_prob(x) + beta * sampler.log_density(x))

    return log_density


def run_algorithm(
    algorithm: Any, key: Array, position: PyTree, num_steps: int
) -> PyTree:
    """The position after so many steps of a BlackJAX algorithm."""
    try:
        state, has_memory = algorithm.init(position), False
    except (TypeError, ValueError):
        if "rng_key" not in inspect.signature(algorithm.init).parameters:
            raise
        # Its state holds a momentum or the like, which is drawn afresh here.
        key, init_key = jax.random.split(key)
        state, has_memory = algorithm.init(position, rng_key=init_key), True

    def step(state: Any, key: Array) -> tuple[Any, None]:
        state, info = algorithm.step(trees.clone_keys(key), state)
        if has_memory and not hasattr(info, "acceptance_rate"):
            raise TypeError(
                "kernel has no accept step, so it does not leave the density invariant "
                "and Ẑ would be biased. Use one that has, such as blackjax.hmc."
            )
        return state, None

    return jax.lax.scan(step, state, jax.random.split(key, num_steps))[0].position


def widened(tree: PyTree) -> PyTree:
    """BlackJAX works in the default float type, whatever it is given."""
    return jax.tree.map(
        lambda x: x.astype(float) if jnp.issubdtype(x.dtype, jnp.floating) else x, tree
    )
