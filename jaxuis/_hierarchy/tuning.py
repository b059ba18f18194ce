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
from jaxuis._hierarchy.proposal import Proposal
from jaxuis._hierarchy.target import Target, Weighed
from jaxuis.diagnostics import WeightReport, check_weights

_USABLE = 2  # with less variance than this in log Ẑ, weights can move a proposal
_MAX_ROUNDS = 12  # this only bounds the time
_MIXTURE_ROUNDS = 7  # its parts must first spread out
_SETTLED = 0.25  # a move of the proposal, in its own scales
_CLOSE_FIT = 0.1  # a variance of the log weights that another round would hardly lower
_POOR = 0.3  # below this share of effective draws, a mixture is tried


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
    """A batch from the frozen proposal, the check of its weights, and the rays."""

    batch: Batch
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
    while True:
        tuned = _rounds(target, tuned, left_out)
        batch = draw_batch(target, tuned, left_out)
        far = look_far(target, tuned.proposal, tuned.effort, left_out)
        report = check_weights(batch.log_weights)
        rare = far.rare_variance(weights.shares_and_log_mean(batch.log_weights)[1])
        is_good = not report.warnings and report.ess_fraction > _POOR * (1 + rare)
        if is_good or tuned.proposal.num_components > 1:
            return tuned, Pilot(batch, report, far)
        tuned = tuned._replace(proposal=tuned.proposal.split())


def _rounds(target: Target, tuned: Tuned, left_out: int | None) -> Tuned:
    aim, has_moved = efforts.aim_for(target), True
    for number in range(_MAX_ROUNDS):
        proposal, effort, _ = tuned
        params, log_q, weighed, logs = draw_batch(target, tuned, left_out, True)
        variances = efforts.variance_of_pairs(weighed.groups.log_z, logs)
        is_noisy = variances.sum() > (aim if number else efforts.FAR_OFF * aim)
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
        if variances.sum() > aim:
            effort = effort._replace(num_parts=parts)
        tuned = Tuned(proposal, effort, variances)
        if proposal.num_components > 1:
            is_settled = number >= _MIXTURE_ROUNDS
        if is_settled and (variances.sum() < 1.5 * aim or is_at_most):
            break
    return tuned


def _improve(
    proposal: Proposal, params: np.ndarray, logs: np.ndarray, log_q: np.ndarray
) -> tuple[Proposal, bool]:
    """Match the moments of a doubled batch, or fit a new warp if that does better."""
    matched, move = proposal.matched(params, logs - log_q)
    if proposal.num_components > 1 or move == np.inf:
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
