"""`state_space`: a model's joint density, and a particle filter for it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxuis._blocks import weights
from jaxuis._blocks.distributions import as_proposal
from jaxuis._blocks.records import LogDensity, PyTree, WeightedProposal
from jaxuis._jax import checks, trees
from jaxuis._jax.closures import vary_like
from jaxuis._state_space import laws
from jaxuis._state_space.filtering import draw_paths
from jaxuis._state_space.observations import Series

LawGiven = Callable[[PyTree, Array], Any]


def state_space(
    initial: Any,
    transition: LawGiven,
    observation: LawGiven,
    observations: PyTree,
    *,
    guide: Callable[[PyTree, PyTree, Array], Any] | None = None,
) -> tuple[LogDensity, WeightedProposal]:
    """The joint density of a hidden Markov path and its data, and a filter to draw it.

    Pass the pair to any estimator. A particle is a whole path: a state's pytree, with
    time on a new first axis. Z is the likelihood, and expectations are smoothing ones.
    A law is anything that jaxuis takes as a proposal with a density.

    Args:
        initial: The law of the state at time 0, which is observed too.
        transition: `transition(x, t)` is the law of the state at time t, given that
            it was x at time t - 1. t is traced, so index JAX arrays with it.
        observation: `observation(x, t)` is the law of `observations[t]`, given the
            state x at time t. It may also be a pytree of laws, for independent parts.
        observations: A pytree with time on the first axis. NaN means missing.
        guide: `guide(x, y, t)` is a law from which to draw the state at time t, in
            place of the transition, given the state x before it and the observation y.
            It is used wherever all of y was seen.

    Examples:
        >>> normal = uis.proposals.normal
        >>> def log_likelihood(key):  # a random walk, seen through noise
        ...     model = uis.state_space(
        ...         normal(0.0), lambda x, t: normal(x), lambda x, t: normal(x),
        ...         jnp.array([0.5, jnp.nan, 2.0]),
        ...     )
        ...     return uis.log_normalizer(key, *model, num_particles=16).value
        >>> values = uis.replicate(log_likelihood, jax.random.key(0), 2000)
        >>> round(float(values.mean()), 1)
        -3.3
    """
    for name, function in [("transition", transition), ("observation", observation)]:
        if not callable(function):
            raise TypeError(
                f"{name} must be a function of (x, t) that returns a distribution, but "
                f"it is {type(function).__name__}."
            )
    laws.check_law("initial", initial)
    model = _Model(initial, transition, Series(observation, observations), guide)
    return model.log_density, WeightedProposal(model.draw)


class _Model:
    """The user's laws, as a density of paths and as the filter's `Dynamics`."""

    def __init__(
        self,
        initial: Any,
        transition: LawGiven,
        series: Series,
        guide: Callable[[PyTree, PyTree, Array], Any] | None,
    ) -> None:
        self._initial, self._transition = initial, transition
        self._series, self._guide, self.length = series, guide, series.length

    def log_density(self, path: PyTree) -> Array:
        path = jax.tree.map(jnp.asarray, path)
        shapes = [leaf.shape for leaf in jax.tree.leaves(path)]
        if any(shape[:1] != (self.length,) for shape in shapes):
            raise ValueError(
                f"A path must have {self.length} times on the first axis of every "
                f"leaf, as the observations do, but the shapes are {shapes}."
            )
        pairs = trees.take(path, slice(-1)), trees.take(path, slice(1, None))
        times = jnp.arange(1, self.length, dtype=jnp.int32)
        return (
            laws.log_prob("initial", self._initial, trees.take(path, 0))
            + jax.vmap(self.log_transition)(*pairs, times).sum()
            + self._series.total_log_prob(path)
        )

    def draw(self, key: Array, log_density: Any, count: int) -> tuple[PyTree, Array]:
        paths, log_weights = draw_paths(key, self, count)
        if getattr(log_density, "function", log_density) == self.log_density:
            return paths, log_weights
        # The filter aims at its own model, so another density needs a further weight.
        densities = (jax.vmap(f)(paths) for f in (log_density, self.log_density))
        corrected = log_weights + weights.log_ratio(*densities)
        return paths, jnp.where(log_weights == -jnp.inf, -jnp.inf, corrected)

    def log_transition(self, before: PyTree, state: PyTree, t: Array) -> Array:
        return laws.log_prob("transition", self._transition(before, t), state)

    def start(self, key: Array, count: int) -> tuple[PyTree, Array]:
        states = as_proposal(self._initial).sample(key, count)
        states = checks.check_particles(states, count, f"initial.sample(key, {count})")
        states = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), states)
        return vary_like((states, self._weigh(states, jnp.int32(0))), key)

    def advance(self, key: Array, before: PyTree, t: Array) -> tuple[PyTree, Array]:
        if self._guide is None:
            return self._by_transition(key, before, t)
        is_seen = jnp.asarray(self._series.has_all)[t]
        ways = self._by_guide, self._by_transition
        return jax.lax.cond(is_seen, *ways, key, before, t)

    def _by_transition(
        self, key: Array, before: PyTree, t: Array
    ) -> tuple[PyTree, Array]:
        states = laws.draw_each(
            "transition", key, lambda x: self._transition(x, t), before
        )
        return states, self._weigh(states, t)

    def _by_guide(self, key: Array, before: PyTree, t: Array) -> tuple[PyTree, Array]:
        guide = self._guide
        assert guide is not None

        def law_given(before: PyTree) -> Any:
            return guide(before, self._series.at(t), t)

        def log_ratio(before: PyTree, state: PyTree) -> Array:
            log_guide = laws.log_prob("guide", law_given(before), state)
            return weights.log_ratio(self.log_transition(before, state, t), log_guide)

        states = laws.draw_each("guide", key, law_given, before)
        ratios, fits = jax.vmap(log_ratio)(before, states), self._weigh(states, t)
        # At a state that the model cannot reach, the observation's law may be NaN.
        return states, jnp.where(ratios == -jnp.inf, ratios, ratios + fits).astype(
            fits.dtype
        )

    def _weigh(self, states: PyTree, t: Array) -> Array:
        fits = jax.vmap(functools.partial(self._series.log_prob, t=t))(states)
        return trees.as_floats(fits, jnp.float32)
