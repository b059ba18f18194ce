"""The proposal for the shared parameters: Student-t laws, seen through a `Warp`."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxuis._blocks import weights
from jaxuis._engine.mixtures import SET_SIZE, draw_sets
from jaxuis._hierarchy.program import BATCH
from jaxuis._hierarchy.warp import Warp, fit_warp
from jaxuis._jax import trees
from jaxuis.proposals._adaptive.refine import heavy_df, width_for
from jaxuis.proposals._distributions.component import (
    Component,
    standard_log_prob,
)

# A single law is kept only for a posterior that it fits well, so its tails are lighter.
_LEAST_DF_OF_ONE = 8
_DRAWS_FOR_EACH = 10  # effective draws for each parameter, to see where the mass is
# Those of a mixture's components, over that of the single law. The two ends stay so.
_FIRST_WIDTHS = 1, 1.2, 2, 2.5
_EM_TURNS = 10
# A mixture lowers the fourth moment of a mean's terms, in which the proposal has this
# power. Their variance would neglect the rare large terms that spoil an interval.
_POWER = 3


class Proposal(NamedTuple):
    """The `components` are laws of the parameters' images under the `warp`."""

    warp: Warp
    components: Component

    @classmethod
    def around(cls, warp: Warp) -> "Proposal":
        """One law. The engine's whole extra width would waste half of the draws."""
        size = len(warp.loc)
        factor = width_for(size) ** 0.5 * np.eye(size)
        return cls(warp, _laws(np.zeros((1, size)), factor[None]))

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
        images, log_jacobian = self.warp.to_normal(params)
        logs = self._log_probs(images)
        return np.logaddexp.reduce(logs) - np.log(len(logs)) + log_jacobian

    def bulk(self) -> Any:
        """Roughly the first component, as a law of the parameters themselves."""
        law: Any = trees.take(self.components, 0)
        loc = self.warp.from_normal(law.loc[:, None])
        return trees.take(_laws(loc.T, (self.warp.factor @ law.factor)[None]), 0)

    def first_alone(self) -> "Proposal":
        return Proposal(self.warp, trees.take(self.components, slice(1)))

    def matched(
        self, params: np.ndarray, log_weights: np.ndarray
    ) -> tuple["Proposal", float]:
        """One law, moved to the draws' mass. Also that move, in its own scales."""
        old, images = trees.take(self.components, 0), self.warp.to_normal(params)[0]
        loc, factor, count = _matched(old.loc, old.factor, images, log_weights)
        growth = np.log(np.diag(factor) / np.diag(old.factor))
        move = np.abs(np.append(old.inverse_factor @ (loc - old.loc), growth)).max()
        # With few effective draws it hardly moves, though it is far from settled.
        is_blind = count < _DRAWS_FOR_EACH * len(loc)
        moved = Proposal(self.warp, _laws(loc[None], factor[None]))
        return moved, np.inf if is_blind else move

    def warped(
        self, params: np.ndarray, logs: np.ndarray, log_q: np.ndarray
    ) -> tuple["Proposal", float]:
        """One law, through a new warp. Also the variance of the fit's residuals."""
        warp, variance = fit_warp(self._affine(), params, logs, log_q)
        return Proposal.around(warp), variance

    def mixed(
        self, params: np.ndarray, logs: np.ndarray, log_masses: np.ndarray
    ) -> "Proposal":
        """A mixture that covers the corners, with the warp or without.

        The points have these log densities, and stand for these masses.
        """
        shares = weights.shares_and_log_mean(log_masses)[0]
        sizes = 1 + np.mean(standardised(params, shares) ** 2, axis=0)
        plain = Proposal.around(self._affine()).matched(params, log_masses)[0]
        terms = log_masses + _POWER * (logs + np.log(sizes) / 2)
        turns = (x for first in (self, plain) for x in first._em(params, terms))
        return min(turns, key=lambda x: x[1])[0]

    def _affine(self) -> Warp:
        """The map that only whitens the mass under the first component."""
        law = self.bulk()
        return Warp.affine(law.loc, law.factor / width_for(len(law.loc)) ** 0.5)

    def _em(
        self, params: np.ndarray, terms: np.ndarray
    ) -> Iterator[tuple["Proposal", float]]:
        """Turns that lower Σ exp(terms) / q³, each with the log of that sum."""
        images, log_jacobian = self.warp.to_normal(params)
        logs = np.nan_to_num(terms - _POWER * log_jacobian, nan=-np.inf)
        base = trees.take(self.components, 0)
        locs = np.tile(base.loc, (len(_FIRST_WIDTHS), 1)).astype(float)
        factors = np.multiply.outer(_FIRST_WIDTHS, base.factor)
        for _ in range(_EM_TURNS):
            mixture = Proposal(self.warp, _laws(locs, factors))
            each = mixture._log_probs(images)
            log_q = np.logaddexp.reduce(each)
            yield mixture, special.logsumexp(logs - _POWER * log_q)
            for k in range(1, len(locs) - 1):
                terms = logs + each[k] - (_POWER + 1) * log_q
                loc, factor, _ = _matched(locs[k], factors[k], images, terms)
                # Whole steps would overshoot, as a covered corner stops counting.
                locs[k], factors[k] = (locs[k] + loc) / 2, (factors[k] + factor) / 2

    def _log_probs(self, images: np.ndarray) -> np.ndarray:
        laws = self.components
        whitened = laws.inverse_factor @ (images - laws.loc[..., None])
        logs = standard_log_prob(np.sum(whitened**2, 1), len(images), self.df, np)
        return logs - laws.log_det[:, None]


def standardised(params: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Each parameter's distance from its mean, in standard deviations."""
    gaps = params - (params @ shares)[:, None]
    return gaps / np.sqrt(gaps**2 @ shares)[:, None]


@functools.partial(jax.jit, static_argnums=2)
def _draw(key: Array, components: Component, df: int) -> Array:
    count, size = components.loc.shape
    numbers = jnp.arange(BATCH // SET_SIZE).reshape(-1, count)
    each = jax.vmap(functools.partial(draw_sets, df=df), (0, None, 1), 1)
    sets = each(components, key, numbers).reshape(size, count, -1, SET_SIZE)
    return sets.swapaxes(1, 2).reshape(size, BATCH)


def _laws(locs: np.ndarray, factors: np.ndarray) -> Component:
    log_dets = np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
    parts = locs, factors, np.linalg.inv(factors), log_dets, np.ones(len(locs))
    return Component._make(x.astype(jnp.result_type(float)) for x in parts)


def _matched(
    loc: Any, factor: Any, points: np.ndarray, log_weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Their mean and scale, shrunk to these if few have weight; and how many do."""
    shares, size = weights.shares_and_log_mean(log_weights)[0], len(loc)
    points, shares = points[:, shares > 0], shares[shares > 0]
    count = 1 / np.sum(shares**2) if shares.size else 0
    step = count / (count + size + 2)
    # These are the moments of a mixture of the old law and the points.
    gaps = np.linalg.solve(factor, points - loc[:, None])
    move = step * gaps @ shares
    spread = width_for(size) * step * (gaps * shares) @ gaps.T - np.outer(move, move)
    scale = spread + (1 - step) * np.eye(size)
    return loc + factor @ move, factor @ np.linalg.cholesky(scale), count
