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
_NAMED_SHARE = 0.5  # of a parameter's variance, that a direction must explain
_NO_INFORMATION = 0.1  # of the observed information
_FLAT = 0.1  # a fall in the log likelihood that is none to speak of
_PROBE_BLOCKS = 8
_WORST_RELATIVE_ERROR = 0.025  # of a standard error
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
    "The standard error there means nothing. Drop that effect, or hold it fixed."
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


def faults(
    surface: Surface, end: Finish, tolerance: float, is_cut_short: bool
) -> Faults:
    is_degenerate = end.summit.is_degenerate
    if not np.isfinite(end.log_likelihood).all():
        return {_UNCHECKED: np.ones_like(is_degenerate)}
    found = _shortfalls(surface, end, tolerance)
    # Below the top, the likelihood need not look like a peak.
    is_rising = np.abs(end.summit.quadratic.uphill()[0]) > _STILL_RISING
    if is_cut_short and is_rising.any():
        return {_NOT_CONVERGED: np.ones_like(is_degenerate)}
    return _degeneracies(surface, end) | found


def has_no_peak(faults: Faults) -> np.ndarray:
    """The parameters that get no standard error."""
    kinds = _VARIANCE_ZERO, _RUNS_OFF, _NOT_IDENTIFIED, _UNCHECKED
    return np.any([which & (text in kinds) for text, which in faults.items()], axis=0)


def _degeneracies(surface: Surface, end: Finish) -> Faults:
    here, is_degenerate = end.summit.quadratic, end.summit.is_degenerate
    is_collapsed = _is_collapsed(end, surface.size)
    is_one_sided = np.zeros_like(is_collapsed)
    if (is_open := is_degenerate & ~is_collapsed).any():
        is_one_sided[is_open] = _is_one_sided(surface, end, here.basis[:, is_open])
    kinds = {
        _VARIANCE_ZERO: is_collapsed,
        _RUNS_OFF: is_one_sided,
        _NOT_IDENTIFIED: is_open & ~is_one_sided,
    }
    return {text: _involved(here.loadings, which) for text, which in kinds.items()}


def _shortfalls(surface: Surface, end: Finish, tolerance: float) -> Faults:
    """Errors of computation, in the parameters that have a peak."""
    summit, here = end.summit, end.summit.quadratic
    is_regular = ~_involved(here.loadings, summit.is_degenerate)
    is_coarse = grain(here.params, here.basis, surface.model.eps) > _COARSEST_GRAIN
    is_wrong = (summit.mismatch > _WORST_MISMATCH) & ~summit.is_degenerate
    is_imprecise = end.monte_carlo_errors > tolerance
    is_imprecise |= summit.relative_errors > _WORST_RELATIVE_ERROR
    is_rounded = is_imprecise & (end.rounding > tolerance / 2)
    is_far = np.abs(here.loadings @ summit.last_step) > SURE * tolerance
    return {
        _ROUNDING: is_regular & is_rounded | _involved(here.loadings, is_coarse),
        _MISMATCH: _involved(here.loadings, is_wrong),
        _NOT_CONVERGED: is_regular & is_far,
        _IMPRECISE: is_regular & is_imprecise & ~is_rounded & ~is_far,
    }


def may_improve(faults: Faults) -> bool:
    """Whether another round could help."""
    found = {text for text, which in faults.items() if which.any()}
    return bool(found) and found <= {_NOT_CONVERGED, _IMPRECISE}


def worded(surface: Surface, faults: Faults) -> tuple[str, ...]:
    return tuple(
        text.format(name_coordinates(surface.model.params_layout, which, "params"))
        for text, which in faults.items()
        if which.any()
    )


def _involved(loadings: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The parameters that mostly move along these, and the one that leads each."""
    return columns | (loadings**2 @ columns > _NAMED_SHARE)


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
