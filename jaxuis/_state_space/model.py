"""`state_space`: a model's joint density, and a particle filter for it."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxuis._blocks import weights
from jaxuis._blocks.distributions import as_proposal
from jaxuis._blocks.records import Law, LogDensity, PyTree, WeightedProposal
from jaxuis._blocks.supports import has_known_support
from jaxuis._jax import checks, trees
from jaxuis._jax.closures import vary_like
from jaxuis._jax.lapack import safely
from jaxuis._state_space import laws
from jaxuis._state_space.checks import check_lookups
from jaxuis._state_space.diagnosis import diagnose
from jaxuis._state_space.filtering import draw_paths
from jaxuis._state_space.gating import gated
from jaxuis._state_space.observations import Series

LawGiven = Callable[[PyTree, Array], Any]

_UNKNOWN_SUPPORT = (
    "{} is not used, because the law of {} may give a density to states that it cannot "
    "draw. Write that law as a Proposal whose log_prob is -inf at those."
)


def state_space(
    initial: Any,
    transition: LawGiven,
    observation: LawGiven,
    observations: PyTree,
    *,
    guide: Callable[[PyTree, PyTree, Array], Any] | None = None,
    initial_guide: Any = None,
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
            state x at time t. It needs only a `log_prob`. It may also be a pytree of
            laws, for independent parts.
        observations: A pytree with time on the first axis. NaN, None and a mask all
            mean missing.
        guide: `guide(x, y, t)` is a law from which to draw the state at time t, in
            place of the transition, given the state x before it and the observation y.
            It is used wherever all of y was seen.
        initial_guide: A law from which to draw the state at time 0, in place of
            `initial`. A diffuse start needs one that lies near the first observation.

    Returns:
        The log density of a path, and a `WeightedProposal` that draws paths.

    Raises:
        IndexError: If a law looks up an array by t, beyond its end.

    References:
        Dau and Chopin (2023). On backward smoothing algorithms.

        Middleton, Deligiannidis, Doucet and Jacob (2019). Unbiased smoothing using
        particle independent Metropolis-Hastings.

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
    if initial_guide is not None:
        laws.check_law("initial_guide", initial_guide)
    series = Series(observation, observations)
    model = _Model(initial, transition, series, guide, initial_guide)
    return model.log_density, WeightedProposal(model)


class _Model:
    """The user's laws, as a density of paths and as the filter's `Dynamics`.

    Calling it draws paths, as the `draw` of a `WeightedProposal`.
    """

    def __init__(
        self,
        initial: Any,
        transition: LawGiven,
        series: Series,
        guide: Callable[[PyTree, PyTree, Array], Any] | None,
        initial_guide: Any,
    ) -> None:
        self._initial, self._transition = initial, transition
        self._series, self.length = series, series.length
        self._guide, self._initial_guide = guide, initial_guide
        state = jax.eval_shape(lambda: trees.take(self._one_first_state(), 0))
        self._check_supports(state)

        def move(x: PyTree, t: Array) -> Array:
            moved = self._moved(jax.random.key(0), trees.take(x, None), t)
            return self.log_transition(x, trees.take(moved, 0), t)

        def guided(x: PyTree, t: Array) -> Array:
            return self._log_guide(x, x, t)

        check_lookups(state, series, move, guided if self._guide else None)

    @safely
    def log_density(self, path: PyTree) -> Array:
        path = trees.as_jax(path)
        shapes = [leaf.shape for leaf in jax.tree.leaves(path)]
        if any(shape[:1] != (self.length,) for shape in shapes):
            raise ValueError(
                f"A path must have {self.length} times on the first axis of every "
                f"leaf, as the observations do, but the shapes are {shapes}."
            )
        pairs = trees.take(path, slice(-1)), trees.take(path, slice(1, None))
        times = jnp.arange(1, self.length, dtype=jnp.int32)

        def log_move(before: PyTree, state: PyTree, t: Array) -> Array:
            return gated(functools.partial(self.log_transition, t=t), before, state)

        return (
            gated(self._log_initial, trees.take(path, 0))
            + jax.vmap(log_move)(*pairs, times).sum()
            + self._series.total_log_prob(path)
        )

    @safely
    def __call__(
        self, key: Array, log_density: Any, count: int
    ) -> tuple[PyTree, Array]:
        paths, log_weights = draw_paths(key, self, count)
        if getattr(log_density, "function", log_density) == self.log_density:
            return paths, log_weights
        # The filter aims at its own model, so another density needs a further weight.
        densities = (jax.vmap(f)(paths) for f in (log_density, self.log_density))
        corrected = log_weights + weights.log_ratio(*densities)
        return paths, jnp.where(log_weights == -jnp.inf, -jnp.inf, corrected)

    def diagnose(self, key: Array) -> str | None:
        """Why the filter does badly, for the pilot to pass on."""
        return diagnose(key, self)

    def log_transition(self, before: PyTree, state: PyTree, t: Array) -> Array:
        return laws.log_prob("transition", self._transition(before, t), state)

    def start(self, key: Array, count: int) -> tuple[PyTree, Array]:
        guide, t = self._initial_guide, jnp.int32(0)
        if guide is None:
            states = _first_states("initial", self._initial, key, count)
            return vary_like((states, self._weigh(states, t)), key)

        def log_ratio(state: PyTree) -> Array:
            log_guide = laws.log_prob("initial_guide", guide, state)
            return weights.log_ratio(self._log_initial(state), log_guide)

        states = _first_states("initial_guide", guide, key, count)
        states = laws.conform(
            "initial_guide", states, trees.zeros_of(self._one_first_state)
        )
        log_weights = self._weigh(states, t, jax.vmap(log_ratio)(states))
        return vary_like((states, log_weights), key)

    def advance(self, key: Array, before: PyTree, t: Array) -> tuple[PyTree, Array]:
        if self._guide is None:
            return self._by_transition(key, before, t)
        is_seen = jnp.asarray(self._series.has_all)[t]
        ways = self._by_guide, self._by_transition
        return jax.lax.cond(is_seen, *ways, key, before, t)

    def _by_transition(
        self, key: Array, before: PyTree, t: Array
    ) -> tuple[PyTree, Array]:
        states = self._moved(key, before, t)
        return states, self._weigh(states, t)

    def _moved(self, key: Array, before: PyTree, t: Array) -> PyTree:
        return laws.draw_each(
            "transition", key, lambda x: self._transition(x, t), before
        )

    def _by_guide(self, key: Array, before: PyTree, t: Array) -> tuple[PyTree, Array]:
        def log_ratio(before: PyTree, state: PyTree) -> Array:
            log_guide = self._log_guide(before, state, t)
            return weights.log_ratio(self.log_transition(before, state, t), log_guide)

        states = laws.draw_each("guide", key, lambda x: self._guide_given(x, t), before)
        return states, self._weigh(states, t, jax.vmap(log_ratio)(before, states))

    def _one_first_state(self) -> PyTree:
        """A batch of one, for its type."""
        return _first_states("initial", self._initial, jax.random.key(0), 1)

    def _log_initial(self, state: PyTree) -> Array:
        return laws.log_prob("initial", self._initial, state)

    def _guide_given(self, before: PyTree, t: Array) -> Any:
        assert self._guide is not None
        return self._guide(before, self._series.at(t), t)

    def _log_guide(self, before: PyTree, state: PyTree, t: Array) -> Array:
        return laws.log_prob("guide", self._guide_given(before, t), state)

    def _weigh(self, states: PyTree, t: Array, ratios: Array | None = None) -> Array:
        """The log weights, given those of the model's moves over a guide's, if any."""
        fits = trees.as_floats(self._series.log_probs(states, t), jnp.float32)
        if ratios is None:
            return fits
        # At a state that the model cannot reach, the observation's law may be NaN.
        return jnp.where(ratios == -jnp.inf, ratios, ratios + fits).astype(fits.dtype)

    def _check_supports(self, state: PyTree) -> None:
        """A guide needs a density that tells which of its draws the model can reach."""

        def look(state: PyTree, t: Array) -> None:
            self.has_known_support = has_known_support(self._transition(state, t))

        jax.eval_shape(look, state, np.int32(0))
        if self._guide is not None and not self.has_known_support:
            warnings.warn(_UNKNOWN_SUPPORT.format("guide", "transition"), stacklevel=4)
            self._guide = None
        if self._initial_guide is not None and not has_known_support(self._initial):
            warnings.warn(
                _UNKNOWN_SUPPORT.format("initial_guide", "initial"), stacklevel=4
            )
            self._initial_guide = None


def _first_states(name: str, law: Law, key: Array, count: int) -> PyTree:
    states = as_proposal(law).sample(key, count)
    states = checks.check_particles(states, count, f"{name}.sample(key, {count})")
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), states)
