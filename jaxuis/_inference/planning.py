"""From the pilot to a run: which particles, how many in a block, and how often."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxuis._blocks.records import AnyProposal
from jaxuis._blocks.sampler import block_cost
from jaxuis._blocks.weights import largest_weight
from jaxuis._engine.plan import (
    TYPICAL_BLOCKS,
    cautious,
    enough,
    enough_for_skew,
    shortfall,
)
from jaxuis._inference.pilot import Pilot
from jaxuis._summaries.summary import Summary
from jaxuis.proposals._distributions.quasi import is_convertible, quasi_random

MIN_REPLICATES = 1024  # with fewer, a rare long meeting upsets the standard error
# With this many effective particles in a block, the coupling costs little.
EFFECTIVE_PARTICLES = 32
_MAX_PARTICLES = 512  # more independent particles gain nothing over more replicates
_MAX_QUASI_PARTICLES = 4096  # the most that are drawn in one piece
# No trial is needed if the shortest run could bear this many times the pilot's
# variance.
_SAFE_MARGIN = 8
# How many times less variance quasi-random points give: enough to be used, typically,
# and at the very best.
_LEAST_GAIN, _TYPICAL_GAIN, _BEST_GAIN = 1.25, 32, 1000


class Request(NamedTuple):
    """What the user asked for.

    Attributes:
        goal: The squared standard error to reach, for each coordinate.
        variance: N times that of SNIS with N particles.
        is_brief: Whether to run only briefly, since no interval could be trusted.
        may_convert: Whether to try the proposal with quasi-random points.
    """

    goal: np.ndarray
    variance: np.ndarray
    num_replicates: int | None
    num_particles: int | None
    max_cost: float
    is_brief: bool
    may_convert: bool


class Plan(NamedTuple):
    """A run, and what one of its replicates is expected to cost."""

    proposal: AnyProposal
    num_particles: int
    num_replicates: int
    mean_cost: float
    is_quasi_random: bool

    @property
    def cost(self) -> float:
        return self.num_replicates * self.mean_cost


def choose_plan(
    request: Request,
    pilot: Pilot,
    proposal: AnyProposal,
    try_out: Callable[[Plan], Summary],
) -> Plan:
    """The run that meets the request. `try_out` runs a plan on draws of its own."""
    share = pilot.weights.ess_fraction
    count = request.num_particles or pilot.num_particles or _block_size(pilot, request)
    variance = request.variance / (2 * count)
    size = request.num_replicates or _enough(variance, request)
    mean_cost = TYPICAL_BLOCKS * block_cost(proposal, count)
    plan = Plan(proposal, count, size, mean_cost, pilot.is_quasi_random)
    if request.is_brief:
        return plan._replace(num_replicates=MIN_REPLICATES)

    if pilot.is_quasi_random and request.num_replicates is None:
        return _try_quasi(request, pilot, plan, proposal, try_out)[0]
    if is_convertible(proposal) and _is_worth_converting(request, pilot, plan):
        quasi, gain = _try_quasi(request, pilot, plan, quasi_random(proposal), try_out)
        if gain >= _LEAST_GAIN and _can_replace(quasi, plan, request):
            return quasi

    # Many independent particles are nearly as efficient as SNIS. For a few, or for
    # particles that interact, only a trial run can tell.
    is_small = count * share < EFFECTIVE_PARTICLES / 2
    is_ample = _SAFE_MARGIN * shortfall(variance, request.goal) < MIN_REPLICATES
    is_unsure = is_small if pilot.num_particles is None else not is_ample
    if request.num_replicates is None and is_unsure:
        trial = try_out(plan._replace(num_replicates=MIN_REPLICATES))
        size = _enough(np.maximum(variance, _cautious_variance(trial)), request)
        return plan._replace(num_replicates=size, mean_cost=trial.mean_cost)
    return plan


def _block_size(pilot: Pilot, request: Request) -> int:
    """A power of two, so that similar problems share a compiled program."""
    largest = 64 if request.is_brief else _MAX_PARTICLES
    size = min(EFFECTIVE_PARTICLES / pilot.weights.ess_fraction, largest)
    if not request.is_brief:
        # A particle that outweighs the rest of its block makes for a long meeting time,
        # and a few such replicates would make up the variance.
        replicates = request.num_replicates or MIN_REPLICATES
        affordable = request.max_cost / (4 * TYPICAL_BLOCKS * replicates)
        heaviest = largest_weight(pilot.log_weights)
        size = max(size, min(heaviest, affordable, _MAX_QUASI_PARTICLES))
    return 2 ** round(math.log2(size))


def _is_worth_converting(request: Request, pilot: Pilot, plan: Plan) -> bool:
    """Where the pilot has doubts, more skew would only make the interval worse."""
    return (
        request.may_convert
        and not (pilot.warnings or pilot.is_quasi_random)
        and plan.num_replicates >= MIN_REPLICATES
        and 2 * MIN_REPLICATES * plan.mean_cost <= request.max_cost
        and plan.cost <= _BEST_GAIN * request.max_cost
    )


def _can_replace(quasi: Plan, plain: Plan, request: Request) -> bool:
    """Whether the replicates that the skew calls for are allowed, and are worth it."""
    if request.num_replicates is not None:
        return quasi.num_replicates == request.num_replicates
    short_run = min(4 * MIN_REPLICATES * plain.mean_cost, request.max_cost)
    return quasi.cost <= max(plain.cost, short_run)


def _try_quasi(
    request: Request,
    pilot: Pilot,
    plain: Plan,
    proposal: AnyProposal,
    try_out: Callable[[Plan], Summary],
) -> tuple[Plan, float]:
    """A plan with quasi-random blocks, and its gain over independent particles."""
    count = plain.num_particles
    if not (request.num_particles or request.num_replicates or pilot.num_particles):
        # Larger blocks gain more. Take those with which a typical gain would leave only
        # the fewest replicates to run.
        budget = min(plain.cost / _TYPICAL_GAIN, request.max_cost / 4)
        wanted = min(budget / (MIN_REPLICATES * TYPICAL_BLOCKS), _MAX_QUASI_PARTICLES)
        count = 2 ** int(math.log2(max(wanted, count)))
    plan = Plan(proposal, count, MIN_REPLICATES, math.nan, is_quasi_random=True)
    trial = try_out(plan)

    # An event that the trial never saw is no rarer for that.
    independent = request.variance / trial.mean_cost
    variance = np.where(
        trial._moments.spread > 0, _cautious_variance(trial), independent
    )
    for_skew = int(enough_for_skew(trial._moments.skewness))
    size = max(request.num_replicates or _enough(variance, request), for_skew)
    gain = shortfall(independent, request.goal) / (
        shortfall(variance, request.goal) or math.inf
    )
    return plan._replace(num_replicates=size, mean_cost=trial.mean_cost), float(gain)


def _cautious_variance(trial: Summary) -> np.ndarray:
    moments = trial._moments
    return cautious(moments.spread**2, moments.kurtosis, moments.size)


def _enough(variance: np.ndarray, request: Request) -> int:
    return max(MIN_REPLICATES, int(enough(variance, request.goal)))
