"""Modes that a trial of annealing runs did not reach.

Tempering favours wide modes, so runs can leave a narrow one empty though it holds most
of the mass. Their weights are then even, and show nothing.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxuis._blocks.records import PyTree
from jaxuis._blocks.sampler import Sampler
from jaxuis.proposals._adaptive import mixtures
from jaxuis.proposals._adaptive.modes import Found, Peak, find_modes
from jaxuis.proposals._adaptive.target import Target
from jaxuis.proposals._adaptive.verdict import NOTICEABLE
from jaxuis.proposals._annealing.smc import AdaptiveSMC, Trial
from jaxuis.proposals._distributions.elliptical import Elliptical, default_df
from jaxuis.proposals._search.problem import needs_fence

_SURELY_MET = 0.01  # a region with this share of the mass holds ten runs of a trial
_GUESSES = 256  # of the starts; they find a basin that holds 2% of them
_DRAWS = 1024  # for the mass near a mode, whose order of magnitude is enough


class Missed(NamedTuple):
    """The heaviest mode that no run reached, and the share of the mass in all such.

    Attributes:
        cover: The Laplace fits at every mode, reached or not.
    """

    position: np.ndarray
    share: float
    cover: Elliptical


def missed_modes(
    smc: AdaptiveSMC, sampler: Sampler, starts: np.ndarray, trial: Trial
) -> Missed | None:
    """Search as `fit` does, also from `starts`, and see which modes hold no run."""
    if needs_fence(sampler.log_density):
        return None  # the search's wild points could hang a solver
    if not len(trial.points):
        return None  # no run has weight, which has its own warning
    search, limit = _search(smc, sampler, starts, trial), NOTICEABLE
    empty = [p for p in search.peaks if not np.any(_is_near(p, trial.points))]
    log_masses = [p.log_mass for p in empty]
    if empty and len(search.peaks) == 1:
        # The runs may be at this very mode, where it curves away from its Laplace fit.
        log_masses, limit = [_log_mass_near(search.target, empty[0])], _SURELY_MET
    smc.cost += search.target.cost
    log_missed = special.logsumexp(log_masses)
    share = special.expit(log_missed - trial.log_z)
    if share > limit:
        return Missed(empty[0].position, share, search.mixture(0.5))
    return None


def _search(
    smc: AdaptiveSMC, sampler: Sampler, starts: np.ndarray, trial: Trial
) -> Found:
    """The modes that lie in the proposal's support."""

    def log_density(particle: PyTree) -> Array:
        assert sampler.log_prob is not None
        is_inside = sampler.log_prob(particle) > -jnp.inf
        return jnp.where(is_inside, sampler.log_density(particle), -jnp.inf)

    target = Target(log_density, sampler.example(), smc.rng, _DRAWS)
    heaviest = trial.points[np.argmax(trial.log_weights)]
    return find_modes(target, [heaviest], guesses=starts[:_GUESSES])


def _is_near(peak: Peak, points: np.ndarray) -> np.ndarray:
    """Whether each point is in an ellipsoid that holds 95% or so of the Laplace fit."""
    size = len(peak.position)
    return peak.squares(points) < size + 2 * math.sqrt(2 * size)


def _log_mass_near(target: Target, peak: Peak) -> float:
    """The mass in that ellipsoid, by importance sampling."""
    df = default_df(len(peak.position))
    draws = target.draw(mixtures.single(peak.position, peak.factor, df))
    log_weights = draws.log_weights()[_is_near(peak, draws.points)]
    return special.logsumexp(log_weights) - math.log(_DRAWS)
