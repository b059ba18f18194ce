"""What the pilot does about a proposal that misses a mode, or leaves rare huge weights.

Each remedy only adds components. The result is frozen, and gets a pilot of its own.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxuis._blocks.caveats import caveats_of
from jaxuis._blocks.records import Proposal
from jaxuis._inference.pilot import Pilot
from jaxuis._jax import trees
from jaxuis._jax.layout import as_vector
from jaxuis._jax.memory import HostMap
from jaxuis.diagnostics._model import CheckedDensity
from jaxuis.proposals import FitInfo, mixture
from jaxuis.proposals._adaptive import incremental, mixtures, modes
from jaxuis.proposals._adaptive.target import Target
from jaxuis.proposals._distributions.elliptical import Elliptical, law_behind
from jaxuis.proposals._distributions.quasi import is_convertible, is_ready_density
from jaxuis.proposals._search.problem import needs_fence
from jaxuis.proposals._search.search import is_missed

_SHARE_AT_MODES = 0.5  # neither the draws nor Laplace's fits know the true shares
_STILL_FINDING = (
    "The search for modes that the draws missed was still finding new ones when it "
    "ended, so the estimates may be biased. Remove the target's symmetries, by an "
    "ordering constraint for example."
)


class Remedy(NamedTuple):
    """A better proposal, if there is one; what is wrong regardless; and the cost."""

    proposal: Proposal | None = None
    warnings: tuple[str, ...] = ()
    cost: float = 0


def for_missed_modes(
    rng: np.random.Generator, pilot: Pilot, may_change: bool
) -> Remedy:
    """Search as `fit` does, unless it has, or the weights already give a warning."""
    (log_density, proposal, _), sampler = pilot.problem, pilot.sampler
    if not (isinstance(proposal, Proposal) and is_ready_density(proposal.log_prob)):
        return Remedy()
    assert sampler.log_prob is not None
    log_prob = HostMap(sampler.log_prob, sampler.example())
    if caveats_of(proposal).is_from_draws:
        given = pilot.particles, pilot.log_weights, log_prob
        if isinstance(log_density, CheckedDensity) and (
            found := log_density.warnings_about_draws(*given)
        ):
            return Remedy(warnings=tuple(found))
    elif pilot.weights.warnings or isinstance(proposal.info, FitInfo):
        return Remedy()
    if not pilot.may_probe:
        return Remedy()

    best = trees.take(pilot.particles, np.argmax(pilot.log_weights, keepdims=True))
    target = _flat_target(rng, pilot)
    search = modes.find_modes(target, [as_vector(best)])
    search = dataclasses.replace(search, peaks=search.peaks + search.rough)
    notes = [_STILL_FINDING] if search.is_unfinished else []
    if search.is_unbounded:
        return Remedy(None, (modes.UNBOUNDED,), target.cost)
    if not search.peaks:
        return Remedy(cost=target.cost)

    peaks = search.peaks
    places = target.layout.unflatten(np.array([peak.position for peak in peaks]))
    places = trees.cast_like(places, sampler.example())
    log_weights = [peak.log_density for peak in peaks] - log_prob(places) - pilot.log_z
    log_masses = np.array([peak.log_mass for peak in peaks]) - pilot.log_z
    are_missed = is_missed(log_weights, log_masses)
    if not are_missed.any():
        return Remedy(None, tuple(notes), target.cost)
    if not may_change:
        place = trees.take(places, are_missed.argmax())
        with np.printoptions(precision=3, threshold=8):
            notes.append(
                f"The draws missed the mode at {place}, so the estimates are biased. "
                "Use proposals.fit, or leave quasi_random on, which lets the pilot add "
                "to the proposal."
            )
        return Remedy(None, tuple(notes), target.cost)
    at_modes = target.on_device(search.mixture(0.5)).proposal()
    wider = mixture([proposal, at_modes], [1 - _SHARE_AT_MODES, _SHARE_AT_MODES])
    return Remedy(wider, tuple(notes), target.cost)


def for_rare_weights(rng: np.random.Generator, pilot: Pilot, max_cost: float) -> Remedy:
    """Add components at the largest weights of a ready proposal that is else sound."""
    proposal, caveats = pilot.problem.proposal, caveats_of(pilot.problem.proposal)
    if not is_convertible(proposal):
        return Remedy()
    law = law_behind(proposal.log_prob)
    if (
        not isinstance(law, Elliptical)
        or pilot.weights.warnings  # the user is told, and needs another method
        or pilot.about_log_prob
        or law.df == math.inf
        or caveats.is_restricted
        or needs_fence(pilot.sampler.log_density)
        or max_cost < 10 * incremental.COST
        or not incremental.may_have_huge_weights(pilot.log_weights, law.size)
    ):
        return Remedy()
    target = _flat_target(rng, pilot)
    wider = incremental.cover_large_weights(target, mixtures.to_host(law))
    if wider is None:
        return Remedy(cost=target.cost)
    better = target.on_device(wider).proposal(caveats=caveats)
    return Remedy(better, cost=target.cost)


def _flat_target(rng: np.random.Generator, pilot: Pilot) -> Target:
    sampler = pilot.sampler
    return Target(sampler.log_density, sampler.example(), rng, len(pilot.log_weights))
