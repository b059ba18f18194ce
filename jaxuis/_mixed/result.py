"""From where the procedure ended to what the user gets."""

import jax
import numpy as np
from jax import Array

from jaxuis._mixed import verdict
from jaxuis._mixed.fitted import FittedModel, digest_with_weights
from jaxuis._mixed.last_step import End
from jaxuis._mixed.objective import Objective
from jaxuis._mixed.parameters import pseudo_inverse
from jaxuis._mixed.procedure import Procedure
from jaxuis._mixed.setting import Setting
from jaxuis._summaries.estimates import carried_over
from jaxuis._summaries.likelihood_fit import LikelihoodFit, LogLikelihood
from jaxuis._summaries.reasons import Reason, first_of
from jaxuis._summaries.summaries import Summaries, Table


def as_fit(
    key: Array, setting: Setting, procedure: Procedure, end: End | None
) -> LikelihoodFit:
    """With no `end`, the best point so far, which has no errors."""
    objective, point, checked = procedure.objective, procedure.point, procedure.checked
    model, groups = objective.model, objective.shards.groups
    faults, count = verdict.faults(procedure, end), len(point.params)
    if end:
        free, errors, log_likelihood = end.params, end.errors, end.log_likelihood
        (table, terms), basis = _groups_at_the_end(objective, end), end.peak.basis
    else:
        free, errors, terms = point.params, np.full(count, np.nan), point.own
        value = np.nan if procedure.lacks_an_answer else point.log_likelihood
        basis, log_likelihood = errors[:, None], (value, np.nan)
        mean, deviation = point.moments.swapaxes(0, 1)
        table = Table.blank(*mean.shape)._replace(
            mean=mean, error=np.nan * mean, deviation=deviation
        )
        table.reasons[:] = 0 if procedure.lacks_an_answer else Reason.OVER_BUDGET
    if checked:
        reasons = first_of(checked.reasons, table.reasons).astype(np.uint8)
        table = table._replace(reasons=reasons, cost=table.cost + checked.cost)

    names, parameters = groups.sorting.names, setting.parameters
    posteriors = Summaries(groups.labels, table, model.layout, _label_names=names)
    about_groups = posteriors.warnings if end or procedure.lacks_an_answer else ()
    basis = np.where(verdict.has_no_peak(faults, count)[:, None], np.nan, basis)
    covariance, digest = basis @ basis.T, digest_with_weights(groups, setting.weights)
    params, jacobian = parameters.on_host(free)
    reported, errors = carried_over(
        jacobian, covariance, errors * np.linalg.norm(basis, axis=1)
    )
    scores = terms[:, 1:] @ pseudo_inverse(jacobian)
    scores[:, parameters.is_fixed] = np.nan
    most = int(point.laws.num_components.max())
    return LikelihoodFit(
        reported,
        LogLikelihood(*map(float, log_likelihood)),
        posteriors,
        len(groups.has_gap),
        procedure.num_steps,
        (*verdict.worded(model, faults), *map(verdict.UNTRUSTED.format, about_groups)),
        params,
        errors,
        parameters.layout,
        digest,
        FittedModel(key, setting, free, covariance, digest, most, jax.enable_x64.value),
        _names=tuple(parameters.names),
        _bounds=parameters.bounds,
        _is_fixed=parameters.is_fixed,
        _num_free=count,
        _terms=np.column_stack([terms[:, 0], scores]),
        _weights=setting.weights,
    )


def _groups_at_the_end(objective: Objective, end: End) -> tuple[Table, np.ndarray]:
    """Each one's posterior; and its log Z, followed by its score.

    The chains' answers are moved over the last step, by as much as fixed draws move.
    """
    point, size = end.start, objective.size
    objective.deadline = np.inf
    before, after = (
        objective.at(params, point, end.peak.num_parts, is_smooth=True)
        for params in (point.params, end.params)
    )
    drift = np.nan_to_num(after.moments - before.moments)
    mean, error, deviation = (x[:, :size].copy() for x in end.table[:3])
    table = Table(mean + drift[:, 0], error, deviation + drift[:, 1], *end.table[3:])
    log_z = end.table.mean[:, -1] + after.own[:, 0] - before.own[:, 0]
    return table, np.column_stack([log_z, after.own[:, 1:]])
