"""What is wrong with a fit, by the names of the parameters and the groups."""

import numpy as np

from jaxuis._mixed.last_step import End
from jaxuis._mixed.model import MixedModel
from jaxuis._mixed.objective import Objective
from jaxuis._mixed.peak import LONG_STEP, Peak
from jaxuis._mixed.point import Point
from jaxuis._mixed.procedure import Procedure
from jaxuis._mixed.profile import Shape
from jaxuis._summaries.reasons import Reason
from jaxuis._summaries.text import name_chosen, name_labels

_NO_SPREAD, _CHANCE_SPREAD = 0.2, 2  # of the posterior means, in standard errors
_NEXT_TO_NONE = 0.1  # an estimate, or the groups' scores, in standard errors
_WORST_RELATIVE_ERROR = 0.03  # of a standard error
_WORST_MISMATCH = 0.5  # in standard errors

# For each kind of warning, the parameters that it is about.
Faults = dict[str, np.ndarray]

UNTRUSTED = "Some groups' integrals cannot be trusted: {}"
_UNCHECKED = "A group has no answer, so the climb's last values of {} have no errors."
_VARIANCE_ZERO = (
    "A variance goes to zero, at {}: the groups differ no more than chance explains. "
    "The standard error there means nothing. Drop that effect, or hold it fixed. If "
    "you expected a variance, start it from a larger value."
)
_ON_BOUNDARY = (
    "The estimate is on a boundary, at {}: some combination of the effects does not "
    "vary between the groups, as when a correlation goes to 1 or -1, or a variance to "
    "zero. The standard error there means nothing. Drop an effect, or hold that "
    "parameter fixed."
)
_NOT_IDENTIFIED = (
    "Not identified: {}. Other values fit as well, so these estimates are arbitrary. "
    "Drop a parameter, or hold one fixed. If covariates are only nearly collinear, "
    "centre them, or use float64."
)
_RUNS_OFF = (
    "An estimate runs off to infinity: {}. The likelihood has no peak that way, as "
    "when a covariate separates the outcomes, or a simpler law is the model's limit. "
    "Drop the term, or add a penalty to log_prior."
)
_NOT_CONVERGED = (
    "The fit has not converged, in {}. To go on, pass its params as initial_params, "
    "perhaps with a larger max_iterations or max_seconds. If it never does, check that "
    "no support moves with params."
)
_IMPRECISE = (
    "The Monte Carlo error of {} is too large, in the estimate or its standard error. "
    "Raise max_cost or tolerance, and pass this fit's params as initial_params."
)
_ROUNDING = "The floats are too coarse for {}. " + Reason.ROUNDING.advice
_MISMATCH = (
    "The likelihood's slope in {} is not the mean of the density's gradient, so the "
    "estimates are wrong. No support or jump may move with params, and no gradient may "
    "be stopped. Write x as a function of params and a variable of fixed support."
)


def faults(procedure: Procedure, end: End | None) -> Faults:
    """Only the first kind that is found: each spoils the checks that follow it."""
    everyone = np.ones(len(procedure.point.params), bool)
    if procedure.lacks_an_answer:
        return {_UNCHECKED: everyone}
    if procedure.is_coarse:
        return {_ROUNDING: everyone}
    if end is None or end.peak.higher:
        return {_NOT_CONVERGED: everyone}
    peak, curvature = end.peak, end.peak.curvature
    for text, columns in (
        (_MISMATCH, peak.is_free & (curvature.mismatch > _WORST_MISMATCH)),
        (_NOT_CONVERGED, np.abs(end.step) > LONG_STEP),
    ):
        if columns.any():
            return {text: curvature.involved(columns)}
    found = _without_peak(peak)
    relative = np.hypot(peak.noise, end.drift)
    relative = np.hypot(relative, np.linalg.norm(peak.sensitivity, axis=1) * end.errors)
    is_imprecise = (end.errors > procedure.tolerance) | (
        relative > _WORST_RELATIVE_ERROR
    )
    found[_IMPRECISE] = is_imprecise & ~has_no_peak(found, len(everyone))
    return {text: which for text, which in found.items() if which.any()}


def has_no_peak(faults: Faults, count: int) -> np.ndarray:
    """The parameters that get no standard error."""
    kinds = _VARIANCE_ZERO, _ON_BOUNDARY, _RUNS_OFF, _NOT_IDENTIFIED
    return np.any([faults.get(text, np.zeros(count, bool)) for text in kinds], axis=0)


def worded(model: MixedModel, faults: Faults) -> tuple[str, ...]:
    names = model.parameters.free_names
    return tuple(text.format(name_chosen(names, x)) for text, x in faults.items())


def _without_peak(peak: Peak) -> Faults:
    point, errors = peak.point, np.linalg.norm(peak.basis, axis=1)
    mean, deviation = point.moments.swapaxes(0, 1)
    # A variance is zero if the posterior means vary less than chance allows.
    centred = (mean - mean.mean(axis=0)) / np.linalg.norm(deviation, axis=0)[None]
    spread = np.linalg.eigvalsh(np.nan_to_num(centred.T @ centred))[0] / np.sqrt(
        2 / len(mean)
    )
    collapsed = _VARIANCE_ZERO if mean.shape[1] == 1 else _ON_BOUNDARY
    found = {
        text: np.zeros(len(errors), bool)
        for text in (_NOT_IDENTIFIED, collapsed, _RUNS_OFF)
    }
    for column, (shape, _) in peak.profiles.items():
        kind = collapsed if spread < _CHANCE_SPREAD else _RUNS_OFF
        found[_NOT_IDENTIFIED if shape is Shape.RIDGE else kind] |= peak.moved(column)
    # A scale that is not a logarithm has a peak at zero, where no group has a score.
    scores = np.linalg.norm(point.scores, axis=0) * errors
    is_zero = (np.abs(point.params) < _NEXT_TO_NONE * errors) & (scores < _NEXT_TO_NONE)
    found[collapsed] |= is_zero & (spread < _NO_SPREAD)
    return found


def refuse_start(objective: Objective, first: Point) -> None:
    """Raise if some group has no density at the initial parameters, or no gradient."""
    groups, has_density = objective.shards.groups, np.isfinite(first.own[:, 0])
    if not has_density.all():
        raise ValueError(
            "At initial_params, the log density is not finite, at initial_position or "
            f"around it, in these groups: {name_labels(groups.labels, ~has_density)}. "
            "Check that their rows lie in the likelihood's support, or start "
            "elsewhere. A scale must start above zero, and is best given as its log."
        )
    if first.is_finite.all():
        return
    has_nan = np.zeros(len(groups.has_gap), bool)
    for column in groups.columns.values():
        has_nan |= np.isnan(column).reshape(len(column), -1).any(axis=1)
    cause = (
        "They have gaps, and a gradient passes through a NaN even where nansum or "
        "where drops its term. Fill the gaps first, with jnp.where(jnp.isnan(y), 0, "
        "y), and then drop their terms."
        if groups.have_any(has_nan)[~first.is_finite].all()
        else "A jnp.where passes on the NaN gradient of the branch that it does not "
        "take, so make that branch's argument safe too. Or start elsewhere."
    )
    raise ValueError(
        "At initial_params, the log density is finite but its gradient is not, in "
        f"these groups: {name_labels(groups.labels, ~first.is_finite)}. {cause}"
    )
