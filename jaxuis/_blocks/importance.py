"""Plain importance sampling: the simplest way to draw properly weighted particles."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax import Array

from jaxuis._blocks import weights
from jaxuis._blocks.records import LogDensity, PyTree, WeightedProposal
from jaxuis._jax import checks, trees
from jaxuis._jax.batching import map_flat
from jaxuis._jax.closures import Closure, hoist
from jaxuis._jax.guards import jvp_of_moving
from jaxuis._jax.memory import call_in_memory, map_in_memory


class ScalarFunction:
    """A user's log density, checked, and traced once for each type of particle."""

    def __init__(self, name: str, function: LogDensity) -> None:
        self.name, self.function = name, function
        self._traces: dict[Hashable, Closure] = {}

    def __call__(self, particle: PyTree) -> Array:
        return self.traced(particle)(particle)

    def traced(self, particle: PyTree) -> Closure:
        """The function for particles like this one, with what it captured in view."""
        leaves, structure = jax.tree.flatten(particle)
        kind = structure, tuple(map(jax.typeof, leaves))
        if kind not in self._traces:
            self._traces[kind] = hoist(
                lambda x: checks.check_scalar(self.name, self.function(x)), particle
            )
        return self._traces[kind]


def as_weighted(
    sample: Callable[[Array, int], PyTree], log_prob: ScalarFunction
) -> WeightedProposal:
    """Independent particles, each weighted by the target over the proposal."""

    def draw(key: Array, log_density: Any, count: int) -> tuple[PyTree, Array]:
        particles = checks.check_particles(sample(key, count), count)
        one = trees.take(particles, 0)
        return particles, weigh(
            log_density.traced(one), log_prob.traced(one), particles
        )

    return WeightedProposal(draw)


@jax.custom_jvp
def weigh(log_density: Closure, log_prob: Closure, particles: PyTree) -> Array:
    """log ω at each particle."""
    return weights.log_ratio(
        map_flat(log_density, particles), map_flat(log_prob, particles)
    )


@functools.partial(weigh.defjvp, symbolic_zeros=True)
def _weigh_jvp(
    primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    """The plain derivative, kept clear of zero-weight particles and of `map_flat`.

    The first would bring in NaN, and the second has no transpose.
    """
    log_weights = weigh(*primals)

    def plain(log_density: Closure, log_prob: Closure, particles: PyTree) -> Array:
        live = weights.replace_weightless(particles, log_weights)
        return map_in_memory(log_density, live) - map_in_memory(log_prob, live)

    return log_weights, call_in_memory(
        lambda: jvp_of_moving(plain, primals, tangents)[1]
    )
