"""From where the procedure ended to what the user gets."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxuis._mixed import verdict
from jaxuis._mixed.last_step import End
from jaxuis._mixed.objective import Objective
from jaxuis._mixed.procedure import Procedure
from jaxuis._summaries.digests import digest_of
from jaxuis._summaries.likelihood_fit import LikelihoodFit, LogLikelihood
from jaxuis._summaries.reasons import Reason, first_of
from jaxuis._summaries.summaries import Summaries, Table


def as_fit(
    procedure: Procedure, end: End | None, make_marginal: Callable[..., Any]
) -> LikelihoodFit:
    """With no `end`, the best point so far, which has no errors."""
    objective, point, checked = procedure.objective, procedure.point, procedure.checked
    model, groups = objective.model, objective.shards.groups
    faults, count = verdict.faults(procedure, end), len(point.params)
    if end:
        params, errors, log_likelihood = end.params, end.errors, end.log_likelihood
        table, basis = _posteriors(objective, end), end.peak.basis
    else:
        params, errors = point.params, np.full(count, np.nan)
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

    names = groups.sorting.names
    posteriors = Summaries(groups.labels, table, model.layout, _label_names=names)
    about_groups = posteriors.warnings if end or procedure.lacks_an_answer else ()
    basis = np.where(verdict.has_no_peak(faults, count)[:, None], np.nan, basis)
    return LikelihoodFit(
        basis @ basis.T,
        LogLikelihood(*map(float, log_likelihood)),
        posteriors,
        len(groups.has_gap),
        procedure.num_steps,
        (*verdict.worded(model, faults), *map(verdict.UNTRUSTED.format, about_groups)),
        params,
        errors * np.linalg.norm(basis, axis=1),
        model.params_layout,
        digest_of(groups.columns, groups.members),
        functools.partial(make_marginal, int(point.laws.num_components.max())),
    )


def _posteriors(objective: Objective, end: End) -> Table:
    """The chains' answers, and how fixed draws show them to move over the last step."""
    point, size = end.start, objective.size
    objective.deadline = np.inf
    before, after = (
        objective.at(params, point, end.peak.num_parts, is_smooth=True).moments
        for params in (point.params, end.params)
    )
    drift = np.nan_to_num(after - before)
    mean, error, deviation = (x[:, :size].copy() for x in end.table[:3])
    return Table(mean + drift[:, 0], error, deviation + drift[:, 1], *end.table[3:])
