"""The proposal for the shared parameters: Student-t laws, seen through a `Warp`."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxuis._blocks import weights
from jaxuis._engine.adapt import arrange
from jaxuis._engine.mixtures import SET_SIZE, draw_sets
from jaxuis._hierarchy.program import BATCH
from jaxuis._hierarchy.warp import Warp, fit_warp
from jaxuis._jax import trees
from jaxuis.proposals._adaptive.refine import heavy_df, match, width_for
from jaxuis.proposals._distributions.component import (
    Component,
    standard_log_prob,
    unit_components,
)
from jaxuis.proposals._search.search import Peaks

# A single law is kept only for a posterior that it fits well, so its tails are lighter.
_LEAST_DF_OF_ONE = 8
_MIXTURE_SIZE = 4


class Proposal(NamedTuple):
    """The `components` are laws of the parameters' images under the `warp`."""

    warp: Warp
    components: Component

    @classmethod
    def around(cls, warp: Warp) -> "Proposal":
        """One law. The engine's whole extra width would waste half of the draws."""
        origin = np.zeros(len(warp.loc), jnp.result_type(float))
        scale = width_for(len(origin)) ** 0.5
        law = unit_components(origin, (1,), scale)
        return cls(warp, law._replace(width=law.width / scale))

    @property
    def num_components(self) -> int:
        return len(self.components.loc)

    @property
    def block_size(self) -> int:
        return SET_SIZE * self.num_components

    @property
    def df(self) -> int:
        least = _LEAST_DF_OF_ONE * (self.num_components == 1)
        return max(heavy_df(len(self.warp.loc)), least)

    def sample(self, key: Array) -> np.ndarray:
        """A batch, with a set from each component in turn."""
        draws = _draw(key, self.components, self.df)
        return self.warp.from_normal(np.asarray(draws, float))

    def log_prob(self, params: np.ndarray) -> np.ndarray:
        (images, log_jacobian), laws = self.warp.to_normal(params), self.components
        whitened = laws.inverse_factor @ (images - laws.loc[..., None])
        logs = standard_log_prob(np.sum(whitened**2, 1), len(params), self.df, np)
        logs -= laws.log_det[:, None]
        return special.logsumexp(logs, 0, 1 / len(logs)) + log_jacobian

    def bulk(self) -> Component:
        """Roughly the first component, as a law of the parameters themselves."""
        law = trees.take(self.components, 0)
        loc = self.warp.from_normal(law.loc[:, None])[:, 0]
        factor = self.warp.factor @ law.factor
        parts = factor, np.linalg.inv(factor), np.log(np.diag(factor)).sum()
        return Component._make([loc, *parts, law.width])

    def matched(
        self, params: np.ndarray, log_weights: np.ndarray
    ) -> tuple["Proposal", float]:
        """Each component moves to its own draws' mass. Also the largest move."""
        given = self.warp.to_normal(params)[0], log_weights - log_weights.max()
        dtype = self.components.loc.dtype
        found = _match(self.components, *(x.astype(dtype) for x in given))
        components, move = jax.device_get(found)
        return Proposal(self.warp, components), move

    def warped(
        self, params: np.ndarray, logs: np.ndarray, log_q: np.ndarray
    ) -> tuple["Proposal", float]:
        """One law, through a new warp. Also the variance of the fit's residuals."""
        law = self.bulk()
        first = Warp.affine(law.loc, law.factor * law.width)
        warp, variance = fit_warp(first, params, logs, log_q)
        return Proposal.around(warp), variance

    def split(self) -> "Proposal":
        """From one law to a mixture."""
        return Proposal(self.warp, jax.device_get(_split(self.components)))


@functools.partial(jax.jit, static_argnums=2)
def _draw(key: Array, components: Component, df: int) -> Array:
    count, size = components.loc.shape
    numbers = jnp.arange(BATCH // SET_SIZE).reshape(-1, count)
    each = jax.vmap(functools.partial(draw_sets, df=df), (0, None, 1), 1)
    sets = each(components, key, numbers).reshape(size, count, -1, SET_SIZE)
    return sets.swapaxes(1, 2).reshape(size, BATCH)


@jax.jit
def _match(
    components: Component, images: Array, log_weights: Array
) -> tuple[Component, Array]:
    count = len(components.loc)

    def one(k: Array) -> tuple[Component, Array]:
        old = trees.take(components, k)
        is_own = jnp.arange(BATCH) // SET_SIZE % count == k
        logs = jnp.where(is_own, log_weights, -jnp.inf)
        loc, factor = match(old.loc, old.factor, old.whiten(images), logs, old.width)
        growth = jnp.log(jnp.diagonal(factor) / jnp.diagonal(old.factor))
        move = jnp.abs(jnp.append(old.whiten(loc[:, None]), growth)).max()
        # With few effective draws `match` hardly moves, though it is far from settled.
        is_blind = jnp.sum(weights.normalize(logs) ** 2) * len(loc) > 0.1
        return Component.of(loc, factor, old.width), jnp.where(is_blind, jnp.inf, move)

    moved, moves = jax.lax.map(one, jnp.arange(count))
    return moved, moves.max()


@jax.jit
def _split(components: Component) -> Component:
    peaks = Peaks(components, -components.log_det, jnp.zeros(1, bool))
    return arrange(peaks, _MIXTURE_SIZE, _MIXTURE_SIZE)[0]
