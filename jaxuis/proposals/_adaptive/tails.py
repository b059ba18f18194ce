"""Make a fitted proposal's tails safe.

Large weights far out hardly show in the variance of a sample. Yet they spoil the mean
of any f that grows there, so heavier tails are worth a small loss.
"""

from jaxuis.diagnostics import effective_sample_size
from jaxuis.proposals._adaptive import incremental
from jaxuis.proposals._adaptive.pmc import FEW_DRAWS, Candidate, degrees_of_freedom
from jaxuis.proposals._adaptive.survey import Survey, survey
from jaxuis.proposals._adaptive.target import Draws, Target

SAFE_WEIGHT = 5  # times the mean: a small part of any block's total
_AFFORDABLE_ESS = 0.75  # of that with the lighter tails: a third more draws


def with_safe_tails(target: Target, candidate: Candidate) -> tuple[Draws, Survey]:
    """Draws from the final proposal, and a survey of its tails."""
    draws = target.draw(candidate.defended())
    tails = survey(target, draws)
    ess = effective_sample_size(draws.log_weights())
    if ess < FEW_DRAWS:  # the fit has failed, whatever its tails
        return draws, tails
    options = degrees_of_freedom(target.size)[::-1]
    for df in [df for df in options if df < candidate.core.df]:
        if tails.largest_weight < SAFE_WEIGHT:
            break
        heavier = target.draw(candidate.with_df(df).defended())
        if effective_sample_size(heavier.log_weights()) < _AFFORDABLE_ESS * ess:
            break
        heavier_tails = survey(target, heavier)
        if heavier_tails.largest_weight < tails.largest_weight / 2:
            draws, tails = heavier, heavier_tails
    if incremental.may_have_huge_weights(draws.log_weights(), target.size) and (
        covered := incremental.cover_large_weights(target, draws.proposal)
    ):
        draws = target.draw(covered)
        tails = survey(target, draws)
    return draws, tails
