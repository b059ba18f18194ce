"""Adapt the proposal for the shared parameters, and choose each group's effort.

A round weighs half a batch twice. The weights move the proposal, and the differences
show each group's variance.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxuis._blocks import weights
from jaxuis._hierarchy import effort as efforts
from jaxuis._hierarchy.far import Far, look_far
from jaxuis._hierarchy.program import BATCH, PART_SIZE, Effort
from jaxuis._hierarchy.proposal import Proposal, standardised
from jaxuis._hierarchy.target import Target, Weighed
from jaxuis.diagnostics import WeightReport, check_weights

_USABLE = 2  # with less variance than this in log Ẑ, weights can move a proposal
_MAX_ROUNDS = 12  # this only bounds the time
_MOST_MIXTURES = 3  # each is fitted to the draws of all before it
_SETTLED = 0.25  # a move of the proposal, in its own scales
_CLOSE_FIT = 0.1  # a variance of the log weights that another round would hardly lower
# A mixture is tried if the share of effective draws is below the first of these. Or if
# a weight times a distance in standard deviations, or the variance that the rays add to
# a weight's, is above the others.
_POOR, _LARGE_TERM, _RARE = 0.2, 30, 0.2
# A few groups give a posterior with odd corners, and they make a batch cheap. So a
# pilot takes batches until their cost, in rows times points, reaches this.
_PILOT_COST, _LONGEST_PILOT = 50_000, 16


class Tuned(NamedTuple):
    """What is frozen before the pilot. `variances` are those of each group's log Ẑ."""

    proposal: Proposal
    effort: Effort
    variances: np.ndarray

    def num_points(self, target: Target) -> np.ndarray:
        return PART_SIZE * self.effort.num_parts * target.laws.num_components


class Batch(NamedTuple):
    """Sets of parameters, from each component in turn, with their log weights."""

    params: np.ndarray
    log_q: np.ndarray
    weighed: Weighed
    log_weights: np.ndarray


class Pilot(NamedTuple):
    """Batches from the frozen proposal, the check of their weights, and the rays."""

    batches: list[Batch]
    log_weights: np.ndarray
    report: WeightReport
    far: Far


def draw_batch(
    target: Target, tuned: Tuned, left_out: int | None, is_doubled: bool = False
) -> Batch:
    key = jax.random.fold_in(target.key, 2**31 + target.num_passes)
    params = tuned.proposal.sample(key)
    if is_doubled:
        params = np.tile(params[:, : BATCH // 2], 2)
    weighed, log_q = target.at(params, tuned.effort), tuned.proposal.log_prob(params)
    return Batch(params, log_q, weighed, weighed.log_density(left_out) - log_q)


def tune(target: Target, tuned: Tuned, left_out: int | None) -> tuple[Tuned, Pilot]:
    """With `left_out`, for the posterior without that group."""
    single = tuned._replace(proposal=tuned.proposal.first_alone())
    tuned = _rounds(target, single, left_out)
    cost = tuned.num_points(target) @ target.compiled.shards.groups.sizes
    length = np.clip(_PILOT_COST // cost, 1, _LONGEST_PILOT if left_out is None else 1)
    tried: list[tuple[Proposal, Pilot]] = []
    while True:
        batches = [draw_batch(target, tuned, left_out) for _ in range(length)]
        logs = np.concatenate([x.log_weights for x in batches])
        far = look_far(target, tuned.proposal, tuned.effort, left_out)
        pilot = Pilot(batches, logs, check_weights(logs), far)
        tried.append((tuned.proposal, pilot))
        if len(tried) > _MOST_MIXTURES or _is_good(pilot) or logs.max() == -np.inf:
            return tuned, pilot
        tuned = tuned._replace(proposal=tuned.proposal.mixed(*_pooled(tried)))


def _is_good(pilot: Pilot) -> bool:
    batches, logs, report, far = pilot
    shares, log_z = weights.shares_and_log_mean(logs)
    sizes = standardised(np.hstack([x.params for x in batches]), shares)
    largest = len(shares) * np.max(shares * np.hypot(sizes, 1))
    is_even = largest < _LARGE_TERM and far.rare_variance(log_z) < _RARE
    return is_even and not report.warnings and report.ess_fraction > _POOR


def _pooled(tried: list[tuple[Proposal, Pilot]]) -> tuple[np.ndarray, ...]:
    """All the pilots' draws and the rays: points, log densities and log masses."""
    proposals, pilots = zip(*tried, strict=True)
    batches, far = [x for pilot in pilots for x in pilot.batches], pilots[0].far
    params = np.hstack([*(x.params for x in batches), far.params])
    logs = np.hstack([*(x.log_weights + x.log_q for x in batches), far.logs])
    # How densely each point's surroundings were sampled. A ray counts only beyond that.
    log_q = np.logaddexp.reduce([x.log_prob(params) for x in proposals])
    log_q += np.log(len(pilots[0].log_weights))
    log_q[-BATCH:] = np.logaddexp(log_q[-BATCH:], -far.log_volumes)
    is_live = np.isfinite(logs - log_q)
    return params[:, is_live], logs[is_live], (logs - log_q)[is_live]


def _rounds(target: Target, tuned: Tuned, left_out: int | None) -> Tuned:
    aim, has_moved = efforts.aim_for(target), True
    for number in range(_MAX_ROUNDS):
        proposal, effort, _ = tuned
        params, log_q, weighed, logs = draw_batch(target, tuned, left_out, True)
        variances = efforts.variance_of_pairs(weighed.groups.log_z, logs)
        is_noisy = variances.sum() > (aim if number else efforts.NOISE)
        if has_moved and number % 3 == 0 and is_noisy:
            given = params, log_q, weighed, effort, left_out
            weighed, variances, effort = efforts.choose_steps(target, *given)
            has_moved = False
        if left_out is None:
            target.recentre(weighed)
        else:
            variances[left_out] = 0
        parts = efforts.choose_parts(target, effort, variances, aim)
        is_at_most, is_settled = np.all(parts <= effort.num_parts), False
        if variances.sum() < _USABLE or is_at_most:
            logs = weighed.log_density(left_out)
            proposal, is_settled = _improve(proposal, params, logs, log_q)
            has_moved |= not is_settled
        is_quiet = is_at_most or variances.sum() < 2 * efforts.NOISE
        if variances.sum() > aim:
            variances = variances * (effort.num_parts / parts) ** 2  # roughly
            effort = effort._replace(num_parts=parts)
        tuned = Tuned(proposal, effort, variances)
        if is_settled and is_quiet:
            break
    return tuned


def _improve(
    proposal: Proposal, params: np.ndarray, logs: np.ndarray, log_q: np.ndarray
) -> tuple[Proposal, bool]:
    """Match the moments of a doubled batch, or fit a new warp if that does better."""
    matched, move = proposal.matched(params, logs - log_q)
    if move == np.inf:
        return matched, False
    noise = efforts.variance_of_pairs(logs, logs - log_q) / 2  # of a pair's mean
    params, log_q = params[:, : BATCH // 2], log_q[: BATCH // 2]
    first, second = np.split(logs, 2)
    warped, variance = matched.warped(params, np.logaddexp(first, second), log_q)
    # The mean squared weight that each would give.
    before, after = (
        special.logsumexp(first + second - log_q - x.log_prob(params))
        for x in (matched, warped)
    )
    if after < before:
        return warped, move < _SETTLED or variance < noise + _CLOSE_FIT
    return matched, move < _SETTLED
