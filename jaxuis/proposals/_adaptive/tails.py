"""Make a fitted proposal's tails safe.

Large weights far out hardly show in the variance of a sample. Yet they spoil the mean
of any f that grows there, so heavier tails are worth a small loss.
"""

import math

import numpy as np
from scipy import special

from jaxuis.diagnostics import effective_sample_size
from jaxuis.proposals._adaptive import incremental, mixtures
from jaxuis.proposals._adaptive.pmc import Candidate, degrees_of_freedom
from jaxuis.proposals._adaptive.survey import Survey, survey
from jaxuis.proposals._adaptive.target import Draws, Target
from jaxuis.proposals._distributions.elliptical import Elliptical

_SAFE_WEIGHT = 5  # times the mean: a small part of any block's total
_AFFORDABLE_ESS = 0.75  # of that with the lighter tails: a third more draws
_NUM_LARGEST = 128  # weights, whose directions are compared: about a round's top 1%


def with_safe_tails(target: Target, candidate: Candidate) -> tuple[Draws, Survey]:
    """Draws from the final proposal, and a survey of its tails."""
    draws = target.draw(candidate.defended())
    if stretched := _along_large_weights(candidate.overall, draws):
        candidate = candidate._replace(stretched=stretched)
        draws = target.draw(candidate.defended())
    tails = survey(target, draws)
    least_ess = _AFFORDABLE_ESS * effective_sample_size(draws.log_weights())
    options = degrees_of_freedom(target.size)[::-1]
    for df in [df for df in options if df < candidate.core.df]:
        if tails.largest_weight < _SAFE_WEIGHT:
            break
        heavier = target.draw(candidate.with_df(df).defended())
        if effective_sample_size(heavier.log_weights()) < least_ess:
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


def _along_large_weights(overall: Elliptical, draws: Draws) -> Elliptical | None:
    """`overall`, stretched along the few directions in which large weights lie, if any.

    The log of a scale often has one long tail. A component that is wider in every
    direction spreads its draws too thinly to cover that.
    """
    log_weights, loc, factor = draws.log_weights(), overall.locs[0], overall.factors[0]
    if incremental.largest_weight(log_weights) < _SAFE_WEIGHT:
        return None
    rows = np.argsort(log_weights)[-_NUM_LARGEST:]
    shares = special.softmax(log_weights[rows])
    white = np.linalg.solve(factor, (draws.points[rows] - loc).T)
    spreads, axes = np.linalg.eigh(white * shares @ white.T)
    # Noise alone would spread the eigenvalues this far: the Marchenko-Pastur edge.
    noise = (1 + math.sqrt(overall.size * (shares @ shares))) ** 2
    is_long = spreads > 2 * noise * max(np.median(spreads), 1)
    if not is_long.any():
        return None
    root = factor @ axes * np.sqrt(np.where(is_long, 2 * spreads, 1))
    return mixtures.single(loc, mixtures.cholesky(root @ root.T), overall.df)
