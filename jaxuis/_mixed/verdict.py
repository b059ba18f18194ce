"""What is wrong with a fit, by the names of the parameters and the groups."""

import numpy as np

from jaxuis._mixed.finish import Finish
from jaxuis._mixed.objective import Objective
from jaxuis._mixed.profile import sides
from jaxuis._mixed.quadratic import SURE, resolution
from jaxuis._summaries.reasons import Reason
from jaxuis._summaries.text import name_coordinates

# Over the observed information: the groups' squared scores; what seeing x would add.
_NO_INFORMATION, _NO_MISSING_INFORMATION = 0.1, 0.005
_NO_SPREAD, _CHANCE_SPREAD = 0.2, 2  # of the posterior means, in standard errors
_WORST_RELATIVE_ERROR = 0.03  # of a standard error
_WORST_MISMATCH = 0.5  # in standard errors
_COARSEST_RESOLUTION = 0.01  # a parameter's last digit, in standard errors
_STILL_RISING = 0.5  # a score, in standard errors

# For each kind of warning, the parameters that it is about.
Faults = dict[str, np.ndarray]

UNTRUSTED = "Some groups' integrals cannot be trusted: {}"
_UNCHECKED = "A group has no answer, so the climb's last values of {} have no errors."
_VARIANCE_ZERO = (
    "A variance goes to zero, at {}: the groups differ no more than chance explains. "
    "The standard error there means nothing. Drop that effect, or hold it fixed. If "
    "you expected a variance, start it from a larger value."
)
_NOT_IDENTIFIED = (
    "Not identified: {}. Other values fit as well, so these estimates are arbitrary. "
    "Drop a parameter, or hold one fixed. If covariates are only nearly collinear, "
    "centre them, or use float64."
)
_RUNS_OFF = (
    "An estimate runs off to infinity: {}. The likelihood has no peak that way, as "
    "when a covariate separates the outcomes, or the log of a scale heads for a "
    "variance of zero. Drop the term, or add a penalty to log_prior."
)
_NOT_CONVERGED = (
    "The fit has not converged, in {}. To go on, pass its params as initial_params, "
    "perhaps with a larger max_iterations. If it never does, check that no support "
    "moves with params."
)
_IMPRECISE = (
    "The Monte Carlo error of {} is too large, in the estimate or its standard error. "
    "Raise max_cost or tolerance, and pass this fit's params as initial_params."
)
_ROUNDING = "float32 is not enough for {}. " + Reason.ROUNDING.advice
_MISMATCH = (
    "The likelihood's slope in {} is not the mean of the density's gradient, so the "
    "estimates are wrong. No support or jump may move with params, and no gradient may "
    "be stopped. Write x as a function of params and a variable of fixed support."
)


def faults(objective: Objective, end: Finish, tolerance: float) -> Faults:
    """Only the first kind that is found: each spoils the checks that follow it."""
    here = end.optimum.quadratic
    if not np.isfinite(end.log_likelihood).all():
        return {_UNCHECKED: np.ones(len(here.params), bool)}
    is_imprecise = end.monte_carlo_errors > tolerance
    is_imprecise |= end.optimum.relative_errors > _WORST_RELATIVE_ERROR
    is_imprecise &= ~here.involved(end.optimum.is_degenerate)
    is_rounded = is_imprecise & (end.rounding > tolerance / 2)
    is_rounded |= here.involved(
        resolution(here.params, here.basis, objective.model.eps) > _COARSEST_RESOLUTION
    )
    is_rising = (
        np.abs(here.loadings @ here.score)
        > _STILL_RISING + SURE * end.monte_carlo_errors
    )
    for text, which in (
        (_ROUNDING, is_rounded),
        (_MISMATCH, here.involved(end.optimum.mismatch > _WORST_MISMATCH)),
        (_NOT_CONVERGED, is_rising),
    ):
        if which.any():
            return {text: which}
    found = _degeneracies(objective, end)
    is_imprecise |= found.pop(_IMPRECISE)
    if found := {text: which for text, which in found.items() if which.any()}:
        return found
    if end.was_far:
        return {_NOT_CONVERGED: np.ones_like(is_rising)}
    return {_IMPRECISE: is_imprecise} if is_imprecise.any() else {}


def has_no_peak(faults: Faults, count: int) -> np.ndarray:
    """The parameters that get no standard error."""
    kinds = _VARIANCE_ZERO, _RUNS_OFF, _NOT_IDENTIFIED, _UNCHECKED
    return np.any([faults.get(text, np.zeros(count, bool)) for text in kinds], axis=0)


def _degeneracies(objective: Objective, end: Finish) -> Faults:
    here, is_degenerate = end.optimum.quadratic, end.optimum.is_degenerate
    is_collapsed = _is_collapsed(end, objective.size)
    kinds = _NOT_IDENTIFIED, _VARIANCE_ZERO, _RUNS_OFF, _IMPRECISE
    found = {text: np.zeros_like(is_degenerate) for text in kinds}
    for column in np.flatnonzero(is_degenerate | is_collapsed).tolist():
        ahead, behind = sides(objective, end, column)
        partners = ahead.partners | behind.partners
        if partners.any() or (
            ahead.is_flat and behind.is_flat and not is_collapsed[column]
        ):
            kind = _NOT_IDENTIFIED
        elif is_collapsed[column]:
            kind = _VARIANCE_ZERO
        else:  # if it falls both ways, noise has hidden a peak
            kind = _RUNS_OFF if ahead.is_flat or behind.is_flat else _IMPRECISE
        found[kind] |= partners | here.involved(np.arange(len(partners)) == column)
    return found


def may_improve(faults: Faults) -> bool:
    """Whether another round could help."""
    return bool(faults) and faults.keys() <= {_NOT_CONVERGED, _IMPRECISE}


def worded(objective: Objective, faults: Faults) -> tuple[str, ...]:
    return tuple(
        text.format(name_coordinates(objective.model.params_layout, which, "params"))
        for text, which in faults.items()
    )


def _is_collapsed(end: Finish, size: int) -> np.ndarray:
    """Along each column, whether a variance is zero, however the model writes it.

    The posterior means then vary less than chance allows. And the direction is one that
    x would inform, yet it has no peak, or else no group's score departs from zero.
    """
    sums, basis = end.optimum.sums, end.optimum.basis
    means = end.table.mean[:, :size]
    centred = means - means.mean(axis=0)
    within = np.linalg.pinv(np.nan_to_num(sums.within))
    ratios = np.linalg.eigvals(within @ (centred.T @ centred))
    spread = ratios.real.min() / np.sqrt(2 / len(means))
    units = (np.diag(end.optimum.quadratic.basis) / np.diag(basis)) ** 2
    is_latent = (
        units * np.diag(basis.T @ sums.complete @ basis) > _NO_MISSING_INFORMATION
    )
    is_uninformed = units * sums.squares[0, 1:] < _NO_INFORMATION
    is_zero = is_uninformed & (spread < _NO_SPREAD)
    return is_latent & (is_zero | end.optimum.is_degenerate & (spread < _CHANCE_SPREAD))
