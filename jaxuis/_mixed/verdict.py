"""What is wrong with a fit, by the names of the parameters and the groups."""

import numpy as np

from jaxuis._mixed.differences import Stencil
from jaxuis._mixed.finish import Finish
from jaxuis._mixed.quadratic import SURE, grain, in_reach
from jaxuis._mixed.surface import Surface
from jaxuis._summaries.reasons import Reason
from jaxuis._summaries.text import name_coordinates

# A group's own precision does not matter. That of the total is judged instead.
HARMLESS = Reason.NONE, Reason.IMPRECISE, Reason.OVER_BUDGET
_NO_INFORMATION = 0.1  # of the observed information
_FLAT = 0.1  # a fall in the log likelihood that is none to speak of
_PROBE_BLOCKS = 8
_WORST_RELATIVE_ERROR = 0.03  # of a standard error
_WORST_MISMATCH = 0.5  # in standard errors
_COARSEST_GRAIN = 0.01
_STILL_RISING = 0.5  # a score, in standard errors

Faults = dict[
    str, np.ndarray
]  # for each kind of warning, the parameters that it is about

UNTRUSTED = "Some groups' integrals cannot be trusted: {}"
_UNCHECKED = "Some group has no answer, so {} are only where the climb ended, and have no errors."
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
    "An estimate runs off to infinity: {}. The likelihood has no peak that way, as when "
    "a covariate separates the outcomes, or the log of a scale heads for a variance of "
    "zero. Drop the term, or add a penalty to log_prior."
)
_NOT_CONVERGED = (
    "The fit has not converged, in {}. To go on, pass its params as initial_params, "
    "perhaps with a larger max_iterations."
)
_IMPRECISE = (
    "The Monte Carlo error of {} is too large, in the estimate or in its standard error. "
    "Raise max_cost or tolerance, and pass this fit's params as initial_params."
)
_ROUNDING = "float32 is not enough for {}. " + Reason.ROUNDING.advice
_MISMATCH = (
    "The likelihood's slope in {} is not the mean of the density's gradient, so the "
    "estimates are wrong. No support or jump may move with params, and no gradient may "
    "be stopped. Write x as a function of params and a variable of fixed support."
)


def faults(surface: Surface, end: Finish, tolerance: float) -> Faults:
    """Only the first kind that is found: each spoils the checks that follow it."""
    here = end.summit.quadratic
    if not np.isfinite(end.log_likelihood).all():
        return {_UNCHECKED: np.ones(len(here.params), bool)}
    is_imprecise = end.monte_carlo_errors > tolerance
    is_imprecise |= end.summit.relative_errors > _WORST_RELATIVE_ERROR
    is_imprecise &= ~here.involved(end.summit.is_degenerate)
    is_rounded = is_imprecise & (end.rounding > tolerance / 2)
    is_rounded |= here.involved(
        grain(here.params, here.basis, surface.model.eps) > _COARSEST_GRAIN
    )
    is_rising = (
        np.abs(here.loadings @ here.score)
        > _STILL_RISING + SURE * end.monte_carlo_errors
    )
    for text, which in (
        (_ROUNDING, is_rounded),
        (_MISMATCH, here.involved(end.summit.mismatch > _WORST_MISMATCH)),
        (_NOT_CONVERGED, is_rising),
    ):
        if which.any():
            return {text: which}
    found = _degeneracies(surface, end) | {_IMPRECISE: is_imprecise}
    return {text: which for text, which in found.items() if which.any()}


def has_no_peak(faults: Faults, count: int) -> np.ndarray:
    """The parameters that get no standard error."""
    kinds = _VARIANCE_ZERO, _RUNS_OFF, _NOT_IDENTIFIED, _UNCHECKED
    return np.any([faults.get(text, np.zeros(count, bool)) for text in kinds], axis=0)


def _degeneracies(surface: Surface, end: Finish) -> Faults:
    here, is_degenerate = end.summit.quadratic, end.summit.is_degenerate
    if is_degenerate.any() and np.any(end.is_ambiguous):
        return {_NOT_IDENTIFIED: here.involved(is_degenerate) | end.is_ambiguous}
    is_collapsed = _is_collapsed(end, surface.size)
    is_one_sided = np.zeros_like(is_collapsed)
    if (is_open := is_degenerate & ~is_collapsed).any():
        is_one_sided[is_open] = _is_one_sided(surface, end, here.basis[:, is_open])
    kinds = {
        _VARIANCE_ZERO: is_collapsed,
        _RUNS_OFF: is_one_sided,
        _NOT_IDENTIFIED: is_open & ~is_one_sided,
    }
    return {text: here.involved(which) for text, which in kinds.items()}


def may_improve(end: Finish, faults: Faults) -> bool:
    """Whether another round could help."""
    return (bool(faults) or end.was_far) and faults.keys() <= {
        _NOT_CONVERGED,
        _IMPRECISE,
    }


def worded(surface: Surface, faults: Faults) -> tuple[str, ...]:
    return tuple(
        text.format(name_coordinates(surface.model.params_layout, which, "params"))
        for text, which in faults.items()
    )


def _is_collapsed(end: Finish, size: int) -> np.ndarray:
    """Along each column, whether a variance is zero, however the model writes it.

    The posterior means then vary less than chance allows. And the direction is one that
    x would inform, yet it has no peak, or else no group's score departs from zero.
    """
    sums, basis = end.summit.sums, end.summit.basis
    means = end.table.mean[:, :size]
    centred = means - means.mean(axis=0)
    ratios = np.linalg.eigvals(np.linalg.pinv(sums.within) @ (centred.T @ centred))
    is_alike = ratios.real.min() < 2 * np.sqrt(2 / len(means))
    units = (np.diag(end.summit.quadratic.basis) / np.diag(basis)) ** 2
    is_latent = units * np.diag(basis.T @ sums.complete @ basis) > 2 * _NO_INFORMATION
    is_silent = units * sums.squares[0, 1:] < _NO_INFORMATION
    return is_alike & is_latent & (is_silent | end.summit.is_degenerate)


def _is_one_sided(surface: Surface, end: Finish, directions: np.ndarray) -> np.ndarray:
    """Whether the likelihood falls one way along each, and not the other."""
    steps = (directions * np.minimum(in_reach(end.params, directions), 2)).T
    contrasts = np.column_stack([-np.ones(2 * len(steps)), np.eye(2 * len(steps))])
    stencil = Stencil(
        np.vstack([steps, -steps]), contrasts, end.summit.basis, _PROBE_BLOCKS
    )
    sums = surface.survey(end.anchor, stencil).sums
    is_flat = sums.value[:, 0] > -_FLAT - SURE * sums.error[:, 0]
    return np.not_equal(*is_flat.reshape(2, -1))
